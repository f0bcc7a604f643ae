"""The posterior density of an aging model, in coordinates that are close to standard normal.

With groups, x stacks the common centre μ and each group's point θ ~ Normal(μ, τ²). Were the likelihood
normal, x given τ would be normal too, with a precision A(τ) = LLᵀ and a mean m(τ). The sampler moves z in
x = m(τ) + L⁻ᵀz, which is centred where the data are strong and non-centred where they are weak, so there is
no funnel in either case. The approximation only chooses coordinates: the density is exact.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, lapack

from msestimate.core.arrays import Floats
from msestimate.models.aging.fisher_scoring import Local, Search, ascend
from msestimate.models.aging.likelihood.coordinates import Axis, overshoot
from msestimate.models.aging.likelihood.likelihood import Noise

_FARTHEST = 25.0  # in the log of a spread or a dispersion: past this the density counts as zero
_ROUNDS = 12  # of updating the spreads while the mode is sought


@dataclass(frozen=True)
class Frame:
    mean: Floats
    inverse_root: Floats  # L⁻¹


class AgingDensity:
    """Its vector is z, then ln τ by axis if there are groups, then any ln(dispersion − 1)."""

    def __init__(
        self, searches: Sequence[Search], starts: Floats, spreads: Sequence[Axis], excess: Axis | None
    ) -> None:
        """Each group has a search, which says what is held, and a point near its own mode."""
        self._searches, self._starts, self._free = searches, starts, searches[0].free
        self._coordinates = coordinates = searches[0].coordinates
        self._centre, self._sd = coordinates.centre[self._free], coordinates.sd[self._free]
        self._pooled, self._mixed = bool(spreads), excess is not None
        self._size = len(self._sd) * (len(searches) + self._pooled)
        self._n_spreads = len(spreads)
        laws = np.array([axis.normal() for axis in (*spreads, *([excess] if excess else []))]).reshape(-1, 2)
        self._hyper_centre, self._hyper_sd = laws.T
        self._contrasts = np.kron(
            np.c_[-np.ones(len(searches)), np.eye(len(searches))], np.eye(len(self._sd))
        )
        log_spreads = self._settle()
        dispersion = [math.log(max(searches[0].noise.dispersion - 1, 0.05))] * self._mixed
        self.mode = np.r_[np.zeros(self._size), log_spreads, dispersion]
        self.start_spreads = np.r_[np.full(self._size, 0.5), np.full(len(laws), 0.3)]
        self._still = None if self._pooled else self._frame(log_spreads)

    def __call__(self, vector: Floats) -> tuple[float, Floats]:
        """NumPy's warnings must be off."""
        found = None
        if all(abs(value) < _FARTHEST for value in vector[self._size :].tolist()):
            found = self._with_groups(vector) if self._pooled else self._alone(vector)
        return found or (-math.inf, np.zeros(len(vector)))

    def unpack(self, vector: Floats) -> tuple[Floats, Floats, Floats]:
        """Each group's point, the centre of the free axes (empty without groups), and the other values."""
        z, hyper = np.split(vector, [self._size])
        frame = self._still or self._frame(hyper[: self._n_spreads])
        x = frame.mean + z @ frame.inverse_root
        return self._points(x), x[: self._n_spreads], np.exp(hyper)

    def _alone(self, vector: Floats) -> tuple[float, Floats] | None:
        """Without groups, the point and the prior's standard coordinates are linear in the vector."""
        origin, axes = self._linear_map
        mapped, n, excess = origin + axes @ vector, len(self._free), self._excess(vector)
        found = self._fit_of(self._searches[0], mapped[:n], excess)
        if found is None:
            return None
        value = found[0] - mapped[n:] @ mapped[n:] / 2
        mapped[:n] = -found[1]
        gradient = -mapped @ axes
        gradient[-1] += found[2]
        return value, gradient

    @cached_property
    def _linear_map(self) -> tuple[Floats, Floats]:
        assert self._still is not None
        mean, root = self._still.mean, self._still.inverse_root.T
        standard = np.r_[(mean - self._centre) / self._sd, -self._hyper_centre / self._hyper_sd]
        moves = np.zeros((len(self._free), len(self.mode)))
        moves[self._free, : self._size] = root
        scales = block_diag(root / self._sd[:, None], np.diag(1 / self._hyper_sd))
        return np.r_[self._points(mean)[0], standard], np.vstack([moves, scales])

    def _with_groups(self, vector: Floats) -> tuple[float, Floats] | None:
        z, hyper, excess = vector[: self._size], vector[self._size :], self._excess(vector)
        log_spreads = hyper[: self._n_spreads]
        frame = self._frame(log_spreads)
        x, standard = frame.mean + z @ frame.inverse_root, (hyper - self._hyper_centre) / self._hyper_sd
        value, by_x, by_spreads = self._prior(x, log_spreads)
        by_groups, by_hyper = (
            by_x[self._n_spreads :].reshape(len(self._searches), -1),
            -standard / self._hyper_sd,
        )
        for search, point, by_point in zip(self._searches, self._points(x), by_groups, strict=True):
            found = self._fit_of(search, point, excess)
            if found is None:
                return None
            value += found[0]
            by_point += found[1][self._free]
            by_hyper[-1] += found[2]
        by_z = frame.inverse_root @ by_x
        value += np.log(frame.inverse_root.diagonal()).sum()
        by_hyper[: self._n_spreads] += by_spreads + self._through_frame(frame, log_spreads, z, by_z)
        return value - 0.5 * standard @ standard, np.concatenate([by_z, by_hyper])

    def _excess(self, vector: Floats) -> float:
        return math.exp(vector[-1]) if self._mixed else 0.0

    def _fit_of(self, search: Search, point: Floats, excess: float) -> tuple[float, Floats, float] | None:
        """A group's log-likelihood under the ceiling, and its gradient by the point and by ln(excess)."""
        rates, slopes = self._coordinates.rates(point)
        reading = search.likelihood.read(rates, Noise(1 + excess, True))
        if reading is None:
            return None
        over, rising = overshoot(rates, slopes)
        by_point = slopes.reshape(len(point), -1) @ reading.by_rates
        if over:
            by_point -= over * rising
        return reading.value - 0.5 * over**2, by_point, reading.by_dispersion * excess

    def _points(self, x: Floats) -> Floats:
        points = self._starts.copy()
        points[:, self._free] = x[self._n_spreads :].reshape(len(points), -1)
        return points

    def _prior(self, x: Floats, log_spreads: Floats) -> tuple[float, Floats, Floats]:
        """The log density of x given τ, and its gradient by x and by ln τ."""
        n, gradient = len(self._sd), np.zeros(len(x))
        standard = (x[:n] - self._centre) / self._sd
        gradient[:n] = -standard / self._sd
        if not self._pooled:
            return -0.5 * standard @ standard, gradient, log_spreads
        spreads = np.exp(log_spreads)
        effects = (x[n:].reshape(-1, n) - x[:n]) / spreads
        gradient -= (effects / spreads).ravel() @ self._contrasts
        value = -0.5 * (standard @ standard + (effects**2).sum()) - len(effects) * log_spreads.sum()
        return value, gradient, (effects**2).sum(axis=0) - len(effects)

    def _prior_precision(self, log_spreads: Floats) -> Floats:
        precision = np.diag(np.pad(self._sd**-2.0, (0, self._size - len(self._sd))))
        if self._pooled:
            precision += (
                self._contrasts.T * np.tile(np.exp(-2 * log_spreads), len(self._searches)) @ self._contrasts
            )
        return precision

    def _frame(self, log_spreads: Floats) -> Frame:
        # L is upper triangular, so that each axis is measured given those before it, which are vaguer.
        backward = (self._information + self._prior_precision(log_spreads))[::-1, ::-1]
        inverse = lapack.dtrtri(lapack.dpotrf(backward, lower=True)[0], lower=True)[0][::-1, ::-1].copy()
        return Frame(inverse @ self._shift @ inverse, inverse)

    def _through_frame(self, frame: Frame, log_spreads: Floats, z: Floats, by_z: Floats) -> Floats:
        """What ln τ does to the density by moving m and L, and to the volume |L⁻¹|."""
        inner = np.triu(np.outer(z, by_z))
        np.fill_diagonal(inner, (z * by_z + 1) / 2)
        sides = self._contrasts @ frame.inverse_root.T
        by_precision = ((sides @ inner) * sides).sum(axis=1) + (sides @ by_z) * (self._contrasts @ frame.mean)
        return np.asarray(
            2 * np.exp(-2 * log_spreads) * by_precision.reshape(-1, self._n_spreads).sum(axis=0)
        )

    def _settle(self) -> Floats:
        """Approximate the likelihood about the mode, under spreads that suit it, and give their logs."""
        own, log_spreads = self._starts[:, self._free], self._hyper_centre[: self._n_spreads]
        x = np.r_[own.mean(axis=0)[: self._n_spreads], own.ravel()]
        unit = np.resize(self._sd, len(x))
        for _ in range(_ROUNDS if self._pooled else 1):
            top = ascend(lambda x, at=log_spreads: self._surface(x, at), x, unit > 0, unit, 40, 1e-3)  # type: ignore[misc]
            x, here = top.point, self._surface(top.point, log_spreads)
            assert here is not None
            gradient, curvature = here[1]()
            self._information = curvature - self._prior_precision(log_spreads)
            self._shift = gradient + curvature @ x
            if self._pooled:
                log_spreads = self._better_spreads(log_spreads)
        return log_spreads

    def _surface(self, x: Floats, log_spreads: Floats) -> Local | None:
        found = [
            replace(s, pull=0.0).surface(p) for s, p in zip(self._searches, self._points(x), strict=True)
        ]
        parts = [part for part in found if part is not None]
        if len(parts) < len(found):
            return None
        value, by_x, _ = self._prior(x, log_spreads)

        def shape() -> tuple[Floats, Floats]:
            free, shapes, n = self._free, [part[1]() for part in parts], self._n_spreads
            gradient = np.concatenate([np.zeros(n), *(slope[free] for slope, _ in shapes)])
            information = block_diag(np.zeros((n, n)), *(bend[np.ix_(free, free)] for _, bend in shapes))
            return by_x + gradient, information + self._prior_precision(log_spreads)

        return value + sum(part[0] for part in parts), shape

    def _better_spreads(self, log_spreads: Floats) -> Floats:
        """A step of EM for ln τ, under the normal approximation."""
        n, frame = self._n_spreads, self._frame(log_spreads)
        sides = self._contrasts @ frame.inverse_root.T
        squares = ((self._contrasts @ frame.mean) ** 2 + (sides**2).sum(axis=1)).reshape(-1, n).sum(axis=0)
        centre, precision, groups = self._hyper_centre[:n], self._hyper_sd[:n] ** -2.0, len(self._searches)
        return np.asarray((groups * np.log(squares / groups) + precision * centre) / (2 * groups + precision))
