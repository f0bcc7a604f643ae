"""What claims were paid, against what they could have drawn and in money of the issue date."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from msestimate.core.arguments import is_number, one_of
from msestimate.core.arrays import Floats, Ints
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import DataError, choices, counted
from msestimate.core.estimate import Estimate
from msestimate.observations.experience.records.days import NO_DATE
from msestimate.observations.experience.records.histories import ClaimStays, Histories
from msestimate.observations.files.columns import DAYS_PER_YEAR

_OWN_DRAWS = 1000  # beside known rates
_ROUNDING = 1.02  # times the amount available, which rounded dates and amounts can explain


@dataclass(frozen=True)
class Growth:
    """The indexation of benefits, in the words of a `Contract`."""

    indexation: float = 0.0
    at: str = "smooth"
    kind: str = "compound"

    def __post_init__(self) -> None:
        if not (is_number(self.indexation) and -1 < self.indexation < 1):
            raise DataError(f"`indexation` is one yearly rate, such as 0.03, not {self.indexation!r}.")
        one_of(self.at, ("smooth", "anniversary", "claim"), "indexation_at")
        one_of(self.kind, ("compound", "simple"), "indexation_kind")

    def indexed_days(self, histories: Histories, stays: ClaimStays, first: Ints, last: Ints) -> Floats:
        """The days of each stay from `first` up to `last`, each weighed by its index."""
        origin = stays.onset if self.at == "claim" else histories.policies.issue[stays.policy]
        years = (np.arange(np.max(last - origin, initial=0)) + 0.5) / DAYS_PER_YEAR
        years = years if self.at == "smooth" else np.floor(years)
        index = 1 + self.indexation * years if self.kind == "simple" else (1 + self.indexation) ** years
        so_far = np.append(0.0, np.cumsum(index))
        return np.asarray(so_far[last - origin] - so_far[np.minimum(first, last) - origin])


def pool_used(histories: Histories, paid: Floats, growth: Growth) -> Floats:
    """By policy, all that was paid up to the end, less its indexation. A row's amount accrues day by day."""
    stays = histories.all_in_claim[histories.all_in_claim.begin <= histories.end]
    first, last = _payable_days(histories, stays, 0.0)
    first = np.minimum(first, last - 1).clip(min=stays.begin)
    whole = growth.indexed_days(histories, stays, first, np.maximum(last, first + 1))
    days = (np.minimum(np.maximum(last, first + 1), histories.end + 1) - first).clip(min=0)
    return np.bincount(stays.policy, paid[stays.row] * days / whole, len(histories.sound))


def utilisation(
    histories: Histories,
    benefits: Floats,
    shares: Mapping[str, float],
    waiting: float,
    growth: Growth,
    ensemble: Ensemble,
) -> Estimate:
    """By state, the ratio of what was paid to what was available.

    Its variance is that of a ratio estimator in which each policy is a cluster (Cochran, 1977). The draws are
    normal on the log scale, and independent of those of the rates.
    """
    file, stays, states = histories.claims_file, histories.in_claim, histories.live_states[1:]
    if file is None or file.paid is None:
        raise DataError("Utilisation needs the amounts that were paid. Name their column in `claim_paid`.")
    if not (is_number(waiting) and 0 <= waiting < math.inf):
        raise DataError(f"`waiting` is a number of years, such as 0.25 for three months, not {waiting!r}.")
    for state in (state for state in shares if state not in states):
        raise DataError(f"`shares` names {state!r}, which is no state of claim. {choices(state, states)}")
    years = growth.indexed_days(histories, stays, *_payable_days(histories, stays, waiting)) / DAYS_PER_YEAR
    by_state = np.array([shares.get(state, 1.0) for state in states])
    claimants, who = np.unique(stays.policy, return_inverse=True)
    paid, available = np.zeros((2, len(claimants), len(states)))
    np.add.at(paid, (who, stays.state - 1), file.paid[stays.row])
    np.add.at(available, (who, stays.state - 1), years * benefits[stays.policy] * by_state[stays.state - 1])
    shown = [state for state, share in zip(states, by_state, strict=True) if share]
    paid, available = paid[:, by_state > 0], available[:, by_state > 0]
    ratios = _checked_ratios(paid, available, shown)
    influence = (paid - ratios * available) / paid.sum(axis=0)
    key = hashlib.sha256(ensemble.key.encode() + ratios.round(9).tobytes())
    ensemble = Ensemble(key.hexdigest(), _OWN_DRAWS, has_mle=True) if ensemble.certain else ensemble
    covariance = influence.T @ influence * len(claimants) / (len(claimants) - 1)
    rng = np.random.default_rng(int(key.hexdigest()[:16], 16))
    logs = rng.multivariate_normal(np.zeros(len(shown)), covariance, ensemble.columns)
    logs[: int(ensemble.has_mle)] = 0.0
    note = f"Utilisation is estimated from the amounts paid to {counted(len(claimants), 'claimant')}."
    values = np.minimum(ratios * np.exp(logs), 1.0)
    return Estimate(values, ensemble, name="utilisation", coords={"state": shown}, notes=[note])


def _payable_days(histories: Histories, stays: ClaimStays, waiting: float) -> tuple[Ints, Ints]:
    """The first day for which each row pays, and the day after its last. An open row is paid to the end."""
    first = np.max([stays.begin, stays.observed_from, stays.onset + round(waiting * DAYS_PER_YEAR)], axis=0)
    return first, np.where(stays.stop == NO_DATE, histories.end + 1, stays.stop)


def _checked_ratios(paid: Floats, available: Floats, states: list[str]) -> Floats:
    for state, own, most in zip(states, paid.T, available.T, strict=True):
        if np.count_nonzero(own * most) < 2:
            raise DataError(
                f"Fewer than two policies were paid in {state!r}, which is too few for its utilisation. "
                f"Leave it out with shares={{{state!r}: 0}}."
            )
        if own.sum() > _ROUNDING * most.sum():
            raise DataError(
                f"In {state!r}, {own.sum() / most.sum():.3g} times the amount available was paid. `benefit` "
                "is the most that a policy pays a year, at issue: check it, `waiting` and `indexation`."
            )
    return np.asarray(paid.sum(axis=0) / available.sum(axis=0))
