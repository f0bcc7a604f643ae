"""The `Exposures` of an experience study, and the cells that a model needs of one."""

import hashlib
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd

from msestimate.core.arrays import Flags, Floats
from msestimate.core.clocks import RUNNING, Clock
from msestimate.core.errors import DataError, choices, counted, quoted
from msestimate.core.state_names import key_of, namesakes, parse_transition
from msestimate.observations import digests
from msestimate.observations.declared_clocks import read_declared
from msestimate.observations.experience.cells.grids import (
    AGE,
    CLAIM_DURATION,
    CLOCK_NAMES,
    POLICY_DURATION,
    YEAR,
    Needs,
)
from msestimate.observations.experience.cells.outside_tables import check_policies
from msestimate.observations.experience.cells.tabulation import Request, Tabulator
from msestimate.observations.experience.records.histories import NO_EVENT
from msestimate.observations.experience.records.policy_file import DEATH_WORDS, LAPSE_WORDS
from msestimate.observations.files.columns import DAYS_PER_YEAR
from msestimate.observations.provenance import Provenance
from msestimate.observations.tables.exposures import Exposures

ALIVE = "alive"  # in a model: all the live states together, unless the files have a state of that name


class ExperienceCells(Exposures):
    """Cells that remember how their claims were recorded.

    If a model chose them, they are `exact`: their likelihood is that of the dated events, Σ log rate less
    ∫ rate dt. That has no term which depends on the cutting, so models with different cells can be compared.
    """

    def __init__(
        self, tables: Mapping[str, pd.DataFrame], tabulator: Tabulator, missing: str, *, exact: bool = True
    ) -> None:
        """`tables` are those of `Tabulator.cells`, by transition."""
        named = [
            table.assign(**dict(zip(("from", "to"), parse_transition(name), strict=True)))
            for name, table in tables.items()
        ]
        frame = pd.concat([table for table in named if len(table)] or named, ignore_index=True)
        if AGE in frame:
            frame["width"] = frame["width"].fillna(1.0)
        claims = tabulator.histories.live_states[1:]
        kinds = {YEAR: RUNNING, POLICY_DURATION: RUNNING, **({CLAIM_DURATION: claims} if claims else {})}
        super().__init__(
            frame,
            width="width" if AGE in frame else 1,
            clocks={name: kind for name, kind in kinds.items() if name in frame},
            labels={state: state for name in tables for state in parse_transition(name)},
            missing=missing,
        )
        self._converted([], "Pass {}=1 to Experience.exposures, or fit the Experience itself.")
        self.exact, self._every_clock = exact, read_declared(kinds)
        self.warnings: tuple[str, ...] = ()
        days = tabulator.delay.elimination_days or ((0.0, 0.0) if claims else ())
        self._elimination = tuple(it / DAYS_PER_YEAR for it in days)
        self._policies = len(tabulator.histories.used_policies)

    @property
    def inherited_clocks(self) -> list[Clock]:
        """A fit may need clocks that these cells are not cut by."""
        if self.exact:
            return list(self._every_clock.values())
        needed = [self._every_clock[CLAIM_DURATION]] if any(self._elimination) else []
        return [*self._clocks.values(), *needed]

    def described(self, usual: Provenance, kept: Flags) -> Provenance:
        """Exact cells are known by each transition's totals, which do not depend on the cutting."""
        own = replace(usual, elimination=self._elimination, warnings=(*usual.warnings, *self.warnings))
        if not self.exact:
            return own
        pairs, pair = np.unique(self._ends[:, self._row[kept]], axis=1, return_inverse=True)
        events, years = (np.bincount(pair.ravel(), own[kept]) for own in (self._events, self._exposure))
        totals = digests.of_figures(events, years)
        fingerprint = hashlib.sha256(repr((pairs.shape, totals)).encode()).hexdigest()
        return replace(own, fingerprint=fingerprint, units=self._policies, observations=totals, columns={})

    def _drop_subtotals(self, *amounts: Floats) -> None:
        """These cells have none, whatever their levels are called."""

    def _refuse_total(self, *amounts: Floats) -> None:
        """Nor have they a total."""


@dataclass(frozen=True)
class Transition:
    """One of a model's, in the states of the study."""

    origins: tuple[int, ...]
    destination: int  # past the last state, if the files never show it


def match_transitions(
    tabulator: Tabulator, names: Iterable[str], *, strict: bool = True
) -> dict[str, Transition]:
    """Transitions as a model names them. If `strict`, a state that seems misnamed is an error."""
    states, live = tabulator.histories.states, tabulator.histories.live_states
    matched = {}
    for name in names:
        origin, destination = parse_transition(name)
        origins, found = [live.index(it) for it in namesakes(origin, live)], namesakes(destination, states)
        if not origins and origin == ALIVE:
            origins = list(range(len(live)))
            deaths = [state for state in states if key_of(state) in DEATH_WORDS]
            found = found or deaths[: key_of(destination) in DEATH_WORDS]
        if not origins:
            raise DataError(
                f"{name!r} leaves {origin!r}, but no policy is ever in that state. {choices(origin, live)} "
                "Their names come from `claim_state` and `labels`."
            )
        matched[name] = Transition(tuple(origins), states.index(found[0]) if found else len(states))
    if strict:
        _refuse_misnamed(matched, states, live)
    return matched


def _refuse_misnamed(matched: Mapping[str, Transition], states: list[str], live: list[str]) -> None:
    """A state may have no event, but not while the files have another that could be the one meant."""
    named = {state for it in matched.values() for state in (*it.origins, it.destination)}
    unnamed = [state for place, state in enumerate(states) if place and place not in named]
    for name in (name for name, it in matched.items() if it.destination == len(states)):
        destination, meant = parse_transition(name)[1], unnamed
        for own, others in ((DEATH_WORDS, LAPSE_WORDS), (LAPSE_WORDS, DEATH_WORDS)):
            if key_of(destination) in own:
                meant = [state for state in unnamed if state not in live and key_of(state) not in others]
        if meant:
            raise DataError(
                f"{name!r} enters {destination!r}, but the files have no such state. "
                f"{choices(destination, states)} Rename it, or use `labels`."
            )


def check_known(tabulator: Tabulator, needs: Mapping[str, Needs], missing: str) -> None:
    """Refuse a column that a rate needs and the files lack, or under "error", that any of its rows lacks."""
    covariates = tabulator.covariates
    for name, transition in match_transitions(tabulator, needs).items():
        for column in (covariates.find(it, f"The rate of {name!r}") for it in needs[name].columns):
            for origin in transition.origins:
                covariates.require(column, tabulator.stays_in(origin), name, missing)
        for rates, origin in product(needs[name].tables, transition.origins):
            check_policies(tabulator, origin, rates, name)


def cells_by_transition(
    tabulator: Tabulator, needs: Mapping[str, Needs], *, weights: Floats | None
) -> dict[str, pd.DataFrame]:
    """Each transition is cut only as its own rate needs, so that cells multiply no further."""
    tables = {}
    for name, transition in match_transitions(tabulator, needs).items():
        columns = needs[name].columns
        edges = _edges(tabulator, needs[name], transition, name)
        request = Request(transition.origins, [transition.destination], edges, columns, weights, True)
        (tables[name],) = tabulator.cells(request)
    return tables


def _edges(tabulator: Tabulator, needs: Needs, transition: Transition, name: str) -> dict[str, Floats]:
    edges = {}
    for clock, use in needs.clocks.items():
        if clock not in CLOCK_NAMES:
            raise DataError(
                f"The rate of {name!r} uses the clock `{clock}`, but those of an experience study are "
                f"{quoted(CLOCK_NAMES)}. Use one of them."
            )
        on_anniversaries = clock == POLICY_DURATION and 0 in transition.origins
        if on_anniversaries and transition.destination in tabulator.premium_dates.shares:
            use = replace(use, whole_years=True)
        edges[clock] = use.edges(clock, *tabulator.range_of(clock))
    return edges


def omissions(tabulator: Tabulator, transitions: Collection[str]) -> list[str]:
    """Warnings about the events that a model leaves out. One between two of its own states is an error."""
    histories, matched = tabulator.histories, match_transitions(tabulator, transitions).values()
    allowed = {(origin, it.destination) for it in matched for origin in it.origins}
    allowed |= {(origin, other) for it in matched for origin in it.origins for other in it.origins}
    origins, states = {origin for origin, _ in allowed}, {state for pair in allowed for state in pair}
    warnings = []
    for origin in sorted(origins):
        stays = tabulator.stays_in(origin)
        entered = stays.to[(stays.to != NO_EVENT) & (stays.stop <= histories.end)]
        for destination, events in enumerate(np.bincount(entered).tolist()):
            if not events or (origin, destination) in allowed:
                continue
            name = f"{histories.states[origin]} -> {histories.states[destination]}"
            found = f"The files have {counted(events, 'event')} {name!r}, which the model lacks."
            if destination in states:
                raise DataError(f"{found} Add that transition, since the model has both its states.")
            if any(name.startswith(f"{ALIVE} ->") for name in transitions):
                continue  # a model of mortality alone
            is_terminal = destination >= len(histories.live_states)
            remedy = " If that is meant, list the status in `censoring`." * is_terminal
            warnings.append(f"{found} They count as censoring, so in a prediction nobody leaves so.{remedy}")
    return warnings
