"""Claims that have begun but are not yet in the records: unreported, or within their elimination period.

A claim that begins on day t is in the records of day T only if its delay is at most T − t. So the delays seen
are truncated on the right, and their distribution F is the product-limit estimate in reversed time (Lagakos,
Barraj and De Gruttola, 1988). An active day t is then exposed to a *known* claim for the share F(T − t).
F is taken to be the same for all policies and dates, and to reach one at the longest delay seen.
"""

import numpy as np
import pandas as pd

from msestimate.core.arrays import Floats, Ints
from msestimate.core.errors import DataError, counted
from msestimate.observations.experience.records.days import NO_DATE, date_of
from msestimate.observations.experience.records.histories import Claims, Histories

_STRAY = 365  # days after the date before it, from which a report date is taken for a slip
_RECENT = 730  # days of settled experience that give the incidence of the unknown claims
_RESAMPLES = 1000
_USUAL = (0.05, 0.95)  # the quantiles of the elimination periods that count as the shortest and longest


def delay_distribution(delays: Ints, longest: Ints, weights: Floats, days: int) -> Floats:
    """F at 0, 1, … `days` − 1 days, from delays that could each have been at most `longest`."""
    seen = np.bincount(delays, weights, days)
    shorter = np.cumsum(seen) - seen
    at_risk = np.cumsum(seen) - np.cumsum(np.bincount(longest + 1, weights, days + 1))[:days]
    # A delay that is alone in its risk set would otherwise make all the shorter ones impossible.
    at_risk += (at_risk <= seen * (1 + 1e-9)) & (shorter > 0)
    passes = 1 - np.divide(seen, at_risk, out=np.zeros(days), where=seen > 0)
    return np.append(np.cumprod(passes[:0:-1])[::-1], 1.0)


class ReportingDelay:
    """`known` is, for each day of the study, the share of its claims that are in the records."""

    def __init__(self, histories: Histories) -> None:
        self._histories, claims = histories, histories.new_claims
        reports = histories.all_in_claim.reported
        self.has_reports = bool((reports != NO_DATE).any())
        self.as_of = _last_day(reports[reports != NO_DATE], histories.end)
        self._known = claims[claims.known <= self.as_of]
        self._undated = (self._known.reported == NO_DATE) & self.has_reports
        self.known = self._shares(np.ones(len(self._known.onset)))
        self.elimination_days = _usual_range(claims.entry - claims.onset)

    @property
    def notes(self) -> list[str]:
        notes = []
        if self.elimination_days:
            days = " to ".join(f"{it:g}" for it in dict.fromkeys(self.elimination_days))
            notes.append(
                f"Incidence counts only the claims that outlast an elimination period of {days} days."
            )
        if self.known.min() < 1:
            notes.append(
                f"The records of {date_of(self.as_of)} hold about {self.known[-365:].mean():.1%} of the "
                "claims of the study's last year. The exposure to incidence is cut to match, day by day."
            )
        if self._undated.any():
            without = counted(int(self._undated.sum()), "claim")
            notes.append(f"The estimate of the delay leaves out {without} with no report date.")
        return notes

    def check_reports(self) -> None:
        if not self.has_reports:
            raise DataError(
                "That needs the dates on which claims were reported. Name them in `claim_reported`."
            )

    def table(self) -> pd.DataFrame:
        """The share of claims that are in the records so many days after they begin."""
        shares = self._distribution(np.ones(len(self._known.onset)))
        days = np.array([0, 7, 14, 30, 60, 90, 120, 180, 270, 365, 545, 730, 1095, 1825])
        days = days[: 1 + np.searchsorted(days, np.argmax(shares >= 1))]
        return pd.DataFrame({"days": days, "share": shares[np.minimum(days, len(shares) - 1)]})

    def unreported(self, active_days: Floats, tail: float) -> dict[str, float]:
        """The claims begun by the end and not in the records then, given the policies active on each day.

        Those reported since are counted. The rest are the recent incidence times the exposure that is not
        yet known (Bornhuetter and Ferguson, 1972). The interval resamples the claims, and adds Poisson's
        variation.
        """
        rng, claims = np.random.default_rng(0), len(self._known.onset)
        since = int((self._known.known > self._histories.end).sum())
        settled = np.searchsorted(-self.known, -0.5, side="right")
        first = max(int(settled) - _RECENT, 0)
        recent = self._known.onset >= self._histories.start + first

        def expected(weights: Floats) -> float:
            known = self._shares(weights)
            exposure = active_days[first:] @ known[first:]
            return float(weights[recent].sum() / exposure * (active_days @ (1 - known))) if exposure else 0.0

        draws = rng.poisson([expected(rng.exponential(size=claims)) for _ in range(_RESAMPLES)])
        lower, upper = since + np.quantile(draws, [tail, 1 - tail])
        estimate = since + expected(np.ones(claims))
        return {"estimate": estimate, "sd": float(draws.std()), "lower": lower, "upper": upper}

    def _distribution(self, weights: Floats) -> Floats:
        claims: Claims = self._known[~self._undated]
        days = self.as_of - self._histories.start + 1
        return delay_distribution(
            claims.known - claims.onset, self.as_of - claims.onset, weights[~self._undated], days
        )

    def _shares(self, weights: Floats) -> Floats:
        days = np.arange(self._histories.start, self._histories.end + 1)
        return np.asarray(self._distribution(weights)[self.as_of - days])


def _last_day(reports: Ints, end: int) -> int:
    """The last day that the records cover: the end, or the last report after it."""
    later = np.unique(np.append(reports[reports > end], end))
    strays = np.flatnonzero(np.diff(later) > _STRAY)
    return int(later[strays[0] if len(strays) else -1])


def _usual_range(days: Ints) -> tuple[float, float] | None:
    """Months differ in length, so periods within a few days of each other are one."""
    if not len(days):
        return None
    shortest, longest = np.quantile(days, _USUAL, method="nearest").tolist()
    if longest - shortest <= 4:
        shortest = longest = round(float(days[(days >= shortest) & (days <= longest)].mean()), 1)
    return (shortest, longest) if longest else None
