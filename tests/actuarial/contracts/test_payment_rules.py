"""Instalments, elimination and benefit periods, indexation and amounts that change with age."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.sparse.linalg import expm_multiply

from msestimate import Contract, Estimate, FitWarning, Life, ModelError, known

from contract_twins import RELAPSING, dated_moments, random_contract, renewal_moments, simulated_losses
from valuation_twins import ageing_cav, life_of

SICKNESS = {"H -> S": 0.05, "H -> D": 0.02, "S -> D": 0.25}
BOTH_FORMS = pytest.mark.parametrize("rate", [0.1, lambda age: 0.1], ids=["number", "function"])


def value(rates, state=None, **terms):
    fit = known(rates)
    return float(fit.life(state=state or fit.model.live_states[0], age=60).present_value(Contract(**terms)))


@pytest.mark.parametrize(
    ("terms", "premium"),
    [({}, 0.178571), ({"waiting": 0.25}, 0.166499), ({"waiting": 0.25, "benefit_years": 3}, 0.094620)],
)
def test_premiums_with_an_elimination_and_a_benefit_period(terms, premium):
    contract = Contract(annuity={"S": 1}, premium_states=["H"], force=0.03, **terms)
    assert float(known(SICKNESS).life(state="H").premium(contract)) == pytest.approx(premium, abs=5e-7)


def test_a_term_cuts_a_claim_however_quickly_claims_end():
    for ending in (0.25, 40.0):
        rates, decay = SICKNESS | {"S -> D": ending}, ending + 0.03

        def claim(s, decay=decay):
            return (
                0.05
                * math.exp(-0.1 * s)
                * (math.exp(-decay * 0.05) - math.exp(-decay * min(3.05, 30 - s)))
                / decay
            )

        exact = quad(claim, 0, 29.95, points=[26.95, 29.5], epsabs=0, epsrel=1e-10)[0]
        found = value(rates, annuity={"S": 1}, force=0.03, waiting=0.05, benefit_years=3, term=30)
        assert found == pytest.approx(exact, rel=1e-6)


def test_a_transition_between_paying_states_continues_the_claim():
    split = {"H -> A": 0.05, "H -> D": 0.02, "A -> B": 2.0, "B -> A": 1.0, "A -> D": 0.25, "B -> D": 0.25}
    terms = {"force": 0.03, "waiting": 0.5, "benefit_years": 3}
    whole = life_of(SICKNESS).npv(Contract(annuity={"S": 1}, **terms))
    parts = life_of(split).npv(Contract(annuity={"H": 0, "A": 1, "B": 1}, **terms))
    assert [float(parts.mean()), float(parts.std())] == pytest.approx(
        [float(whole.mean()), float(whole.std())]
    )


@pytest.mark.parametrize(("waiting", "benefit_years"), [(0.25, 3), (0, 2), (0.5, math.inf)])
def test_recovery_starts_both_periods_again(waiting, benefit_years):
    terms = {"force": 0.03, "waiting": waiting, "benefit_years": benefit_years, "premium": 0.1}
    loss = life_of(RELAPSING).loss(
        Contract(annuity={"S": 1}, lump_sum={"S": 0.5}, premium_states=["H"], **terms)
    )
    assert [float(loss.mean()), float(loss.std()) ** 2] == pytest.approx(
        renewal_moments(lump_sum=0.5, **terms), rel=1e-8
    )


@pytest.mark.parametrize(
    ("frequency", "timing", "term", "state"),
    [(1, "advance", 10, "S"), (4, "arrears", 10, "H"), (12, "advance", None, "S"), (2, "arrears", None, "H")],
)
def test_indexed_instalments_in_claims_match_a_chain_that_counts_dates(frequency, timing, term, state):
    shared = {"force": 0.05, "frequency": frequency, "premium": 0.1}
    claims = {"waiting": 1 / frequency, "benefit_years": 3 / frequency}
    contract = Contract(
        annuity={"S": 1}, premium_states=["H"], timing=timing, term=term, indexation=0.02, **claims, **shared
    )
    exact = dated_moments(
        waited=1,
        paid=3,
        arrears=timing == "arrears",
        dates=(term or 400) * frequency,
        growth=math.log(1.02),
        **shared,
    )
    loss = life_of(RELAPSING, state).loss(contract)
    assert [float(loss.mean()), float(loss.std()) ** 2] == pytest.approx(
        np.array(exact)[:, "HS".index(state)], rel=2e-6
    )


@BOTH_FORMS
@pytest.mark.parametrize("frequency", [0.5, 1, 12])
def test_annuities_in_advance_and_in_arrears(rate, frequency):
    def annuity(**terms):
        return value({"A -> D": rate}, annuity={"A": 1}, force=0.03, frequency=frequency, **terms)

    kept = math.exp(-0.13 / frequency)
    due = 1 / frequency / (1 - kept)
    assert [annuity(), annuity(timing="arrears")] == pytest.approx([due, due * kept])
    within = due * -math.expm1(-1.3)
    assert [annuity(term=10), annuity(term=10, timing="arrears")] == pytest.approx([within, within * kept])
    # A life that starts in a paying state starts a claim, and gets the instalments of four whole years.
    deferred, claim = due * math.exp(-0.26) * -math.expm1(-0.52), {"waiting": 2, "benefit_years": 4}
    assert [annuity(**claim), annuity(timing="arrears", **claim)] == pytest.approx(
        [deferred, deferred * kept]
    )


def test_premiums_are_in_advance_and_may_have_dates_of_their_own():
    life = life_of({"A -> D": 0.1})
    contract = Contract(lump_sum={"D": 1.3}, premium_states=["A"], force=0.03, frequency=1, timing="arrears")
    assert float(life.premium(contract)) == pytest.approx(-math.expm1(-0.13))
    assert float(life.premium(contract.replace(premium_frequency=4))) == pytest.approx(
        -4 * math.expm1(-0.13 / 4)
    )
    assert float(life.premium(contract.replace(premium_term=1))) == pytest.approx(1)


def test_a_yearly_annuity_is_all_atoms():
    npv = life_of({"A -> D": 0.1}).npv(Contract(annuity={"A": 1}, discount=0.95, frequency=1))
    payments = np.array([1, 2, 7, 30])
    amounts = (1 - 0.95**payments) / 0.05
    assert npv.cdf(amounts).point == pytest.approx(-np.expm1(-0.1 * payments), abs=1e-5)
    assert npv.cdf(amounts - 0.01).point == pytest.approx(-np.expm1(-0.1 * (payments - 1)), abs=1e-5)
    assert npv.quantile([0.5, 0.95]).point == pytest.approx(amounts[2:], rel=1e-9)


def test_a_benefit_period_leaves_an_atom_at_each_end():
    npv = life_of(SICKNESS).npv(Contract(annuity={"S": 1}, interest=0, waiting=0.5, benefit_years=3))
    beyond = 5 / 7 * np.exp(-0.25 * np.array([0.5, 1.5, 3.5]))
    assert npv.cdf([0, 1, 3 - 1e-6, 3]).point == pytest.approx([*(1 - beyond), 1], abs=1e-4)
    assert float(npv.quantile(0.995)) == pytest.approx(3, rel=1e-9)


@BOTH_FORMS
def test_indexation_raises_benefits_but_not_premiums(rate):
    life = known({"A -> D": rate}).life(state="A", age=60)
    contract = Contract(
        annuity={"A": 1}, lump_sum={"D": 5}, premium_states=["A"], interest=0.03, indexation=0.03
    )
    assert float(life.present_value(contract)) == pytest.approx(15)
    assert float(life.premium(contract)) == pytest.approx(15 * (0.1 + math.log(1.03)))
    stepped = contract.replace(interest=0, lump_sum=None, indexation={0: 0, 10: math.expm1(0.05)})
    assert float(life.present_value(stepped)) == pytest.approx(10 * -math.expm1(-1) + 20 / math.e)
    with pytest.raises(ModelError, match=r"infinite.*indexation"):
        life.present_value(contract.replace(indexation=0.15))


@pytest.mark.parametrize("age", [65, 70, 72.3456, 80.001])
def test_a_step_at_an_age_that_nobody_declared(age):
    n = age - 60
    early, late = -math.expm1(-0.13 * n) / 0.13, math.exp(-0.13 * n)
    stepped = {"A -> D": lambda x: 0.1 if x < age else 0.4}
    assert value(stepped, annuity={"A": 1}, force=0.03) == pytest.approx(early + late / 0.43, rel=1e-7)
    # The life is in a claim from the start, so it is paid from its second year on.
    waited = value(stepped, annuity={"A": 1}, force=0.03, waiting=1)
    assert waited == pytest.approx(early + late / 0.43 + math.expm1(-0.13) / 0.13, rel=1e-7)
    for amount in ({0: 1, age: 3}, {"60": 1, str(age): 3}, lambda x: 1 if x < age else 3):
        exact = early + 3 * late / 0.13
        assert value({"A -> D": 0.1}, annuity={"A": amount}, force=0.03) == pytest.approx(exact, rel=1e-7)
        assert value({"A -> D": 0.1}, lump_sum={"D": amount}, force=0.03) == pytest.approx(
            exact / 10, rel=1e-7
        )


def test_claims_under_a_rate_that_steps_unannounced():
    rates = SICKNESS | {"S -> D": lambda age: 0.25 if age < 71.3 else 0.9}

    def claim(s):
        def kept(t):
            return math.exp(-0.03 * t - 0.25 * (t - s) - 0.65 * (max(t, 11.3) - max(s, 11.3)))

        return (
            0.05
            * math.exp(-0.07 * s)
            * quad(kept, s + 0.5, s + 3.5, points=[np.clip(11.3, s + 0.5, s + 3.5)])[0]
        )

    exact = quad(claim, 0, 250, points=[7.8, 10.8, 11.3])[0]
    assert value(rates, annuity={"S": 1}, force=0.03, waiting=0.5, benefit_years=3) == pytest.approx(
        exact, rel=1e-6
    )


def test_an_amount_that_grows_with_age_is_followed_until_it_no_longer_counts():
    life = known({"A -> D": 0.1}).life(state="A", age=60)
    npv = life.npv(Contract(lump_sum={"D": lambda age: math.exp(0.07 * (age - 60))}, force=0.03))
    assert float(npv.mean()) == pytest.approx(0.1 / 0.06, rel=1e-6)
    assert float(npv.std()) == pytest.approx(math.sqrt(5 - (0.1 / 0.06) ** 2), rel=1e-6)
    assert float(npv.quantile(0.9)) == pytest.approx(10**0.4, rel=1e-3)
    with pytest.raises(ModelError, match=r"variance .* infinite.*grows with age"):
        life.npv(Contract(lump_sum={"D": lambda age: math.exp(0.09 * (age - 60))}, force=0.03)).std()
    with pytest.raises(ModelError, match=r"infinite.*grows with age"):
        life.present_value(Contract(annuity={"A": lambda age: math.exp(0.2 * (age - 60))}, force=0.03))


@BOTH_FORMS
def test_only_what_is_truly_endless_is_refused(rate):
    pension = {"rates": {"A -> D": rate}, "annuity": {"D": 1}, "interest": 0}
    assert value(**pension, benefit_years=10) == pytest.approx(10)
    assert value(**pension, benefit_years=10, waiting=0.3, frequency=4) == pytest.approx(10)
    assert value(**pension | {"annuity": {"D": {0: 1, 70: 0}}}) == pytest.approx(10 / math.e)
    for terms in ({"waiting": 1}, {"frequency": 12}, {"waiting": 1, "frequency": 2}):
        with pytest.raises(ModelError, match="infinite"):
            value(**pension, **terms)
    growing = {"rates": {"A -> D": rate}, "annuity": {"A": 1}, "frequency": 1}
    assert value(**growing, discount=1.05) == pytest.approx(1 / (1 - 1.05 * math.exp(-0.1)))
    with pytest.raises(ModelError, match=r"infinite.*discount factor of 1\.11"):
        value(**growing, discount=1.11)


def test_draws_that_never_end_are_counted_and_huge_rates_are_survived():
    ending = np.r_[0, math.exp(200), np.full(38, 0.25)]
    life, contract = life_of(SICKNESS | {"S -> D": ending}), Contract(annuity={"S": 1}, interest=0, waiting=1)
    with pytest.warns(FitWarning, match="infinite in 1 of 40 draws"):
        values = life.present_value(contract).values
    assert values[:3] == pytest.approx([math.inf, 0, 5 / 7 * 4 * math.exp(-0.25)])
    assert life.present_value(contract.replace(benefit_years=2)).values[:2] == pytest.approx([10 / 7, 0])


def test_many_draws_are_as_accurate_as_one():
    rates = ageing_cav(40)
    contract = Contract(
        annuity={2: 1, 3: 6}, interest=0.03, frequency=12, waiting=0.25, benefit_years=2, term=10
    )
    one = life_of(
        {
            name: lambda t, i=i: rates.at(t[:, 0], np.array([7]))[:, i]
            for i, name in enumerate(rates.graph.transitions)
        }
    )
    many, alone = Life(rates, 1).npv(contract), one.npv(contract)
    assert many.mean().values[7] == pytest.approx(float(alone.mean()), rel=1e-5)
    assert many.std().values[7] == pytest.approx(float(alone.std()), rel=1e-5)


def test_the_share_beyond_the_data_goes_by_the_date_of_payment():
    life = life_of({"A -> D": 0.1}, observed=(2.0, 10.0))
    found = life.present_value(Contract(annuity={"A": 1}, force=0, waiting=1, frequency=1))
    assert found.beyond_data == pytest.approx(1 - math.exp(-0.1) + math.exp(-0.9))


def test_scaling_chosen_states_and_ages():
    life = known(SICKNESS).life(state="H", age=60)
    contract = Contract(annuity={"H": 1, "S": 10}, lump_sum={"S": 3, "D": 5}, force=0.03)
    by_hand = contract.replace(
        annuity={"H": 1, "S": {0: 10, 65: 20, 80: 10}}, lump_sum={"S": {0: 3, 65: 6, 80: 3}, "D": 5}
    )
    scaled = contract.scaled(2, states=["S"], ages=(65, 80))
    assert float(life.present_value(scaled)) == pytest.approx(float(life.present_value(by_hand)))
    assert float(
        life.present_value(contract.scaled(2).scaled(3)) / life.present_value(contract)
    ) == pytest.approx(6)
    assert repr(scaled.replace(term=5)).endswith("term=5.0).scaled(2, states=['S'], ages=(65.0, 80.0))")


def test_uncertain_amounts_in_a_table_pair_with_the_draws():
    death = np.linspace(0.05, 0.2, 5)
    life = life_of({"A -> D": death}, age=60.0)
    cost = Estimate(np.arange(5.0), life.expectancy().ensemble, name="cost")
    contract = Contract(annuity={"A": {0: 1, 70: cost}}, interest=0).scaled(cost, ages=(None, 70))
    np.testing.assert_allclose(life.present_value(contract).values, cost.values / death)


def test_alive_stands_for_all_states_of_a_long_chain():
    n, death = 200, 1e-3 + 2e-15 * np.arange(1, 201) ** 6.0
    rates = {f"{i} -> {i + 1}": 2.37 for i in range(1, n)} | {f"{i + 1} -> dead": death[i] for i in range(n)}
    life, q = (
        life_of(rates),
        np.diag(np.full(n - 1, 2.37), 1) - np.diag(death + np.r_[np.full(n - 1, 2.37), 0]),
    )
    contract = Contract(annuity={"alive": 1}, premium_states=["alive"], force=0.03)
    # SciPy's dense expm loses digits on a triangular matrix whose diagonal entries are almost equal.
    whole, year = (
        np.linalg.solve(0.03 * np.eye(n) - q, np.ones(n)),
        expm_multiply(q - 0.03 * np.eye(n), np.eye(n)),
    )
    assert float(life.present_value(contract)) == pytest.approx(whole[0])
    assert float(
        life.premium(contract.replace(annuity=None, lump_sum={"alive -> dead": 1}))
    ) == pytest.approx(1 / whole[0] - 0.03)
    assert float(life.present_value(contract.replace(frequency=1))) == pytest.approx(
        np.linalg.solve(np.eye(n) - year, np.ones(n))[0]
    )
    assert float(life.present_value(contract.replace(waiting=65))) == pytest.approx(
        np.linalg.matrix_power(year, 65)[0] @ whole
    )


@pytest.mark.parametrize("seed", range(5))
def test_random_contracts_agree_with_plain_simulation_and_with_themselves(seed):
    intensities, terms = random_contract(seed)
    life, contract = Life(intensities, "0"), Contract(**terms)
    single, loss = float(life.present_value(contract)), life.loss(contract)
    assert abs(float(loss.mean())) < 1e-9 * single
    assert abs(float(life.reserves(contract, at=[0, 3.3])[0, "0"])) < 1e-6 * single
    flows = life.cash_flows(contract, years=150, discounted=True).point.sum(axis=0)
    assert flows == pytest.approx([single, single, 0], abs=1e-6 * single)

    outgo, income = simulated_losses(
        intensities, "0", terms, end=terms.get("term", 150), lives=100_000, seed=seed
    )
    losses, root = outgo - float(life.premium(contract)) * income, math.sqrt(len(outgo))
    assert abs(losses.mean()) < 4 * losses.std() / root
    assert abs(np.mean(losses**2) - float(loss.std()) ** 2) < 4 * np.std(losses**2) / root
    amounts = np.unique(np.quantile(losses, [0.1, 0.3, 0.5, 0.9, 0.99])) + 1e-4 * single
    below = (losses[:, None] <= amounts).mean(axis=0)
    assert np.all(np.abs(loss.cdf(amounts).point - below) < 4 * np.sqrt(below * (1 - below)) / root)

    grid = np.linspace(-15, 15, 3001) * float(loss.std())
    masses, middles = np.diff(loss.cdf(grid).point), (grid[1:] + grid[:-1]) / 2 / float(loss.std())
    assert [masses @ middles, masses @ middles**2] == pytest.approx([0, 1], abs=0.005)
