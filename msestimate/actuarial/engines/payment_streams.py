"""Payment rules bound to one life's transition intensities: what the engines of continuous time value."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import pairwise

import numpy as np

from msestimate.actuarial.contracts.amounts import DIGITS
from msestimate.actuarial.contracts.contract import Contract
from msestimate.actuarial.contracts.discounting import Discounting
from msestimate.actuarial.contracts.payment_rules import Due, PaymentRule, PaymentRules
from msestimate.actuarial.contracts.values_by_age_and_duration import Schedule
from msestimate.actuarial.process.intensities import Intensities
from msestimate.actuarial.process.recorded_claims import RecordedClaims
from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.clocks import Clock
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import ModelError, NoValueError
from msestimate.core.estimate import paired
from msestimate.core.state_graph import Graph

_MOST_DATES = 200_000
_CACHED_AGES = 2**17


@dataclass(frozen=True)
class Term:
    """One band of ages of a rule: `size` times `shape(t)`, paid on some items from `begin` until `end`.

    Times are in years since the start. The items are the states, for annuities, followed by the transitions,
    for lump sums.
    """

    items: Flags
    size: Floats  # by column, or one for all
    begin: float = -math.inf
    end: float = math.inf
    shape: Callable[[Floats], Floats] | None = None

    def profile(self, times: Floats, held_from: float = math.inf) -> Floats:
        """The multiple of `size` that is due at each time."""
        due = (times >= self.begin) & (times < self.end)
        profile = due.astype(float)
        if self.shape is not None:
            profile[due] = self.shape(np.minimum(times[due], held_from))
        return profile


@dataclass(frozen=True)
class ClaimPeriods:
    """The annuities in `states` are paid from `waiting` until `limit` years into a claim.

    A claim is an unbroken stay in those states. `waiting` is the elimination period, and the benefit period
    runs from then until `limit`. A claim that is under way at the start has lasted `elapsed` years.
    """

    states: Flags
    waiting: float
    limit: float
    elapsed: float = 0.0

    def entries(self, graph: Graph) -> Flags:
        """The transitions that begin a claim."""
        return np.asarray(self.states[graph.destination] & ~self.states[graph.origin])

    @property
    def lags(self) -> list[float]:
        """The years into a claim at which payments start or stop."""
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
    claim_periods: ClaimPeriods | None = None
    held_from: float = math.inf  # a function of age is not asked about later times
    elapsed: float = 0.0  # years since issue at the start. The dates of instalments count from issue

    @cached_property
    def paid_states(self) -> Ints:
        return np.flatnonzero(self._paid[: len(self.intensities.graph.states)])

    @cached_property
    def paid_transitions(self) -> Ints:
        return np.flatnonzero(self._paid[len(self.intensities.graph.states) :])

    @property
    def paying(self) -> Flags:
        """The states in which something is paid, or on leaving which it may be."""
        graph = self.intensities.graph
        return np.isin(
            np.arange(len(graph.states)), [*self.paid_states, *graph.origin[self.paid_transitions]]
        )

    @property
    def has_durations(self) -> bool:
        """Whether their value needs the engine for durations, and not that for Markov processes."""
        return bool(self.intensities.durations or (self.claim_periods and self.claim_periods.elapsed))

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
        """By time, entry of `paid_transitions` and column. One column may stand for all."""
        return self._amounts(times, len(self.intensities.graph.states) + self.paid_transitions, columns)

    def amounts_on(self, item: int, times: Floats, columns: Ints) -> Floats:
        """One item's amounts, with the axes of `times` and then the column. One column may stand for all."""
        amounts = self._amounts(times.ravel(), np.array([item]), columns)
        return amounts.reshape(*times.shape, amounts.shape[-1])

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
        passed = periods_passed(self.elapsed, self.frequency)
        counts = np.arange(int(self.arrears or passed > 0), math.ceil(end * self.frequency) + 2)
        dates = (counts - passed) / self.frequency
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


def periods_passed(years: float, frequency: float) -> float:
    """The share of the present period between instalments that has passed, so many years after issue."""
    periods = years * frequency
    return 0.0 if abs(periods - round(periods)) < 1e-7 else periods % 1


def bound(rules: PaymentRules, intensities: Intensities) -> Payments:
    """The payments that the rules make to a life with these intensities."""
    graph = intensities.phases.visible
    notes = tuple(dict.fromkeys([*intensities.notes, *rules.notes]))
    terms = [term for rule, marked in rules.placed(graph) for term in _terms(rule, marked, intensities)]
    if rules.indexation:
        terms = [_indexed(term, rules, intensities.graph) for term in terms]
    return Payments(
        replace(widened(intensities, paired(intensities.ensemble, rules.ensemble)), notes=notes),
        tuple(terms),
        rules.net_discounting,
        rules.term,
        rules.growth,
        rules.frequency,
        rules.arrears,
        _claim_periods(rules, intensities),
        elapsed=rules.elapsed,
    )


def benefits(contract: Contract, intensities: Intensities) -> Payments:
    if not isinstance(contract, Contract):
        raise ModelError(f"Expected a Contract, not {contract!r}. Build one with msestimate.Contract(...).")
    rules = contract._benefit_rules()
    if isinstance(intensities, RecordedClaims):
        intensities.check_waiting(rules.waiting, list(contract.annuity))
    return bound(rules, intensities)


def unit_premiums(contract: Contract, intensities: Intensities) -> Payments:
    """A premium of 1 a year."""
    if not contract.premium_states:
        raise ModelError(
            "A level premium needs the states in which it is paid. Give the contract premium_states, such "
            f"as [{intensities.phases.visible.states[0]!r}], or call present_value for the single premium."
        )
    return bound(contract._premium_rules(), intensities)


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


def _terms(rule: PaymentRule, marked: Flags, intensities: Intensities) -> Iterator[Term]:
    """A term for each band of ages that the life has yet to pass, on the phases behind what is `marked`."""
    amount, phases = rule.amount, intensities.phases
    if rule.due is Due.ON_STAYING or rule.severity or amount.durations > 1 or amount.by_sex:
        raise ModelError(
            f"{rule.label} is random, or depends on sex or on steps of time, so it can be paid only in "
            "discrete time."
        )
    items, states = _no_items(phases.hidden), len(phases.hidden.states)
    if rule.due is Due.IN_STATE:
        items[:states] = phases.in_states(marked)
    else:
        items[states:] = phases.on_transitions(marked)
    age = rule.starting_age(intensities.age)
    if amount.ages and round(amount.ages[0] - age, DIGITS) > 0:
        raise ModelError(
            f"{rule.label} starts at age {amount.ages[0]:g}, but the life starts at {age:g}. Say what is "
            f"paid before then, as in {{0: 0, {amount.ages[0]:g}: ...}}."
        )
    for first, last in pairwise([*(amount.ages or [-math.inf]), math.inf]):
        begin, end = (
            round(max(first, rule.ages[0]) - age, DIGITS),
            round(min(last, rule.ages[1]) - age, DIGITS),
        )
        if max(begin, 0) >= end:
            continue
        if amount.smooth:
            yield Term(items, rule.factor, begin, end, _Shape(amount, age))
        else:
            yield Term(items, rule.factor * amount.at(first, None)[0], begin, end)


def _indexed(term: Term, rules: PaymentRules, graph: Graph) -> Term:
    """With an index that cannot be taken off the force of interest."""
    arrears = rules.arrears and bool(rules.frequency) and bool(term.items[: len(graph.states)].any())

    def shape(times: Floats) -> Floats:
        assert rules.indexation
        index = rules.indexation.index(rules.elapsed + times, arrears=arrears)
        return index * term.shape(times) if term.shape else index

    return replace(term, shape=shape)


def _claim_periods(rules: PaymentRules, intensities: Intensities) -> ClaimPeriods | None:
    if not rules.limits_claims or not (states := claim_states(rules, intensities)).any():
        return None
    elapsed = years_in_claim(rules, states, intensities)
    return ClaimPeriods(states, rules.waiting, rules.waiting + rules.benefit_years, elapsed)


def claim_states(rules: PaymentRules, intensities: Intensities) -> Flags:
    """An amount of zero is no claim, and a negative one is a payment by the insured. Scaling has no say."""
    states = np.zeros(len(intensities.graph.states), dtype=bool)
    for rule in rules.rules:
        if rule.due is Due.IN_STATE:
            for term in _terms(rule, rule.where(intensities.phases.visible), intensities):
                states |= term.items[: len(states)] & (np.median(term.size) > 0)
    return states


def years_in_claim(rules: PaymentRules, claims: Flags, intensities: Intensities) -> float:
    """Of a claim that is under way at the start, by the policy's history or by the life's own clocks."""
    readings = [reading for clock, reading in intensities.clocks if times_claim(clock, claims, intensities)]
    return max([rules.claim_duration, *readings])


def times_claim(clock: Clock, claims: Flags, intensities: Intensities) -> bool:
    """Whether a claim in these states has lasted at least as long as the clock reads."""
    if isinstance(clock.kind, str):
        return clock.is_duration
    phases = intensities.phases
    return bool(claims[phases.in_states(clock.runs_in(phases.visible))].all())


class _Shape:
    """A function of age, by years since the start. A user's function is slow, so its answers are cached."""

    def __init__(self, amount: Schedule, start: float) -> None:
        self._amount, self._start = amount, start
        self._seen = {start: amount.at(start, None).item()}

    def __call__(self, times: Floats) -> Floats:
        # Rounding puts a date that should fall on a birthday exactly on it.
        ages = np.round(self._start + times, DIGITS).tolist()
        seen = self._seen = self._seen if len(self._seen) < _CACHED_AGES else {}
        for age in ages:
            if age not in seen:
                seen[age] = self._amount.at(age, None).item()
        return np.array([seen[age] for age in ages])
