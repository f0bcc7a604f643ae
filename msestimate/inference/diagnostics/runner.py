"""Running checks: one alone, or all that apply."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

from msestimate.core.errors import DataError, ModelError
from msestimate.core.estimate import Estimate
from msestimate.inference.diagnostics.checks import actual_to_expected, curves, transitions
from msestimate.inference.diagnostics.checks.life_table import life_table
from msestimate.inference.diagnostics.checks.predictive import predictive
from msestimate.inference.diagnostics.checks.sensitivity import monte_carlo, priors
from msestimate.inference.diagnostics.dispatch import adapted
from msestimate.inference.diagnostics.monte_carlo_test import Finding, Probe, Trial, p_values
from msestimate.inference.diagnostics.protocols import LifeTable, Replicable
from msestimate.inference.diagnostics.replication.panels import PanelSimulator
from msestimate.inference.diagnostics.replication.replicated_data import NOT_REPLICABLE
from msestimate.inference.diagnostics.replication.tables import (
    CountsSimulator,
    ExposuresSimulator,
    LifetimesSimulator,
)
from msestimate.inference.diagnostics.results import OK, POOR, TOLERANCE, Check, Checks
from msestimate.inference.settings import LARGEST_SEED, whole_number
from msestimate.markov.compiler.blas_threads import one_blas_thread
from msestimate.observations.panel.state_codes import listed
from msestimate.observations.subsets import sources_of

_MOST_COLUMNS = 6  # of the model's own, that get a check each unasked
_CHANCE = "A right model fails at least one of the simulated checks {:g}% of the time."
_SIMULATED = "simulated checks"


@dataclass(frozen=True)
class Effort:
    seed: int
    replicates: int
    level: float
    people: int

    @classmethod
    def of(cls, seed: Any = 0, replicates: Any = 200, level: Any = 0.01, people: Any = 5000) -> "Effort":
        if not isinstance(level, Real) or not 0 < float(level) < 0.5:
            raise ModelError(f"`level` is the chance of a false alarm, such as 0.05, not {level!r}.")
        count = whole_number(replicates, "replicates", 200, 20, 100_000)
        if (count + 1) * float(level) < 1:
            raise ModelError(f"{count} replicates cannot give a p-value as small as {level}. Ask for more.")
        seed, people = (
            whole_number(seed, "seed", 0, 0, LARGEST_SEED),
            whole_number(people, "people", 5000, 20, 2_000_000),
        )
        return cls(seed, count, float(level), people)

    def trial(self, fit: Any, sources: Sequence[Any]) -> Trial:
        return Trial(fit, sources, self.seed, self.replicates, self.people)


def _sources(data: object) -> list[Any]:
    if not (sources := sources_of(data)):
        raise DataError("The list of data is empty. Give at least one source.")
    return sources


def scale_of(simulator: Any, given: str | None) -> str:
    return given or ("age" if isinstance(simulator, LifetimesSimulator) else simulator.model.scale)


def run_one(
    fit: Any, data: object, make: Callable[[Any], Probe], source: Any = None, **options: Any
) -> Check:
    """Without a `source`, it is the only one that the check suits."""
    effort, sources = Effort.of(**options), _sources(data)
    with one_blas_thread():
        trial = effort.trial(fit, sources)
        chosen = trial.simulators
        if source is not None:
            chosen = [chosen[whole_number(source, "source", 1, 1, len(chosen)) - 1]]
        probes, faults = [], []
        for simulator in chosen:
            try:
                probes.append(make(simulator))
            except DataError as fault:
                faults.append(fault)
        if not probes:
            raise faults[0]
        if len(probes) > 1:
            raise ModelError(
                "The check suits several of the sources. Say which, as in source=1 for the first."
            )
        finding = probes[0].judge(trial.run(probes)[0])
    (check,) = _judged({probes[0].name: finding}, effort.level)
    return replace(check, about=" ".join([check.about, *trial.notes]))


class _Skipped(dict[str, str]):
    def attempt(self, name: str, work: Callable[[], Any]) -> dict[str, Any]:
        """The work's result under its name, or else nothing, and the reason is kept."""
        try:
            return {name: work()}
        except (DataError, ModelError) as fault:
            self[name] = str(fault)
            return {}


def run_all(fit: Any, data: object, own: object, by: Any, results: Any, **options: Any) -> Checks:
    """Every check that applies. `data` may be others than the fit's `own`, which the priors were set for."""
    effort, sources, skipped = Effort.of(**options), _sources(data), _Skipped()
    columns, results = listed(by), [results] if isinstance(results, Estimate) else listed(results)
    if not all(isinstance(result, Estimate) for result in results):
        raise ModelError("`results` must be Estimates of this fit, such as [life.premium(contract)].")
    tagged = _tagged(sources, "source")
    records = {tag: source for tag, source in tagged.items() if not isinstance(adapted(source), LifeTable)}
    with one_blas_thread():
        checks, notes = _simulated(fit, records, columns, effort, skipped) if records else ([], [])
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
    fit: Any, sources: dict[str, Any], by: Sequence[str], effort: Effort, skipped: _Skipped
) -> tuple[list[Check], list[str]]:
    """The checks that share one set of replicates, and their notes."""
    if not isinstance(adapted(fit), Replicable):
        skipped[_SIMULATED] = NOT_REPLICABLE
        return [], []
    trial = effort.trial(fit, list(sources.values()))
    _check_columns(trial, by)
    probes: dict[str, Probe] = {}
    for tag, simulator in zip(sources, trial.simulators, strict=True):
        for name, make in _plan(simulator, by):
            probes |= skipped.attempt(name + tag, partial(make, simulator))
    contrasts = skipped.attempt(_SIMULATED, partial(trial.run, list(probes.values()))).get(_SIMULATED, ())
    findings: dict[str, Finding] = {}
    for (name, probe), contrast in zip(probes.items(), contrasts, strict=False):
        findings |= skipped.attempt(name, partial(probe.judge, contrast))
    return _judged(findings, effort.level), [
        *trial.notes,
        *[_CHANCE.format(100 * effort.level)] * bool(findings),
    ]


def _check_columns(trial: Trial, names: Sequence[str]) -> None:
    """A column that no source has is a mistake, and no reason to skip a check."""
    for name in (name for name in names if name not in ("age", "time", "interval", "duration")):
        if not any(simulator.source._table.find(name) for simulator in trial.simulators):
            trial.simulators[0].source._table.column(name, "by")


def _plan(simulator: Any, by: Sequence[str]) -> Iterator[tuple[str, Callable[[Any], Probe]]]:
    own, source = simulator.model.covariates, simulator.source
    own = [
        name for name in own if not (isinstance(simulator, PanelSimulator) and source._names_subjects(name))
    ]
    columns = [*own[:_MOST_COLUMNS], *by]
    if isinstance(simulator, ExposuresSimulator):
        for name in dict.fromkeys(["age", "time", *columns]):
            yield f"events by {name}", partial(actual_to_expected.events, by=name)
        yield from (
            ("residuals", actual_to_expected.residuals),
            ("dispersion", actual_to_expected.dispersion),
        )
    if isinstance(simulator, PanelSimulator):
        for curve in (curves.prevalence, curves.survival, curves.occupancy):
            if curve is curves.survival or len(simulator.graph.states) > 2 or not simulator.dead.any():
                yield curve.__name__, partial(curve, scale=scale_of(simulator, None))
    if isinstance(simulator, PanelSimulator | CountsSimulator):
        scales = ["age"] if isinstance(simulator, LifetimesSimulator) else ["age", "time", "interval"]
        for name in dict.fromkeys([*scales, *columns]):
            yield f"moves by {name}", partial(transitions.moves, by=name)
        yield "goodness of fit", transitions.goodness
    if isinstance(simulator, PanelSimulator):
        yield "markov", transitions.markov
    yield "predictive", predictive


def _judged(findings: dict[str, Finding], level: float) -> list[Check]:
    checks = []
    chances = p_values([found.statistics for found in findings.values()]).tolist() if findings else []
    for (name, found), p in zip(findings.items(), chances, strict=True):
        said = (POOR, found.fault, found.advice) if p <= level else (OK, found.quiet, "")
        checks.append(Check(name, found.table, *said, found.about, found.picture, p))
    return checks
