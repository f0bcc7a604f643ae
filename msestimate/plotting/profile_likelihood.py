"""The plot of a profile likelihood."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtri

from msestimate.plotting.style import COLOURS, INK, label, new_axes, number_ticks, tidied


def plot_profiles(
    rows: pd.DataFrame, curves: Sequence[pd.DataFrame], level: float, alone: bool, ax: Axes | None = None
) -> Axes:
    """One profile `alone` in its own units, or several in standard errors from their estimates.

    `rows` has `estimate`, `sd` and the profile's `lower` and `upper`. Each row's curve has `value` and
    `fall`, the drop of the log-likelihood from its maximum.
    """
    ax, root = ax or new_axes(), -ndtri((1 - level) / 2)
    for (own, row), curve, colour in zip(rows.iterrows(), curves, COLOURS, strict=False):
        centre, unit = (0.0, 1.0) if alone else (row["estimate"], row["sd"])
        values, falls = _smoothed(curve)
        ax.plot((values - centre) / unit, -falls, color=colour, label="profile" if alone else label(own))
        ends = np.array([end for end in row[["lower", "upper"]] if np.isfinite(end)])
        ax.plot((ends - centre) / unit, -np.interp(ends, values, falls), "o", color=colour, ms=4)
    centre, unit = rows.iloc[0][["estimate", "sd"]] if alone else (0.0, 1.0)
    if np.isfinite([centre, unit]).all():
        steps = np.linspace(-1.25 * root, 1.25 * root, 100)
        ax.plot(centre + unit * steps, -(steps**2) / 2, "--", color=INK, lw=1, label="normal approximation")
    ax.axhline(-(root**2) / 2, color=INK, lw=0.8, ls=":", label=f"{100 * level:g}% limit")
    ax.set(ylim=(-0.85 * root**2, 0.05 * root**2), ylabel="log-likelihood, less its maximum")
    ax.set_xlabel(label(rows.index[0]) if alone else "standard errors from the estimate")
    if not alone:
        ax.set_xlim(-2.5 * root, 2.5 * root)
    number_ticks(ax.xaxis)
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return tidied(ax)


def least_normal(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows whose ends differ most from `fit_lower` and `fit_upper`, as many as there are colours."""
    gaps = sum((rows[end] - rows[f"fit_{end}"]).abs() for end in ("lower", "upper")) / rows["sd"]
    return rows.iloc[np.argsort(-gaps.to_numpy(), kind="stable")[: len(COLOURS)]]


def _smoothed(curve: pd.DataFrame) -> tuple[Any, Any]:
    """The signed root of the fall is nearly straight, so a few points fix it."""
    curve = curve[np.isfinite(curve["fall"])].sort_values("value").drop_duplicates("value")
    values, falls = curve["value"].to_numpy(), curve["fall"].to_numpy()
    moving = np.abs(np.diff(falls)) > 0.002  # a long level tail would squeeze the rest
    if moving.any():
        kept = slice(max(moving.argmax() - 1, 0), len(falls) - moving[::-1].argmax() + 1)
        values, falls = values[kept], falls[kept]
    if len(values) < 2:
        return values, falls
    roots = np.sqrt(falls) * np.sign(values - values[falls.argmin()])
    fine = np.union1d(values, np.linspace(values[0], values[-1], 300))
    return fine, PchipInterpolator(values, roots)(fine) ** 2
