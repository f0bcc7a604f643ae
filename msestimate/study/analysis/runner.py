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
from msestimate.models.aging.fit import AgingFit
from msestimate.models.multistate.prediction.fit import Fitted
from msestimate.report.findings import DataFindings, Findings, ModelFindings, Refusal, Topic
from msestimate.report.warning_log import WarningLog
from msestimate.study.analysis.aging_facts import curve_facts
from msestimate.study.analysis.asking import Asker, answers
from msestimate.study.analysis.calibrated_costs import with_costs
from msestimate.study.analysis.checks_and_comparison import comparison_of, with_checks
from msestimate.study.analysis.fit_facts import fit_facts, priors_of, rates_vary
from msestimate.study.analysis.projection import project
from msestimate.study.analysis.topics import contract_topics, further_topics, life_asks, standalone_topics
from msestimate.study.file.errors import Problems, StudyError, within
from msestimate.study.file.models import Model
from msestimate.study.file.plan import Study
from msestimate.study.file.validation import check_study, is_the_fit
from msestimate.study.output.saved_fits import KeptFits

Announce = Callable[[str], None]

_DIFFERENT_ROWS = (
    "They were fitted to different rows, so their likelihoods and AICs cannot be compared. Fill in the "
    "missing values, or remove those rows from the data."
)


@dataclass(frozen=True)
class _Means:
    """How a run is carried out, which changes none of its results."""

    announce: Announce
    kept: KeptFits | None
    executor: Executor
    progress: bool


def run_study(
    study: Study,
    *,
    announce: Announce = lambda _: None,
    kept: KeptFits | None = None,
    executor: Executor = None,
    progress: bool = True,
) -> Findings:
    """Check the whole study, and only then fit it. `announce` is told of each slow step."""
    with ExitStack() as stack:
        stand_ins = check_study(study)
        if executor is None and study.scheduler is not None:
            announce(f"Connecting to the scheduler at {study.scheduler}. Its workers will be sent the data.")
            with within("`scheduler`"):
                executor = stack.enter_context(connected(study.scheduler))
        return _findings(study, stand_ins, _Means(announce, kept, executor, progress))


def _findings(study: Study, stand_ins: Mapping[str, Fit], means: _Means) -> Findings:
    asker = Asker(WarningLog(), "")
    for place, warning in study.warnings:
        asker.doubts.add(place, warning)
    data = []
    for source in study.sources:
        own = asker.about(f"data {source.name}")
        data.append(
            DataFindings(source.name, source.data, source.notes, (*answers(source.data, source.asks, own),))
        )
    fits = _fit_all(study, stand_ins, asker.doubts, means)
    if _rows_differ(study, fits):
        asker.doubts.add("The models", _DIFFERENT_ROWS)
    models = tuple(
        _value(study, name, fit, asker.about(f"model {name}"), means) for name, fit in fits.items()
    )
    comparison = comparison_of(
        study, models, asker, means.announce, executor=means.executor, progress=means.progress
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
        warnings=tuple(asker.doubts),
        comparison=comparison,
    )


def _fit_all(study: Study, stand_ins: Mapping[str, Fit], doubts: WarningLog, means: _Means) -> dict[str, Fit]:
    """A model that fails does not stop the others, which are kept for the next run."""
    ready: dict[str, Fit | ValueError] = dict(_kept_fits(study, means))
    if means.executor is not None:
        ready |= _fit_on_workers(study, [name for name in study.models if name not in ready], means)
    fits: dict[str, Fit] = {}
    problems = Problems()
    for name, model in study.models.items():
        if not set(model.uses.values()) <= set(fits):
            continue
        with problems.within(f"[fit] of [models.{name}]"), doubts.about(f"Model {name}"):
            found = ready.get(name) or _fit_here(study, name, stand_ins, fits, means)
            if isinstance(found, ValueError):
                raise found
            fits[name] = model.with_data(found)
            for warning in found.warnings:
                doubts.add(f"Model {name}", warning)
    problems.tell()
    return fits


def _kept_fits(study: Study, means: _Means) -> Iterator[tuple[str, Fit]]:
    for name, model in study.models.items():
        fit = means.kept and means.kept.find(name, model.fingerprint(study.models))
        if fit and not model.is_average and not _needs_subjects(study, model, fit):
            means.announce(f"Reusing the fit of model {name}, whose inputs have not changed.")
            yield name, fit


def _fit_here(
    study: Study, name: str, stand_ins: Mapping[str, Fit], others: Mapping[str, Fit], means: _Means
) -> Fit:
    model = study.models[name]
    means.announce(f"{'Sampling' if model.method in ('bayes', 'prior') else 'Fitting'} model {name}.")
    if is_the_fit(model, study.models):
        fit = stand_ins[name]
    elif model.bootstrap is None:
        fit = _fit(model if means.progress else model.quiet(), others)
    else:
        with collected_warnings():  # the bootstrap keeps those that it does not settle
            plain: Any = _fit(model, others)
        means.announce(f"Bootstrapping model {name}.")
        fit = plain.bootstrap(**model.bootstrap, executor=means.executor, progress=means.progress)
    _keep(study, means, (name, fit))
    return fit


def _fit_on_workers(study: Study, names: list[str], means: _Means) -> dict[str, Fit | ValueError]:
    """The models that are fitted to data. A bootstrap shares out its resamples instead."""
    models = {name: study.models[name] for name in names}
    tasks = [(name, it.quiet()) for name, it in models.items() if it.sources and it.bootstrap is None]
    if tasks:
        means.announce(f"Fitting model {', '.join(name for name, _ in tasks)} on the workers.")
    keep = partial(_keep, study, means)
    return dict(
        run_all(_attempt, tasks, executor=means.executor, progress=means.progress, label="Models", then=keep)
    )


def _attempt(task: tuple[str, Model]) -> tuple[str, Fit | ValueError]:
    """A mistake comes back as a value, so that it cancels no other model."""
    name, model = task
    try:
        with collected_warnings():  # the fit keeps them
            return name, _fit(model, {})
    except (StudyError, DataError, ModelError) as mistake:
        return name, mistake


def _keep(study: Study, means: _Means, outcome: tuple[str, Fit | ValueError]) -> None:
    name, fit = outcome
    if means.kept and isinstance(fit, Fit):
        means.kept.keep(name, study.models[name].fingerprint(study.models), fit)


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
    return isinstance(fit, Fitted) and bool(named & {*fit.model.groups} & {*fit._record.data.subject_columns})


def _rows_differ(study: Study, fits: Mapping[str, Fit]) -> bool:
    """Whether models of the same sources saw different parts of them."""
    seen: dict[tuple[str, ...], set[str]] = {}
    for name, fit in fits.items():
        if isinstance(fit, Fitted) and fit.method != "prior":
            sources = tuple(source.name for source in study.models[name].sources)
            seen.setdefault(sources, set()).add(fit._record.data.fingerprint)
    return any(len(fingerprints) > 1 for fingerprints in seen.values())


def _value(study: Study, name: str, fit: Fit, asker: Asker, means: _Means) -> ModelFindings:
    rates = None if rates_vary(fit) else asker.ask("the rates", fit.rates)
    facts = tuple(fit_facts(study.models[name], fit, asker))
    curve = tuple(curve_facts(study.models[name], fit, asker)) if isinstance(fit, AgingFit) else ()
    priors = priors_of(study.models[name], fit, asker)
    study, topics = with_costs(study, fit, asker)
    lives, projections = {}, []
    for title, person in study.lives.items():
        means.announce(f"Valuing life {title} under model {name}.")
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
    found = ModelFindings(name, fit, rates, tuple(projections), facts, tuple(topics), curve, priors=priors)
    model = study.models[name]
    if not model.is_estimated or model.check is None:
        return replace(found, checks=None if model.is_estimated else ())
    means.announce(f"Checking the fit of model {name}.")
    return with_checks(model, found, asker)
