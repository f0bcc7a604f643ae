"""A contract laid out on the states and transitions of one model, for every draw."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

import numpy as np

from msestimate.actuarial.contracts.amounts import DIGITS, Term, estimates_in, sizes_of, terms_of, years_until
from msestimate.actuarial.contracts.amounts_by_state import on_graph
from msestimate.actuarial.contracts.contract import Contract, Scaling
from msestimate.actuarial.contracts.discounting import Discounting
from msestimate.actuarial.process.intensities import Intensities
from msestimate.core.arguments import named_states, named_transitions
from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import ModelError, NoValueError, choices
from msestimate.core.estimate import paired
from msestimate.core.phases import Phases
from msestimate.core.state_graph import Graph

_MOST_DATES = 200_000


@dataclass(frozen=True)
class Spells:
    """The annuities in `states` are paid from `waiting` until `limit` years into an unbroken stay."""

    states: Flags
    waiting: float
    limit: float

    @property
    def lags(self) -> list[float]:
        """The years into a spell at which payments start or stop."""
        return [lag for lag in (self.waiting, self.limit) if math.isfinite(lag)]


@dataclass(frozen=True)
class Payments:
    """Amounts, with the rates that decide whether they are paid. Both have the same columns.

    The amounts leave out their indexation, `growth`. It is taken off the force in `discounting` instead.
    """

    intensities: Intensities
    terms: tuple[Term, ...]
    discounting: Discounting
    term: float
    growth: Discounting = field(default_factory=Discounting)
    frequency: float | None = None
    arrears: bool = False
    spells: Spells | None = None
    held_from: float = math.inf  # a function of age is not asked about later times

    @cached_property
    def paid_states(self) -> Ints:
        return np.flatnonzero(self._paid[: len(self.intensities.graph.states)])

    @cached_property
    def paid_moves(self) -> Ints:
        return np.flatnonzero(self._paid[len(self.intensities.graph.states) :])

    @property
    def paying(self) -> Flags:
        """The states in which something is paid, or on leaving which it may be."""
        graph = self.intensities.graph
        return np.isin(np.arange(len(graph.states)), [*self.paid_states, *graph.origin[self.paid_moves]])

    @property
    def smooth(self) -> bool:
        """Whether an amount can change between breaks."""
        return any(term.shape for term in self.terms)

    @property
    def steps(self) -> list[float]:
        """The years at which an amount is known to jump."""
        return [year for term in self.terms for year in (term.begin, term.end) if 0 < year < math.inf]

    @property
    def breaks(self) -> list[float]:
        """The years within the term at which an amount or the force of interest jumps, and the term's end."""
        ends = [self.term, *self.steps]
        return [
            year for year in (*ends, *self.discounting.starts) if 0 < year <= self.term and year < math.inf
        ]

    def annuities(self, times: Floats, columns: Ints) -> Floats:
        """Amounts a year by time, state and column. One column may stand for all."""
        return self._amounts(times, np.arange(len(self.intensities.graph.states)), columns)

    def lump_sums(self, times: Floats, columns: Ints) -> Floats:
        """By time, entry of `paid_moves` and column. One column may stand for all."""
        return self._amounts(times, len(self.intensities.graph.states) + self.paid_moves, columns)

    def dates(self, end: float) -> Floats:
        """The dates of the instalments that belong to the first `end` years, not yet rounded."""
        if self.frequency is None or not len(self.paid_states):
            return np.empty(0)
        end = round(min(end, self.term), DIGITS)
        if end * self.frequency > _MOST_DATES:
            raise NoValueError(
                f"This contract has more than {_MOST_DATES:,} dates of payment, too many to follow. Give it "
                "a shorter term, or leave out frequency for continuous payments."
            )
        dates = np.arange(int(self.arrears), math.ceil(end * self.frequency) + 1) / self.frequency
        return dates[dates.round(DIGITS) <= end] if self.arrears else dates[dates.round(DIGITS) < end]

    def until(self, end: float) -> "Payments":
        return replace(self, term=min(self.term, max(end, 0.0)))

    @cached_property
    def _paid(self) -> Flags:
        nothing = _no_items(self.intensities.graph)
        return reduce(np.logical_or, (term.items for term in self.terms if term.size.any()), nothing)

    def _amounts(self, times: Floats, items: Ints, columns: Ints) -> Floats:
        terms = [term for term in self.terms if term.items[items].any()]
        width = len(columns) if any(len(term.size) > 1 for term in terms) else 1
        amounts = np.zeros((len(times), len(items), width))
        for term in terms:
            size = term.size[columns] if len(term.size) > 1 else term.size
            # An instalment in arrears may fall on the last day of the term.
            profile = replace(term, end=min(term.end, self.term + 10.0**-DIGITS)).profile(
                times, self.held_from
            )
            with np.errstate(invalid="ignore", over="ignore"):
                amounts[:, term.items[items]] += np.outer(profile, size)[:, None]
        return amounts


def benefits(contract: Contract, intensities: Intensities) -> Payments:
    if not isinstance(contract, Contract):
        raise ModelError(f"Expected a Contract, not {contract!r}. Build one with msestimate.Contract(...).")
    phases, age = intensities.phases, intensities.age
    graph = phases.visible
    amounts = [
        *contract.annuity.values(),
        *contract.lump_sum.values(),
        *(s.factor for s in contract._scalings),
    ]
    uncertain = [estimate for amount in amounts for estimate in estimates_in(amount)]
    ensemble = reduce(paired, (amount.ensemble for amount in uncertain), intensities.ensemble)
    notes = tuple(
        dict.fromkeys([*intensities.notes, *(note for amount in uncertain for note in amount.notes)])
    )
    terms: list[Term] = []
    for state, amount in on_graph(contract.annuity, graph, "annuity").items():
        terms += terms_of(amount, _in_states(graph, [state], "annuity"), age, f"annuity[{state!r}]")
    spells = _spells(contract, intensities.graph, _by_phase(terms, phases))
    for event, amount in contract.lump_sum.items():
        terms += terms_of(amount, _on_event(graph, event), age, f"lump_sum[{event!r}]")
    for scaling in contract._scalings:
        terms = _scaled(terms, scaling, intensities)
    return Payments(
        replace(widened(intensities, ensemble), notes=notes),
        _by_phase(terms, phases),
        contract.discounting.combined(contract._growth, np.subtract),
        contract.term or math.inf,
        contract._growth,
        contract.frequency,
        contract.timing == "arrears",
        spells,
    )


def unit_premiums(contract: Contract, intensities: Intensities) -> Payments:
    """A premium of 1 a year."""
    if not contract.premium_states:
        raise ModelError(
            "A level premium needs the states in which it is paid. Give the contract premium_states, such "
            f"as [{intensities.phases.visible.states[0]!r}], or call present_value for the single premium."
        )
    return unit_annuity(contract, intensities, contract.premium_states).until(
        contract.premium_term or math.inf
    )


def unit_annuity(contract: Contract, intensities: Intensities, states: Sequence[str]) -> Payments:
    """1 a year in some states, on the dates of the premiums, for the whole term."""
    terms = _by_phase(
        [Term(_in_states(intensities.phases.visible, states, "premium_states"), np.ones(1))],
        intensities.phases,
    )
    frequency = contract.premium_frequency or contract.frequency
    return Payments(intensities, terms, contract.discounting, contract.term or math.inf, frequency=frequency)


def notes_of(payments: Sequence[Payments]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(note for one in payments for note in one.intensities.notes))


def widened(intensities: Intensities, ensemble: Ensemble) -> Intensities:
    """Known rates, repeated for each draw of an uncertain amount."""
    if ensemble.columns == intensities.ensemble.columns:
        return replace(intensities, ensemble=ensemble)

    def at(times: Floats, columns: Ints | None) -> Floats:
        width = ensemble.columns if columns is None else len(columns)
        return intensities.at(times, None).repeat(width, axis=2)

    return replace(intensities, ensemble=ensemble, at=at)


def _no_items(graph: Graph) -> Flags:
    return np.zeros(len(graph.states) + len(graph.pairs), dtype=bool)


def _by_phase(terms: Sequence[Term], phases: Phases) -> tuple[Term, ...]:
    """Terms on the visible states and moves, spread to the phases behind them."""
    n = len(phases.visible.states)
    return tuple(
        replace(
            term, items=np.append(phases.in_states(term.items[:n]), phases.on_transitions(term.items[n:]))
        )
        for term in terms
    )


def _in_states(graph: Graph, states: Sequence[str], argument: str) -> Flags:
    items = _no_items(graph)
    items[: len(graph.states)] = np.any([named_states(graph, state, argument) for state in states], axis=0)
    return items


def _on_event(graph: Graph, event: str) -> Flags:
    """The transitions on which a lump sum falls due."""
    moves = named_transitions(graph, event, "lump_sum")
    if not moves.any():
        entered = [graph.states[position] for position in np.unique(graph.destination)]
        raise ModelError(
            f"A lump sum is paid on a move, but {event!r} is neither a transition of the model nor a state "
            f"that one leads to. {choices(event, [*entered, *graph.transitions])}"
        )
    return np.append(np.zeros(len(graph.states), dtype=bool), moves)


def _spells(contract: Contract, graph: Graph, annuities: Sequence[Term]) -> Spells | None:
    """An amount of zero is no claim, and a negative one is a payment by the insured."""
    claims = [term.items[: len(graph.states)] for term in annuities if np.median(term.size) > 0]
    if not claims or not (contract.waiting or contract.benefit_years):
        return None
    limit = contract.waiting + (contract.benefit_years or math.inf)
    return Spells(np.any(claims, axis=0), contract.waiting, limit)


def _scaled(terms: Sequence[Term], scaling: Scaling, intensities: Intensities) -> list[Term]:
    graph = intensities.phases.visible
    items = _no_items(graph) | (scaling.states is None)
    for name in scaling.states or ():
        if " -> " in name:
            items |= _on_event(graph, name)
        else:
            states = named_states(graph, name, "states")
            items |= np.append(states, states[graph.destination])
    if not any((term.items & items).any() for term in terms):
        raise ModelError(
            f"The contract pays nothing in {list(scaling.states or ())}, so scaling would change nothing. "
            "Name states or moves that have a benefit."
        )
    begin, end = -math.inf, math.inf
    if scaling.ages is not None:
        begin, end = (years_until(age, intensities.age, "The scaled contract") for age in scaling.ages)
    return [part for term in terms for part in term.scaled(sizes_of(scaling.factor), items, begin, end)]
