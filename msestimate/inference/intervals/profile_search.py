"""Following a likelihood away from its maximum, until it has fallen as far as an interval allows.

Distance is measured by the root of the likelihood-ratio statistic, r = √(2 · fall). Under the normal
approximation, r is the number of standard errors.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import brentq, minimize

from msestimate.core.arrays import Floats
from msestimate.inference.intervals.likelihood_surface import LikelihoodSurface
from msestimate.inference.mle.optimiser import Objective, is_flat, newton, polish

Result: TypeAlias = Callable[[Floats], Floats]  # from rows of coefficients to a value for each

_FAR = 12.0  # prior standard deviations: for a log rate, a factor of 10¹⁰
_OUT = 2.0  # beyond this, a likelihood that has levelled off will stay so...
_LEVEL = 5e-4  # ...which is to change by less than this over one of them
_STRIDE = 0.3  # of the way to the end, if the likelihood is quadratic
_LEAST_INFORMATION = 1.0
_SETTLED = 1e-9
_HIGHER = 0.01  # in the log-likelihood
_STAGES = (0.35, 0.7, 1.0)
_NUDGE = 0.01  # standard errors


@dataclass
class ProfileSide:
    """One side of a profile."""

    values: list[float] = field(default_factory=list)
    roots: list[float] = field(default_factory=list)
    end: float = math.nan
    trusted: bool = True  # whether every search converged, and none found a higher maximum


def coefficient_path(surface: LikelihoodSurface, parameter: int, way: int, target: float) -> ProfileSide:
    """March one coefficient down (−1) or up (1) until the root reaches `target`, maximising over the rest."""
    row = surface.scale[parameter]
    unit = float(np.linalg.norm(row))
    held = _ConstrainedMaximum(surface, way * row / unit)
    path, start = ProfileSide(), float(surface.estimate[parameter])
    stride = min(_STRIDE * target * held.error, 0.5)
    near, offset = 0.0, float(held.axis @ surface.maximum.point)  # from the prior's centre
    while held.root(far := near + stride) < target and min(far, offset + far) < _FAR:
        change = abs(held.root(far) ** 2 - held.root(near) ** 2) / 2
        if offset + near > _OUT and stride >= 1 and change < _LEVEL:
            break
        stride *= 2 if held.root(far) - held.root(near) < _STRIDE * target / 2 else 1
        near, stride = far, min(stride, 1.5)
    distance = math.inf
    if held.root(far) >= target:
        distance = brentq(lambda d: min(held.root(d), 1e3) - target, near, far, xtol=1e-5 * (far - near))
    for reached in sorted(held.solved):
        path.values.append(start + way * unit * reached)
        path.roots.append(held.root(reached))
    path.end, path.trusted = start + way * unit * distance, held.trusted(distance)
    return path


class _ConstrainedMaximum:
    """The maximum of the likelihood among the points at each distance along an axis."""

    def __init__(self, surface: LikelihoodSurface, axis: Floats) -> None:
        maximum = surface.maximum
        self.axis, self._maximum, self._whole = axis, maximum, surface.objective
        self._free = null_space(axis[None])
        information = np.where(is_flat(maximum.information), _LEAST_INFORMATION, maximum.information)
        hessian = maximum.directions * information @ maximum.directions.T
        self._curvature = np.linalg.eigh(self._free.T @ hessian @ self._free)
        along = np.linalg.solve(hessian, axis)
        self.error, self._trend = math.sqrt(axis @ along), self._free.T @ along / (axis @ along)
        self.solved: dict[float, tuple[Floats, float]] = {0.0: (np.zeros(len(axis) - 1), maximum.value)}

    def root(self, distance: float) -> float:
        if distance not in self.solved:
            self.solved[distance] = self._maximise(distance)
        return math.sqrt(2 * max(self._maximum.value - self.solved[distance][1], 0.0))

    def trusted(self, end: float) -> bool:
        if max(height for _, height in self.solved.values()) > self._maximum.value + _HIGHER:
            return False
        if math.isinf(end) or not self._free.size:
            return True  # a likelihood that has not fallen could only be higher
        point, height = self.solved[min(self.solved, key=lambda distance: abs(distance - end))]
        return newton(self._objective(end), point).value < height + _HIGHER

    def _objective(self, distance: float) -> Objective:
        def objective(free: Floats) -> tuple[float, Floats]:
            value, gradient = self._whole(self._maximum.point + distance * self.axis + self._free @ free)
            return value, gradient @ self._free

        return objective

    def _maximise(self, distance: float) -> tuple[Floats, float]:
        objective = self._objective(distance)
        if not self._free.size:
            return np.zeros(0), objective(np.zeros(0))[0]
        # It starts from the inside, since a rate that has fallen to zero further out would not rise again.
        *before, last = sorted(reached for reached in self.solved if reached < distance)
        point, trend = self.solved[last][0], self._trend
        if before:
            trend = (point - self.solved[before[-1]][0]) / (last - before[-1])
        starts = [max(point, point + (distance - last) * trend, key=lambda start: objective(start)[0])]
        if self._maximum.flat.any():  # and one that is zero at the MLE must be free to rise
            flat = self._maximum.directions[:, self._maximum.flat]
            starts.append(point - self._free.T @ flat @ (self._maximum.point @ flat))
        return max((self._maximised(objective, start) for start in starts), key=lambda found: found[1])

    def _maximised(self, objective: Objective, point: Floats) -> tuple[Floats, float]:
        point, height = polish(objective, point, *self._curvature, _SETTLED)
        if height > self._maximum.value - 8 and np.abs(objective(point)[1]).max() < 1e-2:
            return point, height
        maximum = newton(objective, point) if np.isfinite(height) else None
        return (point, height) if maximum is None else (maximum.point, maximum.value)


def result_path(surface: LikelihoodSurface, result: Result, way: int, target: float) -> ProfileSide:
    """The least (−1) or greatest (1) result among the coefficients whose root is at most `target`.

    That is the end of its profile interval. The search widens in stages, in units of standard errors.
    """
    maximum, whole = surface.maximum, surface.objective
    axes = maximum.directions / np.sqrt(maximum.information) @ maximum.directions.T
    reach = np.maximum(_FAR / np.linalg.norm(axes, axis=0), 2 * target)

    def value_and_slope(point: Floats) -> tuple[float, Floats]:
        steps = _NUDGE * np.eye(len(point))
        points = np.vstack([point, point + steps, point - steps])
        values = way * result(surface.coefficients(maximum.point + points @ axes))
        return float(values[0]), np.subtract(*np.split(values[1:], 2)) / (2 * _NUDGE)

    def fall(point: Floats) -> tuple[float, Floats]:
        value, gradient = whole(maximum.point + axes @ point)
        return min(maximum.value - value, 1e6), -gradient @ axes

    centre, slope = value_and_slope(np.zeros(len(axes)))
    path = ProfileSide([way * centre], [0.0], way * centre)
    if not (error := float(np.linalg.norm(slope))) > 1e-10 * abs(centre):
        return path  # the result does not depend on the coefficients
    point, reached = slope / error, 1.0
    for root in np.multiply(_STAGES, target).tolist():
        start = np.clip(point * root / reached, -reach, reach)
        point, value, path.trusted = _extreme(value_and_slope, fall, start, root, (centre, error), reach)
        reached = root
        if math.isinf(value):
            path.end = way * value
            break
        path.values.append(way * value)
        path.roots.append(root)
        path.end = way * value
    return path


def _extreme(
    result: Objective, fall: Objective, start: Floats, root: float, gauge: tuple[float, float], reach: Floats
) -> tuple[Floats, float, bool]:
    """Maximise the result where the fall is at most root²/2. `gauge` is its value and standard error."""
    centre, error = gauge

    def loss(point: Floats) -> tuple[float, Floats]:
        value, slope = result(point)
        if not np.isfinite([value, *slope]).all():
            return 1e3, np.zeros_like(point)
        # A result that grows exponentially is then still nearly linear.
        gain = (value - centre) / error
        return -math.asinh(gain / 4) * 4, -slope / error / math.hypot(1, gain / 4)

    while fall(start)[0] > 2 * root**2:
        start = start / 2
    room = {"type": "ineq", "fun": lambda p: root**2 / 2 - fall(p)[0], "jac": lambda p: -fall(p)[1]}
    options = {"ftol": 1e-7, "maxiter": 100}
    bounds = np.column_stack([-reach, reach])
    found = minimize(loss, start, jac=True, method="SLSQP", bounds=bounds, constraints=room, options=options)
    point, (height, push), pull = found.x, fall(found.x), -loss(found.x)[1]
    inside, at_edge = height < root**2 / 2 + 1e-3, np.abs(point) > 0.999 * reach
    # At the solution, whatever would raise the result must also lower the likelihood.
    price = max(pull[~at_edge] @ push[~at_edge] / max(push[~at_edge] @ push[~at_edge], 1e-12), 0.0)
    left = pull - price * push * (height > root**2 / 2 - 1e-3)
    if inside and (left * np.sign(point))[at_edge].max(initial=0) > 0.01:
        return point, math.inf, True
    return point, result(point)[0], bool(inside and np.linalg.norm(left[~at_edge]) < 0.02)
