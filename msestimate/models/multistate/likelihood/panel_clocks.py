"""The declared clocks of a panel as a model reads them, and the spans in which a duration is not known."""

import numpy as np

from msestimate.core.arrays import Flags, Ints, latest
from msestimate.core.clocks import CLOCKS
from msestimate.core.errors import ModelError, quoted
from msestimate.models.multistate.design.terms_by_transition import Structure
from msestimate.models.multistate.likelihood.observed_intervals import Segments
from msestimate.observations.files.columns import Covariate
from msestimate.observations.panel.clock_readings import (
    duration_readings,
    follows_unseen_entry,
    running_readings,
)
from msestimate.observations.panel.panel import Panel
from msestimate.observations.panel.sorted_rows import Records


def read_panel_clocks(structure: Structure, panel: Panel) -> tuple[dict[str, Covariate], list[str]]:
    """By position in the user's table, each clock that the panel does not keep itself, and any notes."""
    readings, notes = {}, []
    for name in (name for name in structure.used_clocks if name not in CLOCKS):
        if name in structure.timed:
            needed = np.array(structure.graph.states)[structure.timed[name]].tolist()
            readings[name], assumed = duration_readings(panel, structure.clocks[name], needed)
            notes += assumed
        else:
            readings[name] = running_readings(panel, name)
    return readings, notes


def may_hide_restart(structure: Structure, segments: Segments) -> Flags:
    """By segment, whether its span leaves open when a duration that matters last restarted."""
    graph, restarts = structure.graph, structure.restarts
    visitable = segments.visitable(structure.phases)
    between = (visitable[:, graph.origin[restarts]] & visitable[:, graph.destination[restarts]]).any(axis=1)
    # Whether a dated entry restarts a duration can depend on the state that it came from.
    from_unknown = segments.jumps & (visitable.sum(axis=1) > 1)
    from_unknown &= segments.arrival[:, graph.destination[restarts]].any(axis=1)
    return np.asarray((between & segments.may_leave & (segments.length > 0)) | from_unknown)


def chain_openings(structure: Structure, segments: Segments, opens_follow_up: Flags) -> Flags:
    """By segment, whether it opens a chain. After a restart that may have gone unseen, none does."""
    if not structure.timed or not (hiding := may_hide_restart(structure, segments)).any():
        return segments.opens_chain
    graph = structure.graph
    if graph.reachable[graph.destination, graph.origin][structure.restarts].any():
        reason = "visits do not show when a stay began, and the model lets a stay begin again after recovery"
        raise unknown_duration_error(structure, reason)
    unknown = np.append(-1, latest(hiding)[:-1]) >= latest(opens_follow_up)
    return np.asarray(segments.opens_chain & ~unknown)


def check_first_durations(structure: Structure, panel: Panel, firsts: Records) -> None:
    """Refuse follow-up that begins, after rows that were left out, in a stay whose start was not seen."""
    for name, timed in structure.timed.items():
        matters = panel._coding.among(np.array(structure.graph.states)[timed].tolist(), firsts.code)
        unknown = matters & follows_unseen_entry(panel, structure.clocks[name])[firsts.row]
        if unknown.any():
            raise panel._where.error(
                f"Follow-up would start at these rows, but {name!r} is not known there, since the stay began "
                "between earlier visits that were left out.",
                firsts.row[unknown],
                "Fill in the values that the earlier rows lack, or remove these subjects.",
            )


def check_stays_last(structure: Structure, panel: Panel, segments: Segments, rows: Ints) -> None:
    """Refuse a transition at which a logarithm reads zero. `rows` are those that end the segments."""
    for name in sorted(structure.clock_terms.undefined_at_zero):
        instant = (segments.values[name] == 0) & (segments.length == 0) & segments.opens_chain
        if instant.any():
            raise panel._where.error(
                f"log({name}) has no value at zero, but at these rows a stay ends in the instant it began.",
                rows[instant],
                f"Move one of the two times by a little, or write log({name} + 0.01) or bands.",
            )


def unknown_duration_error(structure: Structure, reason: str) -> ModelError:
    """The refusal of data that cannot show a duration."""
    timed = np.any(list(structure.timed.values()), axis=0)
    state = structure.graph.states[int(np.flatnonzero(timed)[-1])]
    return ModelError(
        f"The rates depend on {quoted(structure.timed)}, but {reason}. Take the duration out of the "
        f"formulas, and let the exits change with the time in a state by `phases`, as in "
        f"phases={{{state!r}: 2}}, which needs a Panel. If every transition was seen, pass exact=True to it."
    )
