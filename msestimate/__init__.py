"""Multi-state health models, from panel data to premiums with credible intervals."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from msestimate import datasets
    from msestimate.actuarial.chain import Chain
    from msestimate.actuarial.contract import Contract
    from msestimate.actuarial.cost_effectiveness import cost_effectiveness
    from msestimate.actuarial.estimate import Estimate
    from msestimate.actuarial.life import Life
    from msestimate.actuarial.lifetimes import PhaseType
    from msestimate.actuarial.lives import Lives
    from msestimate.actuarial.npv import NPVDistribution
    from msestimate.actuarial.policies import Policies
    from msestimate.actuarial.portfolio import Portfolio
    from msestimate.actuarial.saving import level_saving
    from msestimate.actuarial.yearly_costs import YearlyCosts
    from msestimate.errors import DataError, FitWarning, ModelError
    from msestimate.inference.calibration import calibrate
    from msestimate.inference.checks.results import Check, Checks
    from msestimate.inference.comparison.averaging import average
    from msestimate.inference.comparison.folds import cross_validate
    from msestimate.inference.comparison.results import compare_results
    from msestimate.inference.comparison.table import compare
    from msestimate.inference.fit import Fit
    from msestimate.inference.known import known
    from msestimate.inference.matrices import transition_matrix
    from msestimate.inference.mortality_split import split_mortality
    from msestimate.inference.occurrence_exposure import occurrence_exposure
    from msestimate.inference.profile_likelihood import ProfileLikelihood
    from msestimate.inference.resamples import Resamples
    from msestimate.inference.storage import load
    from msestimate.inference.tables import life_table, rate_table
    from msestimate.models.aging import PhaseTypeAging
    from msestimate.models.multistate import MultiState
    from msestimate.observations.counts import Counts
    from msestimate.observations.exposures import Exposures
    from msestimate.observations.lifetimes import Lifetimes
    from msestimate.observations.panel import Panel
    from msestimate.observations.register import Register
    from msestimate.observations.table import read_file
    from msestimate.study.running import run

__version__ = "0.1.0"
__all__ = [
    "Chain",
    "Check",
    "Checks",
    "Contract",
    "Counts",
    "DataError",
    "Estimate",
    "Exposures",
    "Fit",
    "FitWarning",
    "Life",
    "Lifetimes",
    "Lives",
    "ModelError",
    "MultiState",
    "NPVDistribution",
    "Panel",
    "PhaseType",
    "PhaseTypeAging",
    "Policies",
    "Portfolio",
    "ProfileLikelihood",
    "Register",
    "Resamples",
    "YearlyCosts",
    "average",
    "calibrate",
    "compare",
    "compare_results",
    "cost_effectiveness",
    "cross_validate",
    "datasets",
    "known",
    "level_saving",
    "life_table",
    "load",
    "occurrence_exposure",
    "rate_table",
    "read_file",
    "run",
    "split_mortality",
    "transition_matrix",
]

# Each name loads on first use, so that importing the package and asking for help are quick.
_HOMES = {
    "Chain": "actuarial.chain",
    "Check": "inference.checks.results",
    "Checks": "inference.checks.results",
    "Contract": "actuarial.contract",
    "Counts": "observations.counts",
    "DataError": "errors",
    "Estimate": "actuarial.estimate",
    "Exposures": "observations.exposures",
    "Fit": "inference.fit",
    "FitWarning": "errors",
    "Life": "actuarial.life",
    "Lifetimes": "observations.lifetimes",
    "Lives": "actuarial.lives",
    "ModelError": "errors",
    "MultiState": "models.multistate",
    "NPVDistribution": "actuarial.npv",
    "Panel": "observations.panel",
    "PhaseType": "actuarial.lifetimes",
    "PhaseTypeAging": "models.aging",
    "Policies": "actuarial.policies",
    "Portfolio": "actuarial.portfolio",
    "ProfileLikelihood": "inference.profile_likelihood",
    "Register": "observations.register",
    "Resamples": "inference.resamples",
    "YearlyCosts": "actuarial.yearly_costs",
    "average": "inference.comparison.averaging",
    "calibrate": "inference.calibration",
    "compare": "inference.comparison.table",
    "compare_results": "inference.comparison.results",
    "cost_effectiveness": "actuarial.cost_effectiveness",
    "cross_validate": "inference.comparison.folds",
    "known": "inference.known",
    "level_saving": "actuarial.saving",
    "life_table": "inference.tables",
    "load": "inference.storage",
    "occurrence_exposure": "inference.occurrence_exposure",
    "rate_table": "inference.tables",
    "read_file": "observations.table",
    "run": "study.running",
    "split_mortality": "inference.mortality_split",
    "transition_matrix": "inference.matrices",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "datasets":
            return import_module("msestimate.datasets")
        if name not in _HOMES:
            raise AttributeError(f"module 'msestimate' has no attribute {name!r}")
        return getattr(import_module(f"msestimate.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
