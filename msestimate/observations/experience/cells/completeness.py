"""Signs that the files do not cover the study: events that fall off at its end, or lack at its start."""

import math
from functools import partial

import numpy as np
from scipy.special import bdtr

from msestimate.core.arrays import Floats, Ints
from msestimate.observations.experience.cells.reporting_delay import ReportingDelay
from msestimate.observations.experience.records.days import calendar, date_of
from msestimate.observations.experience.records.histories import NO_EVENT, Histories

_MONTH = 365.25 / 12
_LATEST = (1, 2, 3, 6, 9, 12, 18, 24, 36, 60)  # months before the end, which mark off the periods examined
_SURPRISE = 1e-4  # the p-value of one period
_CLAIMS_SHORT, _TERMINATIONS_SHORT = 0.8, 0.6  # of the usual rate, below which a period is incomplete
_MOSTLY = 0.5
_LACKING = 50  # events
_FEWEST_DAYS = 30  # with events, to speak of a usual rate


def active_by_day(histories: Histories) -> Floats:
    """The number of active policies on each day of the study."""
    days, stays = histories.end + 1 - histories.start, histories.active
    opened, closed = (
        np.bincount((own - histories.start).clip(0, days), minlength=days + 1)
        for own in (stays.begin, stays.stop)
    )
    return np.cumsum(opened - closed)[:days].astype(float)


def warnings_of(histories: Histories, delay: ReportingDelay) -> list[str]:
    active, stays = active_by_day(histories), histories.active

    def by_day(dates: Ints) -> Ints:
        return np.bincount(dates[dates <= histories.end] - histories.start, minlength=len(active))

    live = len(histories.live_states)
    claims = by_day(stays.stop[(stays.to != NO_EVENT) & (stays.to < live) & (stays.known <= delay.as_of)])
    terminations, warnings = by_day(stays.stop[stays.to >= live]), []
    if found := _shortfall(claims, active * delay.known, _CLAIMS_SHORT):
        dates = "" if delay.has_reports else ", or name the report dates in `claim_reported`"
        warnings.append(_shortfall_text("claims", *found, histories.end) + f"{dates}.")
    elif delay.has_reports and (recent := delay.known[-round(6 * _MONTH) :].mean()) < _MOSTLY:
        settled = histories.end - int((delay.known < 0.9).sum())
        warnings.append(
            f"Only about {recent:.0%} of the claims of the last six months are in the records yet, so recent "
            f"incidence rests on the estimated delay. To rely less on it, pass end='{date_of(settled)}'."
        )
    if found := _shortfall(terminations, active, _TERMINATIONS_SHORT):
        warnings.append(_shortfall_text("terminations", *found, histories.end) + ".")
    for noun, events in (("termination", terminations), ("claim", claims)):
        if first := _late_first(events, active):
            date = date_of(histories.start + first)
            warnings.append(
                f"The study starts on {date_of(histories.start)}, but has no {noun} before {date}. If the "
                f"files leave out earlier ones, the rates are too low: pass start='{date}'."
            )
    return warnings


def _shortfall(events: Ints, exposure: Floats, least: float) -> tuple[int, float] | None:
    """The last months that have too few events, and their share of the usual rate.

    They are the months in which the shortfall is surest, and any before them that are surely short too.
    """
    compare = partial(_compared, events[::-1], exposure[::-1])
    latest = {months: compare(0, months) for months in _LATEST}
    short = {months: p for months, (share, p) in latest.items() if share < least and p < _SURPRISE}
    if not short or np.count_nonzero(events) < _FEWEST_DAYS:
        return None
    months = min(short, key=short.__getitem__)
    for earlier in (it for it in _LATEST if it > months):
        share, p = compare(months, earlier)
        if share >= least or p >= _SURPRISE:
            break
        months = earlier
    # A steady fall in the rate is a trend, and may be real.
    return (months, latest[months][0]) if latest[min(months, 3)][0] < least * least else None


def _compared(events: Ints, exposure: Floats, first: int, last: int) -> tuple[float, float]:
    """The rate from `first` to `last` months ago over the usual one, and the p-value of so few events.

    The usual rate is that of the same months in earlier years, so that seasons play no part.
    """
    days = np.arange(round(first * _MONTH), round(last * _MONTH))
    earlier = np.concatenate([days + round(365.25 * math.ceil(last / 12) * n) for n in (1, 2, 3)])
    earlier = (
        earlier[earlier < len(events)] if earlier[0] < len(events) else np.arange(days[-1] + 1, len(events))
    )
    if not (events[earlier].any() and exposure[earlier].any() and exposure[days].any()):
        return 1.0, 1.0
    seen, usual = events[days].sum(), events[earlier].sum()
    own, other = exposure[days].sum(), exposure[earlier].sum()
    return float(seen / own / (usual / other)), float(bdtr(seen, seen + usual, own / (own + other)))


def _shortfall_text(noun: str, months: int, share: float, end: int) -> str:
    earlier = date_of(calendar().first_days[calendar().month_of[end + 1] - months] - 1)
    span = "month" if months == 1 else f"{months} months"
    return (
        f"The {noun} of the last {span} come to only {share:.0%} of their earlier rate. If some are not yet "
        f"reported, the rates are too low: pass an earlier `end`, such as end='{earlier}'"
    )


def _late_first(events: Ints, exposure: Floats) -> int:
    """The day of the first event, if it comes years after those which the rate that follows implies."""
    first = int(np.argmax(events > 0))
    following = slice(first, first + 730)
    if first <= 366 or np.count_nonzero(events[following]) < _FEWEST_DAYS or not exposure[following].any():
        return 0
    rate = events[following].sum() / exposure[following].sum()
    return first if rate * exposure[:first].sum() > _LACKING else 0
