"""Expected values when rates depend on durations, against closed forms, phase-type twins and simulation."""

import math

import numpy as np
import pytest
from duration_twins import (
    CLOCKS,
    annuity_values,
    by_duration,
    by_phase,
    care_life,
    phase_shares,
    simulated_stays,
)
from scipy.integrate import quad
from scipy.special import gamma

import msestimate as ms

ACCURACY = 1e-5
IN_STATE = {"duration": "state"}
BANDED = {
    "H -> S": 0.05,
    "H -> D": 0.02,
    "S -> D": lambda duration: np.select([duration < 0.5, duration < 2], [0.7, 0.3], 0.15),
}
ANNUITY = ms.Contract(annuity={"S": 1}, force=0.03)


def close(found, expected):
    found, expected = (np.ravel(getattr(one, "values", one)) for one in (found, expected))
    np.testing.assert_allclose(found, expected, rtol=ACCURACY, atol=ACCURACY * 1e-2 * np.abs(expected).max())


def sick_life(rate, **start):
    return ms.known({"H -> S": 0.125, "S -> D": rate}, clocks=IN_STATE).life(**{"state": "H"} | start)


def test_a_deadly_first_year_does_not_stand_for_the_whole_stay():
    life = sick_life(lambda duration: 1.0 if duration < 1 else 0.1)
    close(life.expectancy()["S"], 4.310915)


def test_an_annuity_from_health_and_from_a_year_into_sickness():
    fit = ms.known(BANDED, clocks=IN_STATE)
    close(fit.life(state="H").present_value(ANNUITY), 1.795563)
    for start in ({"clocks": {"duration": 1}}, {"covariates": {"duration": 1}}, {"duration": 1}):
        close(fit.life(state="S", **start).present_value(ANNUITY), 4.845767)
    reserves = fit.life(state="H").reserves(ANNUITY, at=7, claim_duration=[1, 2])
    close(reserves, [1.795563, 4.845767, 1.795563, 1 / 0.18])


def test_a_reserve_takes_the_starting_stay_to_have_gone_on():
    reserves = (
        ms.known(BANDED, clocks=IN_STATE).life(state="S", duration=0.25).reserves(ANNUITY, at=[0.75, 5])
    )
    close(reserves["S"], [4.845767, 1 / 0.18])


def test_cohort_and_period_expectancies():
    rates = {"alive -> dead": lambda age, year: 0.01 * np.exp(0.1 * (age - 60)) * 0.98 ** (year - 2025)}
    fit, start = ms.known(rates, clocks={"year": "running"}), {"state": "alive", "age": 60}
    close(fit.life(**start, clocks={"year": 2025}).expectancy()["total"], 23.028714)
    close(fit.life(**start, clocks={"year": 2025}, hold={"year": 2025}).expectancy()["total"], 20.146425)


@pytest.mark.parametrize("shape", [0.3, 0.5, 2.5])
def test_a_weibull_stay(shape):
    life = sick_life(lambda duration: shape * duration ** (shape - 1))
    sick = quad(lambda onset: 0.125 * math.exp(-0.125 * onset - (3 - onset) ** shape), 0, 3, epsrel=1e-9)[0]
    close(life.expectancy()["S"], gamma(1 + 1 / shape))
    close(life.probabilities(3)["S"], sick)


def test_a_rate_that_jumps_with_the_age_at_onset():
    life = sick_life(lambda age, duration: np.where(age - duration < 70, 0.2, 0.5), age=63.3)
    late = math.exp(-0.125 * 6.7)
    close(life.expectancy()["S"], (1 - late) / 0.2 + late / 0.5)


def test_a_select_table_by_whole_ages():
    def death(age, duration):
        return 0.1 * 1.1 ** np.floor(age - 60) * np.where(duration < 0.7, 4, 1)

    def staying(onset):
        edges = np.unique(np.clip([onset, onset + 0.7, *np.arange(0.6, 6), 6], onset, 6))
        middles = (edges[1:] + edges[:-1]) / 2
        return 0.125 * math.exp(-0.125 * onset - np.diff(edges) @ death(60.4 + middles, middles - onset))

    kinks = [*np.arange(0.6, 6), *np.arange(0.9, 5), 5.3]
    close(sick_life(death, age=60.4).probabilities(6)["S"], quad(staying, 0, 6, points=kinks, epsrel=1e-9)[0])


def test_a_power_of_a_running_clock_that_starts_at_zero():
    rates = {"H -> S": lambda years: 0.05 / np.sqrt(years), "S -> D": lambda duration: 1.0 + (duration < 1)}
    life = ms.known(rates, clocks={"years": "running"} | IN_STATE).life(state="H", clocks={"years": 0})
    close(life.probabilities(4)["H"], math.exp(-0.2))


def test_a_round_trip_on_which_every_stay_is_timed():
    rates = {"H -> S": lambda duration: 0.2 * duration, "S -> H": lambda duration: 0.5 / np.sqrt(duration)}
    life = ms.known(rates | {"H -> D": 0.1, "S -> D": 0.1}, clocks=IN_STATE).life(state="H")
    healthy = quad(lambda u: math.exp(-0.1 * u * u - 0.1 * u), 0, 50)[0]
    sick = quad(lambda root: 2 * root * math.exp(-root - 0.1 * root * root), 0, 50)[0]
    close(life.expectancy()["H"], healthy / (1 - (1 - 0.1 * healthy) * (1 - 0.1 * sick)))


def test_stays_of_days():
    rates = {"H -> S": 0.8, "H -> D": 0.05, "S -> H": lambda duration: np.where(duration < 0.04, 60, 8)}
    stay = (1 - math.exp(-2.4)) / 60 + math.exp(-2.4) / 8
    close(ms.known(rates, clocks=IN_STATE).life(state="H").expectancy()["S"], 0.8 / 0.05 * stay)


def twin_contracts(**terms):
    lump_sums = terms.pop("lump_sum", None)
    return [
        ms.Contract(
            annuity=dict.fromkeys(states, 1000),
            lump_sum=lump_sums and {f"H -> {states[0]}": 500, "D": 2000},
            premium_states=["H"],
            **{"interest": 0.03} | terms,
        )
        for states in (["S"], ["S1", "S2"])
    ]


@pytest.mark.parametrize(
    "terms",
    [
        {},
        {"waiting": 0.3, "benefit_years": 2, "term": 15, "premium_term": 10, "lump_sum": True},
        {"frequency": 12, "waiting": 0.25, "indexation": 0.02, "term": 6},
        {"frequency": 1, "timing": "arrears", "waiting": 1, "term": 8, "interest": {0: 0.01, 3.5: -0.02}},
    ],
    ids=["plain", "limited", "monthly", "arrears"],
)
def test_a_duration_model_and_its_phase_type_twin_give_the_same_money(terms):
    own, theirs = twin_contracts(**terms)
    life, twin = (fit().life(state="H", age=60.3) for fit in (by_duration, by_phase))
    close(life.premium(own), twin.premium(theirs))
    own, theirs = own.replace(premium=50), theirs.replace(premium=50)
    close(life.loss(own).std(), twin.loss(theirs).std())
    close(life.cash_flows(own, years=5), twin.cash_flows(theirs, years=5))
    by_state = twin.reserves(theirs, at=2, claim_duration=0.5).values[0]
    close(life.reserves(own, at=2, claim_duration=0.5), [by_state[0], by_state[1:] @ phase_shares(0.5)])


def test_the_twins_agree_on_the_measures_of_a_life():
    life, twin = (fit().life(state="H", age=60.3) for fit in (by_duration, by_phase))
    close(life.survival([0, 0.5, 12, 30]), twin.survival([0, 0.5, 12, 30]))
    close(life.prevalence(45)["H"], twin.prevalence(45)["H"])
    close(life.expectancy(12.5, curtate=True)["total"], twin.expectancy(12.5, curtate=True)["total"])
    close(life.qalys([1, 0.6], interest=0.03), twin.qalys([1, 0.6, 0.6], interest=0.03))
    close(life.ever_reaches("S"), twin.ever_reaches("S1"))
    close(life.age_at_onset("D"), twin.age_at_onset("D"))
    close(life.sojourn("S"), twin.sojourn(["S1", "S2"]))
    close(life.causes_of_death(by="origin")["H"], twin.causes_of_death(by="origin")["H"])
    changed = (one.scenario({"H -> D": 0.5}, ages=(65, 72.5)) for one in (life, twin))
    close(*(one.expectancy()["total"] for one in changed))


def test_the_rest_of_a_stay():
    life = sick_life(lambda duration: np.where(duration < 1, 1, 0.1), state="S", duration=0.5)
    close(life.sojourn(from_now=True), [8, 1 - math.exp(-0.5) + 10 * math.exp(-0.5)])


@pytest.mark.parametrize("start", [{}, {"state": "facility", "duration": 0.1, "claim": 0.1}], ids=str)
def test_a_simulation_agrees_with_recovery_transfers_and_three_clocks(start):
    n, amounts, terms = (
        150_000,
        {"home": 1, "facility": 2},
        {"force": 0.03, "waiting": 0.5, "benefit_years": 3},
    )
    life, stays = care_life(**start), simulated_stays(n, 4, seed=1, **start)
    cover = ms.Contract(annuity=amounts, term=4, **terms)
    paid = annuity_values(stays, amounts, **terms)
    half_yearly = annuity_values(stays, amounts, frequency=2, **terms)
    samples = [
        (life.expectancy(4)["facility"], np.bincount(stays[0], (stays[1] == 2) * (stays[3] - stays[2]))),
        (life.present_value(cover), paid),
        (life.present_value(cover.replace(frequency=2)), half_yearly),
        (float(life.npv(cover).std()) ** 2, (paid - paid.mean()) ** 2),
    ]
    for exact, sample in samples:
        assert abs(float(exact) - sample.mean()) < 4 * sample.std() / math.sqrt(n)


def test_a_claim_under_way_has_served_part_of_its_elimination_period_even_under_markov_rates():
    life = ms.known({"H -> S": 0.05, "S -> D": 0.25}, clocks=IN_STATE).life(state="S", duration=0.2)
    close(life.present_value(ANNUITY.replace(waiting=0.5)), math.exp(-0.28 * 0.3) / 0.28)


def test_the_cured_live_for_ever():
    life = sick_life(lambda duration: np.where(duration < 2, 0.5, 0.0))
    with pytest.raises(ms.ModelError, match="never reach an absorbing state"):
        life.expectancy()
    close(life.ever_reaches("D"), 1 - math.exp(-1))
    close(
        life.present_value(ANNUITY), 0.125 / 0.155 * ((1 - math.exp(-1.06)) / 0.53 + math.exp(-1.06) / 0.03)
    )


def test_indexation_that_outgrows_the_last_band_is_refused():
    life = ms.known(BANDED, clocks=IN_STATE).life(state="S")
    bands = (1 - math.exp(-0.3)) / 0.6 + math.exp(-0.3) * ((1 - math.exp(-0.3)) / 0.2 + math.exp(-0.3) / 0.05)
    close(life.present_value(ms.Contract(annuity={"S": 1}, force=-0.1)), bands)
    with pytest.raises(ms.ModelError, match="infinite"):
        life.present_value(ms.Contract(annuity={"S": 1}, force=-0.16))


def test_what_cannot_follow_a_duration_refuses_it():
    life = ms.known(BANDED, clocks=IN_STATE).life(state="H", age=60)
    with pytest.raises(ms.ModelError, match="phase-type only if"):
        life.lifetime()
    with pytest.raises(ms.ModelError, match="cannot follow rates that depend on a duration"):
        ms.Chain.from_life(life)
    rates = {
        "a -> b": lambda x: x,
        "b -> c": lambda x, y: x + y,
        "c -> b": lambda y: y,
        "b -> a": 1,
        "c -> d": 1,
    }
    with pytest.raises(ms.ModelError, match="restarts while another runs on"):
        ms.known(rates, clocks={"x": ["a", "b"], "y": ["b", "c"]}).life(state="a").expectancy()


def test_a_jump_that_shows_only_late_in_another_duration():
    def death(claim, duration):
        return np.where((claim > 1) & (duration > 0.5), 0.2, 1.0)

    fit = ms.known({"home -> facility": 1, "facility -> dead": death}, clocks=CLOCKS)
    life = fit.life(state="facility", clocks={"claim": 2})
    close(life.expectancy()["facility"], 1 - math.exp(-0.5) + math.exp(-0.5) / 0.2)


def test_yearly_costs_match_those_of_the_phase_type_twin():
    cost, terms = {0: 0.75, 4000: 0.25}, {"interest": 0.03, "term": 6}
    own = ms.YearlyCosts({"H": 100, "S": cost}, **terms)
    theirs = ms.YearlyCosts({"H": 100, "S1": cost, "S2": cost}, **terms)
    life, twin = (fit().life(state="H", age=60.3) for fit in (by_duration, by_phase))
    close(own.npv(life).mean(), theirs.npv(twin).mean())
    close(own.npv(life).std(), theirs.npv(twin).std())
    close(own.weights(life), theirs.weights(twin))
    close(own.matched(life).npv(life).std(), theirs.matched(twin).npv(twin).std())
    with pytest.raises(ms.ModelError, match="no quantiles"):
        own.npv(life).quantile(0.9)


def test_an_age_that_python_and_numpy_round_apart_is_valued():
    """The horizon counts from the age, and must be rounded as the times of the grid are."""
    dying = {"S -> D": lambda duration: np.where(duration < 1, 1.0, 0.1)}
    fit = ms.known({"H -> S": 0.125} | dying, clocks={"duration": "state"})
    for age in 60 + np.arange(1, 9) * 0.123456789 + 5e-11:
        assert float(fit.life(state="H", age=age).expectancy()["S"]) == pytest.approx(4.310915, rel=1e-5)
