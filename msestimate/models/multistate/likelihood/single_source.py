"""One source of data (a panel, counts or exposures), read as the segments or cells of a model."""

import hashlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints, opens_run
from msestimate.core.clocks import CLOCKS
from msestimate.core.errors import DataError, ModelError, choices, counted, quoted
from msestimate.core.state_graph import Graph
from msestimate.models.multistate.design.hidden_probabilities import CERTAIN, FIRST_PHASE, FIRST_STATE, LATER
from msestimate.models.multistate.design.phases_and_misclassification import ESTIMATED, OBSERVED
from msestimate.models.multistate.design.terms_by_transition import Structure
from msestimate.models.multistate.likelihood.history_checks import (
    check_histories,
    doubtful_rows,
    state_sets,
    true_sets,
)
from msestimate.models.multistate.likelihood.observed_intervals import Segments
from msestimate.models.multistate.likelihood.panel_clocks import (
    chain_openings,
    check_first_durations,
    check_stays_last,
    read_panel_clocks,
    unknown_duration_error,
)
from msestimate.models.multistate.likelihood.table_coverage import check_cells, check_segments
from msestimate.models.multistate.likelihood.undeclared_clocks import cell_warnings, panel_warnings
from msestimate.observations import digests as identity
from msestimate.observations.experience.cells.experience_cells import ExperienceCells
from msestimate.observations.files.columns import Covariate
from msestimate.observations.panel.follow_up import FollowUp, follow_up
from msestimate.observations.panel.panel import Panel
from msestimate.observations.panel.sorted_rows import ENTRY, JUMPED, SNAPSHOT
from msestimate.observations.provenance import Provenance
from msestimate.observations.tables.counts import Counts
from msestimate.observations.tables.exposures import Exposures


@dataclass(frozen=True)
class SourceData:
    """Rows are segments or cells. A value is NaN, or a column is absent, where no rate depends on it."""

    members: Ints  # by row: which of the source's subjects or cells it belongs to
    fields: dict[str, Any]  # of `Segments` or of `ExposureCells`
    variables: dict[str, Covariate]
    groups: dict[str, Covariate]
    provenance: Provenance
    lows: dict[str, Floats] = field(default_factory=dict)  # by clock of exposures: each cell's lower bound

    @property
    def rows(self) -> int:
        return len(self.members)


def used_rows(structure: Structure, panel: Panel) -> tuple[FollowUp, Flags]:
    """A panel's follow-up, and by span, whether it opens a period of unbroken follow-up."""
    check_histories(panel, structure.hidden)
    groups = [name for name in structure.group_columns if not panel._names_subjects(name)]
    readings, notes = read_panel_clocks(structure, panel)
    variables = [*structure.variables, *groups]
    source = follow_up(panel, absorbing=structure.absorbing, variables=variables, readings=readings)
    warnings = panel_warnings(structure, panel)
    source = replace(source, notes=(*source.notes, *notes), warnings=(*source.warnings, *warnings))
    return source, source.origins.row != np.append(-1, source.arrivals.row[:-1])


def _spans(
    structure: Structure, panel: Panel, source: FollowUp, first: Flags
) -> tuple[dict[str, Any], list[str]]:
    """The fields of `Segments` that go by span, and notes on what they assume."""
    hidden, origins, arrivals = structure.hidden, source.origins, source.arrivals
    sets, misclassifiable = state_sets(source.coding, structure.graph), doubtful_rows(panel, hidden)
    origin, arrival = (
        true_sets(ends, sets, misclassifiable, hidden)[:, structure.phases.state]
        for ends in (origins, arrivals)
    )
    recorded, uncertain = sets.argmax(axis=1), first & misclassifiable[origins.row]
    # Without a first-state distribution, follow-up that starts again after a gap takes its record as true.
    drawn = uncertain & (hidden.first_state != OBSERVED)
    origin[uncertain & ~drawn] = sets[origins.code[uncertain & ~drawn]][:, structure.phases.state]
    fields = {
        "opens_chain": first | (origin.sum(axis=1) == 1),
        "origin": origin,
        "arrival": arrival,
        "may_leave": np.isin(arrivals.kind, (SNAPSHOT, ENTRY)),
        "jumps": np.isin(arrivals.kind, (ENTRY, JUMPED)),
        "recorded": np.where(misclassifiable[arrivals.row], recorded[arrivals.code], CERTAIN),
        "first_recorded": np.where(drawn, recorded[origins.code], CERTAIN),
        "opening": np.where(drawn, FIRST_STATE, np.where(first & bool(hidden.counts), FIRST_PHASE, LATER)),
    }
    begun = {
        state: int((first & (recorded[origins.code] == hidden.graph.states.index(state))).sum())
        for state in hidden.counts
    }
    notes = [
        f"For the {counted(n, 'subject')} first seen in {state!r}, the stay is taken to begin then. If "
        "they were already in it, pass first_phase='estimated'."
        for state, n in begun.items()
        if n and hidden.first_phase != ESTIMATED
    ]
    return fields, notes


def from_panel(structure: Structure, panel: Panel, prefix: str) -> SourceData:
    """`prefix` keeps the subjects of this panel apart from others of the same name."""
    panel = panel._matched(structure.graph.states)
    source, opens_follow_up = used_rows(structure, panel)
    frailties = [name for name in structure.group_columns if panel._names_subjects(name)]
    kept = (source.end.time > source.begin.time) | source.end.has_state  # all but superseded updates
    begin, end, span = source.begin[kept], source.end[kept], source.span[kept]
    spans, notes = _spans(structure, panel, source, opens_follow_up)
    first = opens_run(begin.subject)
    weight = np.ones(len(begin)) if source.weights is None else source.weights[begin.row]
    if source.survey:
        weight = weight / weight[first].mean()
    elif frailties and (weight != 1).any():
        raise ModelError(
            "Copies of a subject would share one frailty. Repeat the subjects, without `weight`."
        )
    fields = {
        **{name: column[span] for name, column in spans.items()},
        "opens_chain": np.roll(end.has_state, 1) & spans["opens_chain"][span],
        "opens_subject": first,
        "closes_span": end.has_state,
        "length": end.time - begin.time,
        "weight": weight,
        "surveyed": np.full(len(begin), source.survey),
    }
    variables = {
        name: Covariate(getattr(begin, name)) if name in CLOCKS else source.covariates[name][kept]
        for name in structure.variables
    }
    groups = {name: panel._levels(name)[begin.row] for name in structure.group_columns}
    for name in frailties:
        groups[name] = Covariate(groups[name].values, tuple(prefix + s for s in groups[name].levels or ()))
    times = np.ones(len(begin)) if source.survey else weight
    sizes = round(times[first].sum()), round(times[end.has_state].sum()), float(times @ fields["length"])
    provenance = Provenance(
        source.fingerprint(),
        *sizes,
        (*source.notes, *notes),
        source.warnings,
        subject_columns=(*frailties,),
        units=sizes[0],
        surveyed=source.survey,
        observations=identity.of_panel(
            panel, source.origins, source.arrivals, structure.absorbing, spans["opening"] == FIRST_STATE
        ),
        columns=identity.of_panel_columns(panel, begin, variables),
    )
    check_segments(structure, fields, variables, panel._where, begin.row)
    if structure.timed:
        check_first_durations(structure, panel, source.origins[opens_follow_up])
        opening = opens_follow_up[span] & opens_run(span)
        fields["opens_chain"] = chain_openings(structure, Segments(**fields, values={}), opening)
    for name, states in structure.timed.items():
        variables[name] = Covariate(np.where(fields["origin"] @ states, variables[name].values, np.nan))
    readings = {name: variables[name].values for name in structure.used_clocks}
    check_stays_last(structure, panel, Segments(**fields, values=readings), end.row)
    return SourceData(panel._members_of(begin.row), fields, variables, groups, provenance)


def members_of(panel: Panel, rows: Ints) -> Ints:
    """The position of each row's subject among all the panel's subjects."""
    return panel._members_of(rows)


def from_counts(structure: Structure, counts: Counts) -> SourceData:
    counts = counts._matched(structure.graph.states)
    if structure.hidden:
        raise ModelError(
            "Counts do not follow a person, so cannot show phases or wrong records. Use a Panel."
        )
    if structure.timed:
        raise unknown_duration_error(structure, "counts do not show when each stay began")
    counts = counts._with_clocks(structure.used_clocks)
    graph, notes = structure.graph, list(counts.notes)
    origin, arrival = _positions(counts, graph)
    _refuse_rows(
        counts,
        ~graph.reachable[origin, arrival],
        "The model has no way from the earlier state to the later one.",
        "Correct these rows, or add a transition that allows the change of state.",
    )
    live = graph.live[origin]
    if not live.all():
        notes.append(f"Dropped {counted(int((~live).sum()), 'cell')} starting in an absorbing state.")
    variables, groups, kept, digests = _columns(
        counts,
        structure.clocks,
        dict.fromkeys(structure.variables, live),
        dict.fromkeys(structure.group_columns, live),
        live,
        notes,
    )
    weight, length, every = counts._count[kept], counts._interval[kept], np.ones(kept.sum(), dtype=bool)
    states = np.eye(len(graph.states), dtype=bool)
    fields = {
        **dict.fromkeys(("opens_chain", "opens_subject", "closes_span", "may_leave"), every),
        **dict.fromkeys(("jumps", "surveyed"), ~every),
        **dict.fromkeys(("recorded", "first_recorded"), np.full(len(every), CERTAIN)),
        "opening": np.full(len(every), LATER),
        "length": length,
        "origin": states[origin[kept]],
        "arrival": states[arrival[kept]],
        "weight": weight,
    }
    check_segments(structure, fields, variables, counts._where, counts._row[kept])
    warnings = cell_warnings(structure, counts, variables)
    if (origin[kept] != arrival[kept]).all():
        warnings.append(
            "Everyone changed state, so the counts of those who stayed are probably missing and the rates "
            "too high. Add rows from each state to itself."
        )
    digest = _fingerprint(counts, kept, weight, length)
    sizes = 0, round(weight.sum()), float(weight @ length)
    seen = identity.of_cells(counts, kept | ~live)  # as in a panel, those who stay absorbed count
    provenance = Provenance(
        digest, *sizes, (*notes,), (*warnings,), units=sizes[1], observations=seen, columns=digests
    )
    return SourceData(np.flatnonzero(kept), fields, variables, groups, provenance)


def from_exposures(structure: Structure, exposures: Exposures) -> SourceData:
    exposures = exposures._matched(structure.graph.states)._with_clocks(structure.used_clocks)
    notes, transitions = list(exposures.notes), structure.phases.hidden.transitions
    kinds = np.strings.add(np.strings.add(exposures._origin, " -> "), exposures._destination)
    transition, shares = _entries(exposures, kinds, structure.graph)
    if (np.bincount(structure.phases.visible_transition + 1)[transition + 1] > 1).any():
        raise ModelError(
            "Exposures do not say how long a stay has lasted, so cannot leave a state with phases."
        )
    between_phases = np.unique(structure.phases.visible_transition, return_index=True)[1][
        -len(structure.graph.pairs) :
    ]
    transition = between_phases[transition]

    def needs(names: tuple[str, ...], used_by: Any) -> dict[str, Any]:
        return {
            name: np.array([name in used_by(t) for t in transitions])[transition].any(axis=1)
            for name in names
        }

    variables, groups, kept, digests = _columns(
        exposures,
        structure.clocks,
        needs(structure.variables, structure.variables_of),
        needs(structure.group_columns, structure.group_columns_of),
        np.ones(len(transition), dtype=bool),
        notes,
    )
    events, years = exposures._events[kept], exposures._exposure[kept]
    fields = {
        "events": events,
        "kind": kinds[kept],
        "entries": np.full(len(events), transition.shape[1]),
        "transition": transition[kept].ravel(),
        "exposure": (years[:, None] * shares[kept]).ravel(),
        "dated": np.full(len(events), isinstance(exposures, ExperienceCells) and exposures.exact),
    }
    # Each transition out of a state repeats that state's years.
    by_kind = {kind: years[kinds[kept] == kind].sum() for kind in np.unique(kinds[kept]).tolist()}
    lived = {kind.split(" -> ")[0]: by_kind[kind] for kind in sorted(by_kind, key=lambda k: by_kind[k])}
    warnings = cell_warnings(structure, exposures, variables)
    digest = _fingerprint(exposures, kept, events, years)
    provenance = Provenance(
        digest,
        subjects=0,
        intervals=0,
        years=float(sum(lived.values())),
        notes=(*notes,),
        warnings=(*warnings,),
        cells=len(events),
        units=len(events),
        observations=identity.of_cells(exposures, kept),
        columns=digests,
    )
    if isinstance(exposures, ExperienceCells):
        provenance = exposures.described(provenance, kept)
    lows = {
        name: np.where(np.isnan(column.values), np.nan, exposures._start(name)[kept])
        for name, column in variables.items()
        if name in structure.clocks
    }
    check_cells(structure, transition[kept], events, variables, lows, exposures._where, exposures._row[kept])
    return SourceData(np.flatnonzero(kept), fields, variables, groups, provenance, lows)


def _entries(exposures: Exposures, kinds: Any, graph: Graph) -> tuple[Ints, Floats]:
    """By cell and entry, a transition and its share of the cell's exposure."""
    if exposures._shares is not None:
        names = [f"{state} -> {exposures._destination[0]}" for state in exposures._shares]
        for name in names:
            if name not in graph.transitions:
                raise DataError(
                    f"`shares` needs {name!r}, which the model lacks. {choices(name, graph.transitions)}"
                )
        transition = np.tile([graph.transitions.index(name) for name in names], (len(kinds), 1))
        return transition, np.column_stack(list(exposures._shares.values()))
    distinct, position = np.unique(kinds, return_inverse=True)
    lacking = [name for name in distinct.tolist() if name not in graph.transitions]
    if lacking:
        remedy = f"Add them, leave their rows out, or use `labels`. {choices(lacking[0], graph.transitions)}"
        if lacking[0].startswith("alive -> "):
            remedy = (
                "Tell Exposures.from_deaths whose deaths these are: `origin` and `destination` for one "
                f"transition, or `shares` for total mortality. The model has {quoted(graph.transitions)}."
            )
        rule = f"Every transition in the data must be in the model, but it lacks {quoted(lacking)}."
        _refuse_rows(exposures, np.isin(kinds, lacking), rule, remedy)
    transition = np.array([graph.transitions.index(name) for name in distinct.tolist()])[position]
    return transition[:, None], np.ones((len(transition), 1))


def _positions(counts: Counts, graph: Graph) -> tuple[Ints, Ints]:
    names, position = np.unique([counts._origin, counts._destination], return_inverse=True)
    lacking = [name for name in names.tolist() if name not in graph.states]
    if lacking:
        _refuse_rows(
            counts,
            np.isin(counts._origin, lacking) | np.isin(counts._destination, lacking),
            f"Every state in the data must be in the model, but it lacks {quoted(lacking)}.",
            f"Add transitions, or use `labels`. {choices(lacking[0], graph.states)}",
        )
    origin, arrival = np.array([graph.states.index(name) for name in names.tolist()])[position.reshape(2, -1)]
    return origin, arrival


def _refuse_rows(source: Counts | Exposures, bad: Flags, rule: str, remedy: str) -> None:
    if bad.any():
        earlier, later = source._origin[bad].tolist(), source._destination[bad].tolist()
        raise source._where.error(rule, source._row[bad], remedy, lambda n: f"{earlier[n]!r} to {later[n]!r}")


def _columns(
    source: Counts | Exposures,
    clocks: Collection[str],
    variables: Mapping[str, Flags],
    groups: Mapping[str, Flags],
    kept: Flags,
    notes: list[str],
) -> tuple[dict[str, Covariate], dict[str, Covariate], Flags, identity.Digests]:
    """Variables and groups on the cells that have all that their flags ask for, those cells, and digests."""
    whole: dict[str, Covariate] = {}

    def variable(name: str) -> Covariate:
        return Covariate(source._clock(name)) if name in clocks else source._covariate(name)

    found: list[dict[str, Covariate]] = [{}, {}]
    for wanted, read, columns in zip((variables, groups), (variable, source._levels), found, strict=True):
        for name in (name for name, needed in wanted.items() if needed.any()):
            column = read(name)
            whole.setdefault(name, column)
            lacking = kept & wanted[name] & np.isnan(column.values)
            if lacking.any() and source._missing == "error":
                rule = f"The model uses {name!r}, so it must be known in every cell."
                remedy = "Fill it in, or pass missing='drop' to leave these cells out."
                remedy += source._table.missing_hint([name])
                raise source._where.error(rule, source._row[lacking], remedy)
            if lacking.any():
                notes.append(f"Dropped {counted(int(lacking.sum()), 'cell')} with no value for {name!r}.")
            kept = kept & ~lacking
            columns[name] = replace(column, values=np.where(wanted[name], column.values, np.nan))
    if not kept.any():
        raise DataError("No cell is left to fit. Check the states, and any missing values.")
    first, second = ({name: column[kept] for name, column in columns.items()} for columns in found)
    digests = identity.of_cell_columns(source, kept, {name: whole[name][kept] for name in first})
    return first, second, kept, digests


def _fingerprint(source: Counts | Exposures, kept: Flags, *figures: Floats) -> str:
    """A digest of the cells used, which does not depend on their order."""
    names, codes = np.unique([source._origin[kept], source._destination[kept]], return_inverse=True)
    table = np.vstack([codes.reshape(2, -1), *figures])
    heading = repr((type(source).__name__, names.tolist())).encode()
    return hashlib.sha256(heading + table[:, np.lexsort(table)].tobytes()).hexdigest()
