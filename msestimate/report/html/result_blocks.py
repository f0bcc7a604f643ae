"""How any list of results is set out: as tables, plots and notes."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from msestimate.core.display.tables import Line, cross_table, frame_table
from msestimate.core.estimate import Estimate
from msestimate.report.findings import Answer, Findings, ModelFindings, Projection, Refusal, Result, Valuation
from msestimate.report.html import figures
from msestimate.report.html.state_ranges import shortened
from msestimate.report.text.sentences import line, lines

_NARROW = 4  # the columns that fit half a page
_SHORT_LABEL = 30
_MOST_ROWS = 500
_CORNERS = {"time": "years", "year": "year", "state": "state"}
_SECTIONS = {"reserves": "reserves", "npv": "distributions", "loss": "distributions"}  # by quantity


@dataclass(frozen=True)
class Block:
    title: str
    kind: str = ""  # of the table: "lines", "grid" or "plain"
    table: Any = None
    image: str = ""
    corner: str = ""
    caption: str = ""  # of the image, if not the title

    @property
    def is_wide(self) -> bool:
        if self.kind == "lines":
            return any(len(row.label) > _SHORT_LABEL for row in self.table)
        return self.table is not None and len(self.table.headings) > _NARROW


def lives(findings: Findings) -> Iterator[tuple[str, ModelFindings, Projection]]:
    """Each single life under each model, with its heading. The same life's stand together."""
    for name in dict.fromkeys(life.name for model in findings.models for life in model.lives):
        for model in findings.models:
            heading = f"Life {name}{under(findings, model)}"
            yield from ((heading, model, life) for life in model.lives if life.name == name)


def contracts(findings: Findings) -> Iterator[tuple[str, ModelFindings, Projection, Valuation]]:
    """The same for each contract on such a life."""
    for _, model, life in lives(findings):
        for valuation in life.valuations:
            yield (
                f"Life {life.name}, contract {valuation.name}{under(findings, model)}",
                model,
                life,
                valuation,
            )


def under(findings: Findings, model: ModelFindings) -> str:
    """The end of a heading. The only model of a study needs no naming."""
    return f", under model {model.name}" if len(findings.models) > 1 else ""


def belonging_to(section: str, results: Iterable[Result]) -> list[Result]:
    """Those of a contract's results that the section shows."""
    return [result for result in results if _SECTIONS.get(result.quantity, "premiums") == section]


def blocks(results: Iterable[Result]) -> list[Block]:
    """Single figures share the first table. Every other result has a table or a plot of its own."""
    singles: list[Line] = []
    found = []
    for result in results:
        answer = result.answer
        if isinstance(answer, Refusal) or (isinstance(answer, Estimate) and not answer.coords):
            singles.append(line(result.title, answer))
        elif isinstance(answer, Estimate):
            found.append(_of_estimate(result, answer))
        elif isinstance(answer, pd.DataFrame) and not result.export:
            found.append(of_table(result.title, answer))
        elif result.image:
            found.append(Block(result.title, image=result.image))
    return [Block("Single figures", "lines", singles), *found] if singles else found


def notes(results: Iterable[Result], files: Mapping[int, str], said: Collection[str]) -> list[str]:
    """Each note once, unless it has been `said` nearby. One that only a few results carry says which."""
    titles_by_note: dict[str, list[str]] = {}
    answered = [result for result in results if result.answer is not None]
    for result in answered:
        for note in (*result.notes, *_notes_of(result, files)):
            titles_by_note.setdefault(note, []).append(result.title)
    return [
        note if len(titles) > 2 or len(titles) == len(answered) > 1 else f"{'; '.join(titles)}: {note}"
        for note, titles in titles_by_note.items()
        if note not in said
    ]


def terms(given: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in given.items() if not isinstance(value, dict) or value}


def _notes_of(result: Result, files: Mapping[int, str]) -> tuple[str, ...]:
    answer = result.answer
    if isinstance(answer, pd.DataFrame) and result.export:
        where = files.get(id(answer), "a file of their own")
        return (" ".join([f"{len(answer):,} rows, in {where}.", *answer.attrs.get("notes", ())]),)
    return answer.notes if isinstance(answer, Estimate) else ()


def _of_estimate(result: Result, whole: Estimate) -> Block:
    answer, how = shortened(whole, result.quantity)
    title = f"{result.title}, {how}" if how else result.title
    drawable = not result.plain and not (how and "transition" in whole.coords)
    image, grid = figures.picture(whole) if drawable else "", cross_table(answer)
    first = next(iter(answer.coords))
    if grid:
        return Block(title, "grid", grid, image, _CORNERS.get(first, ""), result.title)
    by = ", by years from the start" if first == "time" else ""
    return Block(title + by, "lines", lines(answer), image, caption=result.title + by)


def expectancy(years: Answer) -> Answer:
    return years if isinstance(years, Refusal) else shortened(years, "expectancy")[0]


def of_table(title: str, table: pd.DataFrame) -> Block:
    if len(table) > _MOST_ROWS:
        title = f"{title or 'Shown'}: the first {_MOST_ROWS} of {len(table):,} rows"
    return Block(title, "plain", frame_table(table.head(_MOST_ROWS)))
