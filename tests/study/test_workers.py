"""A study's models on an executor, and on the cluster that its file names."""

import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from study.test_checks_and_comparison import CELLS, TWO

import msestimate as ms
from msestimate.study.errors import StudyError
from msestimate.study.file.models import Model

from studies import command, edited, write


@pytest.fixture(scope="module")
def usual(tmp_path_factory):
    study = write(tmp_path_factory.mktemp("usual"), TWO, CELLS)
    ms.run(study, progress=False)
    return (study.parent / "study-output" / "results.csv").read_bytes()


def test_an_executor_changes_nothing_and_a_failed_model_loses_no_other(tmp_path, usual, monkeypatch, capsys):
    study, out, fit = write(tmp_path, TWO, CELLS), tmp_path / "elsewhere", Model.fit
    with ThreadPoolExecutor(2) as pool:
        with monkeypatch.context() as patch:
            patch.setattr(Model, "fit", lambda it, others: fit(it, others) if it.model.variables else 1 / 0)
            with pytest.raises(StudyError, match=r"\[models.flat\]: The fit failed"):
                ms.run(study, out=out, executor=pool, progress=False)
        assert capsys.readouterr().out == ""
        assert [path.name for path in out.iterdir()] == ["sexes.nc.pending"]
        ms.run(study, out=out, executor=pool)
    assert "Fitting model flat on the workers" in capsys.readouterr().out
    assert (out / "results.csv").read_bytes() == usual


def test_a_study_names_its_scheduler(tmp_path, usual):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://", "processes": False}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster:
        done = command("run", write(tmp_path, f'scheduler = "{cluster.scheduler_address}"\n{TWO}', CELLS))
        tasks = cluster.scheduler.task_prefixes
    assert done.exit_code == 0, done.output
    assert any("attempt" in name for name in tasks)
    assert (tmp_path / "study-output" / "results.csv").read_bytes() == usual


def test_check_connects_to_nothing_and_a_run_without_dask_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    study = write(tmp_path, edited(TWO, "data = ", 'scheduler = "inproc://nowhere"\ndata = '), CELLS)
    assert command("check", study).exit_code == 0
    done = command("run", study)
    assert done.exit_code == 1
    assert "`scheduler`: A scheduler needs Dask" in done.stderr
