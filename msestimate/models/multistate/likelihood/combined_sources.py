"""All sources of data combined, in terms of one model's states and variables."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.clocks import CLOCKS
from msestimate.core.errors import DataError, quoted
from msestimate.models.formula.group_terms import grouping_name
from msestimate.models.formula.variables import Variable, conform, decode
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.design.hidden_probabilities import FIRST_STATE, LATER
from msestimate.models.multistate.design.random_effects import group_key
from msestimate.models.multistate.design.terms_by_transition import Structure
from msestimate.models.multistate.likelihood.exposure_cells import ExposureCells
from msestimate.models.multistate.likelihood.observed_intervals import Segments
from msestimate.models.multistate.likelihood.single_source import (
    SourceData,
    from_counts,
    from_exposures,
    from_panel,
)
from msestimate.observations.data_type import Data
from msestimate.observations.files.columns import Covariate
from msestimate.observations.panel.panel import Panel
from msestimate.observations.provenance import Provenance
from msestimate.observations.subsets import sources_of
from msestimate.observations.tables.counts import Counts
from msestimate.observations.tables.exposures import Exposures


@dataclass(frozen=True)
class ModelData:
    segments: Segments | None  # of panels and counts
    exposure_cells: ExposureCells | None  # of exposures
    variables: dict[str, Variable]
    needed: dict[str, Flags]  # by variable: the cells whose rate depends on it. Others hold a placeholder.
    provenance: Provenance
    # Each source's number and `SourceData.members`: first those of the segments, then those of the cells.
    members: tuple[tuple[int, Ints], ...] = ()

    def learn(self, structure: Structure) -> Design:
        """The design, with knots and levels from each segment's two ends and each cell's middle."""
        samples: list[tuple[dict[str, Any], dict[str, Floats]]] = []
        if self.segments is not None:
            weights = dict.fromkeys(self.segments.values, self.segments.weight)
            samples += [(self.segments.values, weights), (self.segments.at_ends(), weights)]
        if self.exposure_cells is not None:
            samples.append(
                (self.exposure_cells.values, {name: 1.0 * used for name, used in self.needed.items()})
            )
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


def read_model_data(structure: Structure, data: Data, fitted: Design | None = None) -> ModelData:
    """With a `fitted` design, values take the form that it was fitted in."""
    sources = _read_sources(structure, data)
    histories = [source for source in sources if "length" in source.fields]
    cells = [source for source in sources if "events" in source.fields]
    fields = _stacked([source.fields for source in histories])
    if histories and not fields["length"].any():
        raise DataError("The data hold no time at risk. Give each subject rows at two times or more.")
    ordered, n = histories + cells, sum(source.rows for source in histories)
    values, needed, variables = {}, {}, {}
    for name in structure.variables:
        needed[name], values[name], variables[name] = _variable(name, ordered, structure, fitted)
        if name in CLOCKS and histories:
            last = float((values[name][:n] + fields["length"]).max())
            variables[name] = Variable((), variables[name].low, max(variables[name].high, last))
    for grouping in structure.groupings:
        key = group_key(grouping_name(grouping))
        needed[key], values[key] = _levels(grouping, ordered, fitted)
    by_segment = {name: column[:n] for name, column in values.items()}
    return ModelData(
        Segments(**fields, values=by_segment) if histories else None,
        _joined_cells(cells, {name: column[n:] for name, column in values.items()}) if cells else None,
        variables,
        {name: used[n:] for name, used in needed.items()},
        Provenance.of_all([source.provenance for source in sources]),
        tuple(
            (number, source.members)
            for field in ("length", "events")
            for number, source in enumerate(sources)
            if field in source.fields
        ),
    )


def _read_sources(structure: Structure, data: Data) -> list[SourceData]:
    given = sources_of(data)
    if not given or not all(isinstance(source, Panel | Exposures | Counts) for source in given):
        raise DataError(
            "`data` must be a Panel, Exposures, Counts, or a list of them. Wrap a table or a path, as in "
            "ms.Panel(...)."
        )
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
            if len(given) == 1:
                raise
            raise DataError(f"Source {number}: {fault}") from None
    return sources


def _stacked(tables: Sequence[dict[str, Any]]) -> dict[str, Any]:
    return {name: np.concatenate([table[name] for table in tables]) for name in (tables[0] if tables else ())}


def _joined_cells(cells: Sequence[SourceData], values: dict[str, Any]) -> ExposureCells:
    fields = _stacked([source.fields for source in cells])
    kinds, fields["kind"] = np.unique(fields["kind"], return_inverse=True)
    return ExposureCells(**fields, kinds=tuple(kinds.tolist()), values=values)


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
