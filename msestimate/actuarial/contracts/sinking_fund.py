"""The level saving that builds up a sum."""

import math
from collections.abc import Sequence

import numpy as np

from msestimate.actuarial.contracts.amounts import DIGITS, one_amount
from msestimate.actuarial.contracts.contract_arguments import Steps, check_timing, read_frequency
from msestimate.actuarial.contracts.discounting import Discounting
from msestimate.core.arguments import is_number, numbers
from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError
from msestimate.core.estimate import NUMBER, Estimate

_LONGEST = 1000  # years


def level_saving(
    target: float | Estimate,
    *,
    years: float | Sequence[float] | Floats,
    interest: Steps | None = None,
    nominal: float | None = None,
    frequency: float = 12,
    timing: str = "advance",
) -> Estimate:
    """The instalment that grows to `target` in so many `years`: target · v(n) / Σ v(tₖ) over the dates tₖ.

    There are `frequency` instalments a year, in "advance" or in "arrears", and all are paid: nobody dies
    or lapses. Give `interest` (annual effective, a number or {from_year: value}) or `nominal` (a year,
    compounded at each instalment). `target` may be an `Estimate`, and `years` a list.
    """
    if not isinstance(target, Estimate):
        target = Estimate(np.array([one_amount(target, "The target")]), NUMBER, name="target")
    often = read_frequency(frequency, "frequency")
    if often is None:
        raise ModelError("frequency is the number of instalments a year, such as 12, not None.")
    check_timing(timing)
    spans, discounting = (
        numbers(years, "years is the time spent saving"),
        _discounting(interest, nominal, often),
    )
    shares = np.array([_share(discounting, span, often, timing == "arrears") for span in spans.flat])
    coords = {"years": spans.tolist()} if spans.ndim else None
    saving = target * Estimate(shares.reshape(1, *spans.shape), NUMBER, name="share", coords=coords)
    return Estimate(
        saving.values, saving.ensemble, name="level_saving", coords=saving.coords, notes=target.notes
    )


def _discounting(interest: Steps | None, nominal: float | None, frequency: float) -> Discounting:
    if (interest is None) == (nominal is None):
        raise ModelError("Give exactly one of interest (annual effective) and nominal, as in interest=0.03.")
    if nominal is None:
        return Discounting.of("interest", interest)
    if not (is_number(nominal) and -min(frequency, 1) < nominal < 1):
        raise ModelError(f"nominal is a rate a year below 1, such as 0.03 for 3%, not {nominal!r}.")
    return Discounting(forces=(frequency * math.log1p(nominal / frequency),))


def _share(discounting: Discounting, years: float, frequency: float, arrears: bool) -> float:
    """One instalment as a share of the target."""
    periods = round(years * frequency, DIGITS - 2) if 0 < years <= _LONGEST else 0
    dates = np.arange(1, math.floor(periods) + 1) if arrears else np.arange(math.ceil(periods))
    if not len(dates):
        raise ModelError(
            f"years must hold at least one instalment, and be at most {_LONGEST:,}, not {years:g}."
        )
    return float(discounting.factor(np.array(years)) / discounting.factor(dates / frequency).sum())
