"""A dry run of a study on unfitted models, which finds the mistakes that show only across its tables."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, TypeVar

from msestimate.actuarial.contracts.contract import Contract
from msestimate.actuarial.engines.contract_streams import ContractStreams
from msestimate.actuarial.life.life import Life
from msestimate.actuarial.life.lives import Lives
from msestimate.core.clocks import CLOCKS
from msestimate.core.errors import DataError, ModelError, NoValueError, choices, quoted
from msestimate.inference.fit.base import Fit
from msestimate.models.published.known_rates import known
from msestimate.report.findings import Refusal
from msestimate.study.analysis.answers import Asker, RestsOnRefusalError, answers
from msestimate.study.analysis.policy_tables import block_topics
from msestimate.study.analysis.scenarios_and_portfolios import (
    changed_contract,
    contract_topics,
    further_topics,
    standalone_topics,
)
from msestimate.study.analysis.state_cost_calibration import person_of, with_costs
from msestimate.study.errors import Problems, StudyError
from msestimate.study.file.models import Model
from msestimate.study.file.plan import CALIBRATED, Person, Study
from msestimate.study.warning_log import WarningLog

T = TypeVar("T")

_FEW_DRAWS = 20


@dataclass(frozen=True)
class _DryRunAsker(Asker):
    """Asks an unfitted model, and takes an error for a mistake in the study."""

    is_dry_run: ClassVar[bool] = True

    problems: Problems = field(default_factory=Problems)
    model: str = ""

    def about(self, part: str, table: str = "") -> "Asker":
        return replace(self, place=table or self.place)

    def ask(self, what: str, question: Callable[[], T]) -> T | Refusal:
        try:
            return question()
        except (RestsOnRefusalError, NoValueError) as fault:  # unfitted rates are no ground for stopping
            return Refusal(str(fault))
        except (ModelError, DataError) as fault:
            under = f" under {self.model}" if self.model not in ("", self.place) else ""
            self.problems.add(f"{self.place}{under}: {what + ': ' if '`' in what else ''}{fault}")
            return Refusal(str(fault))


def check_study(
    study: Study, problems: Problems | None = None, *, every_model: bool = True
) -> dict[str, Fit]:
    """Raise every mistake at once, with any earlier `problems`. Or else give each model unfitted."""
    problems = Problems() if problems is None else problems
    unfitted: dict[str, Fit] = {}
    # Fitting and valuing will give the same warnings again, each in its place.
    with WarningLog().about("The checks"):
        asker = _DryRunAsker(WarningLog(), "", problems)
        standalone_topics(study, asker)
        for source in study.sources:
            list(answers(source.data, source.asks, asker.about("", "[data]")))
        for name, model in study.models.items():
            with problems.within(f"[models.{name}]"):
                if model.is_average:  # what is asked of it is tried on each of its models
                    _check_can_be_averaged(model, study)
                elif fit := _before_fitting(model, unfitted):
                    unfitted[name] = fit
        if every_model:
            _check_people(study, unfitted, problems)
        for name, model in study.models.items():
            place = f"[models.{name}]"
            if name in unfitted:
                _dry_run(study, model, unfitted[name], replace(asker, place=place, model=place))
            elif model.model is not None and not model.model._description().latent_states:
                _check_states(study, model.model.transitions, problems, place)
    problems.tell()
    return unfitted


def needs_no_fitting(model: Model, models: dict[str, Model]) -> bool:
    """Published figures are checked by using them, with a few draws in place of all."""
    simple = model.model is None and not model.is_average and "sample_size" not in model.arguments
    return simple and all(needs_no_fitting(models[name], models) for name in model.uses.values())


def _before_fitting(model: Model, others: dict[str, Fit]) -> Fit | None:
    """None if it rests on a table with mistakes."""
    if model.model is not None:
        return model.model._unfitted(model.data, model.method, model.options) if model.sources else None
    if not set(model.uses.values()) <= set(others):
        return None
    few = min(model.arguments.get("draws", _FEW_DRAWS), _FEW_DRAWS)
    return model.fit(others, **({"draws": few} if "sample_size" in model.arguments else {}))


def _check_can_be_averaged(model: Model, study: Study) -> None:
    names = [name for name in model.uses if name in study.models]
    if nested := [name for name in names if study.models[name].is_average]:
        raise StudyError(f"{quoted(nested)} is an average itself. Name other `fits`.")
    if (
        "weights" not in model.arguments
        and len(names) > 1
        and not any({*names} <= {*it} for it in study.comparable_models)
    ):
        raise StudyError(
            "The usual weights are those of `compare`, which needs models that are fitted to the same data "
            'by the same method. Name such `fits`, or give `weights`: a number for each, or "equal".'
        )


def _check_people(study: Study, unfitted: dict[str, Fit], problems: Problems) -> None:
    """Whatever is said of a person must matter to some model. That can be told only if all are known."""
    fits = list(unfitted.values())
    faulty = [it.model for name, it in study.models.items() if name not in unfitted and not it.is_average]
    models = [*(fit.model for fit in fits), *faulty]
    if not models or not all(models):
        return
    descriptions = [*(fit._description().model for fit in fits), *(model._description() for model in faulty)]
    has_phases = any(it.phased_states for it in descriptions)
    people = {f"[lives.{name}]": person for name, person in study.lives.items()}
    people |= {f"[{CALIBRATED}.{name}]": person_of(it) for name, it in study.costs_by_state.items()}
    clocks = [name for fit in fits for name in fit._clocks] + [
        name for it in faulty for name in getattr(it, "clocks", ())
    ]
    for place, person in people.items():
        _check_is_used(person, models, clocks, has_phases, problems, place)
        if not faulty:  # a model may yet inherit any clock from data that could not be read
            _check_clocks(person, clocks, problems, place)


def _check_clocks(person: Person, declared: list[str], problems: Problems, place: str) -> None:
    for name in {**person.start.get("clocks", {}), **person.start.get("hold", {})}:
        if name not in (*CLOCKS, *declared):
            remedy = (
                choices(name, declared) if declared else "Declare it in a model's `clocks`, or remove it."
            )
            problems.add(f"{place}: No model of the study has the clock {name!r}. {remedy}")


def _check_is_used(
    person: Person, models: list[Any], clocks: list[str], has_phases: bool, problems: Problems, place: str
) -> None:
    groups = dict.fromkeys(name for model in models for name in model.groups)
    used = dict.fromkeys(name for model in models for name in model.covariates) | groups
    for name in person.covariates:
        if name in CLOCKS:
            problems.add(
                f"{place}: `{name}` is a clock, not a covariate. Give it a line of its own: {name} = ..."
            )
        elif name not in (*used, *clocks):
            remedy = choices(name, used) if used else "Put it in a formula, or remove it."
            problems.add(f"{place}: No model of the study uses the covariate {name!r}. {remedy}")
    if "duration" in person.start and not has_phases and "duration" not in clocks:
        problems.add(
            f"{place}: No model of the study has `phases`, so no rate depends on `duration`. Remove it."
        )
    rules = person.start.get("groups")
    if rules is not None and not groups:
        problems.add(
            f"{place}: No model of the study has a group term such as (1 | county). Remove `groups`."
        )
    elif isinstance(rules, dict):
        for name in (name for name in rules if name not in groups):
            problems.add(f"{place}: No model of the study has the group {name!r}. {choices(name, groups)}")


def _dry_run(study: Study, model: Model, fit: Fit, asker: _DryRunAsker) -> None:
    list(answers(fit, model.asks, asker, sources=model.sources))
    study = with_costs(study, fit, asker)[0]
    latent = fit._description().model.latent_states
    lives: dict[str, Life | Lives | Refusal] = dict.fromkeys(study.lives, Refusal("It has a mistake."))
    for name, person in study.lives.items():
        with asker.problems.within(f"[lives.{name}] under {asker.model}"):
            life = person.life(fit)
            _check_start(person, (*fit.model.live_states, *["alive"] * latent))
            lives[name] = life
    sound = dict(study.contracts)
    people = [one for it in lives.values() if not isinstance(it, Refusal) for one in _each(it)]
    for name, cover in study.contracts.items():
        with asker.problems.within(f"[contracts.{name}] under {asker.model}"):
            del sound[name]
            _check_contract(cover.contract, people if people or latent else [_anyone(fit.model.transitions)])
            sound[name] = cover
    for name, scenario in study.scenarios.items():
        with asker.problems.within(f"[scenarios.{name}] under {asker.model}"):
            for title, cover in sound.items():
                _check_contract(changed_contract(scenario, title, cover.contract), people)
    study = replace(study, contracts=sound)
    for name, valued in lives.items():
        own = asker.about("", f"[lives.{name}]")
        list(answers(valued, study.lives[name].asks, own))
        contract_topics(study, name, valued, own)
    further_topics(study, fit, lives, asker)
    list(block_topics(study, fit, asker))


def _check_states(study: Study, transitions: tuple[str, ...], problems: Problems, model: str) -> None:
    """What can still be checked of a model whose data are faulty."""
    fit = known(dict.fromkeys(transitions, 1.0))
    for name, person in study.lives.items():
        with problems.within(f"[lives.{name}] under {model}"):
            if "state" in person.start:
                fit.life(state=person.start["state"])
                _check_start(person, fit.model.live_states)
    for name, cover in study.contracts.items():
        with problems.within(f"[contracts.{name}] under {model}"):
            _check_contract(cover.contract, [_anyone(transitions)])


def _anyone(transitions: tuple[str, ...]) -> Life:
    fit = known(dict.fromkeys(transitions, 1.0))
    return fit.life(state=fit.model.live_states[0], age=120)


def _each(life: Life | Lives) -> list[Life]:
    return list(dict.fromkeys(life)) if isinstance(life, Lives) else [life]


def _check_start(person: Person, live: tuple[str, ...]) -> None:
    state = person.start.get("state")
    if isinstance(state, str) and state not in live:
        raise StudyError(f"A life must start in a state that can be left. {choices('', live)}")


def _check_contract(contract: Contract, people: list[Life]) -> None:
    for risk_class in (risk_class for life in people for risk_class in life._risk_classes):
        ContractStreams(contract, risk_class.intensities).check_states()
