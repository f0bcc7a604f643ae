"""An aging model as a PyMC model.

Each quantity of `priors()` is a random variable. One that varies by group is, on its scale,

    quantity[g] = centre(quantity) + effect(quantity)[g],      effect(quantity)[g] ~ Normal(0, sd(quantity)).

The model's parameters follow from the quantities as deterministics.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from msestimate.core.arrays import Floats
from msestimate.inference.bayes.graph.held_arrays import HeldArrays
from msestimate.inference.bayes.graph.observed import UNIT, observe
from msestimate.inference.bayes.graph.whitened_normal import whitened_normal
from msestimate.models.aging.bayes.observations import AgingObservations
from msestimate.models.aging.bayes.posterior_setup import PosteriorSetup
from msestimate.models.aging.likelihood.coordinates import CEILING, EXCESS, GIVE, Axis
from msestimate.models.aging.parameters import WINDOW
from msestimate.models.aging.priors import DISPERSION, Prior

LOGLIK = "loglik"
_STEP = 0.25  # the sampler's unit, in standard deviations of the default prior
_TO_SCALE = {"log": pt.log, "logit": pm.math.logit, "plain": pt.as_tensor}
_FROM_SCALE = {"log": pt.exp, "logit": pt.sigmoid, "plain": pt.as_tensor}


class AgingVariables:
    """It adds them to the PyMC model in hand. `start` has the free variables' values at the mode."""

    def __init__(self, setup: PosteriorSetup) -> None:
        self._aging, self._search, self._model = setup.problem.model, setup.search, pm.modelcontext(None)
        self._dim = _group_dim(self._aging.group, [*self._aging._priors, *self._aging.parameters])
        self.start: dict[str, Any] = {}
        levels = list(setup.problem.data.groups)
        if self._dim:
            self._model.add_coord(self._dim, levels)
        point = self._point()
        self._parameters(point)
        dispersion = self._dispersion() if setup.overdispersed else 1.0
        by_axis = pt.concatenate([each * np.ones(len(levels)) for each in point])
        observations = AgingObservations(setup.problem, setup.data)
        observed = observe(observations, pt.concatenate([by_axis, dispersion * np.ones(1)]))
        # It also lets `from_idata` tell a trace of other exposures, or of another number of states.
        pm.Deterministic(LOGLIK, pm.logp(observed, observations.outcomes).sum())

    def _point(self) -> list[Any]:
        """Each axis on its scale: a number, or a vector by group."""
        search, coordinates = self._search, self._aging._coordinates
        centre, effects = search.split(search.usual)
        at_mode = dict(zip(search.free.tolist(), centre, strict=True))
        held = search.points(search.usual).T
        precisions = search.effect_precisions().T if search.varying else ()
        point = []
        for place, axis in enumerate(coordinates.axes):
            if place in search.varying:
                own = search.varying.index(place)
                point.append(self._by_group(axis, at_mode[place], effects[:, own], precisions[own]))
            elif place in at_mode:
                quantity = self._quantity(self._aging._priors[axis.name], at_mode[place])
                point.append(_TO_SCALE[axis.scale](quantity))
            else:
                is_own = self._aging.group and axis.name in WINDOW and not self._aging._shares_window
                point.append(HeldArrays(held[place] if is_own else held[place, 0]).tensors[0])
        return point

    def _quantity(self, prior: Prior, at_mode: float, label: str = "{}") -> Any:
        """Add a prior's random variable, and give the quantity of its axis."""
        (name, distribution), axis = prior.variable, prior.default
        variable = distribution.register(label.format(name), transform=_Rescaled(_STEP * axis.normal()[1]))
        self.start[variable.name] = prior.start(at_mode)
        if name == axis.name:
            return variable
        return pm.Deterministic(label.format(axis.name), prior.converted(variable))

    def _by_group(self, axis: Axis, centre_at_mode: float, at_mode: Floats, precision: Floats) -> Any:
        """Add the centre, the standard deviation and the effects of one axis, and give it by group.

        Were a group's likelihood normal in this axis, with the given precision, its effect would be normal
        given the centre and the standard deviation. The sampler moves the standardised residual, which is
        non-centred where the data are weak and centred where they are strong, so neither has a funnel.
        """
        priors = self._aging._priors
        centre = _TO_SCALE[axis.scale](self._quantity(priors[axis.name], centre_at_mode, "centre({})"))
        sd_prior = priors[axis.between_groups().name]
        usual_log_sd = sd_prior.axis.normal()[0]
        sd = self._quantity(sd_prior, usual_log_sd)
        pull = at_mode * (precision + np.exp(-2 * usual_log_sd)) + precision * centre_at_mode
        pull, precision = HeldArrays(pull, precision).tensors
        variance = 1 / (1 + precision * sd**2)  # of an effect, in units of sd²
        shift = (pull - precision * centre) * sd * variance
        effects = whitened_normal(f"effect({axis.name})", 0.0, sd, shift, pt.sqrt(variance), None, self._dim)
        by_group = pm.Deterministic(axis.name, _FROM_SCALE[axis.scale](centre + effects), dims=self._dim)
        return _TO_SCALE[axis.scale](by_group)

    def _parameters(self, point: list[Any]) -> None:
        """Add those that are not held and are no quantity, and the ceiling on the last state's death rate."""
        aging, law = self._aging, self._aging._law
        parameters = dict(zip(law.names, aging._coordinates.each_parameter(point, pt), strict=True))
        for name, value in parameters.items():
            if name not in (*self._model.named_vars, *aging._fixed, *WINDOW):
                pm.Deterministic(name, value, dims=self._dim if value.ndim else None)
        onward, death = law.last_rates(parameters, pt)
        last = death + onward if law.dies else death
        over = pt.maximum(pt.log(last / (onward + CEILING)), 0) / GIVE
        copies = 1 if over.ndim else len(self._search.searches)  # it applies to each group
        pm.Potential("ceiling", -copies * pt.sum(over**2) / 2)

    def _dispersion(self) -> Any:
        found = self._search.searches[0].noise.dispersion
        excess = self._quantity(self._aging._priors[EXCESS.name], np.log(max(found - 1, 0.05)))
        if DISPERSION not in self._model.named_vars:
            pm.Deterministic(DISPERSION, 1 + excess)
        return self._model[DISPERSION]


class _Rescaled(Transform):
    """A smaller unit for the sampler's coordinate, which follows the variable's own transform.

    Samplers start each chain up to one unit away. On the log scale that would be a lifespan of 40 or of 290.
    """

    name = "rescaled"

    def __init__(self, unit: float) -> None:
        self._unit = unit

    def forward(self, value: Any, *_: Any) -> Any:
        return value / self._unit

    def backward(self, value: Any, *_: Any) -> Any:
        return value * self._unit

    def log_jac_det(self, value: Any, *_: Any) -> Any:
        return pt.full_like(value, np.log(self._unit))


def _group_dim(column: str | None, variables: list[str]) -> str:
    """The column's name, unless a trace or a saved file could not hold it."""
    if column is None:
        return ""
    taken = {"chain", "draw", "parameter", "coefficient", "observed", "ceiling", UNIT, LOGLIK, DISPERSION}
    return "group" if column in {*taken, *variables} or "/" in column else column
