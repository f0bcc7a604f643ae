"""Fit a study's models, and put its questions to each fit."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from numpy.linalg import LinAlgError

from msestimate.actuarial.life.lives import Lives
from msestimate.core.errors import DataError, ModelError, collected_warnings
from msestimate.core.parallel import Executor, connected, run_all
from msestimate.core.progress import track
from msestimate.inference.fit.base import Fit
from msestimate.report.findings import DataFindings, Findings, ModelFindings, Refusal, Topic
from msestimate.study.analysis.answers import Asker, answers
from msestimate.study.analysis.checks_and_comparison import comparison_of, with_checks
from msestimate.study.analysis.dry_run import check_study, needs_no_fitting
from msestimate.study.analysis.fit_exhibits import fit_results, priors_of, rates_vary
from msestimate.study.analysis.mortality_curve import curve_results
from msestimate.study.analysis.policy_tables import block_topics
from msestimate.study.analysis.scenarios_and_portfolios import (
    contract_topics,
    further_topics,
    life_asks,
    standalone_topics,
)
from msestimate.study.analysis.single_life import project
from msestimate.study.analysis.state_cost_calibration import with_costs
from msestimate.study.errors import Problems, StudyError, within
from msestimate.study.file.models import Model
from msestimate.study.file.plan import Study
from msestimate.study.output.saved_fits import SavedFits
from msestimate.study.warning_log import WarningLog

Announce = Callable[[str], None]

_DIFFERENT_ROWS = (
    "They were fitted to different rows, so their likelihoods and AICs cannot be compared. Fill in the "
    "missing values, or remove those rows from the data."
)


@dataclass(frozen=True)
class _RunOptions:
    """How a run is carried out, which changes none of its results."""

    announce: Announce
    kept: SavedFits | None
    executor: Executor
    progress: bool


def run_study(
    study: Study,
    *,
    announce: Announce = lambda _: None,
    kept: SavedFits | None = None,
    executor: Executor = None,
    progress: bool = True,
) -> Findings:
    """Check the whole study, and only then fit it. `announce` is told of each slow step."""
    with ExitStack() as stack:
        unfitted = check_study(study)
        if executor is None and study.scheduler is not None:
            announce(f"Connecting to the scheduler at {study.scheduler}. Its workers will be sent the data.")
            with within("`scheduler`"):
                executor = stack.enter_context(connected(study.scheduler))
        return _findings(study, unfitted, _RunOptions(announce, kept, executor, progress))


def _findings(study: Study, unfitted: Mapping[str, Fit], options: _RunOptions) -> Findings:
    asker = Asker(WarningLog(), "")
    for place, warning in study.warnings:
        asker.log.add(place, warning)
    data = []
    for source in study.sources:
        own = asker.about(f"data {source.name}")
        results = tuple(answers(source.data, source.asks, own))
        data.append(
            DataFindings(
                source.name, source.data, source.overview(), source.transition_counts(), source.notes, results
            )
        )
    fits = _fit_all(study, unfitted, asker.log, options)
    if _rows_differ(study, fits):
        asker.log.add("The models", _DIFFERENT_ROWS)
    models = tuple(
        _value(study, name, fit, asker.about(f"model {name}"), options) for name, fit in fits.items()
    )
    comparison = comparison_of(
        study, models, asker, options.announce, executor=options.executor, progress=options.progress
    )
    topics = tuple(standalone_topics(study, asker))
    return Findings(
        title=study.title,
        description=study.description,
        study_text=study.text,
        data=tuple(data),
        sha256=study.inputs.sha256,
        notes=tuple(dict.fromkeys(study.inputs.notes)),
        models=models,
        topics=topics,
        warnings=tuple(asker.log),
        comparison=comparison,
    )


def _fit_all(
    study: Study, unfitted: Mapping[str, Fit], log: WarningLog, options: _RunOptions
) -> dict[str, Fit]:
    """A model that fails does not stop the others, which are kept for the next run."""
    ready: dict[str, Fit | ValueError] = dict(_kept_fits(study, options))
    if options.executor is not None:
        ready |= _fit_on_workers(study, [name for name in study.models if name not in ready], options)
    fits: dict[str, Fit] = {}
    problems = Problems()
    for name, model in study.models.items():
        if not set(model.uses.values()) <= set(fits):
            continue
        with problems.within(f"[fit] of [models.{name}]"), log.about(f"Model {name}"):
            found = ready.get(name) or _fit_here(study, name, unfitted, fits, options)
            if isinstance(found, ValueError):
                raise found
            fits[name] = model.with_data(found)
            for warning in found.warnings:
                log.add(f"Model {name}", warning)
    problems.tell()
    return fits


def _kept_fits(study: Study, options: _RunOptions) -> Iterator[tuple[str, Fit]]:
    for name, model in study.models.items():
        fit = options.kept and options.kept.find(name, model.fingerprint(study.models))
        if fit and not model.is_average and not _needs_subjects(study, model, fit):
            options.announce(f"Reusing the fit of model {name}, whose inputs have not changed.")
            yield name, fit


def _fit_here(
    study: Study, name: str, unfitted: Mapping[str, Fit], others: Mapping[str, Fit], options: _RunOptions
) -> Fit:
    model = study.models[name]
    options.announce(f"{'Sampling' if model.method in ('bayes', 'prior') else 'Fitting'} model {name}.")
    if needs_no_fitting(model, study.models):
        fit = unfitted[name]
    elif model.bootstrap is None:
        fit = _fit(model if options.progress else model.quiet(), others)
    else:
        with collected_warnings():  # the bootstrap keeps those that it does not settle
            plain: Any = _fit(model, others)
        options.announce(f"Bootstrapping model {name}.")
        fit = plain.bootstrap(**model.bootstrap, executor=options.executor, progress=options.progress)
    _keep(study, options, (name, fit))
    return fit


def _fit_on_workers(study: Study, names: list[str], options: _RunOptions) -> dict[str, Fit | ValueError]:
    """The models that are fitted to data. A bootstrap shares out its resamples instead."""
    models = {name: study.models[name] for name in names}
    tasks = [(name, it.quiet()) for name, it in models.items() if it.sources and it.bootstrap is None]
    if tasks:
        options.announce(f"Fitting model {', '.join(name for name, _ in tasks)} on the workers.")
    keep = partial(_keep, study, options)
    return dict(
        run_all(
            _attempt, tasks, executor=options.executor, progress=options.progress, label="Models", then=keep
        )
    )


def _attempt(task: tuple[str, Model]) -> tuple[str, Fit | ValueError]:
    """A mistake comes back as a value, so that it cancels no other model."""
    name, model = task
    try:
        with collected_warnings():  # the fit keeps them
            return name, _fit(model, {})
    except (StudyError, DataError, ModelError) as mistake:
        return name, mistake


def _keep(study: Study, options: _RunOptions, outcome: tuple[str, Fit | ValueError]) -> None:
    name, fit = outcome
    if options.kept and isinstance(fit, Fit):
        options.kept.keep(name, study.models[name].fingerprint(study.models), fit)


def _fit(model: Model, others: Mapping[str, Fit]) -> Fit:
    try:
        return model.fit(others)
    except (ArithmeticError, LinAlgError, RuntimeError) as failure:
        raise StudyError(
            f"The fit failed ({failure!r}). Simplify the model, or try another method."
        ) from failure


def _needs_subjects(study: Study, model: Model, fit: Fit) -> bool:
    """Whether the study names a subject, whose frailty a saved fit does not hold."""
    tables = [*(ask.arguments for ask in model.asks), *(chain.arguments for chain in study.chains.values())]
    named = {name for table in tables for name in table.get("covariates", ())}
    named |= {name for person in study.lives.values() for name in person.covariates}
    data = fit._description().data
    return data is not None and bool(named & {*fit.model.groups} & {*data.subject_columns})


def _rows_differ(study: Study, fits: Mapping[str, Fit]) -> bool:
    """Whether models of the same sources saw different parts of them."""
    seen: dict[tuple[str, ...], set[str]] = {}
    for name, fit in fits.items():
        description = fit._description()
        # A mortality curve is fitted to pooled deaths, whose rows are not those of the other models.
        if description.data is not None and description.curve is None and fit.method != "prior":
            sources = tuple(source.name for source in study.models[name].sources)
            seen.setdefault(sources, set()).add(description.data.fingerprint)
    return any(len(fingerprints) > 1 for fingerprints in seen.values())


def _value(study: Study, name: str, fit: Fit, asker: Asker, options: _RunOptions) -> ModelFindings:
    rates = None if rates_vary(fit) else asker.ask("the rates", fit.rates)
    results_of_fit = tuple(fit_results(study.models[name], fit, asker))
    curve = tuple(curve_results(study.models[name], fit, asker))
    priors = priors_of(study.models[name], fit, asker)
    study, topics = with_costs(study, fit, asker)
    lives, projections = {}, []
    for title, person in study.lives.items():
        options.announce(f"Valuing life {title} under model {name}.")
        own = asker.about(f"life {title}")
        life = lives[title] = own.ask("any result", partial(person.life, fit))
        if isinstance(life, Lives) or (isinstance(life, Refusal) and person.is_many):
            start = person.start_for(fit) | ({"horizon": person.horizon} if person.horizon else {})
            results = tuple(answers(life, life_asks(person), own))
            topics.append(Topic(f"Life {title}", results, title, "", start, standard=True))
            topics += contract_topics(study, title, life, own)
        else:
            with track(1 + len(study.contracts), "Valuing") as advance:
                projections.append(project(fit, title, life, study, own, advance))
    topics += further_topics(study, fit, lives, asker)
    if study.policies:
        options.announce(f"Valuing the policies under model {name}.")
        topics += block_topics(study, fit, asker, executor=options.executor, progress=options.progress)
    found = ModelFindings(
        name, fit, rates, tuple(projections), results_of_fit, tuple(topics), curve, priors=priors
    )
    model = study.models[name]
    if not model.is_estimated or model.check is None:
        return replace(found, checks=None if model.is_estimated else ())
    options.announce(f"Checking the fit of model {name}.")
    return with_checks(model, found, asker)
