"""A fit's death rates against those of a life table."""

from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.arrays import Floats
from msestimate.core.errors import DataError, ModelError
from msestimate.core.estimate import Estimate
from msestimate.inference.diagnostics.protocols import LifeTable, SurvivalCurve
from msestimate.inference.diagnostics.results import OK, POOR, Check, Picture

_WIDTH, _OLDEST = 5.0, 100.0
_SMALLEST_SURVIVAL = 1e-200  # a probability of survival, below which its log says nothing
_FALSE_ALARMS = 0.05


def life_table(fit: Any, table: Any, edges: Floats | None, tolerance: float, life: dict[str, Any]) -> Check:
    """A table has no sampling error, so a gap must pass both the fit's interval and `tolerance`."""
    ages = table._life_table_ages() if isinstance(table, LifeTable) else None
    if ages is None:
        raise DataError("The table must be a life table by age, as from ms.life_table(...).")
    if not tolerance >= 0:
        raise ModelError(f"`tolerance` is a share of the table's rate, such as 0.1, not {tolerance!r}.")
    edges = _default_edges(ages) if edges is None else edges
    if len(edges) < 2:
        raise ModelError("`ages` are the ends of age bands, so give at least two.")
    given, fitted = _survival(table, edges, {}), _survival(fit, edges, life)
    observed, rates = _rates(given, edges).point, _rates(fitted, edges)
    alive = (np.minimum(given.point, fitted.point)[1:] > _SMALLEST_SURVIVAL) & (observed > 0)
    if not alive.any():
        raise DataError("The table has no deaths, or no survivors, at those ages.")
    lower, upper = rates.interval()
    columns = {"start": edges[:-1], "end": edges[1:], "observed": observed, "expected": rates.point}
    columns |= {
        "lower": lower,
        "upper": upper,
        "table_survival": given.point[1:],
        "fit_survival": fitted.point[1:],
    }
    rows = pd.DataFrame(columns)[alive].reset_index(drop=True)
    rows.insert(6, "error", rows["expected"] / rows["observed"] - 1)

    low, high = (end[alive] / observed[alive] - 1 for end in rates.interval(1 - _FALSE_ALARMS / len(rows)))
    excess = np.maximum(low, -high) - tolerance - 1e-9
    poor = bool(excess.max() > 0)
    worst = rows.iloc[int(np.argmax(excess if poor else rows["error"].abs()))]
    figures = (
        f"At ages {worst['start']:g} to {worst['end']:g} it is {abs(worst['error']):.1%} too "
        f"{'high' if worst['error'] > 0 else 'low'}. The mean error is {rows['error'].abs().mean():.1%}, and "
        f"survival is off by at most {(rows['fit_survival'] - rows['table_survival']).abs().max():.2g}."
    )
    found = "departs from the table by more than" if poor else "follows the table to within"
    return Check(
        "life table",
        rows,
        POOR if poor else OK,
        f"The fit's mortality {found} {100 * tolerance:g}%, beyond its own interval. {figures}",
        "Try a more flexible curve in age, unless the population differs from the table's." if poor else "",
        f"The table's death rate in each band of ages (observed) against the fit's (expected, with its 95% "
        f"interval), for a life from age {edges[0]:g}.",
        Picture("life table"),
    )


def _default_edges(ages: Floats) -> Floats:
    """Five-year bands that keep to the table's own edges, with infancy apart."""
    own = ages[np.isfinite(ages) & ((ages <= _OLDEST) | (ages <= ages[1]))]
    return np.asarray(own[(own % _WIDTH == 0) | (own == 1) | (own == own[0]) | (own == own[-1])])


def _survival(fit: Any, edges: Floats, life: dict[str, Any]) -> Estimate:
    if isinstance(fit, SurvivalCurve) and life.keys() <= {"covariates", "groups"}:
        return fit.survival(edges.tolist(), from_age=edges[0], **life)
    live = fit.model.live_states
    if "state" not in life and len(live) > 1:
        raise ModelError(
            f"Say which state the table's lives are in at age {edges[0]:g}, as in state={live[0]!r} or as a "
            "dict of shares."
        )
    found: Estimate = fit.life(**{"state": live[0], **life}, age=float(edges[0])).survival(edges - edges[0])
    return found


def _rates(survival: Estimate, edges: Floats) -> Estimate:
    values = -np.diff(np.log(np.maximum(survival.values, 1e-300))) / np.diff(edges)
    return Estimate(values, survival.ensemble, name="death rate", coords={"age": edges[:-1].tolist()})
