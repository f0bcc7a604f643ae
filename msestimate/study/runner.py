"""Fit a study's models, and put its questions to each fit."""

from collections.abc import Callable

from msestimate.errors import counted
from msestimate.inference.fit import Fit
from msestimate.inference.fitted import Fitted
from msestimate.models.multistate import MultiState
from msestimate.report.doubts import Doubts
from msestimate.report.findings import Findings, ModelFindings
from msestimate.study.checks import check_study
from msestimate.study.mistakes import within
from msestimate.study.projection import Asker, project
from msestimate.study.reader import Study

_DIFFERENT_ROWS = (
    "They were fitted to different rows, so their likelihoods and AICs cannot be compared. Fill in the "
    "missing values, or remove those rows from the data."
)


def run_study(study: Study, *, announce: Callable[[str], None] = lambda _: None) -> Findings:
    """Check the whole study, and only then fit it. `announce` is told of each slow step."""
    check_study(study)
    doubts = Doubts()
    for name, cover in study.contracts.items():
        for warning in cover.warnings:
            doubts.add(f"Contract {name}", warning)
    models = tuple(_run_model(study, name, doubts, announce) for name in study.models)
    if len({model.fit._record.data.fingerprint for model in models if isinstance(model.fit, Fitted)}) > 1:
        doubts.add("The models", _DIFFERENT_ROWS)
    return Findings(
        title=study.title,
        description=study.description,
        study_text=study.text,
        data=study.data,
        data_name=study.data_file.name,
        data_sha256=study.data_sha256,
        models=models,
        warnings=tuple(doubts),
    )


def _run_model(study: Study, name: str, doubts: Doubts, announce: Callable[[str], None]) -> ModelFindings:
    model, asker = study.models[name], Asker(doubts, f"Model {name}")
    verb = "Sampling" if study.method == "bayes" else "Fitting"
    announce(f"{verb} model {name} on {counted(study.data.summary()['subjects'], 'subject')}.")
    with within(f"[fit] of [models.{name}]"), doubts.about(asker.place):
        fit = _fit(study, model)
    for warning in fit.warnings:
        doubts.add(asker.place, warning)
    rates = None if model.variables else asker.ask("the rates", fit.rates)
    lives = []
    for life, person in study.lives.items():
        announce(f"Valuing life {life}.")
        lives.append(project(fit, life, person, study.contracts, asker.about(f"life {life}")))
    return ModelFindings(name, fit, rates, tuple(lives))


def _fit(study: Study, model: MultiState) -> Fit:
    if study.method == "bayes":
        return model.sample(study.data, **study.options)
    return model.fit(study.data, **study.options)
