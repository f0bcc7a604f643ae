"""The sections of a study that say what to value: lives, contracts, scenarios, portfolios and chains."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from msestimate.actuarial.contracts.contract import Contract
from msestimate.actuarial.health_economics.cost_effectiveness import cost_effectiveness
from msestimate.actuarial.health_economics.cost_of_illness.chain import Chain
from msestimate.actuarial.health_economics.yearly_costs import YearlyCosts
from msestimate.actuarial.life.life import Life
from msestimate.actuarial.portfolio.policies import Policies
from msestimate.actuarial.portfolio.portfolio import Portfolio
from msestimate.core.errors import choices
from msestimate.core.state_names import name_of
from msestimate.inference.fit.base import Fit
from msestimate.study.errors import Problems, StudyError, within
from msestimate.study.file import available_results
from msestimate.study.file.key_validation import Keys, checked, chosen, key, keys_of, optional
from msestimate.study.file.models import AGING_KINDS
from msestimate.study.file.plan import CALIBRATED, Cover, Entry, Person, is_calibrated
from msestimate.study.file.policy_tables import keys_of_policies, menu_of_policies
from msestimate.study.file.python_arguments import Ask, Inputs, Menu, read_call

USUAL = "usual"  # the option of no scenario
_Value = str | bool | float
_Factor = float | list[float]
_Weights = list[float] | dict[str, float]
_YEARLY_COSTS: dict[str, Callable[..., Any]] = {"states": YearlyCosts, "ages": YearlyCosts.from_ages}
_CHAINS: dict[str, Callable[..., Any]] = {
    "probabilities": Chain,
    "counts": Chain.from_counts,
    "registry": Chain.from_registry,
    "fit": Chain.from_fit,
    "life": Chain.from_life,
}


class UnreadError(Exception):
    """A table refers to one that has mistakes of its own."""


@dataclass(frozen=True)
class Context:
    """What a table may refer to."""

    inputs: Inputs
    top: Mapping[str, Any]  # the study file, as parsed
    sound: Mapping[str, Mapping[str, Any]]  # by section, the tables that have been read

    def find(self, name: str, *sections: str) -> Any:
        for section in sections:
            if name in self.sound[section]:
                return self.sound[section][name]
        valid = [other for s in sections if isinstance(self.top.get(s), dict) for other in self.top[s]]
        if name in valid:
            raise UnreadError
        raise StudyError(f"There is no [{sections[0]}.{name}]. {choices(name, valid)}")


def read_person(table: dict[str, Any], context: Context) -> Person:
    keys = keys_of(Fit.lives if "profiles" in table else Fit.life)
    if _has_aging_model(context):
        keys["state"] = keys["state"].replace(default=None)
    # The signature allows any value for a covariate, and would let a mistake through.
    keys |= optional(covariates=dict[str, _Value | list[_Value]], horizon=float, average=bool | _Weights)
    keys |= optional(clocks=dict[str, float | list[float]])
    start, asks = read_call(table, optional(profiles=Any) | keys, context.inputs, available_results.LIFE)
    horizon, average = start.pop("horizon", None), start.pop("average", False)
    if horizon is not None and horizon <= 0:
        raise StudyError(
            f"`horizon` must be a positive number of years, not {horizon}. For life, leave it out."
        )
    if isinstance(start.get("state"), str | int):
        start["state"] = name_of(start["state"])
    if isinstance(rows := start.get("profiles"), list):
        flat = [
            {**row, **row["covariates"]} if isinstance(row.get("covariates"), dict) else row for row in rows
        ]
        start["profiles"] = pd.DataFrame(flat).drop(columns="covariates", errors="ignore")
    if horizon:  # the standard expectancy has it, and one that is asked for does not
        asks = tuple(replace(it, label="no horizon") if _is_plain_expectancy(it) else it for it in asks)
    person = Person(start, horizon, average, asks)
    if average is not False and not person.is_many:
        raise StudyError("`average` needs several people: a list such as age = [60, 70], or `profiles`.")
    return person


def _has_aging_model(context: Context) -> bool:
    models = context.top.get("models")
    tables = models.values() if isinstance(models, dict) else ()
    return any(isinstance(table, dict) and table.get("kind") in AGING_KINDS for table in tables)


def read_costs_by_state(table: dict[str, Any], context: Context) -> Entry:
    keys = keys_of(Life.costs_by_state)
    keys |= optional(state=str | int | dict[str, float], age=float, covariates=dict[str, _Value])
    keys |= {name: keys_of(Fit.life)[name] for name in ("groups", "clocks", "hold")}
    return _entry(Life.costs_by_state, table, keys, available_results.COSTS_BY_STATE, context)


def _with_calibrated(keys: Keys, name: str, table: Any, context: Context) -> Keys:
    """The keys of a table whose amounts `name` may be calibrated costs, with further amounts by state."""
    amounts = table.get(name) if isinstance(table, dict) else None
    if not is_calibrated(amounts):
        return keys
    assert amounts is not None
    further = {state: amount for state, amount in amounts.items() if state != CALIBRATED}
    checked({name: further}, {name: key(name, dict[str, float])})
    context.find(amounts[CALIBRATED], CALIBRATED)
    return keys | optional(**{name: Any})


def _is_plain_expectancy(ask: Ask) -> bool:
    return ask.question.quantity == "expectancy" and not ask.label


def read_cover(table: dict[str, Any], context: Context) -> Cover:
    keys = _with_calibrated(keys_of(Contract), "annuity", table, context)
    terms, asks = read_call(table, keys, context.inputs, available_results.CONTRACT)
    # Calibrated costs are known only under a fit, which then makes the contract anew.
    placeholder: dict[str, Any] = {"annuity": {"alive": 1}} if is_calibrated(terms.get("annuity")) else {}
    contract = Contract(**terms | placeholder)
    if contract.premium_term and not contract.premium_states:
        raise StudyError("`premium_term` needs `premium_states`. Add them, or remove it.")
    return Cover(
        contract, terms, asks, with_npv=table.get("npv") is not False, usual_reserves="reserves" not in table
    )


def read_yearly_costs(table: dict[str, Any], context: Context) -> Entry:
    make = _YEARLY_COSTS[chosen(table, "kind", _YEARLY_COSTS, default="states")]
    keys = keys_of(make, without=["life"])
    keys = _with_calibrated(keys, "costs", table, context) if make is YearlyCosts else keys
    return _entry(make, table, keys, available_results.YEARLY_COSTS, context)


def read_scenario(table: dict[str, Any], context: Context) -> Entry:
    keys = keys_of(Life.scenario)
    keys["scale"] = key("scale", _Factor | dict[str, _Factor])
    keys |= optional(lives=list[str], contracts=list[str], replace=Any, scaled=Any)
    keys["costs"] = keys_of(YearlyCosts)["costs"].replace(default=None)
    entry = _entry(Life.scenario, table, _with_calibrated(keys, "costs", table, context), None, context)
    if not {"scale", "replace", "scaled", "costs"} & set(table):
        raise StudyError(
            "A scenario changes rates with `scale`, contracts with `replace` or `scaled`, or yearly costs "
            "with `costs`. Add one."
        )
    for name in ("states", "ages", "years"):
        if name in table and "scale" not in table:
            raise StudyError(
                f"`{name}` limits `scale`, which is missing. Add it, or move `{name}` into `scaled`."
            )
    for name, call in (("replace", Contract), ("scaled", Contract.scaled)):
        if name in table:
            with within(name):
                own = keys_of(call)  # type: ignore[arg-type]
                checked(
                    table[name],
                    _with_calibrated(own, "annuity", table[name], context) if call is Contract else own,
                )
                if not context.top.get("contracts"):
                    raise StudyError("This changes a contract, and the study has none. Add one.")
    for name in table.get("lives", ()):
        context.find(name, "lives")
    for name in table.get("contracts", ()):
        context.find(name, "contracts", "yearly_costs")
    if "costs" in table:
        named = table.get("contracts", context.top.get("yearly_costs", ()))
        covers = [context.find(name, "contracts", "yearly_costs") for name in named]
        if not any(isinstance(it, Entry) and it.make is YearlyCosts for it in covers):
            raise StudyError(
                "`costs` replaces those of yearly costs by state, and it reaches none. Add some."
            )
    return entry


def read_comparison(table: dict[str, Any], context: Context) -> Entry:
    keys = {name: key(name, str, required=True) for name in ("life", "contract")}
    keys |= optional(scenarios=list[str], baseline=str, upfront=dict[str, float], qalys=Any, expectancy=Any)
    entry = _entry(cost_effectiveness, table, keys, available_results.COST_EFFECTIVENESS, context)
    arguments = entry.arguments
    effects = {name: table[name] for name in ("qalys", "expectancy") if name in table}
    effect = read_call(effects or {"expectancy": True}, {}, context.inputs, available_results.LIFE)[1]
    if len(effect) != 1:
        raise StudyError("A comparison has one measure of effect. Give one table, `qalys` or `expectancy`.")
    context.find(table["life"], "lives"), context.find(table["contract"], "contracts", "yearly_costs")
    scenarios = {
        name: context.find(name, "scenarios") for name in table.get("scenarios", context.sound["scenarios"])
    }
    options = [
        name for name, it in scenarios.items() if table["life"] in it.arguments.get("lives", [table["life"]])
    ]
    if "scenarios" not in table and len(scenarios) < len(context.top.get("scenarios", ())):
        raise UnreadError
    if not options or ("scenarios" in table and len(options) < len(scenarios)) or USUAL in options:
        raise StudyError(
            f"This needs one scenario or more, each for the life {table['life']!r} and none named {USUAL!r}."
        )
    for name in table.get("upfront", ()):
        if name not in (USUAL, *options):
            raise StudyError(f"`upfront` names no option {name!r}. {choices(name, [USUAL, *options])}")
    entry.written["gain"] = "in QALYs" if "qalys" in table else "in years of life"
    arguments |= {"effect": effect[0], "scenarios": options}
    return entry


def read_portfolio(table: dict[str, Any], context: Context) -> Entry:
    keys = {"groups": key("groups", list[dict[str, Any]], required=True)}
    of_group = {name: key(name, str, required=True) for name in ("life", "contract")}
    problems, covers = Problems(), []
    with problems.within():
        _entry(Portfolio, table, keys, available_results.PORTFOLIO, context)
    for number, group in enumerate(table["groups"] if isinstance(table.get("groups"), list) else (), start=1):
        with problems.within(f"group {number}"):
            checked(group, of_group | optional(policies=float | _Weights))
            context.find(group["life"], "lives")
            covers.append(context.find(group["contract"], "contracts", "yearly_costs"))
    problems.tell()
    paid = all(isinstance(cover, Cover) and cover.contract.premium_states for cover in covers)
    return _entry(
        Portfolio,
        table,
        keys,
        available_results.PORTFOLIO if paid else available_results.PORTFOLIO_WITHOUT_PREMIUMS,
        context,
    )


def read_policies(table: dict[str, Any], context: Context) -> Entry:
    named = table.get("contract")
    names = named.values() if isinstance(named, dict) else [named]
    covers = [context.find(name, "contracts") for name in names if isinstance(name, str)]
    questions = dict(available_results.PORTFOLIO.questions)
    menu = menu_of_policies(questions, with_premiums=any(it.contract.premium_states for it in covers))
    entry = _entry(Policies, table, keys_of_policies(), menu, context)
    data = context.top.get("data", ())
    tables = [data, *data.values()] if isinstance(data, dict) else data
    experiences = sum(isinstance(it, dict) and it.get("kind") == "experience" for it in tables)
    if experiences != 1 and ("source" not in entry.arguments or entry.arguments.get("utilisation")):
        raise StudyError(
            "Without a `file` of policies, or with `utilisation`, this needs one source of kind = "
            '"experience". Add that, or give a `file`.'
        )
    return entry


def read_chain(table: dict[str, Any], context: Context) -> Entry:
    kind = chosen(table, "kind", _CHAINS, default="probabilities")
    keys = keys_of(_CHAINS[kind], without=["fit"])
    if kind == "fit":
        keys |= keys_of(Fit.life, without=["state", "age"]) | optional(covariates=dict[str, _Value])
    if kind == "life":
        keys["life"] = key("life", str, required=True)
    entry = _entry(_CHAINS[kind], table, keys, available_results.CHAIN, context)
    if not entry.asks:
        raise StudyError(
            f"Nothing is asked of this chain. Add one of: {', '.join(available_results.CHAIN.questions)}."
        )
    if kind == "life":
        context.find(table["life"], "lives")
    if kind == "fit" and not context.top.get("models"):
        raise StudyError("This chain comes from a fit, and the study has no model. Add one.")
    return entry


def _entry(
    make: Callable[..., Any], table: dict[str, Any], keys: Keys, menu: Menu | None, context: Context
) -> Entry:
    arguments, asks = read_call(table, keys, context.inputs, menu)
    return Entry(arguments, asks, {name: table[name] for name in table if name in keys}, make)


# In the order of reading: a table refers only to those above it.
SECTIONS: dict[str, Callable[[dict[str, Any], Context], Any]] = {
    "lives": read_person,
    CALIBRATED: read_costs_by_state,
    "contracts": read_cover,
    "yearly_costs": read_yearly_costs,
    "scenarios": read_scenario,
    "cost_effectiveness": read_comparison,
    "portfolios": read_portfolio,
    "policies": read_policies,
    "chains": read_chain,
}
