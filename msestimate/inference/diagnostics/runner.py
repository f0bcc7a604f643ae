"""Running one check of fit, or all those that apply to the data."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

from msestimate.core.errors import DataError, ModelError
from msestimate.core.estimate import Estimate
from msestimate.inference.diagnostics.checks import actual_to_expected, transitions
from msestimate.inference.diagnostics.checks.life_table import life_table
from msestimate.inference.diagnostics.checks.monte_carlo_error import monte_carlo
from msestimate.inference.diagnostics.checks.predictive import predictive
from msestimate.inference.diagnostics.checks.prevalence_and_survival import occupancy, prevalence, survival
from msestimate.inference.diagnostics.checks.prior_sensitivity import priors
from msestimate.inference.diagnostics.monte_carlo_test import Finding, MonteCarloTest, PreparedCheck, p_values
from msestimate.inference.diagnostics.protocols import LifeTable, Replicable
from msestimate.inference.diagnostics.replication.counts import CountsSimulator
from msestimate.inference.diagnostics.replication.exposures import ExposuresSimulator
from msestimate.inference.diagnostics.replication.lifetimes import LifetimesSimulator
from msestimate.inference.diagnostics.replication.panels import PanelSimulator
from msestimate.inference.diagnostics.replication.replicated_data import NOT_REPLICABLE
from msestimate.inference.diagnostics.results import OK, POOR, TOLERANCE, Check, Checks, listed_name
from msestimate.inference.settings import LARGEST_SEED, whole_number
from msestimate.markov.compiler.blas_threads import one_blas_thread
from msestimate.observations.panel.state_codes import listed
from msestimate.observations.subsets import sources_of

_MOST_COLUMNS = 6  # of the model's own, that are each checked by default
_FALSE_ALARMS = "A right model fails at least one of the simulated checks {:g}% of the time."
_SIMULATED = "simulated checks"


@dataclass(frozen=True)
class Effort:
    """The settings of the checks that simulate. See `Fit.check`."""

    seed: int
    replicates: int
    level: float
    people: int

    @classmethod
    def of(cls, seed: Any = 0, replicates: Any = 200, level: Any = 0.01, people: Any = 5000) -> "Effort":
        if not isinstance(level, Real) or not 0 < float(level) < 0.5:
            raise ModelError(f"`level` is the probability of a false alarm, such as 0.05, not {level!r}.")
        count = whole_number(replicates, "replicates", 200, 20, 100_000)
        if (count + 1) * float(level) < 1:
            raise ModelError(f"{count} replicates cannot give a p-value as small as {level}. Ask for more.")
        seed, people = (
            whole_number(seed, "seed", 0, 0, LARGEST_SEED),
            whole_number(people, "people", 5000, 20, 2_000_000),
        )
        return cls(seed, count, float(level), people)

    def test(self, fit: Any, sources: Sequence[Any]) -> MonteCarloTest:
        return MonteCarloTest(fit, sources, self.seed, self.replicates, self.people)


def _sources(data: object) -> list[Any]:
    if not (sources := sources_of(data)):
        raise DataError("The list of data is empty. Give at least one source.")
    return sources


def scale_of(simulator: Any, given: str | None) -> str:
    return given or ("age" if isinstance(simulator, LifetimesSimulator) else simulator.model.scale)


def run_one(
    fit: Any, data: object, make: Callable[[Any], PreparedCheck], source: Any = None, **options: Any
) -> Check:
    """Without a `source`, it is the only one that the check suits."""
    settings, sources = Effort.of(**options), _sources(data)
    with one_blas_thread():
        test = settings.test(fit, sources)
        chosen = test.simulators
        if source is not None:
            chosen = [chosen[whole_number(source, "source", 1, 1, len(chosen)) - 1]]
        prepared, errors = [], []
        for simulator in chosen:
            try:
                prepared.append(make(simulator))
            except DataError as error:
                errors.append(error)
        if not prepared:
            raise errors[0]
        if len(prepared) > 1:
            raise ModelError(
                "The check suits several of the sources. Say which, as in source=1 for the first."
            )
        finding = prepared[0].judge(test.run(prepared)[0])
    (check,) = _judged({prepared[0].name: finding}, settings.level)
    return replace(check, about=" ".join([check.about, *test.notes]))


class _Skipped(dict[str, str]):
    """By name, why a check could not be run."""

    def attempt(self, name: str, work: Callable[[], Any]) -> dict[str, Any]:
        """The work's result under its name, or else nothing, and the reason is kept."""
        try:
            return {name: work()}
        except (DataError, ModelError) as error:
            self[name] = str(error)
            return {}


def run_all(fit: Any, data: object, own: object, by: Any, results: Any, **options: Any) -> Checks:
    """Every check that applies. `data` may be others than the fit's `own`, which the priors were set for."""
    settings, sources, skipped = Effort.of(**options), _sources(data), _Skipped()
    columns, results = listed(by), [results] if isinstance(results, Estimate) else listed(results)
    if not all(isinstance(result, Estimate) for result in results):
        raise ModelError("`results` must be Estimates of this fit, such as [life.premium(contract)].")
    tagged = _tagged(sources, "source")
    records = {tag: source for tag, source in tagged.items() if not isinstance(source, LifeTable)}
    with one_blas_thread():
        checks, notes = _simulated(fit, records, columns, settings, skipped) if records else ([], [])
    plain: dict[str, Check] = {}
    for tag in (tag for tag in tagged if tag not in records):
        plain |= skipped.attempt(
            "life table" + tag, partial(life_table, fit, tagged[tag], None, TOLERANCE, {})
        )
    for tag, result in _tagged(results, "result").items():
        plain |= skipped.attempt("priors" + tag, partial(priors, fit, result, own))
        plain |= skipped.attempt("monte carlo" + tag, partial(monte_carlo, result))
    if not results and fit.method in ("bayes", "laplace"):
        skipped["priors"] = skipped["monte carlo"] = "These are checks of a result. Pass any as `results`."
    if not fit.converged:
        notes.insert(0, "The fit has not converged, so a fault may lie with the fitting and not the model.")
    return Checks([*checks, *(replace(check, name=name) for name, check in plain.items())], skipped, notes)


def _tagged(items: Sequence[Any], noun: str) -> dict[str, Any]:
    """By what is added to the name of a check to tell them apart."""
    return {f" ({noun} {n})" if len(items) > 1 else "": item for n, item in enumerate(items, start=1)}


def _simulated(
    fit: Any, sources: dict[str, Any], by: Sequence[str], settings: Effort, skipped: _Skipped
) -> tuple[list[Check], list[str]]:
    """The checks that share one set of replicates, and their notes."""
    if not isinstance(fit, Replicable):
        skipped[_SIMULATED] = NOT_REPLICABLE
        return [], []
    test = settings.test(fit, list(sources.values()))
    _check_columns(test, by)
    prepared: dict[str, PreparedCheck] = {}
    for tag, simulator in zip(sources, test.simulators, strict=True):
        for name, make in _plan(simulator, by):
            prepared |= skipped.attempt(name + tag, partial(make, simulator))
    nulls = skipped.attempt(_SIMULATED, partial(test.run, list(prepared.values()))).get(_SIMULATED, ())
    findings: dict[str, Finding] = {}
    for (name, check), null in zip(prepared.items(), nulls, strict=False):
        findings |= skipped.attempt(name, partial(check.judge, null))
    return _judged(findings, settings.level), [
        *test.notes,
        *[_FALSE_ALARMS.format(100 * settings.level)] * bool(findings),
    ]


def _check_columns(test: MonteCarloTest, names: Sequence[str]) -> None:
    """A column that no source has is a mistake, and no reason to skip a check."""
    clocks = (clock for simulator in test.simulators for clock in simulator.clocks)
    scales = {"age", "time", "interval", "duration", *clocks}
    for name in (name for name in names if name not in scales):
        if not any(simulator.source._table.find(name) for simulator in test.simulators):
            test.simulators[0].source._table.column(name, "by")


def _plan(simulator: Any, by: Sequence[str]) -> Iterator[tuple[str, Callable[[Any], PreparedCheck]]]:
    """The checks that may suit one source: the name of each, and how to prepare it."""
    own, source = simulator.model.covariates, simulator.source
    own = [
        name for name in own if not (isinstance(simulator, PanelSimulator) and source._names_subjects(name))
    ]
    columns = [*simulator.clocks, *own[:_MOST_COLUMNS], *by]
    if isinstance(simulator, ExposuresSimulator):
        for name in dict.fromkeys(["age", "time", *columns]):
            yield f"events by {name}", partial(actual_to_expected.events, by=name)
        yield from (
            ("residuals", actual_to_expected.residuals),
            ("dispersion", actual_to_expected.dispersion),
        )
    if isinstance(simulator, PanelSimulator):
        curves: list[Callable[..., PreparedCheck]] = [prevalence, survival, occupancy]
        only_death = len(simulator.graph.states) == 2 and simulator.dead.any()
        for curve in [survival] if only_death else curves:
            yield curve.__name__, partial(curve, scale=scale_of(simulator, None))
    if isinstance(simulator, PanelSimulator | CountsSimulator):
        scales = ["age"] if isinstance(simulator, LifetimesSimulator) else ["age", "time", "interval"]
        for name in dict.fromkeys([*scales, *columns]):
            yield listed_name(f"transitions by {name}"), partial(transitions.by_group, by=name)
        yield "goodness of fit", transitions.goodness
    if isinstance(simulator, PanelSimulator):
        yield "markov", transitions.markov
    yield "predictive", predictive


def _judged(findings: dict[str, Finding], level: float) -> list[Check]:
    checks = []
    adjusted = p_values([found.statistics for found in findings.values()]).tolist() if findings else []
    for (name, found), p in zip(findings.items(), adjusted, strict=True):
        said = (POOR, found.if_failed, found.advice) if p <= level else (OK, found.if_passed, "")
        checks.append(Check(name, found.table, *said, found.about, found.picture, p))
    return checks
