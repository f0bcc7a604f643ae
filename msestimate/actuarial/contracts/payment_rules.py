"""Payment rules: what is paid, and what makes it fall due, whatever process the life follows.

A contract, yearly costs and the costs of an illness each turn into `PaymentRules`. These hold no rates, no
age and no list of states. `Payments` binds them to transition intensities, and `DiscretePayments` to
transition matrices. A benefit that is paid in a state or on a transition is therefore one `PaymentRule`.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import reduce

import numpy as np

from msestimate.actuarial.contracts.discounting import Discounting
from msestimate.actuarial.contracts.indexation import Indexation
from msestimate.actuarial.contracts.values_by_age_and_duration import CERTAIN, Schedule
from msestimate.core.arguments import named_states, named_transitions
from msestimate.core.arrays import Flags, Floats
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import ModelError, choices
from msestimate.core.estimate import Estimate, paired
from msestimate.core.state_graph import Graph

_ALL_AGES = (-math.inf, math.inf)


class Due(Enum):
    """What makes an amount fall due."""

    IN_STATE = auto()  # an amount a year, while in a state. In discrete time, for each step begun there
    ON_TRANSITION = auto()  # a lump sum
    ON_STAYING = auto()  # in discrete time alone: for each step that begins and ends in a state


@dataclass(frozen=True, eq=False)
class Severity:
    """The distribution of a random multiple of an amount, which is drawn independently for each payment.

    Arrays are by outcome and column. One column may stand for all.
    """

    values: Floats
    probabilities: Floats
    ensemble: Ensemble = CERTAIN

    @property
    def pays(self) -> bool:
        """Whether the multiple can be anything but zero."""
        return bool((self.values.any(axis=1) & self.probabilities.any(axis=1)).any())


@dataclass(frozen=True, eq=False)
class PaymentRule:
    """`amount` times `factor` falls due between two `ages`, without the second itself.

    `where` marks the transitions of a model on which a lump sum is paid, and for any other rule the states.
    """

    label: str  # its name in messages
    due: Due
    where: Callable[[Graph], Flags]
    amount: Schedule
    factor: Floats = field(default_factory=lambda: np.ones(1))  # by column, or one for all
    ages: tuple[float, float] = _ALL_AGES
    severity: Severity | None = None  # in discrete time alone, and for at most one rule in a state

    @property
    def depends_on_age(self) -> bool:
        return not self.amount.is_constant or self.ages != _ALL_AGES

    def starting_age(self, age: float | None) -> float:
        """The age of a life, which may lack one only if any age will do."""
        if age is None and self.depends_on_age:
            raise ModelError(
                f"{self.label} depends on age, but this life has none. Give one: fit.life(age=...)."
            )
        return age or 0.0


@dataclass(frozen=True)
class Scaling:
    """A change of costs: the benefits of some states, between two ages, times a factor."""

    factor: float | Estimate
    states: tuple[str, ...] | None
    ages: tuple[float, float] | None

    def __repr__(self) -> str:
        states = "" if self.states is None else f", states={list(self.states)!r}"
        ages = "" if self.ages is None else f", ages={self.ages!r}"
        return f".scaled({self.factor!r}{states}{ages})"

    def applied(
        self, placed: Sequence[tuple[PaymentRule, Flags]], graph: Graph
    ) -> list[tuple[PaymentRule, Flags]]:
        """The rules, split into the parts that are scaled and those that are not."""
        states, transitions = self._chosen(graph)
        chosen = [
            marked & (transitions if rule.due is Due.ON_TRANSITION else states) for rule, marked in placed
        ]
        if not any(inside.any() for inside in chosen):
            raise ModelError(
                f"The contract pays nothing in {list(self.states or ())}, so scaling would change nothing. "
                "Name states or transitions that have a benefit."
            )
        parts = []
        for (rule, marked), inside in zip(placed, chosen, strict=True):
            parts += [(rule, marked & ~inside), *((part, inside) for part in self._by_age(rule))]
        return [(rule, marked) for rule, marked in parts if marked.any() and rule.ages[0] < rule.ages[1]]

    def _chosen(self, graph: Graph) -> tuple[Flags, Flags]:
        """The states that are named, and the transitions that are named or lead into those."""
        states = np.full(len(graph.states), self.states is None)
        transitions = np.zeros(len(graph.pairs), dtype=bool)
        for name in self.states or ():
            if " -> " in name:
                transitions |= on_event(name, graph)
            else:
                states |= named_states(graph, name, "states")
        return states, transitions | states[graph.destination]

    def _by_age(self, rule: PaymentRule) -> Iterator[PaymentRule]:
        """The rule before, between and after the ages."""
        (first, last), (begin, end) = rule.ages, self.ages or _ALL_AGES
        factor = rule.factor * Schedule.of(self.factor).at(None, None)[0]
        yield replace(rule, ages=(first, min(last, begin)))
        yield replace(rule, factor=factor, ages=(max(first, begin), min(last, end)))
        yield replace(rule, ages=(max(first, end), last))


@dataclass(frozen=True, repr=False)
class Utilisation(Scaling):
    """The share of some states' annuities that is really paid. It leaves lump sums as they are."""

    def applied(
        self, placed: Sequence[tuple[PaymentRule, Flags]], graph: Graph
    ) -> list[tuple[PaymentRule, Flags]]:
        paying = np.any([marked for rule, marked in placed if rule.due is Due.IN_STATE], axis=0)
        if not (paying & self._chosen(graph)[0]).any():
            raise no_annuity_to_utilise(*self.states or ())
        return super().applied(placed, graph)

    def _chosen(self, graph: Graph) -> tuple[Flags, Flags]:
        states = [named_states(graph, name, "utilisation") for name in self.states or graph.states]
        return np.any(states, axis=0), np.zeros(len(graph.pairs), dtype=bool)


def no_annuity_to_utilise(state: str) -> ModelError:
    return ModelError(
        f"utilisation names {state!r}, but annuity pays nothing in that state. Give it an annuity, or "
        "leave it out of utilisation."
    )


@dataclass(frozen=True)
class PaymentRules:
    """Rules that are paid together, and the conditions that they share.

    Amounts are given before indexation. That has the force `growth`, or else takes the form `indexation`. A
    claim is an unbroken stay in the states with an annuity. It pays after `waiting` years, and then for at
    most `benefit_years`. Times count from the life's start, when the policy has run for `elapsed` years.
    """

    rules: tuple[PaymentRule, ...]
    discounting: Discounting
    term: float = math.inf  # years
    growth: Discounting = field(default_factory=Discounting)
    frequency: float | None = None  # of the annuities' instalments, if they have dates of their own
    arrears: bool = False
    waiting: float = 0.0
    benefit_years: float = math.inf
    scalings: tuple[Scaling, ...] = ()
    indexation: Indexation | None = None  # by the years since issue
    elapsed: float = 0.0
    claim_duration: float = 0.0  # of a claim that is under way at the start

    @property
    def ensemble(self) -> Ensemble:
        """The draws of the amounts."""
        severities = [rule.severity.ensemble for rule in self.rules if rule.severity]
        return reduce(paired, [*(one.ensemble for one in self._schedules), *severities], CERTAIN)

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(note for one in self._schedules for note in one.notes))

    @property
    def net_discounting(self) -> Discounting:
        """With the indexation taken off the force of interest."""
        return (
            self.discounting.combined(self.growth, np.subtract)
            if any(self.growth.forces)
            else self.discounting
        )

    @property
    def limits_claims(self) -> bool:
        return self.waiting > 0 or self.benefit_years < math.inf

    def indexed(self, indexation: Indexation) -> "PaymentRules":
        """The rules with amounts that have grown since issue, and go on growing."""
        if not indexation.is_exponential:
            return replace(self, indexation=indexation)
        so_far = indexation.index(np.array(self.elapsed))
        rules = tuple(replace(rule, factor=rule.factor * so_far) for rule in self.rules)
        return replace(self, rules=rules, growth=indexation.growth.after(self.elapsed))

    def placed(self, graph: Graph) -> list[tuple[PaymentRule, Flags]]:
        """Each rule with the states or transitions of a model that it pays on, after any scaling."""
        placed = [(rule, rule.where(graph)) for rule in self.rules]
        for scaling in self.scalings:
            placed = scaling.applied(placed, graph)
        return placed

    @property
    def _schedules(self) -> list[Schedule]:
        return [*(rule.amount for rule in self.rules), *(Schedule.of(one.factor) for one in self.scalings)]


def on_event(event: str, graph: Graph, argument: str = "lump_sum") -> Flags:
    """The transitions behind "a -> b", or all those into "b"."""
    transitions = named_transitions(graph, event, argument)
    if not transitions.any():
        entered = [graph.states[position] for position in np.unique(graph.destination)]
        what = "A lump sum" if argument == "lump_sum" else argument
        raise ModelError(
            f"{what} is paid on a transition, but {event!r} is neither a transition of the model nor a "
            f"state that one leads to. {choices(event, [*entered, *graph.transitions])}"
        )
    return transitions
