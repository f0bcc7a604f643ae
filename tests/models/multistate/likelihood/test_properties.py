"""Seeded properties of the parsers, and of saving and loading."""

import warnings

import numpy as np
import pandas as pd
import pytest

import msestimate as ms

from formula_fuzz import POOLED, SCRAPS, TERMS, accepted, cells


def test_mangled_formulas_are_accepted_or_raise_the_packages_own_errors():
    assert 50 < accepted(600, seed=1) < 550


def test_a_transition_is_read_as_its_two_trimmed_names_or_refused():
    rng, read = np.random.default_rng(1), 0
    for _ in range(2000):
        ends = ["".join(SCRAPS[i] for i in rng.integers(len(SCRAPS), size=rng.integers(3))) for _ in range(2)]
        try:
            model = ms.MultiState([rng.choice(["->", " -> ", " → "]).join(ends)])
        except ms.ModelError:
            continue
        read += 1
        assert ms.MultiState(model.transitions).states == model.states
        assert len(model.states) == 2
        assert all(state and state == state.strip() for state in model.states)
    assert read > 500


@pytest.mark.parametrize(
    "formula",
    ["~ __import__('os').getcwd()", "~ I(x.sum())", "~ {(lambda: 1)()}", "~ I([x][0])", "~ (open('f') | g)"],
)
def test_a_formula_can_never_run_code(formula):
    with pytest.raises(ms.ModelError):
        ms.MultiState({"a -> b": formula})


@pytest.mark.parametrize("seed", range(12))
def test_a_random_model_gives_the_same_results_after_saving(seed, tmp_path):
    rng, data = np.random.default_rng(seed), cells()
    ages = rng.choice([term for term in TERMS if "age" in term])
    terms = [ages, *rng.choice([term for term in TERMS if "age" not in term and "'a'" not in term], 2)]
    pooled = [rng.choice(POOLED[:-1])] if seed % 2 else []
    model = ms.MultiState({"alive -> dead": " + ".join([*terms, *pooled])})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = model.sample_prior(data, seed=seed, draws=16) if pooled else model.fit(data, draws=16)
    fit.save(tmp_path / "fit.nc")
    loaded = ms.load(tmp_path / "fit.nc")
    person = {name: {"g": "b", "k": 1}.get(name, 1.2) for name in model.covariates}
    groups = dict.fromkeys(model.groups, "new") or None
    one, other = (each.rates(age=[30, 65, 110], covariates=person, groups=groups) for each in (fit, loaded))
    assert (other.values == one.values).all()
    assert other.ensemble == one.ensemble
    assert list(loaded.warnings) == [str(warning.message) for warning in caught]
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    assert repr(loaded) == repr(fit)
