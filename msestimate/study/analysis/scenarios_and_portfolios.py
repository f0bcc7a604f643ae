"""Results beyond one life's standard figures: many lives, scenarios, portfolios, yearly costs and chains."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

from msestimate.actuarial.contracts.contract import Contract
from msestimate.actuarial.health_economics.cost_of_illness.chain import Chain
from msestimate.actuarial.health_economics.yearly_costs import YearlyCosts
from msestimate.actuarial.life.life import Life
from msestimate.actuarial.life.lives import Lives
from msestimate.core.estimate import Estimate
from msestimate.inference.fit.base import Fit
from msestimate.report.findings import Refusal, Result, Topic
from msestimate.study.analysis.answers import Asker, RestsOnRefusalError, answers, called, one_by_one
from msestimate.study.file import available_results
from msestimate.study.file.plan import Cover, Entry, Person, Study, with_own_clocks
from msestimate.study.file.python_arguments import Ask
from msestimate.study.file.valuation_sections import USUAL

Subject: TypeAlias = Life | Lives | Refusal


def life_asks(person: Person) -> list[Ask]:
    """The life expectancy, and what the study asks."""
    usual = Ask(available_results.LIFE.questions["expectancy"], {"horizon": person.horizon}, default=True)
    return [usual, *person.asks]


def contract_asks(cover: Cover) -> list[Ask]:
    """The price, and what the study asks."""
    usual = [
        available_results.PRESENT_VALUE,
        *([available_results.PREMIUM] if cover.contract.premium_states else []),
    ]
    return [*(Ask(question, default=True) for question in usual), *cover.asks]


def contract_topics(study: Study, name: str, life: Subject, asker: Asker) -> list[Topic]:
    topics = []
    for title, cover in study.contracts.items():
        own = asker.about(f"contract {title}", f"[contracts.{title}]")
        results = answers(life, contract_asks(cover), own, contract=cover.contract)
        topic = Topic(
            f"Life {name}, contract {title}", tuple(results), name, title, cover.terms, standard=True
        )
        topics.append(topic)
    return topics


def further_topics(study: Study, fit: Fit, lives: Mapping[str, Subject], asker: Asker) -> list[Topic]:
    topics: list[Topic] = []
    for name, life in lives.items():
        topics += _yearly_costs(study, name, life, asker.about(f"life {name}"))
        for title, scenario in study.scenarios.items():
            if name in scenario.arguments.get("lives", [name]):
                own = asker.about(f"life {name}, scenario {title}", f"[scenarios.{title}]")
                topics += _scenario(study, name, life, title, own)
    sections = [
        ("cost_effectiveness", "cost-effectiveness", _comparison),
        ("portfolios", "portfolio", _portfolio),
    ]
    for section, noun, make in sections:
        for name, entry in getattr(study, section).items():
            own = asker.about(f"{noun} {name}", f"[{section}.{name}]")
            subject = own.ask("any result", partial(make, study, entry, lives))
            topics.append(_topic(noun, name, entry, subject, own))
    for name, entry in study.chains.items():
        own = asker.about(f"chain {name}", f"[chains.{name}]")
        if entry.make == Chain.from_fit:
            topics.append(
                _topic(
                    "chain", name, entry, own.ask("any result", partial(_fit_chain, study, entry, fit)), own
                )
            )
        elif entry.make == Chain.from_life:
            chain = own.ask_of(lives[entry.arguments["life"]], "any result", partial(_made_for, entry))
            topics.append(_topic("chain", name, entry, chain, own))
    return topics


def standalone_topics(study: Study, asker: Asker) -> list[Topic]:
    """The chains that rest on no model."""
    topics = []
    for name, entry in study.chains.items():
        if entry.make not in (Chain.from_fit, Chain.from_life):
            own = asker.about(f"chain {name}", f"[chains.{name}]")
            chain = own.ask("any result", partial(entry.make, **entry.arguments))
            topics.append(_topic("chain", name, entry, chain, own))
    return topics


def changed_contract(scenario: Entry, name: str, contract: Contract) -> Contract:
    changes = scenario.arguments
    if name not in changes.get("contracts", [name]):
        return contract
    contract = contract.replace(**changes["replace"]) if "replace" in changes else contract
    return contract.scaled(**changes["scaled"]) if "scaled" in changes else contract


def _changed_costs(scenario: Entry, name: str, entry: Entry) -> Entry:
    changes = scenario.arguments
    if "costs" in changes and name in changes.get("contracts", [name]) and entry.make is YearlyCosts:
        return replace(entry, arguments=entry.arguments | {"costs": changes["costs"]})
    return entry


def _changed_life(scenario: Entry, life: Any) -> Any:
    limits = {name: scenario.arguments.get(name) for name in ("states", "ages", "years")}
    return life.scenario(scenario.arguments["scale"], **limits) if "scale" in scenario.arguments else life


def _topic(noun: str, name: str, entry: Entry, subject: Any, asker: Asker) -> Topic:
    results = tuple(answers(subject, entry.asks, asker))
    return Topic(f"{noun.capitalize()} {name}", results, f"{noun} {name}", "", entry.written)


def _made_for(entry: Entry, life: Life | Lives) -> Any:
    return entry.make(**entry.arguments | {"life": life})


def _costs_for(entry: Entry, life: Life | Lives) -> Any:
    return entry.make(**entry.arguments) if isinstance(entry.make, type) else _made_for(entry, life)


def _fit_chain(study: Study, entry: Entry, fit: Fit) -> Any:
    """Covariates and clocks that are meant for another model are left out."""
    models = [it.model for it in study.models.values() if it.model]
    others = {name for model in models for name in (*model.covariates, *model.groups)}
    others -= {*fit.model.covariates, *fit.model.groups}
    given = entry.arguments.get("covariates", {})
    own = {name: given[name] for name in given if name not in others}
    return entry.make(fit, **with_own_clocks(entry.arguments, fit) | {"covariates": own})


def _yearly_costs(study: Study, name: str, life: Subject, asker: Asker) -> Iterator[Topic]:
    for title, entry in study.yearly_costs.items():
        own, results = asker.about(f"yearly costs {title}", f"[yearly_costs.{title}]"), []
        # Only valuing them shows whether the costs fit the model's states.
        asks = [replace(ask, default=False) for ask in entry.asks]
        for within, one in one_by_one(life):
            costs = own.ask_of(one, "any result", partial(_costs_for, entry))
            results += list(answers(costs, asks, own, within, life=one))
        yield Topic(f"Life {name}, yearly costs {title}", tuple(results), name, title, entry.written)


def _scenario(study: Study, name: str, life: Subject, title: str, asker: Asker) -> Iterator[Topic]:
    scenario, who = study.scenarios[title], f"{name} under {title}"
    changed = asker.ask_of(life, "any result", partial(_changed_life, scenario))
    yearly = list(_yearly_costs_under(study, name, title, (life, changed), asker))
    if asker.is_dry_run:
        return
    results = _paired(life_asks(study.lives[name]), asker, (life, {}), (changed, {}))
    yield Topic(f"Life {name} under scenario {title}", tuple(results), who, "", scenario.written)
    for label, cover in study.contracts.items():
        after = {"contract": changed_contract(scenario, label, cover.contract)}
        own = asker.about(f"contract {label}")
        results = _paired(contract_asks(cover), own, (life, {"contract": cover.contract}), (changed, after))
        yield Topic(f"Life {name} under scenario {title}, contract {label}", tuple(results), who, label)
    yield from yearly


def _yearly_costs_under(
    study: Study, name: str, title: str, lives: tuple[Subject, Subject], asker: Asker
) -> Iterator[Topic]:
    (life, changed), scenario, who = lives, study.scenarios[title], f"{name} under {title}"
    for label, entry in study.yearly_costs.items():
        own, after = asker.about(f"yearly costs {label}"), _changed_costs(scenario, label, entry)
        if not asker.is_dry_run or after is not entry:
            moments = tuple(_paired_moments(own, (life, entry), (changed, after)))
            yield Topic(f"Life {name} under scenario {title}, yearly costs {label}", moments, who, label)


def _paired(
    asks: list[Ask],
    asker: Asker,
    before: tuple[Subject, dict[str, Any]],
    after: tuple[Subject, dict[str, Any]],
) -> Iterator[Result]:
    """Each figure under a scenario, and its difference from the usual one, draw by draw."""
    for ask in (ask for ask in asks if not ask.question.then):
        (result,) = answers(after[0], [ask], asker, **after[1])
        less = partial(_less_usual, ask, *before)
        yield from _with_difference(result, asker.ask_of(result.answer, "the difference", less))


def _paired_moments(
    asker: Asker, before: tuple[Subject, Entry], after: tuple[Subject, Entry]
) -> Iterator[Result]:
    """The mean and standard deviation of yearly costs under a scenario, and their differences."""
    for (within, changed), (_, life) in zip(one_by_one(after[0]), one_by_one(before[0]), strict=False):
        costs = asker.ask_of(changed, "any result", partial(_costs_for, after[1]))
        for ask in available_results.YEARLY_MOMENTS:
            (result,) = answers(costs, [ask], asker, within, life=changed)
            less = partial(_less_usual_moment, ask, life, before[1])
            yield from _with_difference(result, asker.ask_of(result.answer, "the difference", less))


def _less_usual_moment(ask: Ask, life: Life, entry: Entry, changed: Estimate) -> Any:
    return changed - called(ask.then[0], {}, _costs_for(entry, life).npv(life))


def _with_difference(result: Result, difference: Estimate | Refusal) -> Iterator[Result]:
    yield replace(result, headline=False)
    label, title = f"difference {result.label}".strip(), f"{result.title}, less the usual"
    yield replace(result, label=label, title=title, answer=difference)


def _less_usual(ask: Ask, life: Subject, context: dict[str, Any], changed: Estimate) -> Any:
    return changed - called(ask, context, life)


def _sound(name: str, found: Mapping[str, Any]) -> Any:
    if isinstance(found.get(name, Refusal("")), Refusal):
        raise RestsOnRefusalError(f"It rests on {name!r}, which has no valid result.")
    return found[name]


def _comparison(study: Study, entry: Entry, lives: Mapping[str, Subject]) -> Any:
    given = entry.arguments
    life, paid = _sound(given["life"], lives), given["contract"]
    yearly = paid in study.yearly_costs
    cover = study.yearly_costs[paid] if yearly else _sound(paid, study.contracts).contract
    change: Any = _changed_costs if yearly else changed_contract
    options = {USUAL: (life, cover)}
    for name in given["scenarios"]:
        scenario = _sound(name, study.scenarios)
        options[name] = _changed_life(scenario, life), change(scenario, paid, cover)
    upfront = given.get("upfront", {})
    return entry.make(
        costs={name: _mean_cost(own, it) + upfront.get(name, 0) for name, (it, own) in options.items()},
        effects={name: called(given["effect"], {}, it) for name, (it, _) in options.items()},
        baseline=given.get("baseline"),
    )


def _mean_cost(cover: Any, life: Life | Lives) -> Any:
    if isinstance(life, Lives):
        return life.map(partial(_mean_cost, cover))
    return _costs_for(cover, life).npv(life).mean() if isinstance(cover, Entry) else life.present_value(cover)


def _portfolio(study: Study, entry: Entry, lives: Mapping[str, Subject]) -> Any:
    groups = []
    for group in entry.arguments["groups"]:
        life, name = _sound(group["life"], lives), group["contract"]
        costs = study.yearly_costs.get(name)
        cover = _costs_for(costs, life) if costs else _sound(name, study.contracts).contract
        groups.append((life, cover, group["policies"]) if "policies" in group else (life, cover))
    return entry.make(groups)
