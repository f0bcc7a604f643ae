"""Fit a study's models, and put its questions to each fit."""

from collections.abc import Callable, Mapping
from functools import partial

from numpy.linalg import LinAlgError

from msestimate.actuarial.lives import Lives
from msestimate.inference.aging_fit import AgingFit
from msestimate.inference.fit import Fit
from msestimate.inference.fitted import Fitted
from msestimate.report.doubts import Doubts
from msestimate.report.findings import DataFindings, Findings, ModelFindings, Refusal, Topic
from msestimate.study.aging_facts import curve_facts
from msestimate.study.asking import Asker, answers
from msestimate.study.calibrated_costs import with_costs
from msestimate.study.checks import check_study, is_the_fit
from msestimate.study.fit_facts import fit_facts, rates_vary
from msestimate.study.kept_fits import KeptFits
from msestimate.study.mistakes import Problems, StudyError
from msestimate.study.models import Model
from msestimate.study.plan import Study
from msestimate.study.projection import project
from msestimate.study.topics import contract_topics, further_topics, life_asks, standalone_topics

Announce = Callable[[str], None]

_DIFFERENT_ROWS = (
    "They were fitted to different rows, so their likelihoods and AICs cannot be compared. Fill in the "
    "missing values, or remove those rows from the data."
)


def run_study(study: Study, *, announce: Announce = lambda _: None, kept: KeptFits | None = None) -> Findings:
    """Check the whole study, and only then fit it. `announce` is told of each slow step."""
    stand_ins = check_study(study)
    asker = Asker(Doubts(), "")
    for place, warning in study.warnings:
        asker.doubts.add(place, warning)
    data = []
    for source in study.sources:
        own = asker.about(f"data {source.name}")
        data.append(
            DataFindings(source.name, source.data, source.notes, (*answers(source.data, source.asks, own),))
        )
    fits = _fit_all(study, stand_ins, asker.doubts, announce, kept)
    if _rows_differ(study, fits):
        asker.doubts.add("The models", _DIFFERENT_ROWS)
    models = tuple(
        _value(study, name, fit, asker.about(f"model {name}"), announce) for name, fit in fits.items()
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
    )


def _fit_all(
    study: Study, stand_ins: Mapping[str, Fit], doubts: Doubts, announce: Announce, kept: KeptFits | None
) -> dict[str, Fit]:
    """A model that fails does not stop the others, which are kept for the next run."""
    fits: dict[str, Fit] = {}
    problems = Problems()
    for name, model in study.models.items():
        if not set(model.uses.values()) <= set(fits):
            continue
        fingerprint = model.fingerprint(study.models)
        with problems.within(f"[fit] of [models.{name}]"), doubts.about(f"Model {name}"):
            if kept and (fit := kept.find(name, fingerprint)) and not _needs_subjects(study, model, fit):
                announce(f"Reusing the fit of model {name}, whose inputs have not changed.")
            else:
                announce(f"{'Sampling' if model.method in ('bayes', 'prior') else 'Fitting'} model {name}.")
                fit = stand_ins[name] if is_the_fit(model, study.models) else _fit(model, fits)
                if kept:
                    kept.keep(name, fingerprint, fit)
            fits[name] = fit
            for warning in fit.warnings:
                doubts.add(f"Model {name}", warning)
    problems.tell()
    return fits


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


def _value(study: Study, name: str, fit: Fit, asker: Asker, announce: Announce) -> ModelFindings:
    rates = None if rates_vary(fit) else asker.ask("the rates", fit.rates)
    facts = tuple(fit_facts(study.models[name], fit, asker))
    curve = tuple(curve_facts(study.models[name], fit, asker)) if isinstance(fit, AgingFit) else ()
    study, topics = with_costs(study, fit, asker)
    lives, projections = {}, []
    for title, person in study.lives.items():
        announce(f"Valuing life {title} under model {name}.")
        own = asker.about(f"life {title}")
        life = lives[title] = own.ask("any result", partial(person.life, fit))
        if isinstance(life, Lives) or (isinstance(life, Refusal) and person.is_many):
            start = person.start_for(fit.model) | ({"horizon": person.horizon} if person.horizon else {})
            topics.append(Topic(f"Life {title}", (*answers(life, life_asks(person), own),), title, "", start))
            topics += contract_topics(study, title, life, own)
        else:
            projections.append(project(fit, title, life, study, own))
    topics += further_topics(study, fit, lives, asker)
    return ModelFindings(name, fit, rates, tuple(projections), facts, tuple(topics), curve)
