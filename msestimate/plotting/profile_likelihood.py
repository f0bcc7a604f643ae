"""The plot of a profile likelihood."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtri

from msestimate.core.errors import ModelError
from msestimate.core.estimate import tail_of
from msestimate.inference.intervals.profile_likelihood import ProfileLikelihood
from msestimate.plotting.style import COLOURS, INK, label, new_axes, number_ticks, tidied


def plot_profile(profile: ProfileLikelihood, ax: Axes | None, name: Any) -> Axes:
    alone = name is not None or len(profile._usual) == 1
    rows = profile._usual.iloc[[profile._row(name)]] if alone else _least_normal(profile)
    ax, root = ax or new_axes(), -ndtri(tail_of(profile.level))
    for (own, row), colour in zip(rows.iterrows(), COLOURS, strict=False):
        centre, unit = (0.0, 1.0) if alone else (row["estimate"], row["sd"])
        values, falls = _smoothed(profile.curve(own))
        ax.plot((values - centre) / unit, -falls, color=colour, label="profile" if alone else label(own))
        ends = np.array([end for end in profile.interval(own) if np.isfinite(end)])
        ax.plot((ends - centre) / unit, -np.interp(ends, values, falls), "o", color=colour, ms=4)
    centre, unit = rows.iloc[0][["estimate", "sd"]] if alone else (0.0, 1.0)
    if np.isfinite([centre, unit]).all():
        steps = np.linspace(-1.25 * root, 1.25 * root, 100)
        ax.plot(centre + unit * steps, -(steps**2) / 2, "--", color=INK, lw=1, label="normal law")
    ax.axhline(-(root**2) / 2, color=INK, lw=0.8, ls=":", label=f"{100 * profile.level:g}% limit")
    ax.set(ylim=(-0.85 * root**2, 0.05 * root**2), ylabel="log-likelihood, less its maximum")
    ax.set_xlabel(label(rows.index[0]) if alone else "standard errors from the estimate")
    if not alone:
        ax.set_xlim(-2.5 * root, 2.5 * root)
    number_ticks(ax.xaxis)
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return tidied(ax)


def _least_normal(profile: ProfileLikelihood) -> pd.DataFrame:
    """The rows whose ends differ most from the fit's own, as many as there are colours."""
    table, rows = profile.summary(), profile._usual
    drawn = (np.isfinite(rows["sd"]) & (rows["sd"] > 0)).to_numpy()
    if not drawn.any():
        raise ModelError("No row has a standard error to put it on a common axis. Plot one, with `name`.")
    table, rows = table[drawn], rows[drawn]
    gaps = sum((table[end] - table[f"fit_{end}"]).abs() for end in ("lower", "upper")) / rows["sd"]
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
