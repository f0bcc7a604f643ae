"""Lifetime risk, age at onset, sojourn times, expected numbers of transitions, and causes of death."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np

from msestimate.actuarial.engines.occupancy import first_passage
from msestimate.actuarial.engines.occupancy.infinite_results import finite, in_draws
from msestimate.actuarial.life.measures.base import Measures
from msestimate.actuarial.process.risk_classes import RiskClass
from msestimate.core.arguments import end_of, marked_states, one_of
from msestimate.core.arrays import Flags, Floats
from msestimate.core.errors import ModelError, NoValueError, quoted
from msestimate.core.estimate import Estimate
from msestimate.core.result_axes import Coords

States: TypeAlias = str | int | Sequence[str | int]
Grouping: TypeAlias = Literal["transition", "origin", "destination"]

_NEVER_ABSORBED = (
    "some people never reach an absorbing state, and keep changing state. Give a horizon, in years."
)
_NEVER_LEAVE = "some people never leave. Give a horizon, in years."
_TOO_SLOW = "a rate dies away too slowly for the result to converge. Give a horizon, in years."


class TransitionMeasures(Measures):
    """The methods of `Life` about its transitions: whether, when and how often they happen."""

    def ever_reaches(self, states: States | None = None, *, horizon: float | None = None) -> Estimate:
        """The probability of ever being in a state, or in any of a list of states. Starting there counts.

        Without `states`, there is a row for each state.
        """
        end = end_of(horizon)
        if states is None:
            parts, name = self._mixed(lambda risk_class: self._reaches_each(risk_class, end)), "ever_reaches"
        else:
            target = marked_states(self._graph, states, "`states`")
            parts = self._mixed(lambda risk_class: _reaches(risk_class, target, end))
            name = f"ever_reaches[{self._either(target)}]"
        values = np.minimum(_converged(parts).sum(axis=0).T, 1.0)
        return self._estimate(values, name, {"state": self.states} if states is None else {}, parts)

    def years_to_onset(self, states: States, *, horizon: float | None = None) -> Estimate:
        """The mean years until the first entry into a state, or into any of a list: E[T | 0 < T ≤ horizon].

        The mean is over those who do enter. Anyone who starts there has no onset.
        """
        return self._onset(states, end_of(horizon), "years_to_onset", aged=False)

    def age_at_onset(self, states: States, *, horizon: float | None = None) -> Estimate:
        """The mean age at the first entry into a state, or into any of a list, among those who do enter.

        Anyone who starts there has no onset. For an absorbing state it is the mean age at that death.
        """
        if any(risk_class.intensities.age is None for risk_class in self._risk_classes):
            raise ModelError("This life has no age. Give one, as in life(age=65), or call years_to_onset.")
        return self._onset(states, end_of(horizon), "age_at_onset", aged=True)

    def sojourn(
        self, states: States | None = None, *, horizon: float | None = None, from_now: bool = False
    ) -> Estimate:
        """The mean years of one unbroken stay in each live state, or in a list of states taken together.

        It is the life's expected years there over its expected number of stays, of which a start there is
        one. With `from_now` it is instead the length of a stay that begins at the life's start,
        ∫ exp(−∫ exit rate) dt. With constant rates both are 1 / exit rate. A horizon cuts stays short.
        In a state with phases, a life that starts there has the rest of its own stay `from_now`.
        """
        end, live = end_of(horizon), self._graph.live
        if states is None:
            groups, name = np.eye(len(live), dtype=bool)[live], "sojourn"
        else:
            groups = marked_states(self._graph, states, "`states`")[None]
            name = f"sojourn[{self._either(groups[0])}]"
        if (groups & ~live).any():
            raise ModelError(
                f"A stay in {quoted(self._names(groups[0] & ~live))} never ends. Name live states."
            )
        parts, stays = self._stays_from_start(groups, end) if from_now else self._stays(groups, end)
        never_entered = (stays == 0).any(axis=1)
        if states is not None and never_entered[0]:
            raise self._never(groups[0], stays[0] == 0, "stay")
        if not np.isfinite(stays).all():
            where = in_draws(np.asarray(~np.isfinite(stays).all(axis=0)), self._ensemble)
            raise NoValueError(
                f"The number of stays is infinite{where}: some people change state for ever. Give a "
                "horizon, in years, or pass from_now=True."
            )
        with np.errstate(over="ignore"):
            means = parts.sum(axis=0) / np.where(never_entered[:, None], np.inf, stays)
        values = np.where(
            never_entered, np.nan, finite(means.T, self._ensemble, "The mean stay", _NEVER_LEAVE)
        )
        if states is not None:
            return self._estimate(values[:, 0], name, {}, parts[:, 0])
        lacking = quoted(self._names(groups[never_entered].any(axis=0)))
        note = f"This life has no stay in {lacking}, hence NaN. With from_now=True every state has one."
        return self._estimate(
            values, name, {"state": self._names(live)}, parts, [note] if never_entered.any() else []
        )

    def expected_transitions(self, horizon: float | None = None, *, by: Grouping = "transition") -> Estimate:
        """The expected number of transitions, ∫ pⱼ(t) qⱼₖ(t) dt, up to the horizon if there is one.

        `by` is "transition" for each one, or "origin" or "destination" for the totals out of or into a state.
        """
        parts, coords = self._counts(np.ones(len(self._graph.pairs), dtype=bool), end_of(horizon), by)
        what = "The expected number of transitions"
        values = finite(parts.sum(axis=0).T, self._ensemble, what, _NEVER_ABSORBED)
        return self._estimate(values, "expected_transitions", coords, parts)

    def moves(self, horizon: float | None = None, *, by: Grouping = "transition") -> Estimate:
        """Another name for `expected_transitions`. The result is named "moves"."""
        result = self.expected_transitions(horizon, by=by)
        result.name = "moves"
        return result

    def causes_of_death(self, horizon: float | None = None, *, by: Grouping = "destination") -> Estimate:
        """The probability of each way of reaching an absorbing state, within the horizon if there is one.

        `by` is "destination" for each absorbing state, "origin" for the state died from, or "transition"
        for both. Without a horizon the probabilities add up to one, if everyone starts alive and dies.
        """
        graph = self._graph
        if graph.live.all():
            raise ModelError(
                "The model has no absorbing state, so nobody dies. Add one, or call expected_transitions."
            )
        parts, coords = self._counts(~graph.live[graph.destination], end_of(horizon), by)
        values, notes = np.minimum(_converged(parts).sum(axis=0).T, 1.0), []
        short = 1 - values.sum(axis=1) > 1e-6
        if horizon is None and short.any():
            notes = [
                f"The probabilities add up to less than one{in_draws(short, self._ensemble)}, since some "
                "people never die or start in an absorbing state."
            ]
        return self._estimate(values, "causes_of_death", coords, parts, notes)

    def _either(self, marked: Flags) -> str:
        return " or ".join(self._names(marked))

    def _never(self, target: Flags, marked: Flags, event: str) -> ModelError:
        return ModelError(
            f"This life never enters {quoted(self._names(target))}{in_draws(marked, self._ensemble)}, so "
            f"there is no {event} to average. Start it in a state that leads there, or lengthen the horizon."
        )

    def _reaches_each(self, risk_class: RiskClass, end: float) -> Floats:
        """By part, state and column."""
        graph = self._graph
        # A state that cannot be entered twice is reached as often as it is entered.
        counts = first_passage.totals(risk_class, end).transitions
        parts = np.stack([counts[:, graph.destination == j].sum(axis=1) for j in range(len(graph.states))], 1)
        parts[0] += risk_class.visible_start
        for j in np.flatnonzero((graph.adjacent & graph.reachable.T).any(axis=1)):
            parts[:, j] = _reaches(risk_class, np.arange(len(graph.states)) == j, end)
        return parts

    def _onset(self, states: States, end: float, name: str, *, aged: bool) -> Estimate:
        target = marked_states(self._graph, states, "`states`")
        start = self._starting_shares
        if not start[~target].any():
            raise ModelError(f"This life starts in {self._either(target)!r}, so it has no onset to come.")
        already = start[target].sum()

        def arrivals(risk_class: RiskClass) -> Floats:
            probability, years = first_passage.arrival(risk_class, target, end, timed=True)
            age = risk_class.intensities.age if aged else None
            return np.array([probability, years + (age or 0.0) * _converged(probability)])

        probability, total = self._mixed(arrivals)
        entered = probability.sum(axis=0)
        if not entered.all():
            raise self._never(target, entered == 0, "onset")
        values = finite(total.sum(axis=0) / entered, self._ensemble, "The mean time of onset", _TOO_SLOW)
        notes = [f"The {already:.1%} who start there have no onset, and are left out."] if already else []
        return self._estimate(values, f"{name}[{self._either(target)}]", {}, probability, notes)

    def _stays(self, groups: Flags, end: float) -> tuple[Floats, Floats]:
        """Years in each group of states by part, group and column, and stays there by group and column."""
        graph = self._graph
        entering = groups[:, graph.destination] & ~groups[:, graph.origin]

        def of(risk_class: RiskClass) -> Floats:
            totals = first_passage.totals(risk_class, end)
            entries = _sums(totals.transitions, entering).sum(axis=0) + groups @ risk_class.visible_start
            return np.array([*_sums(totals.years, groups), entries])

        both = self._mixed(of)
        return both[:2], both[2]

    def _stays_from_start(self, groups: Flags, end: float) -> tuple[Floats, Floats]:
        if groups[0].sum() > 1:
            raise ModelError(
                "A stay from now in several states depends on which of them it begins in. Start the life "
                "there and call years_to_onset with the other states, or leave out from_now."
            )
        years = self._mixed(lambda risk_class: first_passage.stays_from_start(risk_class, end))
        parts = _sums(years, groups[:, self._graph.live])
        return parts, np.ones(parts.shape[1:])

    def _counts(self, chosen: Flags, end: float, by: str) -> tuple[Floats, Coords]:
        """Expected counts of the chosen transitions by part, group and column, and the groups' labels."""
        one_of(by, ("transition", "origin", "destination"), "by")
        graph = self._graph
        keys = np.arange(len(chosen)) if by == "transition" else getattr(graph, by)
        dim, names = ("transition", graph.transitions) if by == "transition" else ("state", graph.states)
        present = np.unique(keys[chosen])
        counts = self._mixed(lambda risk_class: first_passage.totals(risk_class, end).transitions)
        return _sums(counts, (present[:, None] == keys) & chosen), {dim: [names[key] for key in present]}


def _reaches(risk_class: RiskClass, target: Flags, end: float) -> Floats:
    parts = first_passage.arrival(risk_class, target, end)
    parts[0] += risk_class.visible_start[target].sum(axis=0)
    return parts


def _sums(parts: Floats, groups: Flags) -> Floats:
    """Add up the second axis within each group. A matrix product would turn 0 × inf into NaN."""
    return np.stack([parts[:, group].sum(axis=1) for group in groups], axis=1)


def _converged(probabilities: Floats) -> Floats:
    if not np.isfinite(probabilities).all():
        raise NoValueError(f"This probability cannot be found without a horizon: {_TOO_SLOW}")
    return probabilities
