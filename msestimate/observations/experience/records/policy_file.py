"""The file of policies: its dates, what each status means, and its faults."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from msestimate.core.arrays import Flags, Ints, opens_run
from msestimate.core.errors import DataError, quoted
from msestimate.core.state_names import key_of, name_of, spellings
from msestimate.observations.experience.records.days import NO_DATE, read_days
from msestimate.observations.experience.records.faults import Faults
from msestimate.observations.files import columns
from msestimate.observations.files.coded_table import Coded, CodedTable
from msestimate.observations.files.columns import DAYS_PER_YEAR, MISSING
from msestimate.observations.files.identifiers import Identifiers
from msestimate.observations.files.reading_options import Reading, option
from msestimate.observations.files.table import Source

ACTIVE = "active"
DEATH_WORDS = ("dead", "death", "died", "deceased")
USUAL_BIRTH = "birth_date"  # the one column that a file may lack without being asked
_IN_FORCE_WORDS = (ACTIVE, "inforce", "in-force", "alive")
LAPSE_WORDS = ("lapse", "lapsed", "surrender", "surrendered", "cancelled")
_ENDED_WORDS = (*DEATH_WORDS, *LAPSE_WORDS, "terminated")
_OLDEST = 125  # years


@dataclass(frozen=True)
class PolicyColumns:
    policy: str
    birth: str
    issue: str
    termination: str
    status: str


def read_states(column: Coded, labels: Mapping[Any, Any] | None) -> tuple[Ints, list[str]]:
    """Each row's position among the states of a column, or MISSING. Case and spaces do not count."""
    if labels is not None and not isinstance(labels, Mapping):
        raise DataError("`labels` must be a dict such as {'D': 'dead', 'L': 'lapsed'}.")
    named = {name_of(raw): name_of(label) for raw, label in (labels or {}).items()}
    codes, written = columns.as_names(column.values)
    rows = np.bincount(column.by_row(codes, MISSING) + 1, minlength=len(written) + 1)[1:]
    commonest = [written[i] for i in np.argsort(-rows, kind="stable")]
    changes = spellings(commonest, named.values(), named, ())
    labelled = [named.get(spelling, spelling) for spelling in (changes.get(it, it) for it in written)]
    states = sorted(set(labelled))
    places = np.array([*map(states.index, labelled), MISSING], dtype=np.int32)
    return column.by_row(places[codes], MISSING), states


class PolicyFile:
    """Arrays are by row of the file. A termination is NO_DATE if there is none."""

    def __init__(
        self,
        source: Source,
        names: PolicyColumns,
        labels: Mapping[Any, Any] | None,
        censoring: Collection[Any],
        reading: Reading | None,
        end: int,
    ) -> None:
        expected = [names.birth, names.issue, names.termination]
        table = CodedTable(source, as_text=[names.policy, names.status], expected=expected, reading=reading)
        policy, status = table.name_of(names.policy, "policy"), table.name_of(names.status, "status")
        issue, termination = (
            table.name_of(names.issue, "issue"),
            table.name_of(names.termination, "termination"),
        )
        no_births = names.birth == USUAL_BIRTH and not table.header.find(USUAL_BIRTH)
        birth = None if no_births else table.name_of(names.birth, "birth")
        days = read_days(table, list(dict.fromkeys(filter(None, (birth, issue, termination)))), birth)
        self.table = table
        self.birth = None if birth is None else days[birth]
        self.issue, self.termination = days[issue], days[termination]
        self.identifiers = Identifiers.read(
            table.blocks(policy), policy, table.separator, table.header.options
        )
        self.status, self.statuses = read_states(table.column(status), labels)
        self.covariates = [name for name in table.names if name not in (policy, status, *days)]
        self.censors = self._censoring(censoring, labels or {})  # by status
        self.ends = self._ending_statuses(end)  # by status
        self.faults = Faults("policies", table, self.identifiers)
        self.order = np.argsort(self.identifiers.keys, kind="stable").astype(np.int32)
        self._check_repeats()
        self._check_dates(end)
        self._check_statuses(end)
        table.release([policy, status])

    def rows_of(self, others: Identifiers) -> Ints:
        """The first row of each of these policies, or MISSING."""
        known = self.order[~self.identifiers.missing[self.order]]
        if not len(known):
            return np.full(len(others.keys), MISSING)
        keys = self.identifiers.keys[known]
        place = np.minimum(np.searchsorted(keys, others.keys), len(keys) - 1)
        return np.where((keys[place] == others.keys) & ~others.missing, known[place], MISSING)

    def _censoring(self, censoring: Collection[Any], labels: Mapping[Any, Any]) -> Flags:
        given = [name_of(it) for it in ([censoring] if isinstance(censoring, str | int) else censoring)]
        labelled = {name_of(raw): name_of(label) for raw, label in labels.items()}
        keys = {name: key_of(labelled.get(name, name)) for name in given}
        if absent := [name for name, key in keys.items() if key not in map(key_of, self.statuses)]:
            self.table.notes.append(f"No policy has the status {quoted(absent)}, which `censoring` names.")
        return np.array([key_of(status) in keys.values() for status in self.statuses], dtype=bool)

    def _ending_statuses(self, end: int) -> Flags:
        """A status ends a policy if it is a usual word for that, or most of its rows have a date."""
        dated, undated = (
            np.bincount(self.status[rows] + 1, minlength=len(self.statuses) + 1)[1:]
            for rows in (self.termination <= end, self.termination == NO_DATE)
        )
        keys = [key_of(status) for status in self.statuses]
        ends = ((dated >= undated) & (dated > 0)) | np.isin(keys, _ENDED_WORDS) | self.censors
        ends &= ~np.isin(keys, _IN_FORCE_WORDS)
        unusual = ~ends & ~np.isin(keys, _IN_FORCE_WORDS) & (undated > 0)
        if unusual.any():
            names = quoted(np.array(self.statuses)[unusual])
            self.table.notes.append(f"Policies with the status {names} and no termination date are in force.")
        return np.asarray(ends)

    def _check_repeats(self) -> None:
        missing = self.identifiers.missing
        self.faults.add("A policy has no identifier", missing)
        rows = self.order[~missing[self.order]]
        again = np.flatnonzero(~opens_run(self.identifiers.keys[rows]))
        later, earlier = rows[again], rows[again - 1]
        facts = [self.issue, self.termination, self.status, *([] if self.birth is None else [self.birth])]
        facts += [self.table.column(name).codes for name in self.covariates if len(again)]
        differs = np.any([fact[later] != fact[earlier] for fact in facts], axis=0)
        keys = self.identifiers.keys
        disputed = np.isin(keys, keys[later[differs]]) & ~missing if differs.any() else np.zeros_like(missing)
        self.faults.add("A policy appears twice, and its rows differ", disputed)
        self.faults.add("A policy appears twice, as a duplicate row", later[~disputed[later]])

    def _check_dates(self, end: int) -> None:
        issued = self.issue != NO_DATE
        self.faults.add("A policy has no issue date", ~issued)
        self.faults.add(
            "A policy terminates before its issue",
            issued & (self.termination < self.issue),
            f"If that date stands for none, name it, as in {option('missing_values', ['1900-01-01'])}.",
        )
        if self.birth is not None:
            born = self.birth != NO_DATE
            self.faults.add("A policy has no birth date", ~born)
            self.faults.add("A policy is issued before the birth", born & (self.issue < self.birth))
            oldest = np.minimum(self.termination, end) - self.birth > _OLDEST * DAYS_PER_YEAR
            self.faults.add(f"A policy is in force beyond age {_OLDEST}", oldest)

    def _check_statuses(self, end: int) -> None:
        ends, censors = (np.append(flags, False)[self.status] for flags in (self.ends, self.censors))
        terminated, stated = self.termination <= end, self.status != MISSING
        self.faults.add("A policy terminates without a status", terminated & ~stated)
        undated = ends & (self.termination == NO_DATE)
        self.faults.add(
            "A policy has a status of termination, but no date",
            undated,
            f"The status is {self._statuses_of(undated)}.",
        )
        dated = terminated & stated & ~ends & ~censors
        self.faults.add(
            "A policy has a termination date, but a status in force",
            dated,
            f"If {self._statuses_of(dated)} with a date only ends the observation, list it in `censoring`.",
        )

    def _statuses_of(self, rows: Flags) -> str:
        return quoted(self.statuses[status] for status in np.unique(self.status[rows]))
