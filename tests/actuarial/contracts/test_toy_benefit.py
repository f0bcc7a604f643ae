"""A benefit that the package does not know is one new payment rule, and every engine values it."""

import math

import numpy as np
import pytest

import msestimate as ms
from msestimate.actuarial.contracts.payment_rules import Due, PaymentRule
from msestimate.actuarial.contracts.values_by_age_and_duration import Schedule
from msestimate.actuarial.engines.discrete_time.distribution import DiscreteDistribution
from msestimate.actuarial.life.npv_distribution import NPVDistribution

from valuation_twins import life_of

ONSET, RECOVERY, DEATH, FORCE, GRANT = 0.1, 0.3, 0.2, 0.04, 1000.0
RATES = {"well -> ill": ONSET, "ill -> cured": RECOVERY, "ill -> dead": DEATH}
ENDING = RECOVERY + DEATH
# The mean discount factors over an exponential stay in each of the two live states.
WELL, ILL = ONSET / (ONSET + FORCE), ENDING / (ENDING + FORCE)


class DischargeGrant(ms.Contract):
    """A grant on leaving the state "ill", by whichever transition."""

    def __init__(self, grant, **terms):
        self.grant = grant
        super().__init__(**terms)

    def _benefits(self):
        def leaving(graph):
            return graph.origin == graph.states.index("ill")

        grant = PaymentRule("grant", Due.ON_TRANSITION, leaving, Schedule.of(self.grant))
        return [*super()._benefits(), grant]


def life_in(state):
    return ms.known(RATES).life(state=state)


def test_it_has_a_mean_and_a_premium():
    contract = DischargeGrant(GRANT, force=FORCE, premium_states=["well"])
    assert float(life_in("well").present_value(contract)) == pytest.approx(GRANT * WELL * ILL)
    assert float(life_in("well").premium(contract)) == pytest.approx(GRANT * ONSET * ILL)


def test_it_has_reserves():
    contract = DischargeGrant(GRANT, force=FORCE, premium_states=["well"], premium=20)
    reserves = life_in("well").reserves(contract, at=5)
    assert float(reserves["ill"]) == pytest.approx(GRANT * ILL)
    assert float(reserves["well"]) == pytest.approx(GRANT * WELL * ILL - 20 / (ONSET + FORCE))


def test_it_has_a_distribution():
    # The present value is GRANT·exp(−δT) for an exponential T, so its cdf is (x / GRANT)^(rate / δ).
    npv, levels = life_in("ill").npv(DischargeGrant(GRANT, force=FORCE)), np.array([0.1, 0.5, 0.9])
    assert float(npv.std()) == pytest.approx(GRANT * math.sqrt(ENDING / (ENDING + 2 * FORCE) - ILL**2))
    assert npv.quantile(levels).point == pytest.approx(GRANT * levels ** (FORCE / ENDING), rel=1e-3)


def test_it_joins_other_benefits_and_pairs_with_the_draws():
    death = np.array([0.1, 0.2, 0.4])
    life = life_of(RATES | {"ill -> dead": death}, "ill")
    grant = ms.Estimate(np.array([5.0, 6.0, 7.0]), life.expectancy().ensemble, name="grant")
    found = life.present_value(DischargeGrant(grant, annuity={"ill": 2}, force=FORCE))
    assert found.values == pytest.approx((grant.values * (RECOVERY + death) + 2) / (RECOVERY + death + FORCE))


@pytest.mark.parametrize("per_year", [1, 12])
def test_the_same_rule_is_paid_in_discrete_time(per_year):
    # The step in which the illness ends is geometric, and the grant is paid at its end.
    rules = DischargeGrant(GRANT, force=FORCE, timing="arrears")._benefit_rules()
    npv = NPVDistribution(DiscreteDistribution.on_life(life_in("ill"), rules, per_year))
    staying, v = math.exp(-ENDING / per_year), math.exp(-FORCE / per_year)
    mean, square = ((1 - staying) * u / (1 - staying * u) for u in (v, v * v))
    assert float(npv.mean()) == pytest.approx(GRANT * mean)
    assert float(npv.std()) == pytest.approx(GRANT * math.sqrt(square - mean**2))
    steps = np.array([1, 2, 5])
    assert npv.cdf(GRANT * v**steps).point == pytest.approx(staying ** (steps - 1))


def test_a_contract_has_one_value_in_both_kinds_of_time_if_it_pays_only_at_the_steps():
    life = ms.known(RATES).life(state="well", age=60)
    contract = ms.Contract(
        annuity={"well": 1, "ill": {0: 10, 70: 20}}, interest={0: 0.03, 4: 0.05}, indexation=0.01, frequency=4
    ).scaled(0.5, states=["ill"], ages=(65, 75))
    discrete = NPVDistribution(DiscreteDistribution.on_life(life, contract._benefit_rules(), 4))
    continuous = life.npv(contract)
    assert float(discrete.mean()) == pytest.approx(float(continuous.mean()), rel=1e-9)
    assert float(discrete.std()) == pytest.approx(float(continuous.std()), rel=1e-9)
