"""Costs by state that each fit calibrates for itself, and the study with those costs filled in.

Amounts by state may name a table of `costs_by_state`, as ``{ costs_by_state = "care", "1..100" = 5 }``. The
other keys are added to the calibrated costs.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from msestimate.actuarial.contracts.amounts_by_state import table_by_state
from msestimate.actuarial.contracts.contract import Contract
from msestimate.actuarial.life.life import Life
from msestimate.actuarial.life.state_cost_calibration import StateCosts
from msestimate.inference.fit.base import Fit
from msestimate.report.findings import Refusal, Topic
from msestimate.study.analysis.answers import Asker, RestsOnRefusalError, answers
from msestimate.study.file.plan import CALIBRATED, Cover, Entry, Person, Study, is_calibrated

_OF_THE_CALIBRATION = ("costs", "ages", "bounds")
_Found = Mapping[str, tuple[Life, StateCosts] | Refusal]


def with_costs(study: Study, fit: Fit, asker: Asker) -> tuple[Study, list[Topic]]:
    """The study as it stands under one fit, and an account of each calibration."""
    found, topics = {}, []
    for name, entry in study.costs_by_state.items():
        own = asker.about(f"costs by state {name}", f"[{CALIBRATED}.{name}]")
        made = found[name] = own.ask("any result", partial(_calibrated, entry, fit))
        results = tuple(answers(made if isinstance(made, Refusal) else made[1], entry.asks, own))
        topics.append(Topic(f"Costs by state {name}", results, f"costs by state {name}", "", entry.written))
    sections: dict[str, Callable[[Any, _Found], Any]] = {
        "contracts": _cover,
        "yearly_costs": _entry,
        "scenarios": _entry,
    }
    filled: dict[str, Any] = {}
    for section, fill in sections.items() if found else ():
        filled[section] = {}
        for name, table in getattr(study, section).items():
            own = asker.about(f"{section.replace('_', ' ')} {name}", f"[{section}.{name}]")
            if not isinstance(whole := own.ask("any result", partial(fill, table, found)), Refusal):
                filled[section][name] = whole
    return replace(study, **filled), topics


def person_of(entry: Entry) -> Person:
    """The life on whose survivors the costs are matched."""
    start = {name: value for name, value in entry.arguments.items() if name not in _OF_THE_CALIBRATION}
    return Person({"age": 0, **start}, None, False, ())


def _calibrated(entry: Entry, fit: Fit) -> tuple[Life, StateCosts]:
    life = person_of(entry).life(fit)
    assert isinstance(life, Life)
    given = {name: entry.arguments[name] for name in _OF_THE_CALIBRATION if name in entry.arguments}
    return life, life.costs_by_state(**given)


def _cover(cover: Cover, found: _Found) -> Cover:
    return replace(cover, contract=Contract(**_filled(cover.terms, found)))


def _entry(entry: Entry, found: _Found) -> Entry:
    return replace(entry, arguments=_filled(entry.arguments, found))


def _filled(value: Any, found: _Found) -> Any:
    if not is_calibrated(value):
        return {name: _filled(it, found) for name, it in value.items()} if isinstance(value, dict) else value
    made = found.get(value[CALIBRATED])
    if not isinstance(made, tuple):
        raise RestsOnRefusalError(f"It rests on the costs {value[CALIBRATED]!r}, which have no valid result.")
    (life, costs), extra = made, {name: it for name, it in value.items() if name != CALIBRATED}
    return costs + table_by_state(extra, life._graph, "A further amount") if extra else costs
