"""The follow-up of all sources in one table, in terms of a model's states."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from msestimate.arrays import Flags, Floats, Ints
from msestimate.errors import DataError
from msestimate.markov.graph import Graph
from msestimate.models.histories import check_histories, state_sets
from msestimate.models.structure import Structure
from msestimate.models.variables import Variable, decode
from msestimate.observations.follow_up import CLOCKS, FollowUp, follow_up
from msestimate.observations.panel import Panel
from msestimate.observations.records import ENTRY, JUMPED, SNAPSHOT

Data: TypeAlias = Panel | Sequence[Panel]


@dataclass(frozen=True)
class Provenance:
    """What a fit keeps of its data. It holds no individual record."""

    fingerprint: str
    subjects: int
    intervals: int
    years: float
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Segments:
    """Stretches of time with fixed covariates. A span is the segments between two observed states."""

    opens_chain: Flags  # whether it starts from a state known for certain
    closes_span: Flags
    length: Floats  # years
    origin: Flags  # (segment, state): what its span starts from...
    arrival: Flags  # ...and ends in
    moves: Flags  # false if the state is known to have been kept
    jumps: Flags  # whether its span ends in a jump
    values: dict[str, Any]  # covariates, and the clocks at its start
    variables: dict[str, Variable]
    provenance: Provenance

    @property
    def chain(self) -> Ints:
        return np.cumsum(self.opens_chain) - 1

    def passed(self, graph: Graph) -> Flags:
        """By segment and state, whether its span can have visited the state before any last jump."""
        last = np.where(self.jumps[:, None], self.arrival @ graph.adjacent.T, self.arrival)
        on_the_way = (self.origin @ graph.reachable) & (last @ graph.reachable.T)
        return np.where(self.moves[:, None], on_the_way, self.origin & last)

    def readings(self) -> dict[str, Any]:
        """Every variable at the start of each segment, then at its end."""
        return {
            name: np.concatenate([start, start + self.length if name in CLOCKS else start])
            for name, start in self.values.items()
        }


def read_segments(structure: Structure, data: Data) -> Segments:
    panels: list[Any] = list(data) if isinstance(data, list | tuple) else [data]
    if not panels or not all(isinstance(panel, Panel) for panel in panels):
        raise DataError("`data` must be a Panel or a list of them. Wrap a table or a path in ms.Panel(...).")
    for panel in panels:
        check_histories(panel, structure.graph)
    used = [
        follow_up(panel, absorbing=structure.absorbing, variables=structure.variables) for panel in panels
    ]
    kept = [_counts(source) for source in used]
    parts = [_describe(source, structure.graph) for source in used]
    table = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    if not table["length"].any():
        raise DataError("The data hold no time at risk. Give each subject rows at two times or more.")
    values, variables = {}, {}
    for name in structure.variables:
        if name in CLOCKS:
            values[name] = np.concatenate(
                [getattr(s.begin, name)[k] for s, k in zip(used, kept, strict=True)]
            )
            variables[name] = Variable(
                (), float(values[name].min()), float((values[name] + table["length"]).max())
            )
        else:
            covariates = [source.covariates[name][k] for source, k in zip(used, kept, strict=True)]
            values[name], variables[name] = decode(name, covariates, as_levels=structure.only_as_levels(name))
    return Segments(**table, values=values, variables=variables, provenance=_provenance(used))


def _counts(source: FollowUp) -> Flags:
    """All segments but those that an update at the same time supersedes."""
    return (source.end.time > source.begin.time) | source.end.has_state


def _describe(source: FollowUp, graph: Graph) -> dict[str, Any]:
    kept, sets = _counts(source), state_sets(source.coding, graph)
    span = source.span[kept]
    origin, arrivals = source.origins.code[span], source.arrivals[span]
    certain = np.array([code not in source.coding.censored for code in source.coding.codes])
    closes = source.end.has_state[kept]
    return {
        "opens_chain": np.roll(closes, 1) & certain[origin],
        "closes_span": closes,
        "length": (source.end.time - source.begin.time)[kept],
        "origin": sets[origin],
        "arrival": sets[arrivals.code],
        "moves": np.isin(arrivals.kind, (SNAPSHOT, ENTRY)),
        "jumps": np.isin(arrivals.kind, (ENTRY, JUMPED)),
    }


def _provenance(used: Sequence[FollowUp]) -> Provenance:
    def gathered(kind: str) -> tuple[str, ...]:
        prefixes = [f"Source {i + 1}: " if len(used) > 1 else "" for i in range(len(used))]
        return tuple(
            p + text for p, source in zip(prefixes, used, strict=True) for text in getattr(source, kind)
        )

    return Provenance(
        fingerprint=hashlib.sha256(
            "".join(sorted(source.fingerprint() for source in used)).encode()
        ).hexdigest(),
        subjects=sum(len(np.unique(source.begin.subject)) for source in used),
        intervals=sum(len(source.arrivals) for source in used),
        years=sum(float((source.end.time - source.begin.time).sum()) for source in used),
        notes=gathered("notes"),
        warnings=gathered("warnings"),
    )
