"""Tasks give the same results, warnings and errors wherever they run, and stop when asked."""

import contextlib
import io
import logging
import multiprocessing
import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

import msestimate as ms
from msestimate.core import progress
from msestimate.core.errors import collected_warnings, warn
from msestimate.core.parallel import connected, run_all, task_rng

from cohorts import ILLNESS, simulate


@pytest.fixture(scope="module")
def fit():
    return ms.MultiState(list(ILLNESS)).fit(ms.Panel(simulate(ILLNESS, 120, seed=1), exact_entry=["D"]))


@pytest.fixture(scope="module")
def serial(fit):
    return fit.bootstrap(60, seed=3).rates().values


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=2,
        processes=True,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,
    ) as running:
        yield running


@pytest.fixture(scope="module", params=["threads", "processes", "dask"])
def executor(request):
    if request.param == "dask":
        opened = connected(request.getfixturevalue("cluster").scheduler_address)
    elif request.param == "threads":
        opened = ThreadPoolExecutor(3)
    else:
        opened = ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn"))
    with opened as running:
        yield running


def test_results_and_warnings_come_in_the_order_of_the_tasks(executor):
    def work(task):
        time.sleep(0.02 * (4 - task))
        warn(f"doubt {task}")
        return task_rng(1, task).random()

    with pytest.warns(ms.FitWarning) as caught:
        results = run_all(work, range(4), executor=executor)
    assert [str(warning.message) for warning in caught] == [f"doubt {task}" for task in range(4)]
    assert results == [task_rng(1, task).random() for task in range(4)]
    assert len(set(results)) == 4


def test_another_librarys_warning_reaches_the_caller(executor):
    with pytest.warns(RuntimeWarning, match="overflow"):
        run_all(lambda task: warnings.warn("overflow", RuntimeWarning, stacklevel=1), [0], executor=executor)


def test_the_first_error_in_order_is_raised(executor):
    def work(task):
        time.sleep(0.1 * (task == 1))
        if task:
            raise ms.DataError(f"task {task}")

    with pytest.raises(ms.DataError, match="task 1"):
        run_all(work, range(4), executor=executor)


def test_a_bootstrap_is_the_same_on_any_executor(fit, serial, executor):
    np.testing.assert_array_equal(fit.bootstrap(60, seed=3, executor=executor).rates().values, serial)


def test_a_life_valued_elsewhere_stays_paired_with_its_fit(fit, executor):
    life = fit.life(state="H")
    (years,) = run_all(lambda own: own.expectancy()["total"], [life], executor=executor)
    assert (years - life.expectancy()["total"]).interval() == (0, 0)


def test_a_pickled_fit_stays_paired_and_keeps_its_data(fit):
    copy = pickle.loads(pickle.dumps(fit))
    assert not (copy.rates() - fit.rates()).values.any()
    assert copy.profile("H -> S: Intercept").interval() == fit.profile("H -> S: Intercept").interval()


def test_losing_a_worker_partway_changes_nothing(fit, serial, cluster, tmp_path):
    def doom(epitaph):
        from msestimate.inference.intervals.bootstrap import _Job

        usual, calls = _Job._attempt, iter(range(1000))

        def attempt(self, rng):
            if next(calls) == 12:
                with contextlib.suppress(FileExistsError):  # only the first worker to get this far is lost
                    epitaph.touch(exist_ok=False)
                    os._exit(1)
            return usual(self, rng)

        _Job._attempt = attempt

    with connected(cluster.scheduler_address) as client:
        client.run(doom, tmp_path / "lost")
        found = fit.bootstrap(60, seed=3, executor=client)
        client.wait_for_workers(2, timeout=120)
    assert (tmp_path / "lost").exists()
    np.testing.assert_array_equal(found.rates().values, serial)


def test_collecting_warnings_leaves_other_threads_alone():
    with pytest.warns(ms.FitWarning, match="theirs"), collected_warnings() as mine:  # noqa: PT031
        warn("mine")
        (other := threading.Thread(target=warn, args=["theirs"])).start()
        other.join()
    assert mine == ["mine"]


def test_results_before_an_error_are_handed_over():
    kept = []
    with ThreadPoolExecutor(2) as pool, pytest.raises(ZeroDivisionError):
        run_all(lambda task: 6 / task, [1, 2, 0, 3], executor=pool, then=kept.append)
    assert kept == [6, 3]


def test_what_is_no_executor_is_refused():
    with pytest.raises(ms.ModelError, match="ProcessPoolExecutor"):
        run_all(abs, [1], executor=4)


def test_a_scheduler_that_does_not_answer_is_named():
    pytest.importorskip("distributed")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(ms.ModelError, match=f"answers at '{address}'"), connected(address, timeout=0.3):
            pass


def test_a_scheduler_needs_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ms.ModelError, match=r"msestimate\[dask\]"), connected("tcp://127.0.0.1:0"):
        pass


INTERRUPTED = """
import concurrent.futures, os, sys, time
from msestimate.core.parallel import run_all

def work(task):
    os.write(1, b"began\\n")
    time.sleep(0.2)

executor = getattr(concurrent.futures, sys.argv[1])(2) if sys.argv[1] else None
try:
    run_all(work, range(2000), executor=executor)
except KeyboardInterrupt:
    print("stopped", "distributed" in sys.modules, flush=True)
    if executor:
        print("usable", executor.submit(abs, -1).result(), flush=True)
        executor.shutdown()
"""


@pytest.mark.parametrize("pool", ["", "ThreadPoolExecutor", "ProcessPoolExecutor"])
def test_ctrl_c_leaves_nothing_running(pool):
    with subprocess.Popen(
        [sys.executable, "-c", INTERRUPTED, pool], stdout=subprocess.PIPE, text=True
    ) as child:
        try:
            assert [child.stdout.readline() for _ in range(3)] == ["began\n"] * 3
            child.send_signal(signal.SIGINT)
            child.wait(60)
        finally:
            child.kill()
        before, after = child.stdout.read().split("stopped False\n")
    assert before.count("began") < 100
    assert after == ("usable 1\n" if pool else "")
    assert child.returncode == 0


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(progress, "PATIENCE", 0.0)
    monkeypatch.setattr(progress, "_REFRESH", 0.01)
    monkeypatch.setenv("TERM", "xterm")


def wait_until(seen):
    deadline = time.monotonic() + 30
    while not seen() and time.monotonic() < deadline:
        time.sleep(0.01)


def test_a_terminal_shows_only_the_outer_bar(impatient, monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Terminal())

    def work(task):
        with progress.track(1, "Inner"):
            wait_until(lambda: f"{50 * task}%" in screen.getvalue())

    run_all(work, range(2), progress=True, label="Outer [x]")
    assert all(text in screen.getvalue() for text in ("Outer [x]", "50%"))
    assert "Inner" not in screen.getvalue()
    assert sys.stderr is screen


def test_short_work_shows_nothing(monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    monkeypatch.setattr(progress, "PATIENCE", 60.0)
    assert run_all(abs, [-1], progress=True, label="Short") == [1]
    assert screen.getvalue() == ""


def test_a_file_gets_no_bar(impatient, capsys):
    run_all(time.sleep, [0.05], progress=True, label="Long")
    assert capsys.readouterr() == ("", "")


def test_a_notebook_gets_one_output_that_is_updated_and_cleared(impatient, monkeypatch):
    shown = []

    def update(what, raw=False):
        shown.append(what if raw else what._repr_mimebundle_([], []))

    handle, shell = SimpleNamespace(update=update), SimpleNamespace(kernel=None)
    display = SimpleNamespace(display=lambda what, display_id: handle)
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", display)
    with progress.track(4, "Bootstrap") as advance:
        advance(3)
        wait_until(lambda: shown and "75%" in shown[-1]["text/html"])
    assert all(text in shown[-2]["text/html"] for text in ("Bootstrap", "75%"))
    assert shown[-1] == {"text/plain": ""}
