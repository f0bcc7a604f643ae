"""The probabilities of a hidden Markov model: of misclassification, the first state and the first phase.

They are held in one table, with a distribution in each row. The user may give some entries. The others are a
multinomial logit of what is left: in proportion to one for the row's reference category, and to the
exponential of a coefficient for the rest.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from msestimate.core.arrays import Floats, Ints
from msestimate.core.phases import Phases
from msestimate.models.multistate.design.phases_and_misclassification import ESTIMATED, Hidden

CERTAIN = -1  # in place of a recorded state, where a row leaves no room for error
# The kinds of row: not a first row; a first row whose state is certain; any other first row.
LATER, FIRST_PHASE, FIRST_STATE = range(3)
_ERROR_ODDS = -2.5, 1.2  # the prior of the log odds of an error: a median of 8%, and rarely over a half
_FIRST_ODDS = 0.0, 2.0


class HiddenProbabilities:
    """Row v of the table is the distribution of the recorded state when the true visible state is v.

    The next row is that of the first state, and then comes a row for each state's first phase.
    """

    def __init__(self, hidden: Hidden, phases: Phases, first: Sequence[str], begun: Sequence[str]) -> None:
        """The data's uncertain first rows allow the states `first`, and any first row those in `begun`."""
        states = hidden.graph.states
        self._n, self._state = len(states), phases.state
        self._phase = np.arange(len(phases.state)) - np.searchsorted(phases.state, phases.state)
        shape = 2 * self._n + 1, max([self._n, *hidden.counts.values()])
        self._given, self._estimated = np.zeros(shape), np.zeros(shape, dtype=bool)
        self._estimated[np.arange(self._n), np.arange(self._n)] = self._estimated[self._n + 1 :, 0] = True
        free: list[tuple[str, str, int, int]] = []
        for (true, recorded), probability in hidden.errors.items():
            place = states.index(true), states.index(recorded)
            self._given[place] = probability or 0.0
            free += [(f"{true} recorded as {recorded}", "error", *place)] * (probability is None)
        if isinstance(hidden.first_state, dict):
            shares = np.array([hidden.first_state.get(state, 0.0) for state in states])
            self._given[self._n, : self._n] = shares / shares.sum()
        elif first:
            self._estimated[self._n, states.index(first[0])] = True
            free += [
                (f"first state {s} against {first[0]}", "first", self._n, states.index(s)) for s in first[1:]
            ]
        for state in begun if hidden.first_phase == ESTIMATED else ():
            row, (reference, *later) = self._n + 1 + states.index(state), hidden.phase_names(state)
            free += [
                (f"first phase {name} against {reference}", "first", row, p + 1)
                for p, name in enumerate(later)
            ]
        self.names = [name for name, *_ in free]
        self.priors = [_ERROR_ODDS if kind == "error" else _FIRST_ODDS for _, kind, *_ in free]
        self._rows, self._columns = (
            np.array([place for _, _, *place in free], dtype=np.int64).reshape(-1, 2).T
        )
        self._estimated[self._rows, self._columns] = True

    def table(self, odds: Floats) -> Floats:
        """The table at these log odds. Any leading axes of theirs are kept."""
        return np.asarray(self._given + (1 - self._given.sum(axis=1, keepdims=True)) * self._shares(odds))

    def records(self, odds: Floats) -> Floats:
        """By true state and recorded state."""
        return self.table(odds)[..., : self._n, : self._n]

    def first_states(self, odds: Floats) -> Floats:
        """The distribution of the true state at an uncertain first row."""
        return self.table(odds)[..., self._n, : self._n]

    def places(self, recorded: Ints, kind: Ints) -> Ints:
        """By row of data and phase, the three entries of the flat table that its weight is the product of.

        An entry that does not apply is one past the table's end.
        """
        width, recorded, kind = self._given.shape[1], recorded[:, None], kind[:, None]
        entries = (
            (recorded != CERTAIN, self._state * width + recorded),
            (kind == FIRST_STATE, self._n * width + self._state),
            (kind != LATER, (self._n + 1 + self._state) * width + self._phase),
        )
        return np.stack([np.where(applies, place, self._given.size) for applies, place in entries], axis=-1)

    def weights(self, odds: Floats, places: Ints) -> Floats:
        """By row of data and phase, the product of the entries at `places`."""
        return np.asarray(np.append(self.table(odds), 1.0)[places].prod(axis=-1))

    def pull_back(self, odds: Floats, places: Ints, by_log_weight: Floats) -> Floats:
        """From a gradient by the logs of `weights` to one by the log odds."""
        counts = np.bincount(places.ravel(), np.repeat(by_log_weight.ravel(), 3), self._given.size + 1)
        counts = counts[:-1].reshape(self._given.shape) * self._estimated
        return np.asarray(
            (counts - self._shares(odds) * counts.sum(axis=1, keepdims=True))[self._rows, self._columns]
        )

    def _shares(self, odds: Floats) -> Any:
        relative = np.zeros((*odds.shape[:-1], *self._estimated.shape)) + self._estimated
        relative[..., self._rows, self._columns] = np.exp(np.clip(odds, -600, 600))
        return relative / np.maximum(relative.sum(axis=-1, keepdims=True), 1.0)
