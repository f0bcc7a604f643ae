"""Claim continuance: the share of claims that are still open at each duration."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from msestimate.core.arrays import Floats
from msestimate.core.errors import DataError
from msestimate.core.state_names import parse_transition
from msestimate.observations.experience.cells.experience_cells import match_transitions
from msestimate.observations.experience.cells.grids import CLAIM_DURATION
from msestimate.observations.experience.cells.tabulation import Request, Tabulator
from msestimate.observations.experience.results.actual_to_expected import (
    Expectation,
    cut_by,
    expected_cells,
    grouped,
)

_FEWEST_OPEN = 0.02  # of the most claims that are observed in any month. The curve ends where fewer remain.


def continuance(tabulator: Tabulator, fit: Expectation | None, missing: str, tail: float) -> pd.DataFrame:
    """exp(−Σ rate × width) over months of duration, from the first duration that is observed.

    The observed rate is the claims that end over the exposure. The fitted one is the claims that the fit
    expects to end, in the very same exposure, so the two curves are of the same mix of people and states.
    """
    histories = tabulator.histories
    if not len(histories.in_claim.stop):
        raise DataError("The study has no claims, so it has no continuance.")
    low, high = tabulator.range_of(CLAIM_DURATION)
    months = np.arange(np.floor(12 * low) + 1, np.ceil(12 * high)) / 12
    edges = {CLAIM_DURATION: np.concatenate([[low], months, [high]]).round(12)}
    live = len(histories.live_states)
    ends = [0, *range(live, len(histories.states))]
    tables = [tabulator.cells(Request((origin,), ends, edges)) for origin in range(1, live)]
    exposure = pd.concat([own[0] for own in tables]).groupby(CLAIM_DURATION)["exposure"].sum()
    events = pd.concat([table for own in tables for table in own]).groupby(CLAIM_DURATION)["events"].sum()
    lower, widths = edges[CLAIM_DURATION][:-1], np.diff(edges[CLAIM_DURATION])
    exposure, events = (own.reindex(lower, fill_value=0.0).to_numpy() for own in (exposure, events))
    observed = exposure / widths
    enough = observed >= _FEWEST_OPEN * observed.max()
    first = int(enough.argmax())
    shown = slice(first, first + int(np.append(enough[first:], False).argmin()))

    def cumulated(by_month: Floats) -> Floats:
        return np.append(0.0, np.cumsum(by_month[shown] / observed[shown]))

    hazard = cumulated(events)
    margin = ndtri(1 - tail) * np.sqrt(cumulated(events / np.where(enough, observed, 1.0)))
    table = {
        CLAIM_DURATION: np.append(lower[first], (lower + widths)[shown]),
        "observed": np.exp(-hazard),
        "lower": np.exp(-hazard - margin),
        "upper": np.exp(np.minimum(margin - hazard, 0)),
    }
    if fit is not None:
        table["fitted"] = np.exp(-cumulated(_expected_ends(tabulator, fit, missing, edges, ends)))
    return pd.DataFrame(table)


def _expected_ends(
    tabulator: Tabulator, fit: Expectation, missing: str, edges: dict[str, Floats], ends: list[int]
) -> Floats:
    needs = fit._needs()
    matched = match_transitions(tabulator, needs)
    ending = [name for name, it in matched.items() if 0 not in it.origins and it.destination in ends]
    if not ending:
        origins = ", ".join(dict.fromkeys(parse_transition(name)[0] for name in needs))
        raise DataError(f"The fit has rates only out of {origins}, so it gives no continuance. Leave it out.")
    cells = expected_cells(tabulator, fit, cut_by(edges, []), missing, None)
    cells = cells[(cells["from"] + " -> " + cells["to"]).isin(ending)]
    expected = grouped(cells, edges, [CLAIM_DURATION]).groupby(CLAIM_DURATION)["expected"].sum()
    return expected.reindex(edges[CLAIM_DURATION][:-1], fill_value=0.0).to_numpy()
