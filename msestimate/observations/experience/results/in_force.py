"""The policies in force at the end of a study, as a table to value."""

import numpy as np
import pandas as pd

from msestimate.observations.experience.cells.covariates import Covariates
from msestimate.observations.experience.cells.grids import AGE, CLAIM_DURATION, POLICY_DURATION, YEAR
from msestimate.observations.experience.records.days import year_of, years_between
from msestimate.observations.experience.records.histories import Histories
from msestimate.observations.experience.records.policy_file import ACTIVE
from msestimate.observations.experience.results.amounts_paid import Growth, pool_used
from msestimate.observations.files.columns import DAYS_PER_YEAR, MISSING


def in_force(histories: Histories, covariates: Covariates, growth: Growth) -> pd.DataFrame:
    """The clocks are read at the close of the last day."""
    policies, now = histories.policies, histories.end + 1
    claims = histories.in_claim[histories.in_claim.stop >= now]
    rows = np.sort(np.append(histories.active.policy[histories.active.stop >= now], claims.policy))
    claiming = np.searchsorted(rows, claims.policy)
    state, duration, claim = np.zeros(len(rows), int), np.full(len(rows), np.nan), np.full(len(rows), MISSING)
    state[claiming], claim[claiming] = claims.state, claims.row
    duration[claiming] = (now - claims.onset) / DAYS_PER_YEAR
    years = years_between(policies.issue[rows], now)
    table = {
        "policy": policies.identifiers.at(rows),
        "state": np.array(histories.live_states, dtype=object)[state],
        "issue_state": ACTIVE,
        **({} if policies.birth is None else {AGE: years_between(policies.birth[rows], now)}),
        "years_in_force": years,
        YEAR: year_of(now),
        POLICY_DURATION: years,
    }
    file = histories.claims_file
    if file is not None:
        table[CLAIM_DURATION] = duration
        if file.paid is not None:
            table["pool_used"] = pool_used(histories, file.paid, growth)[rows]
    for name in covariates.names:
        if name in covariates.of_policies:
            values = policies.table.column(name).at(rows)
        else:
            assert file is not None
            values = file.table.column(name).at(claim)
        table[f"{name} (of the file)" if name.casefold() in table else name] = values
    return pd.DataFrame(table)
