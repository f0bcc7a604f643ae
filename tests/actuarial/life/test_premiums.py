"""Present values and net premiums, against closed forms, msm and an ODE solver."""

import math

import numpy as np
import pytest

from msestimate import Contract, Life, ModelError, known

from valuation_twins import CAV, life_of, long_term_care, random_case, thiele

SICKNESS = {"H -> S": 0.05, "H -> D": 0.02, "S -> D": 0.25}
# Each closed form is checked for a constant, and for the same constant as a user's own function.
BOTH_FORMS = pytest.mark.parametrize("rate", [0.1, lambda t: 0.1 + 0 * t], ids=["number", "function"])


def value(rates, state=None, **terms):
    return float(life_of(rates, state).present_value(Contract(**terms)))


@BOTH_FORMS
def test_a_death_benefit(rate):
    assert value({"A -> D": rate}, lump_sum={"D": 1000}, force=0.03) == pytest.approx(769.2308, abs=5e-5)
    assert value({"A -> D": rate}, lump_sum={"D": 1000}, interest=0.03) == pytest.approx(771.8503, abs=5e-5)


def test_a_sickness_annuity_and_its_premium():
    def premium(**terms):
        contract = Contract(annuity={"S": 1}, premium_states=["H"], force=0.03, **terms)
        return float(life_of(SICKNESS).premium(contract))

    assert premium() == pytest.approx(0.178571, abs=5e-7)
    assert premium(premium_term=10) == pytest.approx(0.05 / 0.28 / -math.expm1(-1))
    within = 0.05 / 0.21 * (-math.expm1(-1) / 0.1 + math.expm1(-2.8) / 0.28) * 0.21 / 0.18
    assert premium(term=10) == pytest.approx(within / (-math.expm1(-1) / 0.1))


def test_worked_solutions_for_death_while_healthy():
    rates = {"H -> S": 0.1, "H -> D": 0.01, "S -> D": 0.2, "S -> H": 0.2}
    probabilities = [value(rates, state, lump_sum={"H->D": 1}, interest=0) for state in "HS"]
    assert probabilities == pytest.approx([1 / 6, 1 / 12])


@pytest.mark.parametrize(
    ("onset", "recovery", "term", "qalys"),
    [
        (0.1, 0.0, None, [11.364, 2.5]),
        (0.1, 0.2, None, [18.75, 10.625]),
        (0.5, 0.2, None, [6.25, 4.375]),
        (0.5, 0.2, 30, [6.1424, 4.2941]),
        (lambda age: 0.1 if age < 30 else 0.5, 0.2, None, [16.2071, 9.1616]),
    ],
)
def test_worked_solutions_as_annuities(onset, recovery, term, qalys):
    fit = known({"H -> S": onset, "H -> D": 0.01, "S -> D": 0.2, "S -> H": recovery})
    weights = Contract(annuity={"H": 1, "S": 0.5}, interest=0, term=term)
    assert fit.life(state="H", age=0).reserves(weights, at=0).point == pytest.approx(qalys, rel=4e-5)


def test_contributions_break_even_in_the_ratio_of_the_years_sick_and_healthy():
    # With as many recoveries as onsets, the rates imply the 35 years sick in 625 healthy that were seen.
    life = known({"H -> S": 15 / 625, "S -> H": 15 / 35}).life(state={"H": 625 / 660, "S": 35 / 660})
    contract = Contract(annuity={"S": 1}, premium_states=["H"], interest=0, term=1)
    assert float(life.premium(contract)) == pytest.approx(35 / 625)


def test_msm_discounted_years():
    years = [value(CAV, annuity={state: 1}, force=0.03, term=10) for state in (1, 2, 3)]
    assert years == pytest.approx([4.978889366, 1.007527504, 0.5996279111], rel=1e-7)


def test_long_term_care_premiums_and_reserves():
    care = {2: 6000, 3: 18000, 4: 36000}
    life, contract = life_of(long_term_care()), Contract(annuity=care, premium_states=[1], interest=0.03)
    assert float(life.present_value(contract)) == pytest.approx(29554.09523402332, rel=2e-6)
    assert float(life.premium(contract)) == pytest.approx(4399.259287695968, rel=2e-6)
    net = care | {1: -4399.259287695968}
    reserves = [value(long_term_care(75), state, annuity=net, interest=0.03) for state in (1, 2, 3, 4)]
    assert reserves == pytest.approx([5821.505823, 29061.817354, 39647.072162, 35594.173017], rel=1e-5)


def test_a_lump_sum_is_paid_on_each_entry_but_not_for_starting_there():
    rates = {"H -> S": 0.1, "S -> H": 0.3, "S -> D": 0.1}
    assert value(rates, "S", lump_sum={"S": 1}, interest=0) == pytest.approx(3)
    assert value(rates, "S", lump_sum={"S": 1, "H -> S": 10}, interest=0) == pytest.approx(33)


@BOTH_FORMS
def test_an_annuity_in_an_absorbing_state(rate):
    pension = {"rates": {"A -> D": rate}, "annuity": {"D": 1}}
    assert value(**pension, force=0.03) == pytest.approx(1 / 0.03 - 1 / 0.13)
    assert value(**pension, force=0, term=500) == pytest.approx(490)
    with pytest.raises(ModelError, match=r"infinite.*nothing is discounted.*term"):
        value(**pension, force=0)


@BOTH_FORMS
def test_no_absorbing_state_is_needed_with_discounting(rate):
    rates = {"A -> B": rate, "B -> A": 0.3}
    assert value(rates, annuity={"B": 1}, force=0.03) == pytest.approx(0.1 / 0.43 / 0.03)
    with pytest.raises(ModelError, match="infinite"):
        value(rates, lump_sum={"B": 1}, interest=0)


@BOTH_FORMS
def test_people_who_never_die_but_are_not_paid_cost_nothing(rate):
    assert value({"A -> B": rate, "B -> C": 1, "C -> B": 1}, annuity={"A": 1}, force=-0.02) == pytest.approx(
        12.5
    )


@BOTH_FORMS
def test_a_discount_factor_above_one(rate):
    life = {"rates": {"A -> D": rate}, "annuity": {"A": 1}}
    assert value(**life, discount=1.02) == pytest.approx(1 / (0.1 - math.log(1.02)))
    assert value(**life, force=-0.2, term=10) == pytest.approx(10 * math.expm1(1))
    for factor in (math.exp(0.1), 1.2):
        with pytest.raises(ModelError, match=r"infinite.*discount factor of 1\."):
            value(**life, discount=factor)


def test_growth_is_judged_against_the_slowest_way_out_of_a_cycle():
    rates = {"A -> B": 1.0, "B -> A": 1.0, "B -> D": 0.1}
    slowest = (2.1 - math.sqrt(2.1**2 - 0.4)) / 2
    exact = np.linalg.inv(np.array([[1, -1], [-1, 1.1]]) - 0.99 * slowest * np.eye(2))[0, 0]
    assert value(rates, annuity={"A": 1}, force=-0.99 * slowest) == pytest.approx(exact)
    with pytest.raises(ModelError, match="infinite"):
        value(rates, annuity={"A": 1}, force=-1.01 * slowest)


@BOTH_FORMS
def test_stepped_interest(rate):
    exact = -math.expm1(-1.5) / 0.15 + math.exp(-1.5) / 0.11
    assert value({"A -> D": rate}, annuity={"A": 1}, force={10: 0.01, 0: 0.05}) == pytest.approx(exact)


def test_a_premium_that_is_never_paid_is_refused():
    with pytest.raises(ModelError, match="does not reach 'H'"):
        life_of(SICKNESS, "S").premium(Contract(annuity={"S": 1}, premium_states=["H"], interest=0.03))


def test_a_value_says_how_much_of_it_accrues_beyond_the_data():
    contract = Contract(lump_sum={"D": 1}, premium_states=["A"], force=0.05)
    premium = life_of({"A -> D": 0.1}, observed=(-5.0, 10.0)).premium(contract)
    assert premium.beyond_data == pytest.approx(math.exp(-1.5))


@pytest.mark.parametrize("seed", range(12))
def test_moments_agree_with_thiele_on_random_models(seed):
    intensities, terms, end = random_case(seed)
    mean, std = thiele(intensities, **terms, end=end or 900)
    for position, state in enumerate(intensities.graph.states[:2]):
        npv = Life(intensities, state).npv(Contract(**terms, term=end))
        assert float(npv.mean()) == pytest.approx(mean[position], rel=2e-6)
        assert float(npv.std()) == pytest.approx(std[position], rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_the_net_premium_leaves_no_reserve_at_issue(seed):
    intensities, terms, end = random_case(seed)
    life = Life(intensities, "0")
    premium = life.premium(Contract(**terms, premium_states=["0"], term=end))
    terms["annuity"]["0"] = terms["annuity"].get("0", 0) - premium
    assert float(life.present_value(Contract(**terms, term=end))) == pytest.approx(
        0, abs=1e-6 * float(premium)
    )


def test_a_life_notices_that_its_last_contract_was_changed():
    life = life_of({"A -> D": 0.1})
    contract = Contract(annuity={"A": 1}, interest=0)
    assert life._outgo(contract) is life._outgo(contract)
    contract.annuity["A"] = 3
    assert float(life.present_value(contract)) == pytest.approx(30)
