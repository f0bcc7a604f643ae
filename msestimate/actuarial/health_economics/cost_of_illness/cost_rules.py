"""The costs of an illness as payment rules."""

import math
from functools import partial
from typing import Any

import numpy as np

from msestimate.actuarial.contracts.discounting import Discounting
from msestimate.actuarial.contracts.payment_rules import Due, PaymentRule, PaymentRules
from msestimate.actuarial.contracts.values_by_age_and_duration import Schedule, ValueRange
from msestimate.actuarial.health_economics.cost_of_illness.transition_probabilities import (
    durations_by_state,
    label_of,
    labelled_schedules,
)
from msestimate.core.arrays import Flags
from msestimate.core.errors import ModelError, choices
from msestimate.core.state_graph import Graph


class IllnessRules:
    """A rule for each entry of `costs`, as a `Chain` with so many steps a year takes them."""

    def __init__(
        self, costs: Any, per_year: float, years: float, discounting: Discounting, timing: str
    ) -> None:
        if timing not in ("advance", "arrears"):
            raise ModelError(f"{timing!r} is not a `timing`. {choices(timing, ['advance', 'arrears'])}")
        given = labelled_schedules(costs, "costs", "cost", ValueRange("A cost", -math.inf))
        rules = tuple(_rule(pair, schedule, per_year) for pair, schedule in given.items())
        self.rules = PaymentRules(rules, discounting, years, frequency=per_year, arrears=timing == "arrears")
        self.labels = [label_of(pair) for pair in given]
        self.durations = durations_by_state(given)
        self.by_sex = any(schedule.by_sex for schedule in given.values())


def _rule(pair: tuple[str, str], amount: Schedule, per_year: float) -> PaymentRule:
    (origin, destination), label = pair, f"The cost of {label_of(pair)!r}"
    if not destination:
        # The cost is for a step, and an annuity is an amount a year.
        return PaymentRule(label, Due.IN_STATE, partial(_named, pair), amount, np.array([float(per_year)]))
    return PaymentRule(
        label, Due.ON_STAYING if origin == destination else Due.ON_TRANSITION, partial(_named, pair), amount
    )


def _named(pair: tuple[str, str], graph: Graph) -> Flags:
    """The one state or transition that an entry names."""
    label = label_of(pair)
    names, name = (graph.states, pair[0]) if pair[1] in ("", pair[0]) else (graph.transitions, label)
    if name not in names:
        valid = [*graph.states, *graph.transitions]
        raise ModelError(
            f"`costs` names {label!r}, which is not a state or a transition of the chain. "
            f"{choices(label, valid)}"
        )
    return np.arange(len(names)) == names.index(name)
