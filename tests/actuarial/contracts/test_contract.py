import math

import numpy as np
import pytest

from msestimate import Contract, Estimate, FitWarning, ModelError
from msestimate.core.ensemble import Ensemble

from valuation_twins import KNOWN, life_of

SICKNESS = {"H -> S": 0.05, "H -> D": 0.02, "S -> D": 0.25}
CARE = {"annuity": {"S": 1}}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"interest": 0.03}, "needs a benefit"),
        (CARE, "exactly one of .* has none"),
        (CARE | {"interest": 0.03, "force": 0}, "has interest and force"),
        (CARE | {"interest": -1}, "above -1"),
        (CARE | {"interest": "3%"}, "write interest=0.03"),
        (CARE | {"force": math.nan}, "finite number"),
        (CARE | {"discount": 0}, "above 0"),
        (CARE | {"interest": {5: 0.03}}, "Add year 0"),
        (CARE | {"interest": {}}, "Add year 0"),
        (CARE | {"interest": {0: 0.03, -1: 0.02}}, "years since the start"),
        (CARE | {"interest": {0: 0.03, "later": 0.02}}, "years since the start"),
        (CARE | {"interest": {0: 0.03, "0": 0.02}}, "twice"),
        (CARE | {"interest": 0, "term": 0}, "above 0"),
        (CARE | {"interest": 0, "term": True}, "above 0"),
        (CARE | {"interest": 0, "term": 10, "premium_term": 11}, "outlast"),
        (CARE | {"interest": 0, "premium_states": {"H": 100}}, "list of states"),
        ({"annuity": 1000, "interest": 0}, "an amount for each state"),
        ({"annuity": {"S": "1000"}, "interest": 0}, "finite number or an Estimate"),
        ({"annuity": {"S": math.inf}, "interest": 0}, "finite number or an Estimate"),
        ({"annuity": {1: 5, "1": 6}, "interest": 0}, "'1' twice"),
        ({"lump_sum": {"H->S": 5, "H -> S": 6}, "interest": 0}, "twice"),
        ({"lump_sum": {"H -> S -> D": 5}, "interest": 0}, "not a transition"),
        (CARE | {"interest": 0, "frequency": "monthly"}, "instalments a year"),
        (CARE | {"interest": 0, "frequency": 1.5, "premium_frequency": 1}, "whole numbers"),
        (CARE | {"interest": 0, "timing": "arrear"}, "Did you mean 'arrears'"),
        (CARE | {"interest": 0, "waiting": -1}, "0.25 for three months"),
        (CARE | {"interest": 0, "benefit_years": 0}, "above 0"),
        (CARE | {"interest": 0, "indexation": -1}, "above -1"),
        (CARE | {"interest": 0, "premium": 5}, "Add premium_states"),
        (CARE | {"interest": 0, "premium": -5, "premium_states": ["H"]}, "0 or more"),
        ({"lump_sum": {"S": 1}, "interest": 0, "waiting": 1}, "limit annuities"),
        ({"annuity": {"S": {"old": 1}}, "interest": 0}, "are ages"),
        ({"annuity": {"S": {65: 1, "65": 2}}, "interest": 0}, "none twice"),
    ],
)
def test_a_malformed_contract_is_refused(arguments, message):
    with pytest.raises(ModelError, match=message):
        Contract(**arguments)


def test_an_unknown_argument_is_not_ignored():
    with pytest.raises(TypeError, match="escalation"):
        Contract(**CARE, interest=0.03, escalation=0.02)


@pytest.mark.parametrize("slip", [{"interest": 3}, {"force": 3}, {"discount": 0.03}])
def test_a_percentage_in_the_wrong_form_is_questioned(slip):
    with pytest.warns(FitWarning, match="for 3% a year"):
        Contract(**CARE, **slip)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"annuity": {"sick": 1}}, "not a state .* 'H', 'S', 'D'"),
        ({"annuity": {"H -> S": 1}}, "not a state"),
        ({"lump_sum": {"S -> H": 1}}, "'H -> S', 'H -> D', 'S -> D'"),
        ({"lump_sum": {"H": 1}}, "neither a transition of the model nor a state that one leads to"),
        ({"annuity": {"S": {65: 1}}}, "starts at age 65, but the life starts at 60"),
        ({"annuity": {"S": lambda age: None if age > 70 else 1}}, "finite number at every age"),
        (CARE | {"premium_states": ["h"]}, "Did you mean 'H'"),
        (CARE | {"premium_states": []}, "Give the contract premium_states"),
    ],
)
def test_a_contract_that_does_not_fit_the_model_is_refused(arguments, message):
    with pytest.raises(ModelError, match=message):
        life_of(SICKNESS, age=60.0).premium(
            Contract(**{"premium_states": ["H"], "interest": 0.03} | arguments)
        )


def test_the_three_ways_to_state_interest_agree():
    forms = [{"interest": 0.03}, {"force": math.log(1.03)}, {"discount": 1 / 1.03}, {"interest": {"0": 0.03}}]
    values = [float(life_of(SICKNESS).present_value(Contract(**CARE, **form))) for form in forms]
    assert values == pytest.approx([values[0]] * 4, rel=1e-13)


def test_a_contract_keeps_its_own_copy_and_prints_its_terms():
    annuity = {2: 6000}
    contract = Contract(annuity=annuity, premium_states="well", interest=0.03, term=10)
    annuity[2] = 0
    assert (
        repr(contract) == "Contract(annuity={'2': 6000}, premium_states=['well'], interest=0.03, term=10.0)"
    )


def test_an_uncertain_amount_pairs_with_the_draws_of_its_fit():
    death = np.linspace(0.05, 0.2, 50)
    life = life_of({"A -> D": death})
    contract = Contract(annuity={"A": 1 / life.expectancy()["total"]}, interest=0)
    np.testing.assert_allclose(life.present_value(contract).values, 1)
    np.testing.assert_allclose(life_of({"A -> D": 0.1}).present_value(contract).values, 10 * death)
    with pytest.raises(ModelError, match="two different fits"):
        life_of({"A -> D": death}, ensemble=Ensemble("another", 50)).present_value(contract)


def test_an_amount_from_known_rates_suits_any_fit_but_a_table_does_not():
    life = life_of({"A -> D": np.array([0.1, 0.2])})
    contract = Contract(annuity={"A": Estimate([3.0], KNOWN, name="cost")}, interest=0)
    np.testing.assert_allclose(life.present_value(contract).values, [30, 15])
    with pytest.raises(ModelError, match="Pick one label"):
        Contract(annuity={"A": life.expectancy()}, interest=0)
