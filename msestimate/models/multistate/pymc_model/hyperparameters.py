"""The standard deviations and correlations of a hierarchical model, as variables of the model in hand."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval

from msestimate.inference.bayes.graph.held_arrays import HeldArrays
from msestimate.models.multistate.priors.joint_prior import JointPrior
from msestimate.models.multistate.priors.random_effect_priors import Root, legal_name

PARTIAL, PARTIAL_DIM = "partial_correlation", "partial_pair"


def add_sds(prior: JointPrior) -> list[Any]:
    """A variable for each, under its label in the summary, and all of them side by side as `spread`."""
    labels, sds = prior.hierarchy.sd_labels, []
    for label, scale, log_sd in zip(labels, prior.sd_prior.scale, prior.sd_prior.log_sd, strict=True):
        if label in prior.distributions:
            sds.append(prior.distributions[label].register(legal_name(label)))
        elif log_sd:
            sds.append(pm.LogNormal(legal_name(label), *HeldArrays(np.log(scale), log_sd).tensors))
        else:
            sds.append(pm.HalfNormal(legal_name(label), *HeldArrays(scale).tensors))
    if labels:
        pm.modelcontext(None).add_coord("term", labels)
        pm.Deterministic("spread", pt.stack(sds), dims="term")
    return sds


def add_correlations(prior: JointPrior) -> Root:
    """Their variables and the deterministic `correlation`. Return the factor of their matrix.

    An LKJ matrix has independent partial correlations, each with a beta distribution on (−1, 1) (Lewandowski,
    Kurowicka and Joe 2009). Between two blocks the partial correlation is the correlation.
    """
    hierarchy, model = prior.hierarchy, pm.modelcontext(None)
    labels, shapes = hierarchy.pair_labels, hierarchy.beta_shapes(prior.distributions)
    partial = {
        name: prior.distributions[name].register(legal_name(name)) for name in labels if name not in shapes
    }
    if shapes:
        model.add_coord(PARTIAL_DIM, list(shapes))
        vector = pm.CustomDist(
            PARTIAL,
            np.array(list(shapes.values())),
            dist=_stretched_beta,
            logp=stretched_beta_density,
            support_point=lambda variable, *_: pt.zeros_like(variable),
            class_name="LKJ",
            default_transform=Interval(-1.0, 1.0),
            dims=PARTIAL_DIM,
        )
        partial |= {name: vector[i] for i, name in enumerate(shapes)}
    root = hierarchy.unit_root([partial[name] for name in labels])
    if labels:
        model.add_coord("pair", labels)
        pm.Deterministic("correlation", pt.stack(hierarchy.correlations(root)), dims="pair")
    return root


def _stretched_beta(shape: Any, size: Any) -> Any:
    return 2 * pm.Beta.dist(shape, shape, size=size) - 1


def stretched_beta_density(value: Any, shape: Any) -> Any:
    """The log density of a symmetric beta distribution on (−1, 1)."""
    return pm.logp(pm.Beta.dist(shape, shape), (value + 1) / 2) - np.log(2)
