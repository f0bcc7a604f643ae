"""Terminations that fall on policy anniversaries, as the lapses of yearly premiums do.

Such a lapse is a chance at one instant, so days are the wrong exposure for it: a part year at the study's end
carries no risk, and one at its start carries a whole year's. Where A of N policies lapse at an anniversary,
the intensity that gives the same persistency is −ln(1 − A/N). The exposure is what makes A over it equal
that: a year for each policy that stays, and a little under half a year for each that lapses.
"""

from dataclasses import dataclass

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.observations.experience.records.days import calendar, months_later
from msestimate.observations.experience.records.histories import ActiveStays, ClaimStays, Histories

_FEWEST = 10  # terminations on anniversaries
_LEAST_SHARE = 0.15  # monthly premiums put a twelfth there, and are as good as continuous
_MOST_LAPSING = 0.99


@dataclass(frozen=True)
class PremiumDates:
    lead: int  # 1 if the files date such a termination on the eve of the anniversary, or else 0
    shares: dict[int, float]  # by state entered from active: the share of its events on anniversaries

    @classmethod
    def of(cls, histories: Histories) -> "PremiumDates":
        active = histories.active
        ended = active[(active.to >= len(histories.live_states)) & (active.stop <= histories.end)]
        issue = histories.policies.issue[ended.policy]
        marked = [on_anniversary(issue, ended, lead) for lead in (0, 1)]
        lead = int(marked[1].sum() > marked[0].sum())
        every, due = np.bincount(ended.to), np.bincount(ended.to, marked[lead])
        found = np.flatnonzero((due >= _FEWEST) & (due >= _LEAST_SHARE * every))
        return cls(lead, {int(state): float(due[state] / every[state]) for state in found})

    def note(self, state: int, name: str) -> str:
        return (
            f"{self.shares[state]:.0%} of the events 'active -> {name}' fall on policy anniversaries. For "
            "that share, a fit and actual to expected count anniversaries reached, in place of years lived."
        )


def on_anniversary(issue: Ints, ended: ActiveStays | ClaimStays, lead: int) -> Flags:
    """Whether each stay runs up to an anniversary, and ends there."""
    days = ended.stop + lead
    months = calendar().month_of[days] - calendar().month_of[issue]
    is_anniversary = (months > 0) & (months % 12 == 0) & (months_later(issue, months) == days)
    return np.asarray(is_anniversary & (ended.stop > ended.begin))


def anniversary_exposure(reached: Floats, lapsed: Floats, policy_year: Ints) -> Floats:
    """Years by cell. The share q that lapses is that of the cell's policy year, which is steadier."""
    policies, lapses = np.bincount(policy_year, reached), np.bincount(policy_year, lapsed)
    q = np.divide(lapses, policies, out=np.zeros(len(policies)), where=policies > 0).clip(1e-6, _MOST_LAPSING)
    lived = -1 / np.log1p(-q) - (1 - q) / q  # the mean time to a lapse within the year
    return np.asarray(reached - lapsed * (1 - lived[policy_year]))
