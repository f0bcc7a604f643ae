"""The reconciliation: what was read, set aside and used, and the movement from the start to the end."""

from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.arrays import Ints
from msestimate.observations.experience.records.faults import Faults
from msestimate.observations.experience.records.histories import Histories


def reconciliation(histories: Histories) -> pd.DataFrame:
    """In each section the last line is counted on its own, and is the sum of the lines above it."""
    sections = {"policies": _policies(histories), "policies in force": _in_force(histories)}
    if histories.claims_file is not None:
        sections |= {"rows of claims": _claim_rows(histories), "open claims": _open_claims(histories)}
    rows = [(section, item, int(n)) for section, lines in sections.items() for item, n in lines.items()]
    return pd.DataFrame(rows, columns=["section", "item", "count"])


def _set_aside(faults: Faults, others: dict[str, Any]) -> dict[str, Any]:
    reasons = {fault[0].lower() + fault[1:]: n for fault, n in faults.counts().items()} | others
    return {f"set aside: {reason}": -n for reason, n in reasons.items() if n}


def _policies(histories: Histories) -> dict[str, Any]:
    policies, sound = histories.policies, histories.sound
    reasons = {
        "one of its claims has a fault": (~sound & ~policies.faults.marked).sum(),
        "issued after the study": (sound & (policies.issue > histories.end)).sum(),
        "terminated before the study": (sound & (policies.termination < histories.start)).sum(),
    }
    return {"read": len(sound), **_set_aside(policies.faults, reasons), "used": len(histories.used_policies)}


def _claim_rows(histories: Histories) -> dict[str, Any]:
    file, stays = histories.claims_file, histories.all_in_claim
    assert file is not None
    reasons = {
        "its policy is set aside": (~file.faults.marked & ~histories.sound[file.policy]).sum(),
        "ended within the elimination period": histories.within_elimination,
        "ended before the study": (stays.stop < histories.start).sum(),
        "started after the study": (stays.begin > histories.end).sum(),
    }
    return {"read": file.table.size, **_set_aside(file.faults, reasons), "used": len(histories.in_claim.row)}


def _exits(histories: Histories, policies: Ints) -> dict[str, Any]:
    """By status, whether it is a state or only ends the observation."""
    statuses = histories.policies.statuses
    counts = np.bincount(histories.policies.status[policies], minlength=len(statuses))
    return {f"exits: {status}": -n for status, n in zip(statuses, counts, strict=True) if n}


def _in_force(histories: Histories) -> dict[str, Any]:
    policies, start, end = histories.policies, histories.start, histories.end
    issue, termination = policies.issue, policies.termination
    used = histories.sound & (issue <= end) & (termination >= start)
    return {
        "at the start": (used & (issue < start)).sum(),
        "entries: issued": (used & (issue >= start)).sum(),
        **_exits(histories, np.flatnonzero(used & (termination <= end))),
        "at the end": (histories.active.stop > end).sum() + (histories.in_claim.stop > end).sum(),
    }


def _open_claims(histories: Histories) -> dict[str, Any]:
    stays, start, end = histories.in_claim, histories.start, histories.end
    closed = stays[stays.closes & (stays.stop <= end)]
    terminated = closed.to != 0
    return {
        "at the start": (stays.begin < start).sum(),
        "entries: new claims": len(histories.new_claims.onset),
        "exits: recovered": -(closed.to == 0).sum(),
        **_exits(histories, closed.policy[terminated]),
        "at the end": (stays.stop > end).sum(),
    }
