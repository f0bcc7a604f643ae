"""Multi-state health models, from panel data to premiums with credible intervals."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from msestimate.core.version import __version__ as __version__

if TYPE_CHECKING:
    from msestimate import datasets
    from msestimate.actuarial.contracts.contract import Contract
    from msestimate.actuarial.contracts.expenses import Expenses
    from msestimate.actuarial.contracts.sinking_fund import level_saving
    from msestimate.actuarial.contracts.yield_curve import YieldCurve
    from msestimate.actuarial.health_economics.cost_effectiveness import cost_effectiveness
    from msestimate.actuarial.health_economics.cost_of_illness.chain import Chain
    from msestimate.actuarial.health_economics.yearly_costs import YearlyCosts
    from msestimate.actuarial.life.life import Life
    from msestimate.actuarial.life.lives import Lives
    from msestimate.actuarial.life.npv_distribution import NPVDistribution
    from msestimate.actuarial.life.phase_type_lifetime import PhaseType
    from msestimate.actuarial.portfolio.policies import Policies
    from msestimate.actuarial.portfolio.portfolio import Portfolio
    from msestimate.core.errors import DataError, FitWarning, ModelError
    from msestimate.core.estimate import Estimate
    from msestimate.inference.comparison.compare import compare
    from msestimate.inference.comparison.cross_validation import cross_validate
    from msestimate.inference.diagnostics.results import Check, Checks
    from msestimate.inference.fit.base import Fit
    from msestimate.inference.intervals.bootstrap_record import Resamples
    from msestimate.inference.intervals.profile_likelihood import ProfileLikelihood
    from msestimate.models.aging.model import PhaseTypeAging
    from msestimate.models.averaging.average import average
    from msestimate.models.averaging.compare_results import compare_results
    from msestimate.models.crude.occurrence_exposure import occurrence_exposure
    from msestimate.models.multistate.model import MultiState
    from msestimate.models.published.calibration.calibrate import calibrate
    from msestimate.models.published.known_rates import known
    from msestimate.models.published.life_tables import life_table, rate_table
    from msestimate.models.published.mortality_split import split_mortality
    from msestimate.models.published.transition_matrix import transition_matrix
    from msestimate.observations.experience.experience import Experience
    from msestimate.observations.files.table import read_file
    from msestimate.observations.panel.panel import Panel
    from msestimate.observations.published.standard_table import StandardTable
    from msestimate.observations.published.standard_table_reader import standard_table
    from msestimate.observations.register.register import Register
    from msestimate.observations.tables.counts import Counts
    from msestimate.observations.tables.exposures import Exposures
    from msestimate.observations.tables.lifetimes import Lifetimes
    from msestimate.storage.loading import load
    from msestimate.study.run import run

__all__ = [
    "Chain",
    "Check",
    "Checks",
    "Contract",
    "Counts",
    "DataError",
    "Estimate",
    "Expenses",
    "Experience",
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
    "StandardTable",
    "YearlyCosts",
    "YieldCurve",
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
    "standard_table",
    "transition_matrix",
]

# Each name loads on first use, so that importing the package and asking for help are quick.
_HOMES = {
    "Chain": "actuarial.health_economics.cost_of_illness.chain",
    "Check": "inference.diagnostics.results",
    "Checks": "inference.diagnostics.results",
    "Contract": "actuarial.contracts.contract",
    "Counts": "observations.tables.counts",
    "DataError": "core.errors",
    "Estimate": "core.estimate",
    "Expenses": "actuarial.contracts.expenses",
    "YieldCurve": "actuarial.contracts.yield_curve",
    "Experience": "observations.experience.experience",
    "Exposures": "observations.tables.exposures",
    "Fit": "inference.fit.base",
    "FitWarning": "core.errors",
    "Life": "actuarial.life.life",
    "Lifetimes": "observations.tables.lifetimes",
    "Lives": "actuarial.life.lives",
    "ModelError": "core.errors",
    "MultiState": "models.multistate.model",
    "NPVDistribution": "actuarial.life.npv_distribution",
    "Panel": "observations.panel.panel",
    "PhaseType": "actuarial.life.phase_type_lifetime",
    "PhaseTypeAging": "models.aging.model",
    "Policies": "actuarial.portfolio.policies",
    "Portfolio": "actuarial.portfolio.portfolio",
    "ProfileLikelihood": "inference.intervals.profile_likelihood",
    "Register": "observations.register.register",
    "Resamples": "inference.intervals.bootstrap_record",
    "StandardTable": "observations.published.standard_table",
    "YearlyCosts": "actuarial.health_economics.yearly_costs",
    "average": "models.averaging.average",
    "calibrate": "models.published.calibration.calibrate",
    "compare": "inference.comparison.compare",
    "compare_results": "models.averaging.compare_results",
    "cost_effectiveness": "actuarial.health_economics.cost_effectiveness",
    "cross_validate": "inference.comparison.cross_validation",
    "known": "models.published.known_rates",
    "level_saving": "actuarial.contracts.sinking_fund",
    "life_table": "models.published.life_tables",
    "load": "storage.loading",
    "occurrence_exposure": "models.crude.occurrence_exposure",
    "rate_table": "models.published.life_tables",
    "read_file": "observations.files.table",
    "run": "study.run",
    "split_mortality": "models.published.mortality_split",
    "standard_table": "observations.published.standard_table_reader",
    "transition_matrix": "models.published.transition_matrix",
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
