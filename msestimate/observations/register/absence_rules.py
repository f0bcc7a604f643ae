"""Inferring a state for each person and year from presence in a register, by rules for absences.

A gap is a run of absent years between two appearances, and a disappearance is one that lasts to the
register's end. Each has a rule. What one gap adds to the transition counts does not depend on any other, so
filling a share r of them at random gives, on average, r × (all filled) + (1 − r) × (none filled).
"""

from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints, closes_run, expand, opens_run
from msestimate.core.errors import DataError
from msestimate.observations.aggregation import format_count
from msestimate.observations.files.reading_options import check_rule

WELL, SICK, DEAD = range(3)
_ABSENCES = {
    "death": "taken as death in the first absent year",
    "recovery": "taken as recovery in the first absent year",
    "censor": "taken as the end of follow-up",
}


@dataclass(frozen=True)
class Rules:
    """The arguments of `Register` that say what an absence means."""

    gaps: str
    reassign: float
    longest_gap: int | None
    disappearance: str
    absent_years: int
    onset: bool

    def __post_init__(self) -> None:
        check_rule(self.gaps, ("fill", *_ABSENCES), "gaps")
        check_rule(self.disappearance, tuple(_ABSENCES), "disappearance")
        if not isinstance(self.reassign, Real) or not 0 <= self.reassign <= 1:
            raise DataError(f"`reassign` is a share from 0 to 1, such as 0.4, not {self.reassign!r}.")
        if self.reassign and self.gaps == "fill":
            raise DataError(
                "`reassign` fills a share of the gaps, so `gaps` must say what the others are: "
                "'death', 'recovery' or 'censor'."
            )
        lengths = {"absent_years": self.absent_years}
        for argument, years in (lengths | {"longest_gap": self.longest_gap}).items():
            unset = years is None and argument not in lengths
            if not unset and (not isinstance(years, Integral) or years < 1):
                raise DataError(f"`{argument}` must be a whole number of years, at least 1, not {years!r}.")

    @property
    def filled_share(self) -> float:
        return 1.0 if self.gaps == "fill" else float(self.reassign)


@dataclass(frozen=True)
class PersonYears:
    """One row for each person and year, in order. After a presumed death, a return is a new person."""

    appearance: Ints  # the one whose covariates hold
    person: Ints
    year: Ints
    state: Ints


@dataclass(frozen=True)
class Presence:
    """Appearances, one for each subject and year of presence, in order.

    A subject who is never present has one, which is not `present`.
    """

    subject: Ints
    year: Ints
    present: Flags
    people: Floats
    first_year: int
    last_year: int
    rules: Rules

    @property
    def is_last(self) -> Flags:
        return closes_run(self.subject)

    @property
    def absence(self) -> Ints:
        """The absent years after each appearance."""
        return np.where(self.is_last, self.last_year + 1, np.roll(self.year, -1)) - self.year - 1

    @property
    def gap(self) -> Flags:
        return (self.absence > 0) & ~self.is_last

    @property
    def fillable(self) -> Flags:
        return self.gap & (self.absence <= (self.rules.longest_gap or np.inf))

    @property
    def horizon(self) -> int:
        """The last year whose absences can be confirmed. Using later ones would count only survivors."""
        return self.last_year - self.rules.absent_years + 1

    def years(self, filled: Flags) -> PersonYears:
        """Apply the rules, with the gaps after the `filled` appearances counted as presence."""
        rules, absence = self.rules, self.absence

        def under_rule(rule: str) -> Flags:
            by_rule = np.where(self.fillable, rules.gaps == rule, rules.disappearance == rule)
            return by_rule & (absence > 0) & ~filled & self.present

        dies, ends = under_rule("death"), under_rule("death") | under_rule("censor")
        ahead = np.where(opens_run(self.subject) & rules.onset, self.year - self.first_year, 0)
        appearance, part = expand(ahead + 1 + np.where(ends, dies, absence))
        offset = part - ahead[appearance]
        absent_state = np.select([filled, dies], [SICK, DEAD], WELL)
        state = np.where(offset > 0, absent_state[appearance], (offset == 0) & self.present[appearance])
        person = np.cumsum(opens_run(self.subject) | np.roll(ends, 1))[appearance] - 1
        year = self.year[appearance] + offset
        kept = year <= self.horizon
        return PersonYears(appearance[kept], person[kept], year[kept], state[kept])

    def notes(self) -> list[str]:
        """Each rule, with the number of cases that it was applied to."""
        rules, disappeared = self.rules, self.is_last & self.present & (self.absence > 0)
        gaps, share = float(self.people[self.fillable].sum()), rules.filled_share
        notes = [f"Gaps filled as years of presence: {format_count(share * gaps)} of {format_count(gaps)}."]
        if share < 1:
            ending = "" if rules.gaps == "recovery" else ", with the return as a new subject"
            notes.append(f"Other gaps {_ABSENCES[rules.gaps]}{ending}: {format_count((1 - share) * gaps)}.")
        if rules.longest_gap is not None:
            longer = self._count(self.gap & ~self.fillable)
            notes.append(
                f"Gaps over `longest_gap` ({rules.longest_gap}), treated as disappearances: {longer}."
            )
        confirmed = self._count(disappeared & (self.year < self.horizon))
        notes.append(f"Disappearances {_ABSENCES[rules.disappearance]}: {confirmed}.")
        if self.horizon < self.last_year:
            notes.append(
                f"Follow-up ends in {self.horizon}, and later years only confirm absences. Disappearances "
                f"too late to confirm: {self._count(disappeared & (self.year >= self.horizon))}."
            )
        late = self._count(opens_run(self.subject) & self.present & (self.year > self.first_year))
        if rules.onset:
            notes.append(f"First appearances after {self.first_year}, taken as onsets: {late}.")
            notes.append(f"Subjects never present, taken as well throughout: {self._count(~self.present)}.")
        else:
            notes.append(f"Subjects followed from a first appearance after {self.first_year}: {late}.")
        if rules.onset or "recovery" in (rules.gaps, rules.disappearance):
            notes.append("The register does not show deaths among the well, so they count as alive.")
        return notes

    def _count(self, marked: Flags) -> str:
        return format_count(self.people[marked].sum())
