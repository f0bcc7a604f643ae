"""What the data cannot tell apart in an aging model, and whether its curve suits them."""

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.inference.parameter_table import OK, UNIDENTIFIED
from msestimate.markov.phase_type.coxian_derivatives import Curve
from msestimate.models.aging.fisher_scoring import Search
from msestimate.models.aging.likelihood.likelihood import AgingLikelihood
from msestimate.models.aging.parameters import WINDOW, Law, LinLiu

HELD = "held"
_VAGUE = 0.35  # a standard error of a logarithm, at which the 95% interval spans a factor of two each way
_TIED = 0.9  # a correlation
_MOST_PARTNERS = 3
_NUDGE = 1e-5
_POOR_FIT = 0.03  # in survival
_KOLMOGOROV = 1.95  # times 1/√deaths, the gap that chance passes once in a thousand


def parameter_statuses(search: Search, point: Floats) -> dict[str, list[str]]:
    """By parameter, its status and then those it trades against, from the data's information alone."""
    coordinates, free, law = search.coordinates, search.free, search.coordinates.law
    nudges = _NUDGE * np.diag(coordinates.sd)[free]
    above, below = (_scaled(law, coordinates.parameters(point + side * nudges)) for side in (1, -1))
    slopes, sd = (above - below) / (2 * _NUDGE), coordinates.sd[free]
    curvatures, axes = np.linalg.eigh(search.information(point)[np.ix_(free, free)] * np.outer(sd, sd))
    root = slopes.T @ axes / np.sqrt(np.maximum(curvatures, 1e-8))
    errors = np.linalg.norm(root, axis=1)
    unit = root / np.maximum(errors, 1e-300)[:, None]
    held = {coordinates.names[place] for place in search.held}
    held |= {"aging_rate"} if "lifespan" in held else set()
    found = {}
    for i, (name, ties) in enumerate(zip(law.names, np.abs(unit @ unit.T), strict=True)):
        # Developmental states in another order give the same lifetime, however much is known of it.
        vague = not errors[i] < _VAGUE or (law.developmental > 1 and i < 2 * law.developmental)
        partners = [law.names[j] for j in np.argsort(-ties) if j != i and ties[j] > _TIED][:_MOST_PARTNERS]
        found[name] = [HELD] if name in held else [UNIDENTIFIED, *partners] if vague else [OK]
    return found


def _scaled(law: Law, parameters: Floats) -> Floats:
    """On scales where `_VAGUE` is a large standard error: logarithms, but for what may be zero."""
    units = {"shape": 0.25, **dict.fromkeys(WINDOW, law.states / 8)}
    columns = zip(law.names, parameters.T, strict=True)
    return np.stack(
        [v / units[name] if name in units else np.log(np.maximum(v, 1e-300)) for name, v in columns], 1
    )


def misfit(likelihood: AgingLikelihood, curve: Curve, level: str, law: Law) -> list[str]:
    """A warning if survival by the crude rates is far from the model's, and not by chance."""
    bands, rates = likelihood.bands, likelihood.band_rates(curve)
    edges = np.unique(np.r_[bands.start, bands.end])
    covers = (bands.start <= edges[:-1, None]) & (edges[1:, None] <= bands.end)
    density = bands.exposure / (bands.end - bands.start)
    years = np.maximum(covers @ density, 1e-300)
    crude, fitted = (
        np.cumsum(covers @ (own * density) / years * np.diff(edges))
        for own in (bands.deaths / bands.exposure, rates)
    )
    gaps = np.abs(np.exp(-crude) - np.exp(-fitted))
    # Few at risk, as under late entry, make the crude curve wander.
    variance = np.cumsum(np.diff(fitted, prepend=0) / years) * np.exp(-2 * fitted)
    gaps[gaps < 2 * _KOLMOGOROV * np.sqrt(variance)] = 0.0
    if not gaps.max() > _POOR_FIT:
        return []
    remedy = "Try more `states`, or fewer ages."
    if not isinstance(law, LinLiu):
        remedy = "The reduced model's rates only rise, so leave out young ages, or try more `states`."
    return [
        f"The model does not suit the data{f' of {level!r}' if level else ''}: its survival to age "
        f"{edges[1 + gaps.argmax()]:g} is off by {gaps.max():.3f}, which its intervals may not show. {remedy}"
    ]
