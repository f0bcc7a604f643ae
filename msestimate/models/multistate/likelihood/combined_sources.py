"""All sources of data combined, in terms of one model's states and variables."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.clocks import CLOCKS, Clock
from msestimate.core.errors import DataError, quoted
from msestimate.models.formula.clock_terms import STEP
from msestimate.models.formula.group_terms import grouping_name
from msestimate.models.formula.variables import Variable, conform, decode
from msestimate.models.multistate.design.cells_needed import needs_of
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.design.hidden_probabilities import FIRST_STATE, LATER
from msestimate.models.multistate.design.random_effects import group_key
from msestimate.models.multistate.design.terms_by_transition import Structure
from msestimate.models.multistate.likelihood.entry_times.paths import PathBuilder, ends_and_middle
from msestimate.models.multistate.likelihood.exposure_cells import ExposureCells
from msestimate.models.multistate.likelihood.observed_intervals import Segments
from msestimate.models.multistate.likelihood.panel_clocks import may_hide_restart
from msestimate.models.multistate.likelihood.single_source import (
    SourceData,
    from_counts,
    from_exposures,
    from_panel,
)
from msestimate.observations.data_type import Data
from msestimate.observations.experience.as_cells import as_cells
from msestimate.observations.experience.cells.experience_cells import ExperienceCells
from msestimate.observations.files.columns import Covariate
from msestimate.observations.panel.panel import Panel
from msestimate.observations.provenance import Provenance
from msestimate.observations.subsets import sources_of
from msestimate.observations.tables.counts import Counts
from msestimate.observations.tables.exposures import Exposures

_NEGLIGIBLE = 1e-9  # a weight that lets a value widen a spline's range, but not move its knots


@dataclass(frozen=True)
class ModelData:
    structure: Structure  # the model's, with the clocks that the sources declare
    segments: Segments | None  # of panels and counts
    exposure_cells: ExposureCells | None  # of exposures
    variables: dict[str, Variable]
    needed: dict[str, Flags]  # by variable: the cells whose rate depends on it. Others hold a placeholder.
    provenance: Provenance
    # Each source's number and `SourceData.members`: first those of the segments, then those of the cells.
    members: tuple[tuple[int, Ints], ...] = ()

    def learn(self) -> Design:
        """The design, with knots and levels from each segment's two ends and each cell's middle."""
        structure = self.structure
        samples = [] if self.segments is None else _samples(structure, self.segments)
        if self.exposure_cells is not None:
            cells = {name: self.exposure_cells.values[name] for name in self.needed}
            samples.append((cells, {name: 1.0 * used for name, used in self.needed.items()}))
            self._check_coverage(structure, self.exposure_cells)
        values, counts = (_stacked(tables) for tables in zip(*samples, strict=True))
        return Design.learn(structure, self.variables, values, counts, self.initial_states(structure))

    def weighted(self, weight: Floats) -> "ModelData":
        """The same with other weights by segment."""
        assert self.segments is not None
        return replace(self, segments=replace(self.segments, weight=weight))

    def initial_states(self, structure: Structure) -> list[list[str]]:
        """The states that uncertain first rows allow, and those with phases that any first row allows."""
        if self.segments is None or not structure.hidden:
            return [[], []]
        origin, opening, states = (
            self.segments.origin,
            self.segments.opening,
            np.array(structure.graph.states),
        )
        first, begun = (
            states[np.unique(structure.phases.state[origin[chosen].any(axis=0)])].tolist()
            for chosen in (opening == FIRST_STATE, opening != LATER)
        )
        return [first, [state for state in begun if state in structure.hidden.counts]]

    def _check_coverage(self, structure: Structure, exposure_cells: ExposureCells) -> None:
        names = structure.phases.hidden.transitions
        lacking = [
            name
            for t, name in enumerate(names)
            if not exposure_cells.exposure[exposure_cells.transition == t].any()
        ]
        if lacking and self.segments is None:
            raise DataError(
                f"The data have no exposure for {quoted(lacking)}. Add rows for it, with 0 events where "
                "there were none, or remove it from the model."
            )


def _with_rough_entries(structure: Structure, segments: Segments) -> Segments:
    """Each unseen entry at the start, middle and end of its window, which shows the durations' range."""
    if not structure.timed or not may_hide_restart(structure, segments).any():
        return segments
    return PathBuilder(structure, segments, dict.fromkeys(structure.timed, 0.0)).build(ends_and_middle)[0]


def _duration_ranges(
    structure: Structure, segments: Segments, seen: dict[str, Variable]
) -> dict[str, Variable]:
    """The ranges, widened to every duration that an entry between two visits allows."""
    rough, ranges = _with_rough_entries(structure, segments), {}
    for name, states in structure.timed.items():
        rows, own = (rough.origin @ states) & (rough.weight > 0), seen[name]
        starts = rough.values[name][rows]
        low, high = (
            float(starts.min(initial=own.low)),
            float((starts + rough.length[rows]).max(initial=own.high)),
        )
        edges = (min(own.edges[0], low), max(own.edges[1], high)) if own.edges else ()
        ranges[name] = replace(own, low=low, high=high, edges=edges)
    return ranges


def _samples(structure: Structure, segments: Segments) -> list[tuple[dict[str, Any], dict[str, Floats]]]:
    """Tables of values, each with its weights by variable.

    Most segments may begin where a declared clock reads zero, so its knots come from their middles instead.
    """
    segments = _with_rough_entries(structure, segments)
    weights = dict.fromkeys(segments.values, segments.weight)
    for name, states in structure.timed.items():
        weights[name] = segments.weight * (segments.origin @ states)
    declared = {name: weights[name] for name in structure.used_clocks if name not in CLOCKS}
    by_share = {0.0: weights | {name: _NEGLIGIBLE * own for name, own in declared.items()}, 1.0: weights}
    if declared:
        by_share[0.5] = {name: 0 * own for name, own in weights.items()} | declared
    return [(segments.part_way(structure.used_clocks, share), own) for share, own in by_share.items()]


def read_model_data(structure: Structure, data: Data, fitted: Design | None = None) -> ModelData:
    """With a `fitted` design, values take the form that it was fitted in."""
    given = _checked_sources(as_cells(data, partial(needs_of, structure)))
    # An older fit may have a covariate where the same data now declare a clock.
    held = () if fitted is None else structure.covariates
    structure = structure.inheriting(
        clock for source in given for clock in _clocks_of(source) if clock.name not in held
    )
    sources = _read_sources(structure, given)
    histories = [source for source in sources if "length" in source.fields]
    cells = [source for source in sources if "events" in source.fields]
    fields = _stacked([source.fields for source in histories])
    if histories and not fields["length"].any():
        raise DataError("The data hold no time at risk. Give each subject rows at two times or more.")
    structure.clock_terms.refuse_steps(set(structure.clocks if histories and fitted is None else CLOCKS))
    ordered, n = histories + cells, sum(source.rows for source in histories)
    values, needed, variables = {}, {}, {}
    for name in structure.variables:
        needed[name], values[name], variables[name] = _variable(name, ordered, structure, fitted)
        if name in structure.clocks:
            variables[name] = _clock_range(name, variables[name], structure, histories, cells)
        if name in structure.timed:  # past every cut, a placeholder splits no segment
            values[name] = np.where(needed[name], values[name], variables[name].high)
    for grouping in structure.groupings:
        key = group_key(grouping_name(grouping))
        needed[key], values[key] = _levels(grouping, ordered, fitted)
    by_segment = {name: column[:n] for name, column in values.items()}
    segments = Segments(**fields, values=by_segment) if histories else None
    if segments is not None and structure.timed:
        variables |= _duration_ranges(structure, segments, variables)
    by_cell = {name: column[n:] for name, column in values.items()}
    provenance = Provenance.of_all([source.provenance for source in sources])
    return ModelData(
        structure,
        segments,
        _joined_cells(cells, by_cell, structure) if cells else None,
        variables,
        {name: used[n:] for name, used in needed.items()},
        replace(provenance, notes=(*provenance.notes, *structure.tables.notes)),
        tuple(
            (number, source.members)
            for field in ("length", "events")
            for number, source in enumerate(sources)
            if field in source.fields
        ),
    )


def _clock_range(
    name: str,
    seen: Variable,
    structure: Structure,
    histories: Sequence[SourceData],
    cells: Sequence[SourceData],
) -> Variable:
    """`seen` covers the starts of segments and the middles of cells."""
    ends = [source.variables[name].values + source.fields["length"] for source in histories]
    seen = replace(seen, high=float(np.nanmax(np.concatenate([[seen.high], *ends]))))
    own = [source for source in cells if name in source.lows]
    if name in CLOCKS or not own:
        return seen
    lows = np.concatenate([source.lows[name] for source in own])
    highs = 2 * np.concatenate([source.variables[name].values for source in own]) - lows
    edges = float(np.nanmin(np.append(lows, seen.low))), float(np.nanmax(np.append(highs, seen.high)))
    stepped = name in structure.clock_terms.clocks_in(STEP)
    steps = np.unique(lows[~np.isnan(highs)]).tolist() if stepped else []
    return replace(seen, edges=(edges[0], round(edges[1], 10)), steps=tuple(steps))


def _clocks_of(source: Any) -> Iterable[Clock]:
    return source.inherited_clocks if isinstance(source, ExperienceCells) else source._clocks.values()


def _checked_sources(data: Data) -> list[Any]:
    given = sources_of(data)
    if not given or not all(isinstance(source, Panel | Exposures | Counts) for source in given):
        raise DataError(
            "`data` must be a Panel, Exposures, Counts, Experience, or a list of them. Wrap a table or a "
            "path, as in ms.Panel(...)."
        )
    return list(given)


def _read_sources(structure: Structure, given: Sequence[Any]) -> list[SourceData]:
    panels, sources = sum(isinstance(source, Panel) for source in given), []
    for number, source in enumerate(given, start=1):
        try:
            if isinstance(source, Panel):
                sources.append(from_panel(structure, source, f"{number}/" if panels > 1 else ""))
            elif isinstance(source, Counts):
                sources.append(from_counts(structure, source))
            else:
                sources.append(from_exposures(structure, source))
        except DataError as fault:
            hint = structure.tables.hint_for(fault, source._table.frame.columns)
            if len(given) == 1 and not hint:
                raise
            raise DataError(f"Source {number}: " * (len(given) > 1) + f"{fault}{hint}") from None
    return sources


def _stacked(tables: Sequence[dict[str, Any]]) -> dict[str, Any]:
    return {name: np.concatenate([table[name] for table in tables]) for name in (tables[0] if tables else ())}


def _joined_cells(cells: Sequence[SourceData], values: dict[str, Any], structure: Structure) -> ExposureCells:
    fields = _stacked([source.fields for source in cells])
    kinds, fields["kind"] = np.unique(fields["kind"], return_inverse=True)
    lows = {}
    for clock in structure.used_clocks:
        own = np.concatenate([source.lows.get(clock, np.full(source.rows, np.nan)) for source in cells])
        lows[clock] = np.where(np.isnan(own), values[clock], own)
    for key, average in structure.tables.cell_averages(values, lows).items():
        values[key] = np.broadcast_to(average, len(fields["events"]))
    return ExposureCells(**fields, kinds=tuple(kinds.tolist()), values=values, lows=lows)


def _known(
    columns: Sequence[Covariate | None], sources: Sequence[SourceData]
) -> tuple[Flags, list[Covariate]]:
    """The rows of all sources that have a value, and each source's values."""
    flags = [
        np.zeros(source.rows, dtype=bool) if column is None else ~np.isnan(column.values)
        for column, source in zip(columns, sources, strict=True)
    ]
    parts = [column[known] for column, known in zip(columns, flags, strict=True) if column and known.any()]
    return np.concatenate(flags), parts


def _padded(known: Flags, values: Any, placeholder: object) -> Any:
    return (
        values if known.all() else np.append(values, [placeholder])[np.where(known, np.cumsum(known) - 1, -1)]
    )


def _variable(
    name: str, sources: Sequence[SourceData], structure: Structure, fitted: Design | None
) -> tuple[Flags, Any, Variable]:
    known, parts = _known([source.variables.get(name) for source in sources], sources)
    values, seen = np.zeros(0), Variable()
    if parts:
        values, seen = decode(name, parts, as_levels=structure.only_as_levels(name))
    form = seen if fitted is None else fitted.variables[name]
    if fitted is not None:
        values = conform(name, values, form)
    return known, _padded(known, values, form.levels[0] if form.levels else form.low), seen if parts else form


def _levels(
    grouping: tuple[str, ...], sources: Sequence[SourceData], fitted: Design | None
) -> tuple[Flags, Any]:
    knowns, names = [], []
    for column in grouping:
        known, parts = _known([source.groups.get(column) for source in sources], sources)
        spelt = [np.array(part.levels)[part.values.astype(int)] for part in parts]
        knowns.append(known)
        names.append(_padded(known, np.concatenate([np.zeros(0, dtype=str), *spelt]), ""))
    known = np.all(knowns, axis=0)
    joined = reduce(lambda a, b: np.strings.add(np.strings.add(a, ":"), b), names)[known]
    first = next(iter(fitted.groups.levels[grouping_name(grouping)] if fitted else joined), "")
    return known, _padded(known, joined, first)
