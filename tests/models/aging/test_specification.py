"""The formulas and the priors that an aging model takes, and those that it refuses."""

import numpy as np
import pytest
from scipy import stats

import msestimate as ms


def varying(model):
    return [name[3:-1] for name in model.priors().index if name.startswith("sd(")]


@pytest.mark.parametrize(
    "spelling",
    [
        {"group": "cohort"},
        {"formula": "~ (1 | cohort)"},
        {"formula": "(1|cohort)"},
        {"formula": "~ 1 + (1 | cohort)"},
    ],
)
def test_a_group_term_pools_every_quantity_that_is_not_held(spelling):
    model = ms.PhaseTypeAging("reduced", fixed={"lifespan": 110}, **spelling)
    assert (model.groups, varying(model)) == (("cohort",), ["death_at_80", "rise", "bend"])


def test_a_dict_pools_the_quantities_that_it_names():
    formula = {"scale": "~ (1 | cohort)", "aging_rate": "~ (1 | cohort)", "background": "~ 1"}
    model = ms.PhaseTypeAging("lin-liu", formula=formula)
    assert varying(model) == ["lifespan", "senescence"]
    assert "lifespan, senescence are pooled across cohort" in repr(model)
    assert ms.PhaseTypeAging("reduced", formula="~ 1").groups == ()


def test_the_table_of_priors_gives_the_range_of_each_form():
    priors = {
        "aging_rate": [1.6, 2.0],
        "centre(rise)": {"distribution": "Uniform", "lower": 1, "upper": 5},
        "dispersion": {"distribution": "Pareto", "alpha": 2, "m": 1},
    }
    table = ms.PhaseTypeAging("reduced", group="cohort", priors=priors).priors()[["lower", "upper"]]
    np.testing.assert_allclose(table.loc["lifespan"], [100, 125])
    np.testing.assert_allclose(table.loc["rise"], [1.1, 4.9])
    np.testing.assert_allclose(table.loc["excess_dispersion"], stats.pareto(2).interval(0.95) - np.ones(2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "~ sex + (1 | cohort)"}, "no covariates or slopes"),
        ({"formula": "~ (1 + age | cohort)"}, "no covariates or slopes"),
        ({"formula": "~ (1 | cohort) + (1 | sex)"}, "one column"),
        ({"formula": {"rise": "~ (1 | cohort)", "bend": "~ (1 | sex)"}}, "one column"),
        ({"formula": {"shape": "~ (1 | cohort)"}}, "cannot name 'shape'"),
        ({"formula": "~ (1 | cohort)", "group": "sex"}, "Leave `group` out"),
        ({"group": "(1 | cohort)"}, "goes in `formula`"),
        ({"priors": {"lifespan": {"distribution": "Normal", "mu": 100, "sigma": 5}}}, "'lifespan'.*lower=0"),
        ({"priors": {"dispersion": {"distribution": "HalfNormal", "sigma": 5}}}, "'dispersion'.*lower=1"),
        ({"priors": {"lifespan": [90, 100], "aging_rate": [1, 2]}}, "two for 'lifespan'"),
        ({"priors": {"sd(rise)": [0.1, 1]}}, r"cannot name 'sd\(rise\)'"),
    ],
)
def test_what_it_cannot_take_is_refused_with_a_remedy(options, message):
    with pytest.raises(ms.ModelError, match=message):
        ms.PhaseTypeAging("reduced", **options)
