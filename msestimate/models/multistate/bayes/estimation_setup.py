"""The likelihood and the prior that make up a posterior, if the model can be sampled on the data."""

from collections.abc import Sequence

import pandas as pd

from msestimate.core.errors import ModelError
from msestimate.inference.dispersion import NEGATIVE_BINOMIAL
from msestimate.models.multistate.dispersion import read_family
from msestimate.models.multistate.likelihood.likelihood import Likelihood
from msestimate.models.multistate.mle.sandwich import is_surveyed
from msestimate.models.multistate.priors.joint_prior import JointPrior, joint_prior_of
from msestimate.models.multistate.priors.prior_table import prior_table
from msestimate.models.multistate.specification import Specification
from msestimate.observations.data_type import Data


def prepare(
    model: Specification, data: Data, family: str, given: Sequence[str] = ()
) -> tuple[Likelihood, JointPrior, str]:
    """Also the standard name of the `family`."""
    likelihood = Likelihood.of(model._structure, data)
    if not likelihood.size:
        raise ModelError("The model takes its tables as they are, so there is nothing to sample. Use `fit`.")
    refuse_surveys(likelihood)
    family = read_family(family, likelihood, "sample")
    kinds = likelihood.kinds if family == NEGATIVE_BINOMIAL else ()
    return (
        likelihood,
        joint_prior_of(likelihood, model._statements, kinds, model._default_priors, given),
        family,
    )


def refuse_surveys(likelihood: Likelihood) -> None:
    if is_surveyed(likelihood):
        raise ModelError(
            "Survey weights give no likelihood, so a posterior's intervals would be wrong. Use `fit`, which "
            "has sandwich errors, or put what the weights depend on into the formulas and leave them out."
        )


def tabulate_priors(model: Specification, data: Data, family: str) -> pd.DataFrame:
    likelihood, prior, _ = prepare(model, data, family)
    return prior_table(likelihood.design, prior)
