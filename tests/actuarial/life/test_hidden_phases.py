"""Hidden phases: against the Markov model that they reduce to, and against closed forms."""

import numpy as np
import pytest
from scipy.linalg import expm

import msestimate as ms
from msestimate.actuarial.process.risk_classes import RiskClass

from valuation_twins import intensities_of, life_of

ONSET = np.array([0.08, 0.1, 0.15])
CARE = ms.Contract(
    annuity={"sick": 1000}, lump_sum={"sick": 300, "sick -> dead": 50}, premium_states=["well"], interest=0.03
)
LIMITED = CARE.replace(waiting=0.5, benefit_years=2, frequency=4, term=8)
COSTS = ms.YearlyCosts({"well": 10, "sick": {0: 0.5, 900: 0.5}}, discount=0.9)


def hidden(rates, **fields):
    """From rates between states such as "sick 1"."""
    states = intensities_of(rates).graph.states
    return intensities_of(rates, visible=tuple(state.split()[0] for state in states), age=50, **fields)


def equal_phases():
    """Two phases in each live state, which are left at the same rates."""
    rates = {"well 1 -> well 2": 0.3, "sick 1 -> sick 2": 2.0, "sick 2 -> sick 1": 0.5}
    for i in "12":
        rates |= {
            f"well {i} -> sick 1": 0.6 * ONSET,
            f"well {i} -> sick 2": 0.4 * ONSET,
            f"well {i} -> dead": 0.02,
        }
    for i in "12":
        rates |= {f"sick {i} -> well 1": 0.4, f"sick {i} -> dead": 0.3}
    return ms.Life(hidden(rates), {"well": 0.8, "sick": 0.2})


def markov():
    rates = {"well -> sick": ONSET, "well -> dead": 0.02, "sick -> well": 0.4, "sick -> dead": 0.3}
    return life_of(rates, {"well": 0.8, "sick": 0.2}, age=50)


def claims(start="well"):
    """A claim ends at the rate 2 at first, and at 0.25 in a second phase, reached with probability 1/3."""
    rates = {"well -> sick 1": 0.1, "sick 1 -> sick 2": 1.0, "sick 1 -> dead": 2.0, "sick 2 -> dead": 0.25}
    return ms.Life(hidden(rates), start)


def mixed(life):
    return ms.Lives({"a": life, "b": life.scenario({"sick": 2}, ages=(52, 60))}).average([1, 2])


QUESTIONS = {
    "expectancy": lambda life: life.expectancy(),
    "curtate": lambda life: life.expectancy(30, curtate=True),
    "qalys": lambda life: life.qalys({"well": 1, "sick": 0.5}, interest=0.03),
    "probabilities": lambda life: life.probabilities([0, 3]),
    "survival": lambda life: life.survival([1, 9]),
    "prevalence": lambda life: mixed(life).prevalence([1, 400]),
    "ever_reaches": lambda life: life.ever_reaches(horizon=5),
    "age_at_onset": lambda life: life.age_at_onset("sick"),
    "sojourn": lambda life: life.sojourn(horizon=20),
    "sojourn from now": lambda life: life.sojourn(from_now=True),
    "expected_transitions": lambda life: life.expected_transitions(),
    "causes_of_death": lambda life: life.causes_of_death(by="origin"),
    "scenario": lambda life: life.scenario(1.5, states="sick").scenario({"well -> sick": 0.5}).expectancy(),
    "lifetime": lambda life: life.lifetime().hazard([0, 4]),
    "premium": lambda life: life.premium(CARE.scaled(2, states=["sick"], ages=(60, None))),
    "gross_premium": lambda life: life.gross_premium(CARE.replace(frequency=2), yearly=5),
    "limited claims": lambda life: life.loss(LIMITED).std(),
    "reserves": lambda life: mixed(life).reserves(CARE, at=[0, 4]),
    "reserves in a claim": lambda life: life.reserves(LIMITED, at=[0, 4], claim_duration=[0, 1]),
    "cash_flows": lambda life: life.cash_flows(LIMITED),
    "yearly costs": lambda life: COSTS.npv(life).std(),
    "matched costs": lambda life: COSTS.matched(life).npv(life).std(),
    "costs_by_state": lambda life: life.costs_by_state({50: 10, 51: 9.9, 52: 9.8}, bounds=(0, 50)),
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_phases_with_equal_exit_rates_give_the_markov_answer(name):
    found, expected = QUESTIONS[name](equal_phases()), QUESTIONS[name](markov())
    assert found.coords == expected.coords
    assert found.values == pytest.approx(expected.values, rel=1e-6 if "claim" in name else 1e-9)


def test_distributions_ignore_transitions_between_phases():
    lives = [ms.Life._of([life._risk_classes[0].in_column(0)]) for life in (equal_phases(), markov())]
    found, expected = (life.npv(LIMITED).cdf([0, 500, 2000]).point for life in lives)
    assert found == pytest.approx(expected, abs=1e-3)
    found, expected = (COSTS.npv(life).quantile([0.5, 0.99]).point for life in lives)
    assert found == pytest.approx(expected, rel=1e-3)


def test_names_and_paths_are_those_of_the_visible_states():
    life = claims()
    assert life.states == ("well", "sick", "dead")
    assert repr(claims("sick")).startswith("Life starting in 'sick' at age 50")
    table = life.simulate(20_000, seed=1).table
    assert table["state"].tolist() == ["well", "sick", "dead"] * 20_000
    stays = table.loc[table["state"] == "sick", "years_in_state"]
    assert abs(stays.mean() - 5 / 3) < 4 * stays.sem()
    with pytest.raises(ms.ModelError, match="'sick 2', which is not a state"):
        life.present_value(ms.Contract(annuity={"sick 2": 1}, force=0))
    with pytest.raises(ms.ModelError, match="without hidden phases"):
        ms.Chain.from_life(life)


def test_a_stay_runs_through_its_phases():
    life, within = claims(), np.array([[-3.0, 1.0], [0.0, -0.25]])
    assert life.sojourn().point == pytest.approx([10, 5 / 3])
    assert life.sojourn(from_now=True).point == pytest.approx([10, 5 / 3])
    assert life.expected_transitions().point == pytest.approx([1, 1])
    paid = np.linalg.solve(-within, (expm(within * 0.5) - expm(within * 2.5)).sum(axis=1))[0]
    cover = ms.Contract(annuity={"sick": 1}, lump_sum={"sick": 7}, force=0, waiting=0.5, benefit_years=2)
    assert float(life.present_value(cover)) == pytest.approx(7 + paid, rel=1e-7)


def test_reserves_weigh_the_phases_by_their_probabilities_or_by_the_duration():
    life, cover, stays = claims(), ms.Contract(annuity={"sick": 1}, force=0), np.array([5 / 3, 4])
    generator = np.array([[-0.1, 0.1, 0], [0, -3.0, 1.0], [0, 0, -0.25]])
    probabilities = expm(generator * 6)[0, 1:]
    assert life.reserves(cover, at=[0, 6])["sick"].point == pytest.approx(
        [5 / 3, probabilities @ stays / probabilities.sum()]
    )
    lasting = np.array([expm(generator * years)[1, 1:] for years in (0, 0.5, 20)])
    found = life.reserves(cover, at=6, claim_duration=[0, 0.5, 20])["sick"].point
    assert found == pytest.approx(lasting @ stays / lasting.sum(axis=1))


def test_a_duration_uses_the_rates_of_the_years_that_it_covers():
    life = claims().scenario({"dead": 3}, years=(2, 5))
    early, late = (np.array([[-1 - 2 * factor, 1.0], [0.0, -0.25 * factor]]) for factor in (3, 1))
    lasting = (expm(early * 0.25) @ expm(late * 0.5))[0]
    found = life.reserves(ms.Contract(annuity={"sick": 1}, force=0), at=5.5, claim_duration=0.75)["sick"]
    assert float(found) == pytest.approx(lasting @ [5 / 3, 4] / lasting.sum())


def test_each_draw_has_its_own_start():
    rates = hidden({"sick 1 -> sick 2": np.ones(20), "sick 1 -> dead": 2.0, "sick 2 -> dead": 0.25})
    late = np.linspace(0.2, 0.8, 20)
    life = ms.Life._of([RiskClass(rates, np.column_stack([1 - late, late, 0 * late]))])
    cover, stay = ms.Contract(annuity={"sick": 1}, force=0), (1 - late) * 5 / 3 + 4 * late
    for found in (life.present_value(cover), life.sojourn(from_now=True), life.reserves(cover, at=0)):
        assert found.values.ravel() == pytest.approx(stay)
    assert life.npv(cover).cdf(2).values == pytest.approx(1 - life.survival(2).values, abs=1e-3)
