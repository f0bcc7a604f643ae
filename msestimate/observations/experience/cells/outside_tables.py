"""Refusing the policies whose time at risk a standard table does not cover."""

from typing import Any

import numpy as np

from msestimate.observations.experience.cells.grids import CLAIM_DURATION, CLOCK_NAMES
from msestimate.observations.experience.cells.tabulation import Tabulator
from msestimate.observations.files.columns import as_covariate
from msestimate.observations.files.row_errors import RowNames
from msestimate.observations.published.table_rates import TableRates


def check_policies(tabulator: Tabulator, origin: int, rates: TableRates, transition: str) -> None:
    """The cells would be refused as well, but a cell no longer knows whose time it holds."""
    if not set(rates.clocks) <= set(CLOCK_NAMES) or (origin == 0 and CLAIM_DURATION in rates.clocks):
        return  # the cutting says what is wrong with such a table
    stays, covariates = tabulator.stays_in(origin), tabulator.covariates
    first: dict[str, Any] = {}
    known = np.ones(len(stays.stop), dtype=bool)
    for name in (name for name in rates.variables if name not in rates.clocks):
        group, groups = covariates.groups([covariates.find(name, "A table")], stays)
        column = as_covariate(groups.iloc[:, 0], RowNames.without_subjects(groups.index.to_numpy()))
        known &= ~np.isnan(column.values[group])
        codes = np.nan_to_num(column.values).astype(int)
        first[name] = (column.values if column.levels is None else np.array([*column.levels, ""])[codes])[
            group
        ]
    last = dict(first)
    for clock in rates.clocks:
        first[clock], last[clock] = tabulator.readings(clock, stays)
        known &= last[clock] > first[clock]
    first, last = ({name: column[known] for name, column in end.items()} for end in (first, last))
    if (bad := rates.leaves(first, last, int(known.sum()))).any():
        policies, rows = tabulator.histories.policies, stays.policy[known][bad]
        distinct, position = np.unique(rows, return_inverse=True)
        names = [f"{row} of the {policies.faults.file}" for row in policies.table.row_names(distinct)]
        first, last = ({name: column[bad] for name, column in end.items()} for end in (first, last))
        rates.check_covers(first, last, RowNames.without_subjects(np.array(names)), position, transition)
