"""Claims that have begun but are not yet known, as further rows of a table of policies.

They fall on the active policies in proportion to each one's incidence today. Nothing has been paid on them,
so each is valued from its start. The policy that it falls on is then no longer active, so each comes with a
row of negative count that takes that policy's reserve away.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msestimate.actuarial.portfolio.basis import CLOCK
from msestimate.actuarial.portfolio.block_values import BlockValues
from msestimate.actuarial.portfolio.model_points import Valuer
from msestimate.actuarial.portfolio.policy_values import incidence
from msestimate.core.arguments import is_number
from msestimate.core.arrays import Flags
from msestimate.core.errors import ModelError

_ROWS = 20_000  # at most, among which the claims are shared out


class Unreported(NamedTuple):
    """The expected number of such claims, and the standard deviation of the true number."""

    count: float  # type: ignore[assignment]
    sd: float

    @classmethod
    def of(cls, given: Any) -> "Unreported":
        """From a number, which is taken for the mean of a Poisson count, or from `unreported_claims()`."""
        if isinstance(given, pd.Series) and {"estimate", "sd"} <= {*given.index}:
            return cls(float(given["estimate"]), float(given["sd"]))
        if not (is_number(given) and 0 <= given < math.inf):
            raise ModelError(
                f"`unreported` is a number of claims, or `experience.unreported_claims()`, not {given!r}."
            )
        return cls(float(given), math.sqrt(given))


def unreported_rows(valuer: Valuer, claiming: Flags, count: float) -> pd.DataFrame:
    """Their index is that of the policy on which each falls."""
    frame, basis = valuer.frame, valuer.basis
    by_product = {
        one["product"]: basis.claim_states(one) for one in frame.drop_duplicates("product").to_dict("records")
    }
    claims = sorted({state for own in by_product.values() for state in own})
    active = frame[~claiming & (frame["count"] > 0) & (frame["term"] > frame["years_in_force"])]
    expected = np.zeros((len(active), len(claims)))
    if expected.size:
        rates = BlockValues(valuer.of(active), partial(incidence, claims), None, rough=True).central
        covered = np.array(
            [
                active["product"].map({name: state in own for name, own in by_product.items()})
                for state in claims
            ]
        )
        expected = rates * covered.T * active["count"].to_numpy()[:, None]
    if not expected.any():
        raise ModelError(
            "No policy can have an unreported claim: none is active and can enter a state with an annuity. "
            "Leave `unreported` out."
        )
    rows, states = np.nonzero(expected)
    shares = expected[rows, states] / expected.sum()
    if len(rows) > _ROWS:
        order = np.lexsort((active["sum_insured"].to_numpy()[rows], states))
        taken = order[np.searchsorted(np.cumsum(shares[order]), (np.arange(_ROWS) + 0.5) / _ROWS)]
        rows, states, shares = rows[taken], states[taken], np.full(_ROWS, 1 / _ROWS)
    hit = active.iloc[rows]
    restarted = {CLOCK + clock.name: 0.0 for clock in basis.clocks if clock.is_duration}
    begun = hit.assign(state=np.array(claims, dtype=object)[states], count=count * shares, **restarted)
    return pd.concat([begun, hit.assign(count=-count * shares)])
