"""A posterior's PyMC model, with the search for the coordinates that suit it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm

from msestimate.core.arrays import Floats
from msestimate.inference.bayes.graph.held_arrays import RefillableModel
from msestimate.inference.bayes.graph.model_density import ModelDensity
from msestimate.inference.bayes.runs import Run
from msestimate.inference.mle.optimiser import Objective, best_of_starts, quasi_newton
from msestimate.models.multistate.likelihood.likelihood import Likelihood
from msestimate.models.multistate.mle.objective import starting_points
from msestimate.models.multistate.priors.default_prior import Prior
from msestimate.models.multistate.priors.joint_prior import JointPrior
from msestimate.models.multistate.priors.random_effect_priors import legal_name
from msestimate.models.multistate.pymc_model.hyperparameters import PARTIAL
from msestimate.models.multistate.pymc_model.layout import Layout
from msestimate.models.multistate.pymc_model.observations import MultiStateObservations
from msestimate.models.multistate.pymc_model.quadratic_expansion import Quadratic, expand_at
from msestimate.models.multistate.pymc_model.variables import Variables
from msestimate.models.multistate.pymc_model.whitening import whitenings
from msestimate.observations.data_type import Data

_MOST_ROUNDS = 8
_PLAIN_PAIRS = 4
_SETTLED = 0.1  # in the log of an sd, and in standard deviations
_LEVEL = 0.03  # a slope that counts as none, in those same units
_INSIDE = np.array([0.01, 0.99])  # the quantiles of a bounded prior between which the search starts


class Density:
    """The model's log density. A point is the whitened coordinates z, then the other variables'."""

    def __init__(self, likelihood: Likelihood, prior: JointPrior, layout: Layout, data: Data) -> None:
        self.prior, self._layout = prior, layout
        self.observations = MultiStateObservations(likelihood, data)
        self._whitenings = whitenings(layout, Quadratic.flat(layout.size), np.ones(len(layout.parts)))
        with RefillableModel(model=None) as self.model:
            self._variables = Variables(self.observations, prior, layout, self._whitenings)
        whitened = self._variables.whitened
        self._others = [variable for variable in self.model.free_RVs if variable not in whitened]
        self._density = ModelDensity(self.model, [*whitened, *self._others])
        self.n_whitened = self._density.places[whitened[-1].name].stop if whitened else 0
        self._settle()

    @property
    def likelihood(self) -> Likelihood:
        return self.observations.likelihood

    @property
    def recorded(self) -> list[str]:
        """The deterministics that a fit is made from, beside the free variables."""
        return [name for name in ("coefficient", "spread", "correlation") if name in self.model.named_vars]

    def add_to_model(self, given: Any = None) -> None:
        """Add the same variables to the model in hand, with the user's vector of `given` coefficients."""
        Variables(self.observations, self.prior, self._layout, self._whitenings, given)

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        return self._density(point)

    def value(self, point: Floats) -> float:
        """The log density alone, which is quicker."""
        log_prior, parameters = self._prior_and_parameters(point)
        return float(log_prior + self.observations.value(parameters))

    def parameters(self, point: Floats) -> Floats:
        """Those of the `observations`."""
        return self._prior_and_parameters(point)[1]

    def run(self, points: Floats) -> Run:
        """These points as one chain of draws."""
        names = dict.fromkeys([*self.recorded, *(variable.name for variable in self.model.free_RVs)])
        return Run(self._density.draws(points, list(names)))

    def start(self) -> dict[str, Floats]:
        """The variables that are not whitened, at the mode. Given these, the others start at their own."""
        variables = self._density.values_at(self.mode)
        return {variable.name: variables[variable.name] for variable in self._others}

    def sides(self, pairs: int) -> Floats:
        """Pairs of opposite steps, of one standard deviation in every whitened coordinate."""
        steps = np.zeros((pairs, self._density.size))
        steps[:, : self.n_whitened] = np.random.default_rng(0).choice([-1.0, 1.0], (pairs, self.n_whitened))
        return np.vstack([steps, -steps])

    def averaged(self, sides: Floats) -> Objective:
        """The mean of the log density over these steps from a point."""

        def objective(point: Floats) -> tuple[float, Floats]:
            values, gradients = zip(*map(self, point + sides), strict=True)
            return float(np.mean(values)), np.mean(gradients, axis=0)

        return objective

    def _settle(self) -> None:
        """Whiten where the sds are likeliest. Each rests on the other, so it takes a few rounds.

        A joint mode would favour huge sds that fit each small group exactly. So the density is averaged
        over two points one standard deviation either side, which is how the sampler will meet it.
        """
        hyperparameters = self._first_hyperparameters()
        variables = hyperparameters | self._without_groups(hyperparameters)
        self._whiten(variables, [variables])
        if self.prior.plain:  # one round, since a skewed posterior's bulk is shaped unlike its mode
            sides = self.sides(_PLAIN_PAIRS)
            if np.isfinite(self.averaged(sides)(self.mode)[0]):
                self._recentre(sides, most_steps=10)
        for _ in range(_MOST_ROUNDS if self._others else 0):
            if self._recentre(self.sides(1), most_steps=30) < _SETTLED:
                return

    def _recentre(self, sides: Floats, most_steps: int) -> float:
        """Whiten about the mode of the averaged density, and say how far that was."""
        found = quasi_newton(
            self.averaged(sides), self.mode, penalty=0.0, most_steps=most_steps, level=_LEVEL
        )
        distance = float(np.abs(found - self.mode).max())
        centre, *around = map(self._density.values_at, (found, *found + sides))
        self._whiten(centre, around)
        return distance

    def _first_hyperparameters(self) -> dict[str, Floats]:
        """Small sds, and no correlation unless its prior has one."""
        prior, hierarchy = self.prior, self.prior.hierarchy
        found = dict(zip(hierarchy.sd_labels, prior.sd_quantiles(np.array([0.25]))[0], strict=True))
        shapes = hierarchy.beta_shapes(prior.distributions)
        for label in (label for label in hierarchy.pair_labels if label not in shapes):
            found[label] = prior.distributions[label].quantiles(np.array([0.5]))[0]
        return {legal_name(label): value for label, value in found.items()} | {PARTIAL: np.zeros(len(shapes))}

    def _without_groups(self, hyperparameters: dict[str, Floats]) -> dict[str, Floats]:
        """The layout's variables at the mode at which every pooled coefficient is zero."""
        layout, values = self._layout, np.zeros(self._layout.size)
        if layout.fixed:
            fixed = np.r_[*(part.place for part in layout.fixed)]

            def objective(standard: Floats) -> tuple[float, Floats]:
                values[fixed] = standard
                value, gradient = self._fit_of(values, hyperparameters)
                return value, gradient[fixed]

            normal = Prior(self.prior.normal.centre, layout.axes)
            values[fixed] = best_of_starts(
                objective, starting_points(normal, self.prior.orderings), penalty=1
            )
        variables = layout.variables(values)
        for target in layout.targets:  # the search took their priors to be normal
            name, distribution = legal_name(target.label), target.distribution
            if distribution and not distribution.support[0] < variables[name] < distribution.support[1]:
                variables[name] = np.clip(variables[name], *distribution.quantiles(_INSIDE))
        return variables

    def _whiten(self, centre: dict[str, Floats], around: list[dict[str, Floats]]) -> None:
        """Centre on these values of the variables, with the quadratic's average over those `around` them."""
        layout, sds = self._layout, np.array(self._prior_sds(centre))
        scales = [1.0 if p.block is None else self.prior.sd_prior.scale[p.block] for p in layout.parts]
        quadratics = [
            expand_at(lambda y: self._fit_of(y, centre), layout.values(variables), layout, np.array(scales))
            for variables in around
        ]
        self._whitenings = whitenings(layout, Quadratic.mean_of(quadratics), sds)
        self._variables.rewhiten(self._whitenings)
        self.mode = self._density.point_at(centre)

    def _fit_of(self, values: Floats, others: dict[str, Floats]) -> tuple[float, Floats]:
        """The log-likelihood with any potential, and its gradient by the layout's values."""
        layout = self._layout
        value, by_name = self._fit(others | layout.variables(values))
        return value, np.concatenate([layout.joined(part, by_name) * part.unit for part in layout.parts])

    @cached_property
    def _fit(self) -> Callable[[dict[str, Floats]], tuple[float, dict[str, Floats]]]:
        observed = self._variables.observed
        terms = pm.logp(observed, self.model.rvs_to_values[observed], warn_rvs=False)
        names = [name for part in self._layout.parts for name in self._layout.names(part)]
        return self._density.with_slopes(sum(self.model.potentials, terms.sum()), names)

    @cached_property
    def _prior_sds(self) -> Callable[[dict[str, Floats]], list[Floats]]:
        return self._density.function_of_values(self._variables.prior_sds)

    @cached_property
    def _prior_and_parameters(self) -> Callable[[Floats], list[Floats]]:
        log_prior = self.model.logp([*self.model.free_RVs, *self.model.potentials])
        return self._density.function([log_prior, self._variables.parameters])
