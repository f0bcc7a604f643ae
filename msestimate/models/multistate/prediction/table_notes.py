"""What a prediction says about a model's standard tables, and where it cannot use them."""

from collections.abc import Mapping

import numpy as np

from msestimate.core.arrays import Flags
from msestimate.core.errors import ModelError
from msestimate.models.formula.variables import Values
from msestimate.models.multistate.design.terms_by_transition import Structure
from msestimate.observations.published.table_rates import PROJECTED_YEARS


def check_tables(structure: Structure, values: Values, needed: Flags, holds: Mapping[str, float]) -> None:
    """Refuse points before a table starts. `needed` is by transition between phases."""
    wanted = {seen for seen, flag in zip(structure.seen_as.values(), needed, strict=True) if flag}
    held = {**values, **{c: np.minimum(values[c], hold) for c, hold in holds.items() if c != "age"}}
    for table in (table for table in structure.tables if table.transition in wanted):
        rates = table.rates
        points = dict(
            zip(rates.variables, np.broadcast_arrays(*(held[n] for n in rates.variables)), strict=True)
        )
        if (lacking := rates.undefined(points)).any():
            raise ModelError(
                f"The {table.name} has no rate at {rates.place(points, int(lacking.argmax()))}. It covers "
                f"{rates.extent}. Start inside it, or fit with a table that reaches further."
            )


def table_notes(structure: Structure, holds: Mapping[str, float]) -> list[str]:
    notes = []
    for table in (table for table in structure.tables if table.rates.clocks):
        source, own = table.rates.table, table.rates.clocks
        sentences = [f"The {table.name} covers {table.rates.extent}, and is followed beyond the data."]
        sentences.append(source._closing or "After its last row, the last rates are held.")
        if source._improvement and source._improvement.clock not in holds:
            sentences.append(f"It improves until {source._improvement.base_year + PROJECTED_YEARS}.")
        sentences += [
            f"It is held from {c} {hold:g}." for c, hold in holds.items() if c in own and c != "age"
        ]
        notes.append(" ".join(sentences))
    return notes
