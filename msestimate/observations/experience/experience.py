"""`Experience`: an insurer's files of policies and claims, as data to fit and to report on."""

import copy
import datetime
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np
import pandas as pd

from msestimate.core.arguments import is_number
from msestimate.core.arrays import Floats, Ints
from msestimate.core.display.notebook import data_card
from msestimate.core.errors import DataError, counted, quoted, warn
from msestimate.core.estimate import Estimate, tail_of
from msestimate.core.parallel import Executor, check_executor
from msestimate.core.state_names import transition_name
from msestimate.observations.aggregation import format_count
from msestimate.observations.experience.cells import completeness
from msestimate.observations.experience.cells.experience_cells import (
    ExperienceCells,
    cells_by_transition,
    check_known,
    match_transitions,
    omissions,
)
from msestimate.observations.experience.cells.grids import AGE, BROAD_BANDS, CLOCK_NAMES, Needs
from msestimate.observations.experience.cells.reporting_delay import ReportingDelay
from msestimate.observations.experience.cells.tabulation import Request, Tabulator
from msestimate.observations.experience.records import faults as fault_list
from msestimate.observations.experience.records.both_files import about, reading_of_claims
from msestimate.observations.experience.records.claims_file import ClaimColumns, ClaimsFile
from msestimate.observations.experience.records.days import date_of, day_of
from msestimate.observations.experience.records.histories import Histories
from msestimate.observations.experience.records.policy_file import USUAL_BIRTH, PolicyColumns, PolicyFile
from msestimate.observations.experience.results import actual_to_expected as ratios
from msestimate.observations.experience.results import amounts_paid
from msestimate.observations.experience.results.continuance import continuance
from msestimate.observations.experience.results.in_force import in_force
from msestimate.observations.experience.results.reconciliation import reconciliation
from msestimate.observations.experience.synthetic_block import PREFIX
from msestimate.observations.files.reading_options import MISSING_RULES, Reading, check_rule
from msestimate.observations.files.table import Source
from msestimate.observations.tables.exposures import Exposures

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Cuts: TypeAlias = float | Sequence[float] | None


class Experience:
    """Policies and their claims between two dates. Any model fits them, and inherits their clocks.

    A policy is "active" from its issue. A row of claims puts it in that row's state, and it is active again
    at the row's end, unless another row starts or the policy terminates that day. At its termination it
    enters the state that its status names. The clocks are `age`, `year`, `policy_duration` and
    `claim_duration`, and any other column of either file is a covariate.

    Parameters
    ----------
    policies, claims
        Each a file's path, or a table of pandas, Polars or Arrow. Without claims, it is a study of deaths or
        lapses.
    end, start
        The study's last and first day, as "2024-12-31". By default it starts with the first issue.
    policy
        The column of identifiers, in both files.
    birth, issue, termination, status
        Columns of the policies. A termination that is blank, or a date such as 9999-12-31, is none.
    claim_start, claim_end, claim_state
        Columns of the claims. Without `claim_state` there is one state, "claim".
    claim_entry
        The column of the date from which a claim is observed, if claims are recorded only once they have
        outlasted an elimination period.
    claim_reported
        The column of the date of report. Recent incidence is then corrected for the delay.
    claim_paid
        The column of each row's amount paid.
    labels
        Names for the values of `status` and `claim_state`, as ``{"D": "dead"}``.
    censoring
        The statuses that only end the observation, as ``["exhausted"]``.
    join_days
        A claim runs on to the next one, or to the termination, if that is at most so many days after its end.
    faults
        "error" or "drop": what to do with a policy whose rows contradict each other.
    missing
        "error" or "drop": what to do with a row that lacks a covariate which a rate needs.
    reading, claims_reading
        Options for a file that leaves something open, as ``{"dates": "day-first"}``. The claims share the
        first, but for its sheet, member and header, and the second is theirs alone.
    executor
        A `concurrent.futures` executor or a Dask client, to add up the exposure. It changes no result.
    """

    def __init__(
        self,
        policies: Source,
        claims: Source | None = None,
        *,
        end: str | datetime.date,
        start: str | datetime.date | None = None,
        policy: str = "policy",
        birth: str = USUAL_BIRTH,
        issue: str = "issue_date",
        termination: str = "termination_date",
        status: str = "status",
        claim_start: str = "start_date",
        claim_end: str = "end_date",
        claim_state: str | None = None,
        claim_entry: str | None = None,
        claim_reported: str | None = None,
        claim_paid: str | None = None,
        labels: Mapping[Any, Any] | None = None,
        censoring: Sequence[Any] | str = (),
        join_days: int = 0,
        faults: str = "error",
        missing: str = "error",
        reading: Reading | None = None,
        claims_reading: Reading | None = None,
        executor: Executor = None,
    ) -> None:
        check_rule(faults, fault_list.RULES, "faults")
        check_rule(missing, MISSING_RULES, "missing")
        check_executor(executor)
        if not is_number(join_days) or join_days < 0 or join_days % 1:
            raise DataError(f"`join_days` must be a whole number of days, such as 7, not {join_days!r}.")
        last, first = day_of(end, "end"), None if start is None else day_of(start, "start")
        if first is not None and first > last:
            raise DataError(f"`start` is {start}, which is after `end`, {end}. Swap them.")
        with about("policies"):
            names = PolicyColumns(policy, birth, issue, termination, status)
            policy_file, claims_file = PolicyFile(policies, names, labels, censoring, reading, last), None
        if claims is not None and not (isinstance(claims, pd.DataFrame) and claims.empty):
            with about("claims"):
                dates = (claim_entry, claim_reported)
                own = ClaimColumns(policy, claim_start, claim_end, claim_state, *dates, claim_paid)
                claims_file = ClaimsFile(
                    claims, own, labels, reading_of_claims(reading, claims_reading), policy_file
                )
        self._files: list[PolicyFile | ClaimsFile] = [policy_file, *([claims_file] if claims_file else [])]
        if faults == "error":
            fault_list.refuse_any(*(file.faults for file in self._files))
        self._histories = Histories(policy_file, claims_file, first, last, int(join_days))
        self._tabulator, self._missing = Tabulator(self._histories, executor), missing
        self._weights: Floats | None = None  # by policy, in a resample
        self._fitted: list[tuple[Mapping[str, Needs], ExperienceCells]] = []  # the last cells of a model
        self.warnings = (*self._histories.warnings, *completeness.warnings_of(self._histories, self._delay))
        for warning in self.warnings:
            warn(warning)

    @property
    def start(self) -> datetime.date:
        """The study's first day."""
        return date_of(self._histories.start)

    @property
    def end(self) -> datetime.date:
        """The study's last day."""
        return date_of(self._histories.end)

    @property
    def states(self) -> tuple[str, ...]:
        """The state "active", those of claim, and the statuses that end a policy."""
        return tuple(self._histories.states)

    @property
    def transitions(self) -> tuple[str, ...]:
        """Those that occur in the files. A state that nobody leaves has one to each status, or to "dead"."""
        histories, states = self._histories, self.states
        names = [f"{states[origin]} -> {states[destination]}" for origin, destination in histories.pairs]
        ends = states[len(histories.live_states) :] or ("dead",)
        left = {origin for origin, _ in histories.pairs}
        unleft = (state for place, state in enumerate(histories.live_states) if place not in left)
        return (*names, *(f"{state} -> {end}" for state in unleft for end in ends))

    @property
    def faults(self) -> pd.DataFrame:
        """The file, row, policy and fault of each contradiction that ``faults="drop"`` has set aside."""
        return fault_list.table_of(*(file.faults for file in self._files))

    @property
    def notes(self) -> tuple[str, ...]:
        """What was set aside or assumed."""
        histories, tabulator = self._histories, self._tabulator
        is_synthetic = str(histories.policies.identifiers.names[0].as_py()).startswith(PREFIX)
        dropped = int((~histories.sound).sum())
        rows = sum(int(file.faults.marked.sum()) for file in self._files)
        notes = [
            *["These data are synthetic."] * is_synthetic,
            *(f"In the {file.faults.file}: {note}" for file in self._files for note in file.table.notes),
            *[f"Set aside {counted(rows, 'faulty row')}, and so {dropped:,} of the policies' rows."]
            * bool(rows),
            *histories.notes,
            *tabulator.covariates.notes,
            *self._delay.notes,
            *(tabulator.premium_dates.note(it, self.states[it]) for it in tabulator.premium_dates.shares),
        ]
        return tuple(dict.fromkeys(notes))

    def summary(self) -> pd.DataFrame:
        """By transition, the events, the exposure and the crude rate a year."""
        return self._totals.copy()

    def reconciliation(self) -> pd.DataFrame:
        """Counts by `section` and `item`. The last line of each section is the sum of those above it."""
        return reconciliation(self._histories)

    def exposures(
        self,
        *,
        age: Cuts = None,
        year: Cuts = None,
        policy_duration: Cuts = None,
        claim_duration: Cuts = None,
        by: str | Sequence[str] = (),
        transitions: Sequence[str] | None = None,
    ) -> Exposures:
        """Events and years lived, to the day. An event on a cut belongs to the cell that ends there.

        Parameters
        ----------
        age, year, policy_duration, claim_duration
            How to cut each clock: a width in years, or a list of cuts.
        by
            Columns whose values get cells of their own. A clock among them is cut into whole years.
        transitions
            Those to give rows to, even where there is no event. By default they are `transitions`.
        """
        edges, columns, _ = self._cutting(by, (age, year, policy_duration, claim_duration))
        listed = self.transitions if transitions is None else _listed(transitions)
        matched = match_transitions(
            self._tabulator, map(transition_name, listed), strict=transitions is not None
        )
        tables: dict[str, pd.DataFrame] = {}
        for origins in dict.fromkeys(it.origins for it in matched.values()):
            own = {name: it.destination for name, it in matched.items() if it.origins == origins}
            request = Request(origins, list(own.values()), edges, columns)
            tables |= dict(zip(own, self._tabulator.cells(request), strict=True))
        return self._as_exposures({name: tables[name] for name in matched}, exact=False)

    def actual_to_expected(
        self,
        expected: Any,
        *,
        by: str | Sequence[str] = (),
        age: Cuts = None,
        year: Cuts = None,
        policy_duration: Cuts = None,
        claim_duration: Cuts = None,
        weight: str | None = None,
        level: float = 0.95,
        full_credibility: float = 1082,
    ) -> pd.DataFrame:
        """Actual over expected events by transition, cut as in `exposures`.

        `ratio` has the confidence interval from `lower` to `upper`, which takes the expected rates as known.
        `credibility` is Z = √(events / `full_credibility`), at most 1, and `credibility_ratio` is
        Z × ratio + (1 − Z) × 1. `pooled_ratio` is drawn toward the transition's other rows instead, by as
        much as their variation warrants.

        Parameters
        ----------
        expected
            A fit, or a standard table for each of some transitions, as ``{"active -> dead": table}``.
        weight
            A column of the policies' amounts. The interval and the credibility allow for their variation.
        full_credibility
            The events for full credibility. With 1,082, a ratio is within 5% of the truth nine times in ten.
        """
        if not is_number(full_credibility) or not full_credibility > 0:
            raise DataError(f"`full_credibility` must be a number of events, not {full_credibility!r}.")
        tail, expectation = tail_of(level), ratios.as_expectation(expected)
        edges, columns, keys = self._cutting(by, (age, year, policy_duration, claim_duration))
        covariates = self._tabulator.covariates
        amounts = None if weight is None else covariates.amounts(covariates.find(weight, "`weight`"))
        cells = ratios.expected_cells(
            self._tabulator,
            expectation,
            ratios.cut_by(edges, columns),
            self._missing,
            amounts,
        )
        table = ratios.ratios(ratios.grouped(cells, edges, keys), tail, full_credibility)
        table.attrs["notes"] = self.notes
        return table

    def plot_actual_to_expected(self, expected: Any, *, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw the ratios of `actual_to_expected`, whose `options` it takes, with their intervals."""
        from msestimate.plotting.experience import plot_ratios

        return plot_ratios(self.actual_to_expected(expected, **options), ax)

    def continuance(self, expected: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """By `claim_duration`, the share of claims still open: `observed`, and `fitted` by a fit or tables.

        A transfer ends no claim, and censoring only ends its observation.
        """
        expectation = None if expected is None else ratios.as_expectation(expected)
        return continuance(self._tabulator, expectation, self._missing, tail_of(level))

    def plot_continuance(self, expected: Any = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw `continuance`."""
        from msestimate.plotting.experience import plot_continuance

        return plot_continuance(self.continuance(expected), ax)

    def reporting_delay(self) -> pd.DataFrame:
        """The estimated `share` of claims that are in the records so many `days` after they begin."""
        self._delay.check_reports()
        return self._delay.table()

    def unreported_claims(self, *, level: float = 0.95) -> pd.Series:
        """The number of claims incurred but not reported at `end`, with an interval for the true number."""
        self._delay.check_reports()
        found = self._delay.unreported(completeness.active_by_day(self._histories), tail_of(level))
        return pd.Series(found, name="claims incurred but not reported")

    def in_force(
        self, *, indexation: float = 0.0, indexation_at: str = "smooth", indexation_kind: str = "compound"
    ) -> pd.DataFrame:
        """The policies in force at the close of `end`, as the table that `Policies` takes.

        With `claim_paid`, the column "pool_used" has all that each has been paid. A pool is in money of the
        issue date, so give the indexation of the `Contract`, if it has any.
        """
        growth = amounts_paid.Growth(indexation, indexation_at, indexation_kind)
        return in_force(self._histories, self._tabulator.covariates, growth)

    def utilisation(
        self,
        fit: Any,
        *,
        benefit: str | float,
        shares: Mapping[str, float] | None = None,
        waiting: float = 0.0,
        indexation: float = 0.0,
        indexation_at: str = "smooth",
        indexation_kind: str = "compound",
    ) -> Estimate:
        """By state of claim, the amounts paid over those available: the `utilisation` of a `Contract`.

        It has a draw for each of those of `fit`, so its uncertainty reaches premiums and reserves. `benefit`
        is the most that a policy pays a year at issue, as a number or a column, and `shares` multiplies it in
        some states. Nothing is available in the first `waiting` years of a claim, or before `claim_entry`.
        """
        if not hasattr(fit, "_ensemble"):
            raise DataError(f"Pass the fit whose draws the utilisation is to join, not {type(fit).__name__}.")
        covariates = self._tabulator.covariates
        if isinstance(benefit, str):
            benefits = covariates.amounts(covariates.find(benefit, "`benefit`"))
        elif is_number(benefit) and benefit > 0:
            benefits = np.full(len(self._histories.sound), float(benefit))
        else:
            raise DataError(f"`benefit` is an amount a year above 0, or a column of them, not {benefit!r}.")
        growth = amounts_paid.Growth(indexation, indexation_at, indexation_kind)
        return amounts_paid.utilisation(
            self._histories, benefits, shares or {}, waiting, growth, fit._ensemble
        )

    def __repr__(self) -> str:
        histories = self._histories
        used = len(histories.used_policies)
        policies = "1 policy" if used == 1 else f"{used:,} policies"
        claims = f" and {counted(len(histories.new_claims.onset), 'new claim')}" * (len(self._files) > 1)
        lines = [f"Experience of {policies}{claims}, from {self.start} to {self.end}"]
        if others := self._tabulator.covariates.names:
            lines.append(f"  other columns: {quoted(others, most=10)}")
        formats = {"events": format_count, "exposure": format_count, "rate": "{:.4g}".format}
        return "\n".join([*lines, *self.notes, self._totals.rename_axis(None).to_string(formatters=formats)])

    def _repr_html_(self) -> str:
        return data_card(repr(self), self.summary(), self.notes)

    @cached_property
    def _totals(self) -> pd.DataFrame:
        return self.exposures().summary().drop(columns="cells")

    @property
    def _delay(self) -> ReportingDelay:
        return self._tabulator.delay

    def _cells(self, needs: Mapping[str, Needs], by: Sequence[str] | None) -> ExperienceCells:
        """See `as_cells`."""
        further = Needs()
        if by is not None:
            has_ages = self._histories.policies.birth is not None
            clocks = {clock: use for clock, use in BROAD_BANDS.items() if clock != AGE or has_ages}
            further = Needs(clocks, tuple(name for name in by if name not in (*CLOCK_NAMES, "time")))
        both = {name: own | further for name, own in needs.items()}
        if not (self._fitted and self._fitted[0][0] == both):
            warnings = omissions(self._tabulator, needs)
            check_known(self._tabulator, needs, self._missing)
            tables = cells_by_transition(self._tabulator, both, weights=self._weights)
            self._fitted = [(both, self._as_exposures(tables, exact=True, warnings=warnings))]
        return self._fitted[0][1]

    def _as_exposures(
        self, tables: Mapping[str, pd.DataFrame], *, exact: bool, warnings: Collection[str] = ()
    ) -> ExperienceCells:
        cells = ExperienceCells(tables, self._tabulator, self._missing, exact=exact)
        cells._notes, cells.warnings = list(self.notes), (*self.warnings, *warnings)
        return cells

    def _repeated(self, times: Ints) -> Self:
        """With each of the policies used so many times. The reporting delay stays as it was estimated."""
        other = copy.copy(self)
        other._weights, other._fitted = np.zeros(len(self._histories.sound)), []
        other._weights[self._histories.used_policies] = times
        return other

    def _cutting(
        self, by: str | Sequence[str], cuts: Sequence[Cuts]
    ) -> tuple[dict[str, Floats], list[str], list[str]]:
        """The edges on each clock, the columns, and both in the user's order."""
        keys = _listed(by)
        given: dict[str, float | Sequence[float]] = {clock: 1.0 for clock in keys if clock in CLOCK_NAMES}
        given |= {clock: own for clock, own in zip(CLOCK_NAMES, cuts, strict=True) if own is not None}
        edges = {
            clock: self._tabulator.edges_from(clock, given[clock]) for clock in CLOCK_NAMES if clock in given
        }
        keys = list(dict.fromkeys([*keys, *edges]))
        return edges, [name for name in keys if name not in edges], keys


def _listed(names: str | Sequence[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())
