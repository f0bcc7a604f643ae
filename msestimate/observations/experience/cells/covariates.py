"""The other columns of the two files. Those of the claims have a value only while a claim lasts."""

import numpy as np
import pandas as pd

from msestimate.core.arrays import Floats, Ints
from msestimate.core.errors import DataError, choices
from msestimate.core.state_names import namesakes
from msestimate.observations.experience.cells.grids import CLOCK_NAMES, width_name
from msestimate.observations.experience.records.histories import ActiveStays, ClaimStays, Histories
from msestimate.observations.files import columns
from msestimate.observations.files.coded_table import Coded
from msestimate.observations.files.columns import MISSING
from msestimate.observations.files.row_errors import RowNames

_RESERVED = (*CLOCK_NAMES, *map(width_name, CLOCK_NAMES), "time", "from", "to", "events", "exposure")


class Covariates:
    """A column that both files have is the policy's."""

    def __init__(self, histories: Histories) -> None:
        self._policies, self._claims = histories.policies, histories.claims_file
        every = [*self._policies.covariates, *(self._claims.covariates if self._claims else ())]
        hidden = [name for name in every if namesakes(name, _RESERVED)]
        self.notes = [
            f"Column {name!r} is not used, since an experience study has its own of that name. To use it, "
            "rename it."
            for name in dict.fromkeys(hidden)
        ]
        self.of_policies = [name for name in self._policies.covariates if name not in hidden]
        self.names = [name for name in dict.fromkeys(every) if name not in hidden]

    def find(self, name: object, argument: str) -> str:
        if len(found := namesakes(name, self.names)) != 1:
            raise DataError(
                f"{argument} uses {str(name)!r}, which is no clock of the study and no other column of its "
                f"files. {choices(name, [*CLOCK_NAMES, *self.names])}"
            )
        return found[0]

    def column(self, name: str, stays: ActiveStays | ClaimStays) -> tuple[Coded, Ints]:
        """A column, and each stay's row in it or MISSING."""
        name = self.find(name, "`by`")
        if name in self.of_policies:
            return self._policies.table.column(name), stays.policy
        assert self._claims is not None
        rows = stays.row if isinstance(stays, ClaimStays) else np.full(len(stays.stop), MISSING, np.int32)
        return self._claims.table.column(name), rows

    def groups(self, names: list[str], stays: ActiveStays | ClaimStays) -> tuple[Ints, pd.DataFrame]:
        """Each stay's group, and the values of each group."""
        group, values = np.zeros(len(stays.stop), dtype=np.int32), pd.DataFrame(index=range(1))
        for name in names:
            column, rows = self.column(name, stays)
            levels, distinct = pd.factorize(column.values)
            level = np.where(rows == MISSING, 0, column.by_row(levels.astype(np.int32) + 1, 0)[rows])
            codes, pairs = pd.factorize(group * np.int64(len(distinct) + 1) + level)
            earlier, own = np.divmod(pairs, len(distinct) + 1)
            group, values = codes.astype(np.int32), values.iloc[earlier].reset_index(drop=True)
            values[name] = pd.Series(distinct).reindex(own - 1).reset_index(drop=True)
        return group, values

    def require(self, name: str, stays: ActiveStays | ClaimStays, transition: str, missing: str) -> None:
        """Refuse the rows that lack a value which a transition's rate needs."""
        column, rows = self.column(name, stays)
        if (rows == MISSING).any():
            raise DataError(
                f"The rate of {transition!r} uses {name!r}, but that is a column of the claims, and an "
                "active policy has none. Take it out of that formula."
            )
        blank = columns.as_names(column.values)[0] == MISSING
        if missing == "error" and len(lacking := np.unique(rows[column.by_row(blank, True)[rows]])):
            remedy = "Fill it in, or pass missing='drop' to leave them out of the rates that use it."
            raise self._error(name, f"The model uses {name!r}, so it must be known.", lacking, remedy)

    def amounts(self, name: str) -> Floats:
        """By policy, a column of weights."""
        if name not in self.of_policies:
            raise DataError(f"`weight` must be a column of the policies, but {name!r} is one of the claims.")
        column = self._policies.table.column(name)
        amounts = column.by_row(columns.as_numbers(column.values, column.where), np.nan)
        if len(bad := np.flatnonzero(~(amounts >= 0) & ~self._policies.faults.marked)):
            rule = f"Column {name!r} is the `weight`, so it needs an amount of at least 0 on every row."
            raise self._error(name, rule, bad, "Correct these rows.")
        return np.asarray(amounts)

    def _error(self, name: str, rule: str, rows: Ints, remedy: str) -> DataError:
        file = self._policies if name in self.of_policies else self._claims
        assert file is not None
        names = [f"{row} of the {file.faults.file}" for row in file.table.row_names(rows[:5])]
        where = RowNames.without_subjects(np.array(names))
        return where.error(rule, np.arange(len(rows)), remedy)
