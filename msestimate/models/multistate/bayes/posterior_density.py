"""A model's log posterior density, as one function of the vector that the sampler moves."""

from copy import copy
from functools import cached_property

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.inference.mle.optimiser import Objective, best_of_starts, quasi_newton
from msestimate.models.multistate.bayes.quadratic_expansion import Layout, Quadratic, expand_at
from msestimate.models.multistate.bayes.reparameterisation import Reparameterisation
from msestimate.models.multistate.likelihood.likelihood import Likelihood
from msestimate.models.multistate.mle.objective import starting_points
from msestimate.models.multistate.priors.joint_prior import JointPrior

_MOST_ROUNDS = 8
_PLAIN_PAIRS = 4
_SETTLED = 0.1  # in the log of an sd, and in standard deviations
_FARTHEST = 60.0  # in a log sd or an inverse tanh: past this the density counts as zero


class Density:
    """The vector is the reparameterisation's z, then the hierarchy's free values."""

    def __init__(self, likelihood: Likelihood, joint_prior: JointPrior) -> None:
        self.likelihood, self._joint_prior, self.hierarchy = likelihood, joint_prior, joint_prior.hierarchy
        self._layout = layout = Layout(joint_prior.hierarchy, joint_prior.normal.scale.shape[1])
        blocks, own = joint_prior.hierarchy.blocks, dict(zip(layout.order, layout.slices, strict=True))
        none = np.zeros(0, dtype=np.int64)
        self._pooled = np.concatenate([none, *(block.indices for block in blocks)])
        self._places = np.concatenate([none, *(np.arange(layout.size)[own[b]] for b in range(len(blocks)))])
        self._to_standard = np.linalg.pinv(joint_prior.normal.scale) if joint_prior.orderings else np.zeros(0)
        self._is_linear = joint_prior.plain
        self._settle()

    def on(self, likelihood: Likelihood) -> "Density":
        """The same with the likelihood on other steps."""
        other = copy(self)
        other.likelihood = likelihood
        return other

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        if self._is_linear:
            return self._linear_density(point)
        hierarchy, free = self.hierarchy, point[self._layout.size :]
        if not len(free):
            origin, axes = self._linear_values
            standard = origin + axes @ point
            value, gradient, _ = self._fit_of(standard, self.likelihood.alpha)
            return value - standard @ standard / 2, (gradient - standard) @ axes
        if not max(map(abs, free.tolist())) < _FARTHEST:
            return -np.inf, np.zeros_like(point)
        placed, alpha = self._reparameterisation.place(point), self._alpha(free)
        value, by_value, by_alpha = self._fit_of(placed.values, alpha)
        prior, gradient = self._reparameterisation.pull_back(
            point, placed, by_value, self._joint_prior.sd_prior, hierarchy.shapes
        )
        if hierarchy.kinds:
            gradient[self._layout.size :][len(hierarchy.blocks) : hierarchy.n_sds] += 2 * alpha * by_alpha
        return value + placed.log_density + prior, gradient

    def value(self, point: Floats) -> float:
        """The log density alone, which for a plain model needs no reverse sweep."""
        if not self._is_linear:
            return self(point)[0]
        origin, axes = self._linear_map
        coefficients, standard = np.split(origin + axes @ point, [self.likelihood.size])
        return float(self.likelihood.value(coefficients) - standard @ standard / 2)

    def _linear_density(self, point: Floats) -> tuple[float, Floats]:
        """All but the likelihood is then one fixed linear map, which is much quicker to apply as such."""
        origin, axes = self._linear_map
        mapped, size = origin + axes @ point, self.likelihood.size
        value, gradient, _ = self.likelihood.evaluate(mapped[:size], self.likelihood.alpha)
        value -= mapped[size:] @ mapped[size:] / 2
        mapped[:size] = -gradient
        return value, -mapped @ axes

    @cached_property
    def _linear_values(self) -> tuple[Floats, Floats]:
        return self._reparameterisation.linear()

    @cached_property
    def _linear_map(self) -> tuple[Floats, Floats]:
        """From a point to the coefficients, followed by the prior's standard coordinates."""
        (origin, axes), normal = self._linear_values, self._joint_prior.normal
        return np.append(normal.coefficients(origin), origin), np.vstack([normal.scale @ axes, axes])

    def draws(self, points: Floats) -> Floats:
        """What `unpack` gives, side by side, after any leading axes."""
        if self._is_linear:
            origin, axes = (part[: self.likelihood.size] for part in self._linear_map)
            return np.asarray(origin + points @ axes.T)
        return np.apply_along_axis(lambda point: np.concatenate(self.unpack(point)), -1, points)

    def unpack(self, point: Floats) -> tuple[Floats, Floats]:
        """All coefficients, and the random effects' sds and correlations."""
        return self._coefficients(self._values(point))[0], self.hierarchy.natural(point[self._layout.size :])

    def _values(self, point: Floats) -> Floats:
        if len(point) > self._layout.size:
            return self._reparameterisation.place(point).values
        origin, axes = self._linear_values
        return np.asarray(origin + axes @ point)

    @property
    def n_coefficients(self) -> int:
        return int(self._layout.size)

    def sides(self, pairs: int) -> Floats:
        """Pairs of opposite steps, of one standard deviation in every coefficient."""
        steps = np.zeros((pairs, len(self.mode)))
        steps[:, : self._layout.size] = np.random.default_rng(0).choice(
            [-1.0, 1.0], (pairs, self._layout.size)
        )
        return np.vstack([steps, -steps])

    def averaged(self, sides: Floats) -> Objective:
        """The mean of the log density over these steps from a point."""

        def objective(point: Floats) -> tuple[float, Floats]:
            values, gradients = zip(*map(self, point + sides), strict=True)
            return float(np.mean(values)), np.mean(gradients, axis=0)

        return objective

    def _settle(self) -> None:
        """Reparameterise where the sds are likeliest. Each rests on the other, so it takes a few rounds.

        A joint mode would favour huge sds that fit each small group exactly. So the density is averaged
        over two points one standard deviation either side, which is how the sampler will meet it.
        """
        hierarchy = self.hierarchy
        free = np.append(np.log(self._joint_prior.sd_prior.quantile(0.25)), np.zeros(len(hierarchy.pairs)))
        values = self._without_groups(free)
        self._reparameterise(values, [values], free)
        if self._is_linear:  # one round, since a skewed posterior's bulk is shaped unlike its mode
            sides = self.sides(_PLAIN_PAIRS)
            if np.isfinite(self.averaged(sides)(self.mode)[0]):
                self._recentre(sides, most_steps=10)
        for _ in range(_MOST_ROUNDS if len(free) else 0):
            if self._recentre(self.sides(1), most_steps=100) < _SETTLED:
                return

    def _recentre(self, sides: Floats, most_steps: int) -> float:
        """Reparameterise about the mode of the averaged density, and say how far that was."""
        found = quasi_newton(self.averaged(sides), self.mode, penalty=0.0, most_steps=most_steps)
        distance = float(np.abs(found - self.mode).max())
        values, *around = map(self._values, (found, *found + sides))
        self._reparameterise(values, around, found[self._layout.size :])
        return distance

    def _without_groups(self, free: Floats) -> Floats:
        """The mode at which every pooled coefficient is zero."""
        values, fixed = np.zeros(self._layout.size), self._layout.fixed

        def objective(standard: Floats) -> tuple[float, Floats]:
            values[fixed] = standard
            value, gradient, _ = self._fit_of(values, self._alpha(free))
            return value, gradient[fixed]

        starts = starting_points(self._joint_prior.normal, self._joint_prior.orderings)
        values[fixed] = best_of_starts(objective, starts, penalty=1.0)
        return values

    def _reparameterise(self, values: Floats, around: list[Floats], free: Floats) -> None:
        """Centre on these values, with the quadratic's average over the points `around` them."""
        root, alpha = self._layout.root(free), self._alpha(free)
        scales = np.append(self._joint_prior.sd_prior.scale[: len(self.hierarchy.blocks)], 1.0)
        scales = scales[self._layout.order]
        each = [
            expand_at(lambda y: self._fit_of(y, alpha)[:2], point, self._layout, scales) for point in around
        ]
        quadratic = Quadratic(
            sum(q.information for q in each) / len(each), np.mean([q.slope for q in each], axis=0)
        )
        self._reparameterisation = Reparameterisation(self._layout, quadratic, np.linalg.norm(root, axis=1))
        for stale in ("_linear_values", "_linear_map"):
            self.__dict__.pop(stale, None)
        self.mode = np.append(self._reparameterisation.residuals(values, root), free)

    def _alpha(self, free: Floats) -> Floats:
        hierarchy = self.hierarchy
        if not hierarchy.kinds:
            return self.likelihood.alpha
        return np.exp(2 * free[len(hierarchy.blocks) : hierarchy.n_sds])

    def _coefficients(self, values: Floats) -> tuple[Floats, list[tuple[Floats, float, Floats, Floats]]]:
        """With each state's phases in order. Also what each of those transformations did."""
        coefficients, normal = np.zeros(self.likelihood.size), self._joint_prior.normal
        coefficients[: len(normal.centre)] = normal.coefficients(values[self._layout.fixed])
        coefficients[self._pooled] = values[self._places]
        if not self._joint_prior.orderings:
            return coefficients, []
        bends = [
            ordering.bend(coefficients[: len(normal.centre)]) for ordering in self._joint_prior.orderings
        ]
        for ordering, (rises, *_) in zip(self._joint_prior.orderings, bends, strict=True):
            coefficients[ordering.onward] += rises
        return coefficients, bends

    def _fit_of(self, values: Floats, alpha: Floats) -> tuple[float, Floats, Floats]:
        """The log-likelihood plus what the standard normal prior lacks, and its two gradients."""
        (coefficients, bends), scale = self._coefficients(values), self._joint_prior.normal.scale
        value, by_coefficient, by_alpha = self.likelihood.evaluate(coefficients, alpha)
        by_parameter = by_coefficient[: len(scale)]
        for stay in self._joint_prior.stays:
            tilt, slope = stay.tilt(coefficients[: len(scale)])
            value += tilt
            by_parameter += slope
        standard, by_standard = values[self._layout.fixed], np.zeros(1)
        if bends:
            # The normal prior is that of the ordered coefficients, where z has that of the free ones.
            bent = self._to_standard @ (coefficients[: len(scale)] - self._joint_prior.normal.centre)
            value, by_standard = value + (standard @ standard - bent @ bent) / 2, standard
            by_parameter -= bent @ self._to_standard
            for ordering, (_, log_jacobian, by_rise, by_jacobian) in zip(
                self._joint_prior.orderings, bends, strict=True
            ):
                value += log_jacobian
                by_parameter += by_parameter[ordering.onward] @ by_rise + by_jacobian
        by_value = np.empty_like(values)
        by_value[self._layout.fixed] = by_parameter @ scale + by_standard
        by_value[self._places] = by_coefficient[self._pooled]
        return value, by_value, by_alpha

    @property
    def start_radius(self) -> Floats:
        """How far from the mode chains may start: two standard deviations, so that R-hat means something."""
        return np.where(np.arange(len(self.mode)) < self._layout.size, 2.0, 0.5)
