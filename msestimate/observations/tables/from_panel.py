"""Aggregating a panel: into exposures if every transition was observed, or into counts if none was."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import shortest_path

from msestimate.core.arrays import Flags, Ints, closes_run
from msestimate.core.clocks import CLOCKS
from msestimate.core.errors import DataError, counted, quoted, warn
from msestimate.core.state_names import parse_transition
from msestimate.observations.aggregation import cells_of, kept_columns
from msestimate.observations.panel.clock_readings import moves_with_time
from msestimate.observations.panel.follow_up import FollowUp, follow_up
from msestimate.observations.panel.panel import Panel
from msestimate.observations.panel.sorted_rows import ENTRY, JUMPED, KEPT, SNAPSHOT, Records
from msestimate.observations.tables.lexis_splitting import TOLERANCE, Cuts, Pieces, edges_of, time_scales

WIDTHS = {"age": "width", "time": "time_width", "period": "period_width", "duration": "duration_width"}
_DIGITS = 10  # differences of times that agree to here are one interval


@dataclass(frozen=True)
class Aggregated:
    frame: pd.DataFrame
    states: dict[str, str]  # in the panel's order, as `labels`
    notes: list[str]
    moving: tuple[str, ...]  # the covariates that move with time within subjects


def to_exposures(
    panel: Panel,
    transitions: Iterable[str] | None,
    cuts: Mapping[str, Cuts],
    covariates: Sequence[str],
    entries: Mapping[str, str | None],
) -> Aggregated:
    """`cuts` and `entries` are by scale."""
    _check_panel(panel, "Exposures")
    for scale, column in entries.items():
        if column is not None and scale not in cuts:
            raise DataError(f"`entry_{scale}` is for splitting by {scale}. Pass `{scale}` too, such as 1.")
    own = [*CLOCKS, *cuts, *(WIDTHS[scale] for scale in (*CLOCKS, *cuts))]
    names = kept_columns(covariates, ["from", "to", "events", "exposure", *own])
    pairs = _observed_transitions(panel) if transitions is None else _stated_transitions(transitions)
    panel = panel._matched(list(dict.fromkeys(state for pair in pairs for state in pair)))
    states = tuple(dict.fromkeys([*panel._coding.codes, *(state for pair in pairs for state in pair)]))
    origins, destinations = np.array([[states.index(state) for state in pair] for pair in pairs]).T
    adjacent = np.zeros((len(states), len(states)), dtype=bool)
    adjacent[origins, destinations] = True
    _check_known_states(panel, {state for pair in pairs for state in pair}, stated=transitions is not None)
    _check_fully_observed(panel, *panel._records.steps(), adjacent)
    absorbing = [state for state, exits in zip(states, adjacent, strict=True) if not exits.any()]
    used = _used(panel, absorbing, [*names, *({"age"} & set(cuts))])
    # Dropping a row that lacks a covariate can join two steps into one that hides a transition.
    _check_fully_observed(panel, used.origins, used.arrivals, adjacent)

    cells, state, events = _occupied_cells(panel, used, cuts, entries, len(states))
    parts = [
        cells[state == a].assign(**{"from": states[a], "to": states[b]}, events=events[state == a, b])
        for a, b in zip(origins, destinations, strict=True)
    ]
    notes = [*used.notes, *_assumptions(panel, cuts, entries)]
    if transitions is None:
        notes.append("Only the transitions that occurred have rows. Pass `transitions` to add others.")
    if unexposed := [states[a] for a in dict.fromkeys(origins) if not (state == a).any()]:
        notes.append(f"Nobody spent time in {quoted(unexposed)}, so there are no rows for leaving there.")
    return Aggregated(
        pd.concat(parts, ignore_index=True), {name: name for name in states}, notes, _moving(panel, used)
    )


def to_counts(panel: Panel, covariates: Sequence[str], width: float | None) -> Aggregated:
    """`covariates` may name the clocks, which are read at the start of each interval."""
    _check_panel(panel, "Counts")
    names = kept_columns(covariates, ["from", "to", "count", "interval", "width"])
    names += ["age"] if width is not None and "age" not in names else []
    earlier, later = panel._records.steps()
    _step_checker(panel, earlier, later)(
        later.kind != SNAPSHOT,
        "Counts hold snapshots, so they cannot say that a transition was seen at its exact time.",
        "Fit the panel itself, or use Exposures.from_panel if every transition was seen.",
    )
    used = _used(panel, (), names)
    begin, span, (start, end) = used.begin, used.span, (used.origins, used.arrivals)
    held = np.flatnonzero(used.end.time > begin.time)  # an update at the time of a visit replaces its values
    opening = held[np.searchsorted(span[held], np.arange(len(start)))]
    for name, covariate in used.covariates.items():
        changed = held[covariate.values[held] != covariate.values[opening[span[held]]]]
        if len(changed):
            rule = f"Counts hold each covariate constant between two visits, but {name!r} changes there."
            raise panel._where.error(rule, begin.row[changed], "Fit the panel itself, or leave it out.")
    own = {"interval": end.time - start.time} | {c: getattr(start, c) for c in CLOCKS if c in names}
    own = {name: values.round(_DIGITS) for name, values in own.items()}
    if width is not None:
        if np.ndim(width):
            raise DataError(f"`width` must be one number of years, not {width!r}.")
        edges = edges_of(width, start.age.min(), start.age.max() + 1, "width")
        own["age"] = edges[np.searchsorted(edges, start.age + TOLERANCE) - 1]
    keys = [*(c.values[opening] for c in used.covariates.values()), *own.values(), start.code, end.code]
    cell, first = cells_of(keys)
    codes = np.array(panel._coding.codes)
    frame = _covariates(panel, used, opening[first]).assign(
        **{"from": codes[start.code[first]], "to": codes[end.code[first]]},
        **{name: values[first] for name, values in own.items()},
        count=np.bincount(cell, panel._people(start)),
    )
    return Aggregated(frame, {name: name for name in panel.states}, list(used.notes), _moving(panel, used))


def _check_panel(panel: Panel, kind: str) -> None:
    if not isinstance(panel, Panel):
        raise DataError(f"{kind}.from_panel needs a Panel, not {type(panel).__name__}. Make one first.")
    if panel._survey:
        raise DataError(
            f"{kind} would take survey weights for numbers of people, and give intervals that are too "
            "narrow. Fit the panel itself."
        )
    seen = panel._records.with_states()
    censored = panel._coding.among(panel._coding.censored, seen.code)
    if censored.any():
        rule = f"{kind} need every state to be known, but these rows have a censoring code."
        raise panel._where.error(rule, seen.row[censored], "Fit the panel itself.")


def _used(panel: Panel, absorbing: Sequence[str], variables: Sequence[str]) -> FollowUp:
    used = follow_up(panel, absorbing=absorbing, variables=variables)
    for message in used.warnings:
        warn(message)
    return used


def _moving(panel: Panel, used: FollowUp) -> tuple[str, ...]:
    return tuple(name for name in used.covariates if moves_with_time(panel, panel._covariate(name)))


def _covariates(panel: Panel, used: FollowUp, segments: Ints) -> pd.DataFrame:
    """The user's own values of the covariates in some segments."""
    frame = pd.DataFrame({name: panel._column(name) for name in used.covariates}, panel._table.frame.index)
    return frame.iloc[used.begin.row[segments]].reset_index(drop=True)


def _observed_transitions(panel: Panel) -> list[tuple[str, str]]:
    earlier, later = panel._records.steps()
    pairs = np.unique(np.column_stack([earlier.code, later.code])[earlier.code != later.code], axis=0)
    if not len(pairs):
        raise DataError("Nobody in the panel changes state. Pass `transitions` to say which are possible.")
    return [(panel._coding.codes[a], panel._coding.codes[b]) for a, b in pairs]


def _stated_transitions(transitions: Iterable[str]) -> list[tuple[str, str]]:
    listed = list(transitions) if isinstance(transitions, Iterable) else []
    if not listed:
        raise DataError("`transitions` must be a list such as ['well -> sick', 'sick -> dead'].")
    return list(
        dict.fromkeys(map(parse_transition, [transitions] if isinstance(transitions, str) else listed))
    )


def _check_known_states(panel: Panel, known: set[str], *, stated: bool) -> None:
    """A state outside every transition would silently lose its exposure."""
    unknown = [state for state in panel.states if state not in known]
    if unknown:
        fault = "`transitions` never names" if stated else "Nobody enters or leaves"
        raise DataError(
            f"{fault} {quoted(unknown)}, which the panel has. List all that are possible in `transitions`, "
            "or use `labels` to merge states."
        )


def _step_checker(panel: Panel, earlier: Records, later: Records) -> Callable[[Flags, str, str], None]:
    def refuse(bad: Flags, rule: str, remedy: str) -> None:
        a, b, codes = earlier[bad], later[bad], panel._coding.codes
        if len(a):
            pairs = np.column_stack([a.row, b.row])
            raise panel._where.error(
                rule, pairs, remedy, lambda n: f"{codes[a.code[n]]!r} then {codes[b.code[n]]!r}"
            )

    return refuse


def _check_fully_observed(panel: Panel, earlier: Records, later: Records, adjacent: Flags) -> None:
    """A step that is not exact will do if the transitions leave it one path, which is direct."""
    a, b, kind = earlier.code, later.code, later.kind
    reachable = adjacent @ np.isfinite(shortest_path(adjacent, unweighted=True))  # by one transition or more
    indirect = adjacent @ reachable
    certain = np.isin(kind, (KEPT, JUMPED)) | ((kind == SNAPSHOT) & (a == b) & ~reachable[a, a])
    certain |= (kind == ENTRY) & (~indirect[a, b] | (earlier.time == later.time))
    refuse = _step_checker(panel, earlier, later)
    refuse(
        ~certain,
        "Exposures need the time of every transition, but the path between these rows is unknown.",
        "If every transition was seen, pass exact=True to Panel. If not, fit the panel itself, or turn its "
        "snapshots into Counts with Counts.from_panel.",
    )
    refuse(
        (a != b) & ~adjacent[a, b],
        "Every transition in the panel must be in `transitions`.",
        "Add the transition, or correct these rows.",
    )


def _occupied_cells(
    panel: Panel, used: FollowUp, cuts: Mapping[str, Cuts], entries: Mapping[str, str | None], n_states: int
) -> tuple[pd.DataFrame, Ints, Ints]:
    """By state and cell: a table with the exposure, the state, and the events by destination."""
    by_scale, pieces = time_scales(panel, used, cuts, entries), Pieces.whole(used.end.time - used.begin.time)
    for name, scale in by_scale.items():
        pieces = pieces.split(name, scale.starts, scale.edges)
    segment = pieces.segment
    state, arrival = used.origins.code[used.span][segment], used.end.code[segment]
    jumps = closes_run(segment) & used.end.has_state[segment] & (arrival != state)
    people = panel._people(used.begin)[segment]
    held = [covariate.values[segment] for covariate in used.covariates.values()]
    cell, first = cells_of([state, *held, *pieces.bands.values()])
    exposure = np.bincount(cell, people * (pieces.end - pieces.begin))
    if len(instant := segment[jumps & (exposure[cell] == 0)]):
        raise panel._where.error(
            "Events need exposure, but nobody spent any time in the cells of these.",
            used.end.row[instant],
            "Use wider cells, or pass ties='drop_visit' to Panel.",
        )
    events = np.zeros((len(first), n_states))
    np.add.at(events, (cell[jumps], arrival[jumps]), people[jumps])
    table = _covariates(panel, used, segment[first]).assign(exposure=exposure)
    for name, scale in by_scale.items():
        band = pieces.bands[name][first]
        table[name], table[WIDTHS[name]] = scale.bounds[band], np.diff(scale.bounds).round(12)[band]
    return table[exposure > 0], state[first][exposure > 0], events[exposure > 0]


def _assumptions(panel: Panel, cuts: Mapping[str, Cuts], entries: Mapping[str, str | None]) -> list[str]:
    notes = []
    if "duration" in cuts and entries["duration"] is None:
        subjects = counted(int(closes_run(panel._records.subject).sum()), "subject")
        notes.append(
            f"The first state of {subjects} is taken to have begun at their first row. If it began earlier, "
            "pass `entry_duration`."
        )
    if "period" in cuts and entries["period"] is None and not panel._dated:
        notes.append("The panel's time is taken as the calendar year. If it is not, pass `entry_period`.")
    return notes
