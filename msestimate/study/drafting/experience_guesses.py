"""Which columns of a file of policies and a file of claims are which, and a first model of them."""

import datetime
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.errors import DataError, quoted
from msestimate.core.state_names import key_of, name_of, namesakes
from msestimate.observations.experience.experience import Experience
from msestimate.observations.experience.records.days import calendar, date_of, day_of, read_days
from msestimate.observations.experience.records.policy_file import ACTIVE, DEATH_WORDS
from msestimate.observations.files.coded_table import CodedTable
from msestimate.study.drafting.column_headings import Guesses, named
from msestimate.study.errors import StudyError

_OF_POLICIES = ("policy", "issue", "termination", "status")
_OF_CLAIMS = ("claim_reported", "claim_entry", "claim_start", "claim_end", "claim_paid", "claim_state")
_REASONS = {
    "claim_entry": "claims are recorded only from this date, once their elimination period is over",
    "claim_reported": "the date of report, by which recent incidence is corrected",
    "claim_state": "each of its values is a state of claim",
}
_CENSORING = re.compile(r"exhaust|expir|matur|transfer|conver|censor", re.IGNORECASE)
_CUTS: dict[str, Any] = {"policy_duration": [1, 5], "claim_duration": [0.25, 1]}
_ENOUGH = 30  # events, for a slope or in a band
_MOST_STATES = 10


def is_policy_file(columns: Sequence[str]) -> bool:
    return len(named(pd.DataFrame(columns=list(columns)), _OF_POLICIES)) == len(_OF_POLICIES)


def open_table(path: Path) -> CodedTable:
    return CodedTable(path, as_text=(), expected=(), reading=None)


def guess_experience(policies: CodedTable, claims: CodedTable | None) -> Guesses:
    found = named(policies.header.frame, ("birth", *_OF_POLICIES))
    if lacking := [role for role in _OF_POLICIES if role not in found]:
        raise StudyError(
            f"The policies come first, and need columns for {quoted(lacking)}, but the headings are "
            f'{quoted(policies.names)}. Rename them, or write the study by hand with kind = "experience".'
        )
    dated = [(policies, [found["issue"], found["termination"]])]
    if claims is not None:
        found |= _claim_columns(claims, found["policy"])
        dated.append((claims, [found["claim_start"]]))
    guesses = Guesses()
    guesses.add("kind", "experience", "a row for each policy, with its dates")
    guesses.add("end", _last_month(dated), "the month of the latest date. Give the date of the extract")
    for role, name in found.items():
        guesses.add(role, name, _REASONS.get(role, "by its heading"))
    statuses = map(name_of, policies.column(found["status"]).values.dropna())
    if censoring := sorted({status for status in statuses if _CENSORING.search(status)}):
        guesses.add("censoring", censoring, "these statuses only end the observation")
    return guesses


def _claim_columns(claims: CodedTable, policy: str) -> dict[str, str]:
    if not (shared := namesakes(policy, claims.names)):
        raise StudyError(f"The claims need the policies' column {policy!r}, but have {quoted(claims.names)}.")
    found = named(claims.header.frame, _OF_CLAIMS, shared)
    if not {"claim_start", "claim_end"} <= set(found):
        raise StudyError(
            f"The claims need columns for their start and end dates, but have {quoted(claims.names)}. Rename "
            'them, or write the study by hand with kind = "experience".'
        )
    if "claim_state" in found and len(claims.column(found["claim_state"]).values) > _MOST_STATES:
        del found["claim_state"]
    return found


def _last_month(dated: list[tuple[CodedTable, list[str]]]) -> str:
    """Its last day. A date to come is only a plan, and the check will name any that cannot be read."""
    today, latest = day_of(datetime.date.today(), "end"), []
    for table, names in dated:
        with suppress(DataError):
            latest += [days[days <= today].max(initial=0) for days in read_days(table, names).values()]
    month_of, first_days = calendar()
    return date_of(first_days[month_of[max(latest, default=0) or today] + 1] - 1).isoformat()


def first_formulas(experience: Experience) -> Iterator[tuple[str, str, float]]:
    """Each transition that has events, a formula that they can bear, and their number."""
    has_ages = experience._histories.policies.birth is not None
    by_band = {
        clock: experience.exposures(**{clock: cuts}).to_frame().groupby(["from", "to"])["events"]
        for clock, cuts in _CUTS.items()
    }
    for name, events in experience.summary()["events"].items():
        origin, _, destination = str(name).partition(" -> ")
        is_live = destination in experience._histories.live_states
        is_lapse = not is_live and key_of(destination) not in DEATH_WORDS
        terms = ["age"] if has_ages and not is_lapse and events >= _ENOUGH else []
        clock = "policy_duration" if origin == ACTIVE else "claim_duration"
        bands = by_band[clock].get_group((origin, destination))
        if (is_lapse or origin != ACTIVE) and np.sum(bands >= _ENOUGH) > len(_CUTS[clock]):
            terms.append(f"bands({clock}, {_CUTS[clock]})")
        if events:
            yield str(name), f"~ {' + '.join(terms) or 1}", events
