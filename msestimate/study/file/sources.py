"""The kinds of data that a study reads. A new one is a line here."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from msestimate.core.display.tables import Table, summary_part
from msestimate.core.errors import DataError, ModelError
from msestimate.models.crude.occurrence_exposure import occurrence_exposure
from msestimate.models.published.life_tables import life_table
from msestimate.observations.experience.experience import Experience
from msestimate.observations.panel.panel import Panel
from msestimate.observations.register.register import Register
from msestimate.observations.tables.counts import Counts
from msestimate.observations.tables.exposures import Exposures
from msestimate.observations.tables.lifetimes import Lifetimes
from msestimate.study.errors import StudyError, within
from msestimate.study.file import experience_questions
from msestimate.study.file.available_results import EXPOSURES
from msestimate.study.file.key_validation import chosen, keys_of, optional, table_of
from msestimate.study.file.python_arguments import Ask, Inputs, Menu, Question, called, read_call
from msestimate.study.warning_log import WarningLog


def _summary(data: Any) -> dict[str, str] | Table:
    return summary_part(data.summary())


def _ages_of_table(table: Any) -> dict[str, str]:
    starts = table.table().index
    return {"rows": f"{len(starts):,}", "first age": str(starts[0]), "last age": str(starts[-1])}


@dataclass(frozen=True)
class Kind:
    read: Callable[..., Any]
    conversions: dict[str, Callable[..., Any]] | None = None  # each is a table within [data]
    usual: str | None = None  # the conversion, if the data cannot be fitted as they are
    overview: Callable[[Any], dict[str, str] | Table] = _summary
    questions: Mapping[str, Question] = field(default_factory=lambda: EXPOSURES.questions)


_OF_PANELS: dict[str, Callable[..., Any]] = {
    "to_exposures": Exposures.from_panel,
    "to_counts": Counts.from_panel,
}
_OF_REGISTERS: dict[str, Callable[..., Any]] = {
    "to_panel": Register.to_panel,
    "to_counts": Register.to_counts,
}
KINDS = {
    "panel": Kind(Panel, _OF_PANELS),
    "wide": Kind(Panel.from_wide, _OF_PANELS),
    "spells": Kind(Panel.from_spells, _OF_PANELS),
    "events": Kind(Panel.from_events, _OF_PANELS),
    "experience": Kind(Experience, questions=experience_questions.QUESTIONS),
    "exposures": Kind(Exposures),
    "deaths": Kind(Exposures.from_deaths),
    "hmd": Kind(Exposures.from_hmd),
    "lifetimes": Kind(Lifetimes),
    "life_table": Kind(life_table, overview=_ages_of_table),
    "counts": Kind(Counts),
    "count_matrix": Kind(Counts.from_matrix),
    "register": Kind(Register, _OF_REGISTERS, "to_counts"),
    "register_patterns": Kind(Register.from_patterns, _OF_REGISTERS, "to_counts"),
}


@dataclass(frozen=True)
class Source:
    """A table of `data`."""

    name: str
    kind: str  # a key of `KINDS`
    data: Any  # what a model is fitted to
    notes: tuple[str, ...]  # what was guessed, dropped or merged, in reading and in any conversion
    warnings: tuple[str, ...]
    asks: tuple[Ask, ...]
    identity: Any  # all that `data` depends on, as plain JSON

    def overview(self) -> dict[str, str] | Table:
        """The size of the data, for the report."""
        return KINDS[self.kind].overview(self.data)

    def transition_counts(self) -> pd.DataFrame | None:
        """None for data that have no pairs of observations."""
        return self.data.transition_counts() if isinstance(self.data, Panel | Counts) else None


def read_source(given: Any, inputs: Inputs) -> Source:
    table = table_of(given)
    kind_name = chosen(table, "kind", KINDS, default="panel")
    kind = KINDS[kind_name]
    conversions = {name: Question(call, name) for name, call in (kind.conversions or {}).items()}
    if kind.usual and not any(table.get(name, False) is not False for name in conversions):
        table[kind.usual] = True
    if kind.read is Experience and "file" in table and "policies" not in table:
        table["policies"] = table.pop("file")
    menu, keys = Menu({**conversions, **kind.questions}), keys_of(kind.read, without=["executor"])
    arguments, asks = read_call(table, keys | optional(name=str), inputs, menu)
    file = table.get("file", table.get("policies"))
    name = arguments.pop("name", file if isinstance(file, str) else kind_name)
    steps = [ask for ask in asks if ask.question in conversions.values()]
    if len(steps) > 1:
        raise StudyError(f"The data can be converted once. Keep one table of {' or '.join(conversions)}.")
    log = WarningLog()
    with log.about(""):
        data = read = kind.read(**arguments)
        for step in steps:
            with within(step.question.title):
                data = called(step, {}, read)
    asks = tuple(ask for ask in asks if ask.question not in conversions.values())
    if isinstance(data, Experience):
        asks = experience_questions.asks_of_data(data, table, asks, inputs)
    elif asks and not isinstance(data, Exposures):
        raise StudyError(
            '`occurrence_exposure` needs exposures: kind = "exposures" or "deaths", or `to_exposures`.'
        )
    if isinstance(data, Exposures) and "occurrence_exposure" not in table:
        asks = read_call(
            {}, {}, inputs, Menu(EXPOSURES.questions, {"occurrence_exposure": _usual_cells(data)})
        )[1]
    reading = {key: table[key] for key in sorted(table) if key not in ("name", *kind.questions)}
    notes = tuple(dict.fromkeys([*read.notes, *data.notes]))
    return Source(name, kind_name, data, notes, log.messages, asks, [kind_name, inputs.digests(reading)])


def _usual_cells(exposures: Exposures) -> dict[str, Any]:
    """Crude rates by age, if the data have sound ages."""
    try:
        with WarningLog().about(""):
            occurrence_exposure(exposures, by=["age"])
    except (DataError, ModelError):
        return {"by": []}
    return {"by": ["age"], "label": "by age"}
