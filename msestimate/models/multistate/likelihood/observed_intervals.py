"""Segments of follow-up: the histories of panels and counts in one table, in terms of a model's states."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.phases import Phases


@dataclass(frozen=True)
class Segments:
    """Periods of follow-up with fixed covariates.

    A span is the segments between two observed states. A chain is the spans from one fully known state to the
    next, so the likelihood is a product over chains. A state is not fully known while its durations are not.
    """

    opens_chain: Flags  # whether it starts from a first row, or from a state and phase known for certain
    opens_subject: Flags  # a cell of counts is a subject of its own
    closes_span: Flags
    length: Floats  # years
    origin: Flags  # (segment, state): what its span starts from...
    arrival: Flags  # ...and ends in
    may_leave: Flags  # false if the subject is known to have stayed in the state
    jumps: Flags  # whether its span ends in a transition at an exact time
    weight: Floats
    surveyed: Flags  # whether that is a survey weight, not a frequency
    recorded: Ints  # the visible state that its span's last row shows, if that may be wrong, or CERTAIN
    first_recorded: Ints  # the same for its span's first row, if that starts unbroken follow-up
    opening: Ints  # what kind of row its span starts from: LATER, FIRST_PHASE or FIRST_STATE
    values: dict[str, Any]  # covariates, groups, and the clocks at its start

    @classmethod
    def joined(cls, parts: Sequence["Segments"]) -> "Segments":
        names = [field.name for field in fields(cls) if field.name != "values"]
        own = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        values = {name: np.concatenate([part.values[name] for part in parts]) for name in parts[0].values}
        return cls(**own, values=values)

    @property
    def chain(self) -> Ints:
        return np.cumsum(self.opens_chain) - 1

    def visitable(self, phases: Phases) -> Flags:
        """By segment and state, whether its span can have visited the state before any exact transition."""
        graph = phases.hidden
        last = np.where(self.jumps[:, None], self.arrival @ graph.adjacent.T, self.arrival)
        on_the_way = (self.origin @ graph.reachable) & (last @ graph.reachable.T)
        same = phases.state[:, None] == phases.state
        return np.where(self.may_leave[:, None], on_the_way, (self.origin @ same) & (last @ same))

    def part_way(self, clocks: Collection[str], share: float) -> dict[str, Any]:
        """Every variable after this share of each segment."""
        return self.values | {clock: self.values[clock] + share * self.length for clock in clocks}

    def rows(self, rows: Ints) -> "Segments":
        own: dict[str, Any] = {field.name: getattr(self, field.name) for field in fields(self)}
        values = {name: column[rows] for name, column in own.pop("values").items()}
        return Segments(**{name: column[rows] for name, column in own.items()}, values=values)
