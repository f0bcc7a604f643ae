"""All variables of a multi-state model, added to the PyMC model in hand."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from msestimate.inference.bayes.graph.held_arrays import HeldArrays
from msestimate.inference.bayes.graph.observed import observe
from msestimate.inference.bayes.graph.whitened_normal import standardised, whitened_normal
from msestimate.models.multistate.priors.joint_prior import JointPrior
from msestimate.models.multistate.pymc_model.coefficients import add_coefficients
from msestimate.models.multistate.pymc_model.hyperparameters import add_correlations, add_sds
from msestimate.models.multistate.pymc_model.layout import DISTRIBUTIONS, GIVEN, Layout, Part
from msestimate.models.multistate.pymc_model.observations import MultiStateObservations
from msestimate.models.multistate.pymc_model.whitening import Whitening


class Variables:
    """Making one adds the variables. `given` is the user's own vector for the layout's part of that name."""

    def __init__(
        self,
        observations: MultiStateObservations,
        prior: JointPrior,
        layout: Layout,
        whitenings: Sequence[Whitening],
        given: Any = None,
    ) -> None:
        self._model, self._layout, self._blocks = pm.modelcontext(None), layout, prior.hierarchy.blocks
        self._sds, self._root = add_sds(prior), add_correlations(prior)
        self._held = [HeldArrays(*whitening) for whitening in whitenings]
        self._values: dict[str, Any] = {}
        self._residuals: dict[int, Any] = {}  # by block: its standard normal ε
        self.whitened: list[Any] = []  # the variables that a sampler moves in whitened coordinates
        self.prior_sds: list[Any] = []  # by part, of its values
        for part, held in zip(layout.parts, self._held, strict=True):
            self._values[part.name] = self._add_part(part, Whitening(*held.tensors), given)
        design = observations.likelihood.design
        coefficients = add_coefficients(design, prior, layout, self._values)
        effects = [self._values[block.name] for block in self._blocks if block.grouping]
        if effects:
            self._model.add_coord("group", design.groups.effect_labels())
            effects = [pm.Deterministic("effect", pt.concatenate(effects), dims="group")]
        cell_sds = [sd[None] for sd in self._sds[len(self._blocks) :]]
        self.parameters = pt.concatenate([coefficients, *effects, *cell_sds])
        self.observed = observe(observations, self.parameters)

    def rewhiten(self, whitenings: Sequence[Whitening]) -> None:
        """Change the coordinates of a `RefillableModel`."""
        for held, whitening in zip(self._held, whitenings, strict=True):
            held.replace(*whitening)

    def _add_part(self, part: Part, whitening: Whitening, given: Any) -> Any:
        if part.dim:
            self._model.add_coord(part.dim, part.labels)
        if part.block is not None:
            return self._add_block(part, part.block, whitening)
        self.prior_sds.append(pt.constant(1.0, dtype="float64"))
        offset, unit = HeldArrays(part.offset, part.unit).tensors
        if part.name == DISTRIBUTIONS:
            variable = self._add_distributions(part, unit * whitening.sds)
        elif part.name == GIVEN and given is not None:
            variable = pm.Deterministic(GIVEN, given, dims=part.dim)
        else:
            variable = self._add_normal(part, offset, unit, 1.0, self._slope(part, whitening), whitening)
        return (variable - offset) / unit

    def _add_distributions(self, part: Part, scales: Any) -> Any:
        variables = []
        for i, (name, target) in enumerate(zip(self._layout.names(part), self._layout.targets, strict=True)):
            assert target.distribution is not None
            is_unbounded = np.isinf(target.distribution.support).all()
            options = {"default_transform": _Scaling(scales[i])} if is_unbounded else {}
            variables.append(target.distribution.register(name, **options))
        return pt.stack(variables)

    def _add_block(self, part: Part, block: int, whitening: Whitening) -> Any:
        """It is normal given the blocks before it with which it is correlated."""
        row, slope = self._root[block], self._slope(part, whitening)
        mean, sd = 0.0, self._sds[block]
        if len(row) > 1:
            mean = sd * sum(entry * self._residuals[a] for a, entry in row.items() if a != block)
            sd = sd * row[block]
            slope -= whitening.curvature * (mean if part.is_large else mean @ whitening.turn)
        self.prior_sds.append(self._sds[block])
        variable = self._add_normal(part, mean, sd, sd, slope, whitening)
        self._residuals[block] = standardised(variable, mean, sd)
        return variable

    def _add_normal(self, part: Part, mean: Any, sd: Any, tau: Any, slope: Any, whitening: Whitening) -> Any:
        """`tau` is the `sd` in the units of the part's values."""
        precision = 1 + tau**2 * whitening.curvature
        shift, scale = tau * slope / precision, 1 / pt.sqrt(precision)
        turn = None if part.is_large else whitening.turn
        self.whitened.append(whitened_normal(part.name, mean, sd, shift, scale, turn, part.dim))
        return self.whitened[-1]

    def _slope(self, part: Part, whitening: Whitening) -> Any:
        """Of the log-likelihood along the part's axes, given the earlier parts."""
        earlier, slope = self._layout.earlier(part), whitening.slope
        if dense := [self._values[other.name] for other in earlier if not other.is_large]:
            slope = slope - whitening.fall @ pt.concatenate(dense)
        for i, other in enumerate(other for other in earlier if other.is_large):
            slope = slope - whitening.fall_by_level[i] * self._values[other.name]
        return slope


class _Scaling(Transform):
    """The sampler moves a number in units of about its posterior standard deviation."""

    name = "scaled"
    ndim_supp = 0

    def __init__(self, scale: Any) -> None:
        self._scale = scale

    def backward(self, value: Any, *_: Any) -> Any:
        return value * self._scale

    def forward(self, value: Any, *_: Any) -> Any:
        return value / self._scale

    def log_jac_det(self, value: Any, *_: Any) -> Any:
        return pt.log(self._scale) + pt.zeros_like(value)
