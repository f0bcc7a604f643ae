"""Each policy's history as stays in states, from the rows of the two files that are sound."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np

from msestimate.core.arrays import Flags, Ints, closes_run, latest, opens_run, soonest
from msestimate.core.errors import DataError, counted, quoted
from msestimate.core.state_names import key_of
from msestimate.observations.experience.records.claims_file import ClaimsFile
from msestimate.observations.experience.records.days import NO_DATE, date_of
from msestimate.observations.experience.records.policy_file import ACTIVE, PolicyFile
from msestimate.observations.files.columns import MISSING

NO_EVENT = -1
_SHORT_GAP = 30  # days
_SUSPICIOUS = 10  # gaps of one day


@dataclass(frozen=True)
class _Columns:
    def __getitem__(self, chosen: Any) -> Self:
        return type(self)(*(getattr(self, field.name)[chosen] for field in fields(self)))


@dataclass(frozen=True)
class _Stays(_Columns):
    """Days from `begin` up to but not including `stop`, which is NO_DATE if the stay has not ended."""

    policy: Ints  # its row in the file
    begin: Ints
    stop: Ints
    to: Ints  # the state entered at the stop, or NO_EVENT

    def within(self, first: int, last: int) -> Self:
        """Those that touch these days."""
        touching = (self.begin <= last) & (self.stop >= first)
        return self if touching.all() else self[touching]


@dataclass(frozen=True)
class ActiveStays(_Stays):
    known: Ints  # the day on which a claim that ends the stay comes into the records, or else 0


@dataclass(frozen=True)
class ClaimStays(_Stays):
    """One for each row of the claims, in the order of policies and dates."""

    row: Ints
    state: Ints
    onset: Ints  # the start of the claim that the row is part of
    observed_from: Ints
    reported: Ints  # the claim's date, or NO_DATE
    opens: Flags  # whether it is its claim's first row
    closes: Flags


@dataclass(frozen=True)
class Claims(_Columns):
    """One for each claim. Its dates are those of `ClaimStays`."""

    policy: Ints
    onset: Ints
    entry: Ints
    reported: Ints

    @property
    def known(self) -> Ints:
        """The day on which each comes into the records: reported, and past its elimination period."""
        return np.where(self.reported == NO_DATE, self.entry, np.maximum(self.entry, self.reported))


def _claims(firsts: ClaimStays) -> Claims:
    return Claims(firsts.policy, firsts.onset, firsts.observed_from, firsts.reported)


class Histories:
    """The stays that touch the days from `start` to `end`. States are active, in claim, then terminal."""

    def __init__(
        self, policies: PolicyFile, claims: ClaimsFile | None, start: int | None, end: int, join_days: int
    ) -> None:
        self.policies, self.claims_file, self.end = policies, claims, end
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.live_states = [ACTIVE, *(claims.states if claims else [])]
        terminal = policies.ends & ~policies.censors
        self.states = [*self.live_states, *np.array(policies.statuses, dtype=object)[terminal]]
        self._warn_of_namesakes()
        by_status = np.where(terminal, len(self.live_states) + np.cumsum(terminal) - 1, NO_EVENT)
        self._exits = np.append(by_status, NO_EVENT).astype(np.min_scalar_type(-len(self.states) - 2))
        self.sound = ~policies.faults.marked
        if claims is not None:
            faulty = claims.faults.marked & (claims.policy != MISSING)
            faulty[claims.repeats] = False
            self.sound[claims.policy[faulty]] = False
        if not self.sound.any():
            raise DataError("Every policy has a fault, so none is left. Leave out `faults` to see them.")
        self.start = int(policies.issue[self.sound].min()) if start is None else start
        self.within_elimination = 0  # rows of claims that ended before they could be observed
        in_claim = self._claim_stays(join_days)
        active = self._active_stays(in_claim)
        self.pairs = self._pairs(active, in_claim)
        self.all_in_claim = in_claim
        self.in_claim, self.active = in_claim.within(self.start, end), active.within(self.start, end)
        if self.start > end or not len(self.active.stop) + len(self.in_claim.stop):
            raise DataError(
                f"No policy is in force on any day from {date_of(min(self.start, end))} to {date_of(end)}. "
                "Check `start` and `end`, and that the dates were read as meant."
            )

    @cached_property
    def used_policies(self) -> Ints:
        """The rows of those that are in force on any day of the study."""
        used = np.zeros(len(self.sound), dtype=bool)
        used[self.active.policy] = used[self.in_claim.policy] = True
        return np.flatnonzero(used).astype(np.int32)

    @property
    def new_claims(self) -> Claims:
        """Those that began in the study."""
        return _claims(self.in_claim[self.in_claim.opens & (self.in_claim.onset >= self.start)])

    def _warn_of_namesakes(self) -> None:
        by_letters: dict[str, list[str]] = {}
        for state in self.states:
            by_letters.setdefault(key_of(state).strip(".,;:*'\""), []).append(state)
        self.warnings += [
            f"The states {quoted(names)} differ only in punctuation. If they are one, use `labels`."
            for names in by_letters.values()
            if len(names) > 1
        ]

    def _exit_of(self, policy: Ints) -> Ints:
        """The state that each of these policies enters at its termination."""
        dated = self.policies.termination[policy] != NO_DATE
        return np.where(dated, self._exits[self.policies.status[policy]], NO_EVENT)

    def _claim_stays(self, join_days: int) -> ClaimStays:
        file = self.claims_file
        if file is None:
            none, flags = np.zeros(0, dtype=np.int32), np.zeros(0, dtype=bool)
            return ClaimStays(none, none, none, none, none, none, none, none, none, flags, flags)
        row = file.in_order(np.flatnonzero(~file.faults.marked & self.sound[file.policy])).astype(np.int32)
        policy, begin = file.policy[row], file.start[row]
        termination, is_last = self.policies.termination[policy], closes_run(policy)
        following = np.where(is_last, termination, np.roll(begin, -1))
        stop = self._joined(np.minimum(file.end[row], termination), following, join_days)
        closes = is_last | (stop < following)
        opens = np.roll(closes, 1)
        first, last = latest(opens), soonest(closes)
        entries = np.where(file.entry[row] == NO_DATE, begin, np.maximum(file.entry[row], begin))
        entry = entries[first]
        # A transfer within the elimination period is not seen, so the claim begins where it is first seen.
        seen = np.maximum(
            soonest((stop > entry) | closes | (entry == begin[first]) | (entry > self.end)), first
        )
        state = 1 + file.state[row[seen]]
        onward = np.where(np.roll(state, -1) == state, NO_EVENT, np.roll(state, -1))
        to = np.where(closes, np.where(is_last & (stop == termination), self._exit_of(policy), 0), onward)
        reported = np.full(len(row), NO_DATE, dtype=np.int32)
        np.minimum.at(reported, first, file.reported[row])
        observed_from = np.maximum(entries, entry)
        stays = ClaimStays(
            policy, begin, stop, to, row, state, begin[first], observed_from, reported[first], opens, closes
        )
        unseen = stop[last] < entry
        self.within_elimination = int(unseen.sum())
        if unseen.any():
            self.notes.append(
                f"Set aside {counted(int((unseen & opens).sum()), 'claim')} that ended before `claim_entry`. "
                "Their days count as active, like those of any claim that is too short to be recorded."
            )
        return stays[~unseen]

    def _joined(self, stop: Ints, following: Ints, join_days: int) -> Ints:
        """Each row runs on to the next, or to the termination, if that is at most `join_days` away."""
        gaps = np.where(following == NO_DATE, 0, following - stop)
        joined = (gaps > 0) & (gaps <= join_days)
        if joined.any():
            self.notes.append(
                f"Closed {counted(int(joined.sum()), 'gap')} of at most {counted(join_days, 'day')} between "
                "a claim and the next claim or the termination."
            )
        next_day, short = int((gaps == 1).sum()), int(((gaps > 0) & (gaps <= _SHORT_GAP)).sum())
        if not join_days and next_day >= _SUSPICIOUS and 2 * next_day > short:
            self.warnings.append(
                f"{next_day:,} claims end just one day before the next claim or the termination, and each "
                "counts as a recovery. If a claim's end date is its last day, pass join_days=1."
            )
        return np.where(joined, following, stop)

    def _active_stays(self, in_claim: ClaimStays) -> ActiveStays:
        """One from each issue, and one from each recovery. Each lasts to a claim or the termination."""
        issued = np.flatnonzero(self.sound).astype(np.int32)
        recovered = np.flatnonzero(in_claim.to == 0)
        policy = np.concatenate([issued, in_claim.policy[recovered]], dtype=np.int32)
        begin = np.concatenate([self.policies.issue[issued], in_claim.stop[recovered]], dtype=np.int32)
        stop, to = self.policies.termination[policy], self._exit_of(policy)
        firsts = np.flatnonzero(opens_run(in_claim.policy))
        again = np.flatnonzero(~closes_run(in_claim.policy)[recovered])
        ended = np.append(np.searchsorted(issued, in_claim.policy[firsts]), len(issued) + again)
        claim = np.append(firsts, recovered[again] + 1)
        stop[ended], to[ended] = in_claim.begin[claim], in_claim.state[claim]
        known = np.zeros(len(policy), dtype=np.int32)
        known[ended] = _claims(in_claim[claim]).known
        return ActiveStays(policy, begin, stop, to, known)

    def _pairs(self, active: ActiveStays, in_claim: ClaimStays) -> list[tuple[int, int]]:
        """The transitions that occur in the files, within the study or not."""
        seen = np.zeros((len(self.live_states), len(self.states) + 1), dtype=bool)
        seen[0, active.to] = seen[in_claim.state, in_claim.to] = True
        return [(origin, destination) for origin, destination in np.argwhere(seen[:, :-1]).tolist()]
