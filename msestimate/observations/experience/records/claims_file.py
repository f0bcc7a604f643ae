"""The file of claims: its dates, states and amounts, and its faults."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from msestimate.core.arrays import Floats, Ints, latest, opens_run
from msestimate.core.errors import DataError, counted, quoted
from msestimate.core.state_names import key_of
from msestimate.observations.experience.records.days import NO_DATE, read_days
from msestimate.observations.experience.records.faults import Faults
from msestimate.observations.experience.records.policy_file import ACTIVE, PolicyFile, read_states
from msestimate.observations.files import columns
from msestimate.observations.files.coded_table import CodedTable
from msestimate.observations.files.columns import MISSING
from msestimate.observations.files.identifiers import Identifiers
from msestimate.observations.files.reading_options import Reading
from msestimate.observations.files.table import Source


@dataclass(frozen=True)
class ClaimColumns:
    policy: str
    claim_start: str
    claim_end: str
    claim_state: str | None
    claim_entry: str | None
    claim_reported: str | None
    claim_paid: str | None


class ClaimsFile:
    """Arrays are by row of the file. A date that is not given is NO_DATE."""

    def __init__(
        self,
        source: Source,
        names: ClaimColumns,
        labels: Mapping[Any, Any] | None,
        reading: Reading | None,
        policies: PolicyFile,
    ) -> None:
        given = {argument: name for argument, name in vars(names).items() if name is not None}
        texts = [given[argument] for argument in ("policy", "claim_state") if argument in given]
        table = CodedTable(source, as_text=texts, expected=list(given.values()), reading=reading)
        found = {argument: table.name_of(name, argument) for argument, name in given.items()}
        dated = ("claim_start", "claim_end", "claim_entry", "claim_reported")
        days = read_days(table, list(dict.fromkeys(found[it] for it in dated if it in found)))
        self.table = table
        self.start, self.end, self.entry, self.reported = (
            days[found[it]] if it in found else np.full(table.size, NO_DATE, dtype=np.int32) for it in dated
        )
        self.state, self.states = self._states(found.get("claim_state"), labels, policies)
        self.paid = self._amounts(found["claim_paid"]) if "claim_paid" in found else None
        self.covariates = [name for name in table.names if name not in found.values()]
        policy = found["policy"]
        identifiers = Identifiers.read(table.blocks(policy), policy, table.separator, table.header.options)
        self.policy = policies.rows_of(identifiers).astype(np.int32)
        self.faults = Faults("claims", table, identifiers)
        self._check_rows(policies)
        self.repeats = self._check_sequences(policies)

    def in_order(self, rows: Ints) -> Ints:
        """These rows by policy and date."""
        return rows[np.lexsort((self.end[rows], self.start[rows], self.policy[rows]))]

    def _states(
        self, name: str | None, labels: Mapping[Any, Any] | None, policies: PolicyFile
    ) -> tuple[Ints, list[str]]:
        if name is None:
            return np.zeros(self.table.size, dtype=np.int32), ["claim"]
        codes, states = read_states(self.table.column(name), labels)
        ending = np.array(policies.statuses, dtype=object)[policies.ends & ~policies.censors]
        if taken := [state for state in states if key_of(state) in (ACTIVE, *map(key_of, ending))]:
            raise DataError(
                f"Column {name!r} must name states of claim, but {quoted(taken)} is the state of a policy "
                "that is not in claim. Remove those rows, or rename the state."
            )
        return codes, states

    def _amounts(self, name: str) -> Floats:
        column = self.table.column(name)
        amounts = column.by_row(columns.as_numbers(column.values, column.where), np.nan)
        if empty := int(np.isnan(amounts).sum()):
            self.table.notes.append(f"Took {counted(empty, 'empty cell')} of {name!r} as nothing paid.")
        return np.asarray(np.nan_to_num(amounts))

    def _check_rows(self, policies: PolicyFile) -> None:
        matched, started = self.policy != MISSING, self.start != NO_DATE
        issue, termination = policies.issue[self.policy], policies.termination[self.policy]
        sound = matched & started & (issue != NO_DATE) & (issue <= termination)
        unmatched = "The identifiers of the two files must be written alike, with any leading zeros."
        self.faults.add("A claim has no policy", ~matched, unmatched)
        self.faults.add("A claim has no start date", ~started)
        self.faults.add("A claim has no state", self.state == MISSING)
        self.faults.add("A claim ends before it starts", started & (self.end < self.start))
        self.faults.add("A claim starts before its policy's issue", sound & (self.start < issue))
        after = sound & (self.start > termination)
        self.faults.add("A claim starts after the death or other termination of its policy", after)
        outlasts = sound & ~after & (self.end != NO_DATE) & (self.end > termination)
        self.faults.add("A claim ends after the death or other termination of its policy", outlasts)

    def _check_sequences(self, policies: PolicyFile) -> Ints:
        """Returns the rows that only repeat another."""
        rows = self.in_order(np.flatnonzero(~self.faults.marked))
        facts = [self.policy, self.start, self.end, self.state, *([] if self.paid is None else [self.paid])]
        again = ~np.any([opens_run(fact[rows]) for fact in facts], axis=0)
        repeats, rows = rows[again], rows[~again]
        self.faults.add("A claim appears twice, as a duplicate row", repeats)
        policy, start = self.policy[rows].astype(np.int64), self.start[rows]
        # With the policy as the high digits, one running maximum gives each policy's latest end so far.
        ends = policy * 2 * NO_DATE + np.minimum(self.end[rows], policies.termination[policy])
        so_far = np.maximum.accumulate(ends)
        later = 1 + np.flatnonzero((policy * 2 * NO_DATE + start)[1:] < so_far[:-1])
        earlier = latest(ends == so_far)[later - 1]
        self.faults.add("Claims of one policy overlap", rows[np.append(earlier, later)])
        opens = opens_run(policy) | (start != np.roll(self.end[rows], 1))
        self.faults.add(
            "A claim is reported before it starts", rows[self.reported[rows] < start[latest(opens)]]
        )
        return repeats
