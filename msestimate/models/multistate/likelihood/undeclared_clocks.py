"""Warnings of covariates that look like clocks, and would stand still in a prediction."""

from collections.abc import Collection

from msestimate.core.clocks import CLOCKS
from msestimate.models.multistate.design.terms_by_transition import Structure
from msestimate.observations.declared_clocks import STANDS_STILL
from msestimate.observations.panel.clock_readings import moves_with_time
from msestimate.observations.panel.panel import Panel
from msestimate.observations.tables.counts import Counts
from msestimate.observations.tables.exposures import Exposures

_MOVES = "moves with time within subjects"


def panel_warnings(structure: Structure, panel: Panel) -> list[str]:
    """The panel itself warns of its columns of age and time."""
    others = (name for name in structure.covariates if panel._table.find(name) not in panel._clock_columns)
    return [_warning(name, _MOVES) for name in others if moves_with_time(panel, panel._covariate(name))]


def cell_warnings(structure: Structure, source: Counts | Exposures, used: Collection[str]) -> list[str]:
    """Cells follow nobody, so only a column's name or its source can show it. `used` are those read."""
    warnings = []
    for name in (name for name in (*used, *structure.group_columns) if name not in structure.clocks):
        if name in source._moving:
            warnings.append(_warning(name, _MOVES))
        elif name.lower().rpartition("_")[2] == "duration":
            warnings.append(_warning(name, "looks like a duration"))
    warnings += [
        f"Column {name!r} stands still within a cell and in every prediction. Write `{clock}` in the formula "
        "for the clock that advances."
        for name, clock in source._clock_columns.items()
        if name in used and name not in CLOCKS
    ]
    return warnings


def _warning(name: str, evidence: str) -> str:
    return (
        f"Column {name!r} {evidence}, but as a covariate it {STANDS_STILL}. If it is a clock, give the model "
        f"clocks={{{name!r}: 'running'}}, or 'state' for the years in the present state."
    )
