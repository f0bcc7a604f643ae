"""Vector arithmetic, and where compiled code is kept."""

import os
import subprocess
import sys
import tempfile

import numpy as np
import pytest
from scipy.stats import poisson

from msestimate.markov.compiler import jit, simd
from msestimate.markov.compiler.packed_arguments import rows_of
from msestimate.markov.likelihood.uniformization_series import MAX_TERMS, STIFF


@jit.kernel
def exps_and_logs(powers, numbers):
    for row in range(len(powers) // simd.LANES):
        rows_of(powers)[row] = simd.exp(rows_of(powers)[row])
        rows_of(numbers)[row] = simd.log(rows_of(numbers)[row])


def test_vector_exp_and_log_are_right_to_the_last_bits():
    rng = np.random.default_rng(0)
    powers = np.concatenate(
        [rng.uniform(-700, 700, 8000), rng.normal(0, 1, 7996), [0, -709, -np.inf, np.nan]]
    )
    numbers = np.append(np.exp(powers[:-4]), [1, 1 + 2e-16, 1 - 1e-16, 2])
    expected = np.where(powers < -708, 0, np.exp(powers)), np.log(numbers)
    exps_and_logs(powers, numbers)
    np.testing.assert_allclose(powers, expected[0], rtol=5e-16)
    np.testing.assert_allclose(numbers, expected[1], rtol=7e-16)


def test_the_longest_series_fits_its_memory():
    assert poisson.pmf(MAX_TERMS - 1, STIFF) < 1e-14


def test_a_kernel_is_cached_where_neither_its_folder_nor_the_home_can_be_written(tmp_path):
    installed, blocked, spare = tmp_path / "installed", tmp_path / "blocked", tmp_path / "spare"
    installed.mkdir()
    spare.mkdir()
    for path in (installed / "__pycache__", blocked):  # a file in a folder's place also stops root
        path.touch()
    source = "from msestimate.markov.compiler.jit import kernel\n@kernel\ndef twice(x):\n    return 2 * x\n"
    (installed / "little.py").write_text(source)
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked), "TMPDIR": str(spare)}
    code = "from little import twice; print(twice(4), sum(twice.stats.cache_hits.values()))"
    printed = [
        subprocess.check_output(
            [sys.executable, "-c", code], cwd=installed, env=environment, text=True
        ).split()
        for _ in range(2)
    ]
    assert printed == [["8", "0"], ["8", "1"]]
    assert list(spare.glob("msestimate-*/*/little.twice*"))


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="Windows has no such permissions")
def test_a_temporary_folder_that_others_can_write_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    os.chmod(jit._private_folder(), 0o777)
    assert jit._private_folder() is None


def test_a_change_in_an_imported_module_changes_a_kernels_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(jit, "_PACKAGE", tmp_path)
    (tmp_path / "markov").mkdir()
    (tmp_path / "outer.py").write_text("from msestimate.markov.inner import part\n")
    prints = set()
    for source in ("part = 1", "part = 2"):
        (tmp_path / "markov" / "inner.py").write_text(source)
        jit._fingerprint.cache_clear()
        prints.add(jit._fingerprint(tmp_path / "outer.py"))
    jit._fingerprint.cache_clear()
    assert len(prints) == 2
