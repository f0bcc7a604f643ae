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

_FARTHEST = 25.0  # in the log of an sd or a dispersion: past this the density counts as zero
_ROUNDS = 12  # of updating the sds while the mode is sought


@dataclass(frozen=True)
class Whitening:
    mean: Floats
    inverse_root: Floats  # L⁻¹


class AgingDensity:
    """Its vector is z, then ln τ by axis if there are groups, then any ln(dispersion − 1)."""

    def __init__(
        self, searches: Sequence[Search], starts: Floats, sds: Sequence[Axis], excess: Axis | None
    ) -> None:
        """Each group has a search, which says what is held, and a point near its own mode."""
        self._searches, self._starts, self._free = searches, starts, searches[0].free
        self._coordinates = coordinates = searches[0].coordinates
        self._centre, self._sd = coordinates.centre[self._free], coordinates.sd[self._free]
        self._pooled, self._mixed = bool(sds), excess is not None
        self._size = len(self._sd) * (len(searches) + self._pooled)
        self._n_sds = len(sds)
        priors = np.array([axis.normal() for axis in (*sds, *([excess] if excess else []))]).reshape(-1, 2)
        self._hyper_centre, self._hyper_sd = priors.T
        self._contrasts = np.kron(
            np.c_[-np.ones(len(searches)), np.eye(len(searches))], np.eye(len(self._sd))
        )
        log_sds = self._settle()
        dispersion = [math.log(max(searches[0].noise.dispersion - 1, 0.05))] * self._mixed
        self.mode = np.r_[np.zeros(self._size), log_sds, dispersion]
        self.start_radius = np.r_[np.full(self._size, 0.5), np.full(len(priors), 0.3)]
        self._fixed_whitening = None if self._pooled else self._whitening(log_sds)

    def __call__(self, vector: Floats) -> tuple[float, Floats]:
        """NumPy's warnings must be off."""
        found = None
        if all(abs(value) < _FARTHEST for value in vector[self._size :].tolist()):
            found = self._with_groups(vector) if self._pooled else self._alone(vector)
        return found or (-math.inf, np.zeros(len(vector)))

    def unpack(self, vector: Floats) -> tuple[Floats, Floats, Floats]:
        """Each group's point, the centre of the free axes (empty without groups), and the other values."""
        z, hyper = np.split(vector, [self._size])
        whitening = self._fixed_whitening or self._whitening(hyper[: self._n_sds])
        x = whitening.mean + z @ whitening.inverse_root
        return self._points(x), x[: self._n_sds], np.exp(hyper)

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
        assert self._fixed_whitening is not None
        mean, root = self._fixed_whitening.mean, self._fixed_whitening.inverse_root.T
        standard = np.r_[(mean - self._centre) / self._sd, -self._hyper_centre / self._hyper_sd]
        changes = np.zeros((len(self._free), len(self.mode)))
        changes[self._free, : self._size] = root
        scales = block_diag(root / self._sd[:, None], np.diag(1 / self._hyper_sd))
        return np.r_[self._points(mean)[0], standard], np.vstack([changes, scales])

    def _with_groups(self, vector: Floats) -> tuple[float, Floats] | None:
        z, hyper, excess = vector[: self._size], vector[self._size :], self._excess(vector)
        log_sds = hyper[: self._n_sds]
        whitening = self._whitening(log_sds)
        x, standard = (
            whitening.mean + z @ whitening.inverse_root,
            (hyper - self._hyper_centre) / self._hyper_sd,
        )
        value, by_x, by_sds = self._prior(x, log_sds)
        by_groups, by_hyper = (
            by_x[self._n_sds :].reshape(len(self._searches), -1),
            -standard / self._hyper_sd,
        )
        for search, point, by_point in zip(self._searches, self._points(x), by_groups, strict=True):
            found = self._fit_of(search, point, excess)
            if found is None:
                return None
            value += found[0]
            by_point += found[1][self._free]
            by_hyper[-1] += found[2]
        by_z = whitening.inverse_root @ by_x
        value += np.log(whitening.inverse_root.diagonal()).sum()
        by_hyper[: self._n_sds] += by_sds + self._through_whitening(whitening, log_sds, z, by_z)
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
        points[:, self._free] = x[self._n_sds :].reshape(len(points), -1)
        return points

    def _prior(self, x: Floats, log_sds: Floats) -> tuple[float, Floats, Floats]:
        """The log density of x given τ, and its gradient by x and by ln τ."""
        n, gradient = len(self._sd), np.zeros(len(x))
        standard = (x[:n] - self._centre) / self._sd
        gradient[:n] = -standard / self._sd
        if not self._pooled:
            return -0.5 * standard @ standard, gradient, log_sds
        sds = np.exp(log_sds)
        effects = (x[n:].reshape(-1, n) - x[:n]) / sds
        gradient -= (effects / sds).ravel() @ self._contrasts
        value = -0.5 * (standard @ standard + (effects**2).sum()) - len(effects) * log_sds.sum()
        return value, gradient, (effects**2).sum(axis=0) - len(effects)

    def _prior_precision(self, log_sds: Floats) -> Floats:
        precision = np.diag(np.pad(self._sd**-2.0, (0, self._size - len(self._sd))))
        if self._pooled:
            precision += (
                self._contrasts.T * np.tile(np.exp(-2 * log_sds), len(self._searches)) @ self._contrasts
            )
        return precision

    def _whitening(self, log_sds: Floats) -> Whitening:
        # L is upper triangular, so that each axis is measured given those before it, which are vaguer.
        backward = (self._information + self._prior_precision(log_sds))[::-1, ::-1]
        inverse = lapack.dtrtri(lapack.dpotrf(backward, lower=True)[0], lower=True)[0][::-1, ::-1].copy()
        return Whitening(inverse @ self._shift @ inverse, inverse)

    def _through_whitening(self, whitening: Whitening, log_sds: Floats, z: Floats, by_z: Floats) -> Floats:
        """What ln τ does to the density by moving m and L, and to the volume |L⁻¹|."""
        inner = np.triu(np.outer(z, by_z))
        np.fill_diagonal(inner, (z * by_z + 1) / 2)
        sides = self._contrasts @ whitening.inverse_root.T
        by_precision = ((sides @ inner) * sides).sum(axis=1) + (sides @ by_z) * (
            self._contrasts @ whitening.mean
        )
        return np.asarray(2 * np.exp(-2 * log_sds) * by_precision.reshape(-1, self._n_sds).sum(axis=0))

    def _settle(self) -> Floats:
        """Approximate the likelihood about the mode, under sds that suit it, and give their logs."""
        own, log_sds = self._starts[:, self._free], self._hyper_centre[: self._n_sds]
        x = np.r_[own.mean(axis=0)[: self._n_sds], own.ravel()]
        unit = np.resize(self._sd, len(x))
        for _ in range(_ROUNDS if self._pooled else 1):
            maximum = ascend(lambda x, at=log_sds: self._surface(x, at), x, unit > 0, unit, 40, 1e-3)  # type: ignore[misc]
            x, here = maximum.point, self._surface(maximum.point, log_sds)
            assert here is not None
            gradient, curvature = here[1]()
            self._information = curvature - self._prior_precision(log_sds)
            self._shift = gradient + curvature @ x
            if self._pooled:
                log_sds = self._better_sds(log_sds)
        return log_sds

    def _surface(self, x: Floats, log_sds: Floats) -> Local | None:
        found = [
            replace(s, prior_weight=0.0).surface(p)
            for s, p in zip(self._searches, self._points(x), strict=True)
        ]
        parts = [part for part in found if part is not None]
        if len(parts) < len(found):
            return None
        value, by_x, _ = self._prior(x, log_sds)

        def shape() -> tuple[Floats, Floats]:
            free, shapes, n = self._free, [part[1]() for part in parts], self._n_sds
            gradient = np.concatenate([np.zeros(n), *(slope[free] for slope, _ in shapes)])
            information = block_diag(np.zeros((n, n)), *(bend[np.ix_(free, free)] for _, bend in shapes))
            return by_x + gradient, information + self._prior_precision(log_sds)

        return value + sum(part[0] for part in parts), shape

    def _better_sds(self, log_sds: Floats) -> Floats:
        """A step of EM for ln τ, under the normal approximation."""
        n, whitening = self._n_sds, self._whitening(log_sds)
        sides = self._contrasts @ whitening.inverse_root.T
        squares = (
            ((self._contrasts @ whitening.mean) ** 2 + (sides**2).sum(axis=1)).reshape(-1, n).sum(axis=0)
        )
        centre, precision, groups = self._hyper_centre[:n], self._hyper_sd[:n] ** -2.0, len(self._searches)
        return np.asarray((groups * np.log(squares / groups) + precision * centre) / (2 * groups + precision))
