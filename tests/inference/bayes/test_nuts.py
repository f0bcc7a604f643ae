"""The one compiled graph, shared by every run."""

import _thread
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

import msestimate as ms
from msestimate.inference.bayes import convergence_statistics
from msestimate.inference.bayes.arviz_versions import load_arviz
from msestimate.inference.settings import Settings

SHORT = Settings.of(1, 400, 100, 2, None)


@pytest.fixture(scope="module")
def nuts():
    load_arviz()
    from msestimate.inference.bayes import nuts

    return nuts


class Normal:
    def __init__(self, mean, size, each_call=lambda calls: None):
        self.mode, self.start_radius = np.full(size, mean), np.ones(size)
        self.calls, self._each_call = 0, each_call

    def __call__(self, point):
        self.calls += 1
        self._each_call(self.calls)
        return -((point - self.mode) ** 2).sum() / 2, self.mode - point


def test_runs_in_threads_keep_their_own_densities_and_share_one_graph(nuts):
    def run(mean):
        return nuts.run_nuts(Normal(mean, 1 + int(mean) % 20 // 10), SHORT, progress=False)[0]

    means = [0.0, 10.0, 20.0]
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(run, means))
    for mean, draws in zip(means, together, strict=True):
        error = convergence_statistics.diagnostics(draws)["ess_bulk"] ** -0.5
        assert (np.abs(draws.mean(axis=(0, 1)) - mean) < 4 * error).all()
    np.testing.assert_array_equal(together[1], run(10.0))
    assert nuts._compiled_graph.cache_info().misses == 1


def test_the_draws_do_not_depend_on_the_number_of_cores(nuts, monkeypatch):
    runs = []
    for cores in (1, 2):
        monkeypatch.setattr(nuts, "_cores", lambda *_, cores=cores: cores)
        runs.append(nuts.run_nuts(Normal(0.0, 3), SHORT, progress=False)[0])
    np.testing.assert_array_equal(*runs)


def test_an_interrupt_gives_no_draws_and_leaves_no_chain_running(nuts):
    assert threading.current_thread() is threading.main_thread()
    target = Normal(0.0, 3, lambda calls: _thread.interrupt_main() if calls == 200 else None)
    with pytest.raises(KeyboardInterrupt):
        nuts.run_nuts(target, Settings.of(1, 1_000_000, 100, 2, None), progress=False)
    calls = target.calls
    time.sleep(0.1)
    assert target.calls == calls < 1_000_000


@pytest.mark.parametrize("after", [3, 6, 15, 200])  # at the start, in the search for a step, and later
def test_a_failure_inside_a_chain_is_raised_as_it_is(nuts, after, capfd):
    def fail(calls):
        if calls > after:
            raise MemoryError("no room")

    with pytest.raises(MemoryError, match="no room"):
        nuts.run_nuts(Normal(0.0, 3, fail), SHORT, progress=False)
    assert "panicked" not in capfd.readouterr().err


@pytest.mark.parametrize(("threads", "expected"), [([0, 0], ["hold", "release"]), ([0, 1], ["hold"])])
def test_only_the_thread_that_held_its_state_releases_it(nuts, monkeypatch, threads, expected):
    calls = []
    api = SimpleNamespace(
        PyGILState_Ensure=lambda: calls.append("hold"), PyGILState_Release=lambda _: calls.append("release")
    )
    monkeypatch.setattr(nuts, "ctypes", SimpleNamespace(pythonapi=api))
    record = nuts._recorder(len(threads))
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        for thread in threads:
            (first, second)[thread].submit(record, np.zeros(1)).result()
    assert calls == expected


def test_a_density_that_is_zero_everywhere_is_explained(nuts):
    class Nowhere(Normal):
        def __call__(self, point):
            return -np.inf, np.zeros_like(point)

    with pytest.raises(ms.ModelError, match=r"The sampler failed.*Check the model"):
        nuts.run_nuts(Nowhere(0.0, 2), SHORT, progress=False)


@pytest.mark.parametrize(
    ("values", "plain", "given", "expected"),
    [
        (4, True, {}, (1000, 200, 0.9)),
        (28, True, {}, (1000, 200, 0.85)),
        (28, True, {"tune": 400, "target_accept": 0.9}, (1000, 400, 0.9)),
        (28, False, {}, (1000, 400, 0.9)),
        (2000, False, {}, (1500, 400, 0.9)),
        (2000, False, {"draws": 1000}, (1000, 400, 0.9)),
    ],
)
def test_defaults_suit_the_posterior_and_never_replace_what_was_given(values, plain, given, expected):
    effort = dict.fromkeys(["seed", "draws", "tune", "chains", "target_accept"]) | given
    found = Settings.of(**effort).suited_to(values, plain, effort)
    assert (found.draws, found.tune, found.target_accept, found.automatic) == (
        *expected,
        "draws" not in given,
    )
