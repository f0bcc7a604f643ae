"""A panel's rows in order of subject and time, each with its type of observation."""

from dataclasses import dataclass, fields, replace

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints, latest, opens_run, soonest
from msestimate.observations.files.columns import MISSING

# How a row was reached from the subject's previous state.
SNAPSHOT = 0  # by any path (interval censoring)
ENTRY = 1  # by any path, then a transition at that very time
KEPT = 2  # by staying in that state
JUMPED = 3  # by staying in that state, then a transition at that very time


@dataclass(frozen=True)
class Records:
    """Rows sorted by subject and time."""

    row: Ints  # position in the user's table
    subject: Ints
    time: Floats  # years
    age: Floats  # years; NaN if not known
    code: Ints  # position in the panel's list of state codes, or MISSING
    kind: Ints  # one of the four types of observation above

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, which: Ints | Flags) -> "Records":
        return Records(*(getattr(self, field.name)[which] for field in fields(self)))

    @property
    def has_state(self) -> Flags:
        return self.code != MISSING

    def with_states(self) -> "Records":
        return self[self.has_state]

    def steps(self) -> tuple["Records", "Records"]:
        """Each pair of consecutive states of one subject: the earlier rows, and the later ones."""
        seen = self.with_states()
        later = np.flatnonzero(~opens_run(seen.subject))
        return seen[later - 1], seen[later]

    def after(self, marked: Flags) -> Flags:
        """Whether each row is marked or has a marked row of its subject before it."""
        found = latest(marked)
        return (found >= 0) & (self.subject[found] == self.subject)

    def before(self, marked: Flags) -> Flags:
        """Whether each row is marked or has a marked row of its subject after it."""
        found = soonest(marked)
        return (found < len(self)) & (self.subject[np.minimum(found, len(self) - 1)] == self.subject)

    def previous_code(self) -> Ints:
        """The last state seen before each row, or MISSING."""
        known = np.where(self.after(self.has_state), self.code[latest(self.has_state)], MISSING)
        return np.where(opens_run(self.subject), MISSING, np.roll(known, 1))

    def with_kinds(self, exact: Flags, entered: Flags) -> "Records":
        """Classify the rows, given which are exact and which are in a state whose entry is dated."""
        changed = self.code != self.previous_code()
        inexact = np.where(entered & changed, ENTRY, SNAPSHOT)
        return replace(self, kind=np.where(exact, np.where(changed, JUMPED, KEPT), inexact))
