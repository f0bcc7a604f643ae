"""Pools, lifetime elimination periods and the other terms of long-term care, against closed forms."""

import math

import numpy as np
import pytest
from scipy.integrate import quad

import msestimate as ms

from valuation_twins import life_of

ONSET, DEATH, ENDING, RECOVERY, FORCE = 0.05, 0.02, 0.25, 0.5, 0.03
PROGRESSIVE = {"H -> S": ONSET, "H -> D": DEATH, "S -> D": ENDING}
RECURRENT = PROGRESSIVE | {"S -> H": RECOVERY}
HEALTHY, CLAIMS = 1 / (ONSET + DEATH + FORCE), ONSET / (ONSET + DEATH + FORCE)  # discounted years and onsets
DECAY = ENDING + FORCE
SIMULATED = 0.002  # the error promised


def contract(**terms):
    return ms.Contract(**{"annuity": {"S": 1}, "force": FORCE} | terms)


def life(rates=PROGRESSIVE, state="H"):
    return ms.known(rates).life(state=state)


def stated_error(estimate):
    (note,) = (note for note in estimate.notes if note.startswith("Numerical"))
    return float(note.split()[-1].rstrip("%.")) / 100


def pooled(onset=ONSET, ending=ENDING, *, pool, share=1.0):
    """The premium without recovery, where a pool is a benefit period of pool / share years."""
    return onset * share * -np.expm1(-(ending + FORCE) * pool / share) / (ending + FORCE)


def uncertain_life(sd, draws=60):
    onset, ending = np.array([[ONSET], [ENDING]]) * np.random.default_rng(1).lognormal(0, sd, (2, draws))
    return life_of({"H -> S": onset, "H -> D": DEATH, "S -> D": ending}), onset, ending


@pytest.mark.parametrize(
    ("rates", "terms", "expected"),
    [
        (PROGRESSIVE, {"utilisation": {"S": 0.5}, "pool": 1.5}, 0.507401),
        (RECURRENT, {"pool": 3}, 0.751014),
        (RECURRENT, {"waiting": 0.25, "waiting_basis": "lifetime"}, 0.826324),
        # A claim's year k is reached with the value exp(−k·DECAY), and pays 1.05ᵏ.
        (
            PROGRESSIVE,
            {"indexation": 0.05, "indexation_at": "claim"},
            CLAIMS * -math.expm1(-DECAY) / DECAY / (1 - 1.05 * math.exp(-DECAY)),
        ),
    ],
)
def test_a_simulated_value_is_within_its_stated_error(rates, terms, expected):
    found = life(rates).present_value(contract(**terms))
    assert stated_error(found) < SIMULATED
    assert float(found) == pytest.approx(expected, rel=4 * stated_error(found))


def test_a_pool_that_is_part_used_pays_what_is_left():
    reserves = life(RECURRENT, "S").reserves(contract(pool=3), at=0, pool_used=2)
    assert float(reserves["S"]) == pytest.approx(0.776217, rel=SIMULATED)
    in_force = contract(pool=3, indexation=0.0)._in_force(years=4, pool_used=2)
    assert float(life(RECURRENT, "S").present_value(in_force)) == pytest.approx(0.776217, rel=SIMULATED)


def test_a_claim_under_way_has_drawn_on_its_pool():
    reserves = life().reserves(contract(pool=3, waiting=0.5), at=10, claim_duration=[2.5, 4]).sel(state="S")
    assert reserves.point == pytest.approx([-math.expm1(-DECAY) / DECAY, 0], rel=SIMULATED)


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ({"indexation_at": "anniversary"}, 9.812795),
        ({}, 9.956074),
        ({"indexation_kind": "simple"}, 1 / 0.13 + 0.03 / 0.13**2),
        ({"indexation_at": "anniversary", "indexation_kind": "simple"}, (1 + 0.03 / math.expm1(0.13)) / 0.13),
        ({"indexation_at": "anniversary", "frequency": 1}, 1 / (1 - 1.03 * math.exp(-0.13))),
        ({"indexation_at": "anniversary", "frequency": 1, "timing": "arrears"}, 1 / (math.exp(0.13) - 1.03)),
    ],
)
def test_indexation_by_the_years_since_issue_is_exact(terms, expected):
    found = life({"S -> D": 0.1}, "S").present_value(contract(indexation=0.03, **terms))
    assert float(found) == pytest.approx(expected, rel=1e-6)
    assert not found.notes


@pytest.mark.parametrize(("waiver", "expected"), [("claim", 0.166499), ("after_waiting", 0.164513)])
def test_the_waiver_is_exact(waiver, expected):
    cover = contract(waiting=0.25, premium_states=["H"], waiver=waiver)
    assert float(life().premium(cover)) == pytest.approx(expected, abs=5e-7)
    assert float(life().reserves(cover, at=0)["H"]) == pytest.approx(0, abs=1e-6)


def test_a_lifetime_elimination_period_is_exact_if_nobody_recovers():
    found = life().present_value(contract(waiting=0.25, waiting_basis="lifetime"))
    assert float(found) == pytest.approx(CLAIMS * math.exp(-0.25 * DECAY) / DECAY, rel=1e-7)


def test_a_delay_to_diagnosis_holds_back_benefits_and_the_waiver():
    diagnosed = CLAIMS * math.exp(-2 * DECAY)
    premiums = HEALTHY + (CLAIMS - diagnosed) / DECAY
    cover = contract(diagnosis_delay=2, premium_states=["H"])
    assert float(life().premium(cover)) == pytest.approx(diagnosed / DECAY / premiums, rel=1e-6)
    lump_sum = cover.replace(annuity=None, lump_sum={"S": 1})
    assert float(life().premium(lump_sum)) == pytest.approx(diagnosed / premiums, rel=SIMULATED)
    waiting = life().reserves(lump_sum.replace(premium=0), at=5, claim_duration=0.5)["S"]
    assert float(waiting) == pytest.approx(math.exp(-1.5 * DECAY), rel=SIMULATED)


def test_a_return_of_premium_is_priced_with_the_premium_that_it_returns():
    # Death at t returns share·P·t, so P(1/r − share·μ/r²) = μ/r pays for 1 on death, with r = μ + δ.
    cover = ms.Contract(lump_sum={"D": 1}, return_of_premium={"D": 0.6}, premium_states=["H"], force=FORCE)
    mortal = life({"H -> D": 0.1})
    premium = 0.1 / (1 - 0.6 * 0.1 / 0.13)
    assert float(mortal.premium(cover)) == pytest.approx(premium, rel=SIMULATED)
    assert float(mortal.present_value(cover)) == pytest.approx(premium / 0.13, rel=SIMULATED)
    later = 0.1 / 0.13 * (1 + 0.6 * premium * (10 + 1 / 0.13)) - premium / 0.13
    assert float(mortal.reserves(cover, at=10)["H"]) == pytest.approx(later, rel=SIMULATED)


def test_a_return_that_takes_all_the_premiums_is_refused():
    cover = ms.Contract(lump_sum={"D": 1}, return_of_premium={"D": 1}, premium_states=["H"], interest=0)
    with pytest.raises(ms.ModelError, match="gives back all"):
        life({"H -> D": 0.1}).premium(cover)


def test_expenses_enter_premiums_reserves_cash_flows_and_losses():
    expenses = ms.Expenses(initial=0.2, yearly=0.01, premium_share=0.1, benefit_share=0.05, inflation=0.02)
    cover, net = contract(premium_states=["H"], expenses=expenses), FORCE - math.log(1.02)
    upkeep = 0.01 * (1 + ONSET / (ENDING + net)) / (ONSET + DEATH + net)
    premium = (1.05 * CLAIMS / DECAY + 0.2 + upkeep) / (0.9 * HEALTHY)
    assert float(life().premium(cover)) == pytest.approx(premium)
    assert float(life().present_value(cover)) == pytest.approx(CLAIMS / DECAY)
    reserves = life().reserves(cover, at=[0, 10])
    assert float(reserves.sel(time=0)["H"]) == pytest.approx(0, abs=1e-9)
    assert float(reserves.sel(time=10)["S"]) == pytest.approx(1.05 / DECAY + 0.01 * 1.02**10 / (ENDING + net))
    flows = life().cash_flows(cover, years=400, discounted=True)
    assert flows.coords["flow"] == ["benefits", "expenses", "premiums", "net"]
    assert flows.point.sum(axis=0)[2:] == pytest.approx([premium * HEALTHY, 0], abs=1e-8)


def test_the_loss_with_expenses_has_the_distribution_of_its_closed_form():
    # With v the discount factor at death, the loss is initial + v − (0.9·P − yearly)(1 − v)/δ.
    expenses = ms.Expenses(initial=0.2, yearly=0.01, premium_share=0.1)
    cover = ms.Contract(lump_sum={"D": 1}, premium_states=["H"], premium=0.1, expenses=expenses, force=FORCE)
    loss, kept, levels = life({"H -> D": 0.1}).loss(cover), 0.08 / FORCE, np.array([0.2, 0.9])
    assert float(loss.std()) == pytest.approx((1 + kept) * math.sqrt(0.1 / 0.16 - (0.1 / 0.13) ** 2))
    assert loss.quantile(levels).point == pytest.approx(0.2 - kept + (1 + kept) * levels**0.3, rel=SIMULATED)
    loaded = float(life({"H -> D": 0.1}).loaded_premium(cover, 0.9))
    assert pytest.approx((0.9 * loaded - 0.01) * (1 - 0.9**0.3) / FORCE, rel=SIMULATED) == 0.2 + 0.9**0.3


def test_a_yield_curve_discounts_at_its_spot_rates_and_reserves_at_its_forward_rates():
    curve = ms.YieldCurve({1: 0.01, 2: 0.02, 3: 0.04})
    cover = ms.Contract(annuity={"S": 1}, frequency=1, timing="arrears", term=3, interest=curve)
    values, sick = np.exp(-0.1 * np.arange(1, 4)) / [1.01, 1.02**2, 1.04**3], life({"S -> D": 0.1}, "S")
    assert float(sick.present_value(cover)) == pytest.approx(values.sum())
    assert float(sick.reserves(cover, at=1)["S"]) == pytest.approx(values[1:].sum() / values[0])
    assert curve.forward[2.0] == pytest.approx(1.04**3 / 1.02**2 - 1)


def test_a_policy_in_force_is_worth_its_reserve():
    cover = contract(indexation=0.03, indexation_at="anniversary", frequency=4, term=12, waiting=0.5)
    reserve = life().reserves(cover, at=3.1, claim_duration=0.2)["S"]
    in_force = cover._in_force(years=3.1, claim_duration=0.2)
    assert float(life(state="S").present_value(in_force)) == pytest.approx(float(reserve), rel=1e-5)


def test_scaling_a_whole_contract_scales_its_pool():
    assert float(life().present_value(contract(pool=3).scaled(2))) == pytest.approx(
        2 * HEALTHY * pooled(pool=3), rel=SIMULATED
    )


def test_a_very_large_pool_gives_the_values_with_none_in_each_draw():
    person, cover = uncertain_life(0.1)[0], contract(premium_states=["H"], waiting=0.25, frequency=4, term=20)
    for measure in (person.premium, person.cash_flows, lambda terms: person.npv(terms).std()):
        assert measure(cover.replace(pool=1e9)).values == pytest.approx(
            measure(cover).values, rel=1e-6, abs=1e-9
        )


@pytest.mark.parametrize("sd", [0.02, 0.3])
def test_noise_does_not_scatter_the_draws(sd):
    person, onset, ending = uncertain_life(sd)
    share = np.random.default_rng(2).normal(0.7, sd / 4, len(onset))
    utilisation = ms.Estimate(share, person.expectancy().ensemble, name="utilisation")
    found = person.premium(contract(pool=2, utilisation={"S": utilisation}, premium_states=["H"])).values
    expected = pooled(onset, ending, pool=2, share=share)
    assert np.median(np.abs(found / expected - 1)) < SIMULATED
    assert (found - expected).std() < 0.02 * expected.std()


def test_each_draw_has_its_own_quantiles():
    person, onset, ending = uncertain_life(0.2)
    found = person.npv(contract(pool=2, force=0.0)).cdf([0, 1]).values
    falls_ill = onset / (onset + DEATH)
    assert found == pytest.approx(np.transpose([1 - falls_ill, 1 - falls_ill * np.exp(-ending)]), abs=0.005)


def test_discounted_cash_flows_add_up_to_the_reserve_in_each_draw():
    person = uncertain_life(0.1)[0]
    cover = contract(pool=2, premium_states=["H"], return_of_premium={"D": 0.5}, frequency=4, term=25)
    flows = person.cash_flows(cover, discounted=True)
    assert flows.sel(flow="net").values.sum(axis=1) == pytest.approx(
        person.reserves(cover, at=0)["H"].values, abs=1e-9
    )
    assert flows.sel(flow="benefits").values.min() >= 0


def test_noise_does_not_blur_a_contrast_and_a_call_repeats():
    cover, person = contract(pool=3, premium_states=["H"]), life()
    premium = person.premium(cover)
    assert float(life().premium(cover)) == float(premium)
    larger = person.premium(cover.replace(pool=3.01)) - premium
    assert float(larger) == pytest.approx(pooled(pool=3.01) - pooled(pool=3), rel=0.01)
    longer = person.scenario({"S -> D": 0.99}).premium(cover) - premium
    assert float(longer) == pytest.approx(pooled(ending=0.99 * ENDING, pool=3) - pooled(pool=3), rel=0.01)


def test_a_pool_follows_a_rate_that_is_a_power_of_the_duration():
    rates = PROGRESSIVE | {"S -> D": lambda duration: 0.3 / np.sqrt(np.maximum(duration, 1e-300))}
    person = ms.known(rates, clocks={"duration": "state"}).life(state="H")
    claim, _ = quad(lambda years: math.exp(-0.6 * math.sqrt(years) - FORCE * years), 0, 3)
    assert float(person.present_value(contract(pool=3))) == pytest.approx(CLAIMS * claim, rel=SIMULATED)


def test_a_pool_on_hidden_phases_is_a_benefit_period_if_nobody_recovers():
    rates = {"H -> S1": ONSET, "S1 -> S2": 1.0, "S2 -> D": 0.1, "H -> D": DEATH, "S1 -> D": 0.8}
    person = life_of(rates, "H", visible=("H", "S", "S", "D"))
    cover = contract(premium_states=["H"], waiting=0.5, waiver="after_waiting", premium=0.01)
    found, exact = (
        person.reserves(cover.replace(**limit), at=5, claim_duration=0.25).point
        for limit in ({"pool": 3}, {"benefit_years": 3})
    )
    assert found == pytest.approx(exact, rel=SIMULATED)


def test_a_mix_of_lives_has_the_mean_of_their_values():
    rates = PROGRESSIVE | {"H -> S": lambda age: np.where(age < 70, 0.02, 0.1)}
    lives, cover = ms.known(rates).life(state="H", age=[60, 75]), contract(pool=3)
    exact = lives.present_value(contract(benefit_years=3)).point
    assert float(lives.average().present_value(cover)) == pytest.approx(exact.mean(), rel=SIMULATED)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"annuity": None, "lump_sum": {"D": 1}, "pool": 3}, "pool, but no annuity"),
        (
            {"annuity": None, "lump_sum": {"D": 1}, "indexation_at": "claim"},
            "indexation_at='claim', but no annuity",
        ),
        ({"annuity": None, "lump_sum": {"D": 1}, "diagnosis_delay": 1}, "diagnosis_delay holds back"),
        ({"utilisation": {"H": 0.5}}, "utilisation names 'H', but annuity pays nothing"),
        ({"utilisation": {"S": 80}}, "share from 0 to 1"),
        ({"return_of_premium": {"D": 1}}, "return_of_premium, but no premium_states"),
        (
            {"return_of_premium": {"gone": 1}, "premium_states": ["H"]},
            "return_of_premium is paid on a transition",
        ),
        (
            {"waiver": "after_waiting", "premium_states": ["H", "S"]},
            "waiver='after_waiting' .* premium_states",
        ),
        ({"pool": 0}, "above 0"),
        ({"waiting_basis": "life"}, "lifetime"),
        ({"expenses": {"inital": 1}}, "initial"),
        ({"force": ms.YieldCurve({1: 0.03})}, "as interest"),
    ],
)
def test_terms_that_contradict_each_other_are_named(terms, message):
    with pytest.raises(ms.ModelError, match=message):
        life().present_value(contract(**terms))


def test_a_policy_cannot_have_used_more_than_its_pool():
    with pytest.raises(ms.ModelError, match="pool_used is an amount from 0 to the pool of 3"):
        life().reserves(contract(pool=3), at=1, pool_used=4)
