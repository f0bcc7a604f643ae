"""Sampling any PyMC model that observes a likelihood, and drawing on until it has converged."""

import _thread
import pickle
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import msestimate as ms
from msestimate.inference.bayes import convergence_statistics
from msestimate.inference.bayes.runs import Run, draw_until_converged
from msestimate.inference.bayes.trace import Trace
from msestimate.inference.settings import Settings

from pymc_tools import HeldArrays, RefillableModel, Sampler, observe, pm

SHORT = Settings.of(1, 400, 100, 2, None)


class Normal:
    """Three observations with unit variance, each of its own parameter."""

    units = ("a", "b", "c")

    def __init__(self, seen, each_call=lambda calls: None):
        self.outcomes, self.calls, self._each_call = np.full(3, seen), 0, each_call

    def value_and_gradient(self, means):
        self.calls += 1
        self._each_call(self.calls)
        return -((means - self.outcomes) ** 2).sum() / 2, self.outcomes - means

    def pointwise(self, means):
        raise AssertionError("A sampler needs only the sum.")


def model_of(observations, centre=0.0, labels="xyz"):
    with RefillableModel(coords={"label": list(labels)}) as model:
        observe(observations, pm.Normal("mean", *HeldArrays(centre).tensors, dims="label"))
    return model


def drawn(observations, settings=SHORT, **options):
    with Sampler(model_of(observations, **options), settings) as sampler:
        return sampler.draw(settings, progress=False)


def assert_has_mean(run, mean):
    draws = run.values("mean")
    error = np.sqrt(0.5 / convergence_statistics.diagnostics(draws)["ess_bulk"])
    assert (np.abs(draws.mean(axis=(0, 1)) - mean) < 4 * error).all()


def test_compiled_code_is_used_again_with_the_new_data_prior_and_labels(monkeypatch):
    first = drawn(Normal(2.0))
    monkeypatch.setattr("nutpie.compile_pymc_model", None)
    second = drawn(Normal(10.0), centre=4.0, labels="uvw")
    assert_has_mean(first, 1.0)
    assert_has_mean(second, 7.0)
    assert second.posterior["label"].to_numpy().tolist() == ["u", "v", "w"]
    assert drawn(Normal(2.0)).posterior.equals(first.posterior)


def test_runs_in_threads_keep_their_own_data():
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(lambda seen: drawn(Normal(seen)), [0.0, 10.0]))
    assert_has_mean(together[0], 0.0)
    assert together[1].posterior.equals(drawn(Normal(10.0)).posterior)


def test_options_pass_through_and_the_draws_do_not_depend_on_the_cores():
    one, two = (drawn(Normal(0.0), replace(SHORT, options={"cores": n, "maxdepth": 1})) for n in (1, 2))
    assert one.posterior.equals(two.posterior)
    assert one.statistics["tree_depth"].max() == 1
    with pytest.raises(ms.ModelError, match="nutpie was given 'max_dept'"):
        drawn(Normal(0.0), replace(SHORT, options={"max_dept": 1}))


def test_an_interrupt_gives_no_draws_and_leaves_no_chain_running():
    observations = Normal(0.0, lambda calls: _thread.interrupt_main() if calls == 200 else None)
    with pytest.raises(KeyboardInterrupt):
        drawn(observations, Settings.of(1, 1_000_000, 100, 2, None))
    calls = observations.calls
    time.sleep(0.1)
    assert observations.calls == calls < 1_000_000


@pytest.mark.parametrize("after", [0, 3, 15, 200])  # at the start, in the search for a step, and later
def test_a_failure_inside_a_chain_is_raised_as_it_is(after, capfd):
    def fail(calls):
        if calls > after:
            raise MemoryError("no room")

    with pytest.raises(MemoryError, match="no room"):
        drawn(Normal(0.0, fail))
    assert "panicked" not in capfd.readouterr().err


def test_a_density_that_is_zero_everywhere_is_explained():
    class Nowhere(Normal):
        def value_and_gradient(self, means):
            return -np.inf, np.zeros_like(means)

    with pytest.raises(ms.ModelError, match=r"The sampler failed.*Check the model"):
        drawn(Nowhere(0.0))


def test_a_pickled_graph_brings_its_data_along():
    """PyMC's own sampler sends it to other processes, which know nothing of the first."""
    import gc

    import cloudpickle

    model = model_of(Normal(2.0))
    content = cloudpickle.dumps(model.compile_logp(model.observed_RVs, mode="FAST_COMPILE"))
    del model
    gc.collect()
    assert pickle.loads(content)({"mean": np.zeros(3)}) == pytest.approx(-6.0)


@pytest.mark.parametrize(
    ("given", "diverging", "runs"),
    [
        ({}, False, [(1000, 0.9), (1000, 0.9), (2000, 0.9), (4000, 0.9)]),
        ({}, True, [(1000, 0.9), (2000, 0.99), (2000, 0.99), (4000, 0.99)]),
        ({"target_accept": 0.8}, True, [(1000, 0.8), (2000, 0.8), (2000, 0.8), (4000, 0.8)]),
        ({"draws": 1000}, True, [(1000, 0.9)]),
    ],
)
def test_drawing_on_stops_at_the_cap_and_overrules_nothing_that_was_given(given, diverging, runs):
    asked = []

    def draw(settings):
        asked.append(settings)
        shape = settings.chains, settings.draws
        dims = "chain", "draw"
        return Run(
            xr.Dataset({"x": (dims, np.zeros(shape))}),
            xr.Dataset({"diverging": (dims, np.full(shape, diverging))}),
        )

    def judge(run, settings):
        faults = ("too few", *["divergences"] * diverging)
        return Trace(["x"], run.values("x"), run.statistics, settings, {"r_hat": np.ones(1)}, faults)

    effort = dict.fromkeys(["draws", "tune", "chains", "target_accept"]) | given
    run, trace, notes = draw_until_converged(draw, judge, Settings.of(1, **effort), False)
    assert [(each.draws, each.target_accept) for each in asked] == runs
    assert run.shape[1] == trace.settings.draws == (1000 if "draws" in given else 8000)
    assert len(notes) == len(runs) - 1
    assert len({each.seed for each in asked[diverging:]}) == len(asked[diverging:])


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
