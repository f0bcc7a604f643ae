"""Every question that a study can ask. A new one is a line here, and a row in docs/study-files.md."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from msestimate.actuarial.contracts.sinking_fund import level_saving
from msestimate.actuarial.health_economics.cost_effectiveness import CostEffectiveness
from msestimate.actuarial.health_economics.cost_of_illness.chain import Chain
from msestimate.actuarial.health_economics.cost_of_illness.illness_cost import IllnessCost
from msestimate.actuarial.health_economics.yearly_costs import YearlyCosts
from msestimate.actuarial.life.life import Life
from msestimate.actuarial.life.npv_distribution import NPVDistribution
from msestimate.actuarial.life.phase_type_lifetime import PhaseType
from msestimate.actuarial.life.simulation import Simulation
from msestimate.actuarial.life.state_cost_calibration import StateCosts
from msestimate.actuarial.portfolio.portfolio import Portfolio
from msestimate.core.errors import ModelError
from msestimate.core.estimate import Estimate
from msestimate.inference.fit.base import Fit
from msestimate.models.aging.fit import AgingFit
from msestimate.models.crude.occurrence_exposure import CrudeRates, occurrence_exposure
from msestimate.models.crude.two_rate_comparison import ConfidenceRegion
from msestimate.models.multistate.prediction.base_fit import Fitted
from msestimate.observations.panel.panel import Panel
from msestimate.study.file.experience_questions import CONTINUANCE, RATIOS
from msestimate.study.file.python_arguments import Ask, Menu, Question

# A second key for the same question. Its rows in results.csv bear the key that was used, and a question that
# is asked by default keeps the older key, so that existing studies give the labels that they always gave.
_OLDER_KEYS = {
    "expected_transitions": "moves",
    "probability_of_loss": "chance_of_loss",
    "tail_value_at_risk": "tail_mean",
}


def _menu(*questions: Question, **defaults: Any) -> Menu:
    by_key = {question.function.__name__: question for question in questions}
    older = {old: replace(by_key[new], name=old) for new, old in _OLDER_KEYS.items() if new in by_key}
    return Menu(by_key | older, defaults)


def paths(simulation: Simulation) -> pd.DataFrame:
    table = simulation.table
    table.attrs["notes"] = (f"The simulation's seed is {simulation.seed}.",)
    return table


def decode(fit: Fitted, sources: Sequence[Any]) -> pd.DataFrame:
    """The decoded rows of each panel that the model was fitted to."""
    tables = {it.name: fit.decode(it.data) for it in sources if isinstance(it.data, Panel)}
    if not tables:
        raise ModelError("Only a model that is fitted to a panel has histories to decode. Leave it out.")
    whole = pd.concat(tables, names=["source"])
    return (whole.reset_index("source") if len(tables) > 1 else whole).reset_index(drop=True)


def by_state(calibrated: StateCosts) -> Estimate:
    return calibrated


def squared_error(calibrated: StateCosts) -> Estimate:
    return calibrated.squared_error


def _crude(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename(columns={"rate": "estimate", "se": "sd"})


def _test_figures(test: Any) -> pd.DataFrame:
    return pd.DataFrame(
        {"estimate": {name: getattr(test, name) for name in ("ratio", "statistic", "p_value")}}
    )


_BY_RISK = "variance from process risk and parameter risk"
_FIGURES = (
    Question(NPVDistribution.mean, "mean"),
    Question(NPVDistribution.std, "standard deviation"),
    Question(NPVDistribution.quantile, "quantile"),
    Question(NPVDistribution.tail_value_at_risk, "tail value at risk"),
    Question(NPVDistribution.cdf, "probability of at most"),
)
_USUAL = {"mean": True, "std": True, "quantile": [{"p": 0.5}, {"p": 0.95}, {"p": 0.995}], "tail_mean": 0.995}
DISTRIBUTION = _menu(
    *_FIGURES,
    Question(NPVDistribution.predictive, "with the draws pooled", _menu(*_FIGURES, **_USUAL)),
    Question(NPVDistribution.variance_by_risk, _BY_RISK),
    Question(NPVDistribution.variance_split, _BY_RISK),
    Question(NPVDistribution.plot, "distribution"),
    **_USUAL,
    plot=True,
)
_MEAN = replace(DISTRIBUTION.questions["mean"], headline=True)
_OF_COSTS = replace(DISTRIBUTION, questions={**DISTRIBUTION.questions, "mean": _MEAN})
_SIMULATION = _menu(
    Question(paths, "each start and transition", name="", export=True),
    Question(Simulation.visit_table, "as seen at visits", export=True),
    Question(Simulation.years_in_state, "years in each state", export=True, shown=pd.DataFrame.reset_index),
    paths=True,
)
_LIFETIME = _menu(
    Question(PhaseType.mean, "mean"),
    Question(PhaseType.std, "standard deviation"),
    Question(PhaseType.moment, "moment"),
    Question(PhaseType.quantile, "quantile"),
    Question(PhaseType.survival, "probability of more"),
    Question(PhaseType.cdf, "probability of at most"),
    Question(PhaseType.density, "density"),
    Question(PhaseType.hazard, "hazard"),
    Question(PhaseType.plot, "distribution"),
    mean=True,
    std=True,
    quantile=[{"p": 0.05}, {"p": 0.5}, {"p": 0.95}],
    plot=True,
)
LIFE = _menu(
    Question(Life.expectancy, "Life expectancy in years", headline=True),
    Question(Life.qalys, "Quality-adjusted life years"),
    Question(Life.probabilities, "Probability of each state"),
    Question(Life.survival, "Probability of being alive"),
    Question(Life.prevalence, "Share of the survivors in each state"),
    Question(Life.ever_reaches, "Probability of ever reaching"),
    Question(Life.age_at_onset, "Mean age at onset"),
    Question(Life.years_to_onset, "Mean years to onset"),
    Question(Life.sojourn, "Mean stay in years"),
    Question(Life.expected_transitions, "Expected number of transitions"),
    Question(Life.causes_of_death, "Probability of each cause of death"),
    Question(Life.lifetime, "Years until death", _LIFETIME),
    Question(Life.simulate, "Simulated lives", _SIMULATION),
)
PRESENT_VALUE = Question(Life.present_value, "Expected present value of benefits", headline=True)
PREMIUM = Question(Life.premium, "Net level premium a year", headline=True)
CONTRACT = _menu(
    Question(Life.gross_premium, "Gross premium a year"),
    Question(Life.loaded_premium, "Loaded premium a year"),
    Question(level_saving, "Instalment that saves up the present value", of=Life.present_value),
    Question(Life.reserves, "Reserves"),
    Question(Life.cash_flows, "Expected cash flows"),
    Question(Life.npv, "NPV of the benefits", DISTRIBUTION),
    Question(Life.loss, "Insurer's loss", DISTRIBUTION),
)
_YEARLY_NPV = Question(YearlyCosts.npv, "NPV of the costs", _OF_COSTS)
YEARLY_COSTS = _menu(
    _YEARLY_NPV,
    Question(YearlyCosts.weights, "Weight of each year"),
    Question(
        YearlyCosts.matched, "Identically distributed costs of the same mean", _menu(_YEARLY_NPV, npv=True)
    ),
    npv=True,
)
_MOMENTS = [Ask(_OF_COSTS.questions[name]) for name in ("mean", "std")]
YEARLY_MOMENTS = [Ask(_YEARLY_NPV, then=(moment,)) for moment in _MOMENTS]
COSTS_BY_STATE = _menu(
    Question(squared_error, "Squared error, summed over the ages"),
    Question(by_state, "Cost a year in each state"),
    Question(StateCosts.plot_fit, "Average costs by age"),
    **dict.fromkeys(["squared_error", "by_state", "plot_fit"], True),
)
_TOTAL = replace(_OF_COSTS, defaults={**_USUAL, "predictive": True})
PORTFOLIO = _menu(
    Question(Portfolio.npv, "NPV of all benefits", _TOTAL),
    Question(Portfolio.loss, "Loss", _TOTAL),
    Question(Portfolio.probability_of_loss, "Probability of loss", headline=True),
    Question(Portfolio.plot, "The distribution of the loss"),
    Question(Portfolio.plot_pooling, "Process risk averages away as a portfolio grows; parameter risk stays"),
    loss=True,
    chance_of_loss=[{}, {"predictive": True}],
    plot=True,
)
PORTFOLIO_WITHOUT_PREMIUMS = replace(PORTFOLIO, defaults={"npv": True})
COST_EFFECTIVENESS = _menu(
    Question(CostEffectiveness.extra_cost, "Extra cost", headline=True),
    Question(CostEffectiveness.gain, "Gain", headline=True),
    Question(CostEffectiveness.ratio, "Cost for each unit gained", headline=True),
    Question(CostEffectiveness.net_benefit, "Net benefit"),
    Question(CostEffectiveness.acceptability, "Share of the draws in which the option is best"),
    Question(CostEffectiveness.plot, "The cost-effectiveness plane"),
    Question(CostEffectiveness.plot_acceptability, "The acceptability curve"),
    **dict.fromkeys(["extra_cost", "gain", "ratio", "plot", "plot_acceptability"], True),
)
_ILLNESS_COST = _menu(
    Question(IllnessCost.mean, "mean", headline=True),
    Question(IllnessCost.std, "standard deviation"),
    Question(IllnessCost.variance, "variance"),
    Question(IllnessCost.by_item, "mean of each item"),
    Question(IllnessCost.variance_split, "variance from process risk and parameter risk"),
    **dict.fromkeys(["mean", "std", "by_item"], True),
)
CHAIN = Menu(
    {
        "cost": Question(Chain.cost, "Cost of one person", _ILLNESS_COST),
        "incidence_cost": Question(Chain.incidence_cost, "Cost from diagnosis", _ILLNESS_COST),
        "prevalence_cost": Question(Chain.prevalence_cost, "Cost of the population", _ILLNESS_COST),
        # `probabilities` is the argument that gives a chain.
        "state_probabilities": Question(Chain.probabilities, "Probability of each state"),
    }
)
FIT = _menu(
    Question(Fit.rates, "Transition rates a year"),
    Question(Fitted.gompertz_makeham, "Rates as γ + 10^(α·age + β)"),
    Question(decode, "Each row's likeliest true state", export=True),
    RATIOS,
    CONTINUANCE,
)
MORTALITY_CURVE = _menu(
    Question(AgingFit.rates, "Force of mortality a year"),
    Question(AgingFit.survival, "Survival"),
    Question(AgingFit.expectancy, "Life expectancy in years"),
    Question(AgingFit.health_distribution, "Share of the survivors in each state"),
    Question(AgingFit.state_rates, "Each state's rates a year"),
)
_CRUDE_RATES = _menu(
    Question(CrudeRates.summary, "a year", name="", shown=_crude),
    Question(CrudeRates.plot, "with 95% intervals"),
    Question(CrudeRates.equality_test, "test of equality", shown=_test_figures),
    Question(CrudeRates.region, "joint region", _menu(Question(ConfidenceRegion.plot, ""), plot=True)),
    summary=True,
    plot=True,
)
EXPOSURES = _menu(Question(occurrence_exposure, "Occurrence–exposure rates", _CRUDE_RATES))
