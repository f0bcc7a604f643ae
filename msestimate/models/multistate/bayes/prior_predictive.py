"""Draws from a model's prior, as a fit."""

import math

import numpy as np
import xarray as xr

from msestimate.inference.bayes.trace import Trace
from msestimate.inference.dispersion import POISSON
from msestimate.inference.fitting_record import Record
from msestimate.inference.settings import Settings
from msestimate.models.multistate.bayes.estimation_setup import prepare
from msestimate.models.multistate.bayes.posterior import PriorPredictive, every_label
from msestimate.models.multistate.priors.prior_table import draw_prior
from msestimate.models.multistate.specification import Specification
from msestimate.observations.data_type import Data


def sample_prior(model: Specification, data: Data, seed: int | None, draws: int | None) -> PriorPredictive:
    settings = Settings.of(seed, draws, None, 1, None)
    likelihood, joint_prior, _ = prepare(model, data, POISSON)
    settings.check_size(likelihood.size)
    design, provenance = likelihood.design, likelihood.model_data.provenance
    coefficients, sds = draw_prior(
        joint_prior, likelihood.size, settings.draws, np.random.default_rng(settings.seed)
    )
    trace = Trace(
        every_label(design, joint_prior.hierarchy),
        np.hstack([coefficients, sds])[None],
        xr.Dataset(),
        settings,
    )
    notes = (*PriorPredictive._remarks, *design.groups.notes())
    record = Record(math.nan, True, settings.seed, notes, (), provenance)
    return PriorPredictive(model, design, record, trace, joint_prior.normal, joint_prior.sd_prior)
