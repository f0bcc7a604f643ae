"""The usual headings of columns, and the guesses that are made from them."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

# The usual headings of each column, the likeliest first.
_HEADINGS = {
    "origin": "from origin source start initial before",
    "destination": "to destination target end final after next",
    "events": "events event transitions moves cases deaths occurrences count n d",
    "exposure": "exposure exposures exposed pyrs py pyears personyears risktime risk population pop",
    "deaths": "deaths death dead died dx events d",
    "count": "count counts n number people persons freq frequency",
    "interval": "interval length gap",
    "width": "width",
    "age": "age agegroup ageband x",
    "subject": "subject id ptnum patient person pid member policy individual participant respondent",
    "time": "time years months days date year month day visit wave t age",
    "state": "state status stage grade health level",
    "birth": "birth dob born birthdate",
    "entry": "entry start joined enrolled enrolment baseline inclusion",
    "last_healthy": "lasthealthy lastwell lastnormal lastnegative",
    "onset": "onset diagnosis diagnosed claim illness",
    "death": "death died dod",
    "end": "end exit stop lastnews lastseen censoring",
    "died": "died death dead deceased status event",
    "policy": "policy policyid policynumber policyno polnum polno id contract certificate pol number",
    "issue": "issuedate issue issued inception effective commencement",
    "termination": "terminationdate termination termdate terminated exit ceased enddate term end",
    "status": "status policystatus exitreason terminationreason reason decrement",
    "claim_start": "startdate start incurred incurral onset begin from claimdate loss disability",
    "claim_end": "enddate end stop closed close closure termination recovery to",
    "claim_state": "site state setting care location type level",
    "claim_entry": "entrydate entry eliminationend elimination",
    "claim_reported": "reportdate reported report notified notification",
    "claim_paid": "paid amountpaid amount payments",
}


@dataclass
class Guesses:
    """The keys of [data], each with the reason for it."""

    values: dict[str, Any] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)

    def add(self, key: str, value: Any, reason: str) -> None:
        self.values[key], self.reasons[key] = value, reason


def words(heading: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).casefold())


def named(frame: pd.DataFrame, roles: Collection[str], taken: Collection[str] = ()) -> dict[str, str]:
    """For each role, a column with a usual heading, or else with such a word in its heading."""
    found: dict[str, str] = {}
    for whole in (True, False):
        for role in (role for role in roles if role not in found):
            matches = (
                name
                for usual in _HEADINGS[role].split()
                for name in frame.columns
                if name not in (*taken, *found.values())
                and ("".join(words(name)) == usual if whole else len(usual) > 1 and usual in words(name))
            )
            if name := next(matches, None):
                found[role] = name
    return found
