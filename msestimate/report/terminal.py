"""A study's headline results, printed in the terminal."""

import re
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table

from msestimate.core.display.tables import Line, frame_table
from msestimate.inference.fit.base import Fit
from msestimate.inference.fit.description import method_name
from msestimate.report.findings import Findings
from msestimate.report.text import comparison_tables
from msestimate.report.text.executive_summary import all_warnings, checks_summary
from msestimate.report.text.sentences import (
    caveats,
    extrapolated,
    has_intervals,
    headlines,
    interval_name,
    lines,
    result_lines,
    start_of,
)

_OF_DATA = ("reconciliation", "unreported_claims")  # the tables about the data that are printed
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def say(text: str, style: str | None = None) -> None:
    _console().print(printable(text), style=style, soft_wrap=True)


def print_findings(findings: Findings) -> None:
    """Warnings come last, where they cannot scroll out of sight."""
    for result in (result for source in findings.data for result in source.results):
        if result.quantity in _OF_DATA and isinstance(result.answer, pd.DataFrame):
            table = frame_table(result.answer)
            _print_rows(result.title, table.headings, table.rows)
    for model in findings.models:
        say(f"\nModel {model.name}, by {method_name(model.fit)}", "bold")
        if model.rates is not None and not model.lives:
            _print_table(model.fit, "Transition rates, a year", lines(model.rates))
        _print_table(model.fit, "The curve", result_lines(model.curve, headline=True))
        _print_table(model.fit, "The fit", result_lines(model.results))
        for life in model.lives:
            rows = [*headlines(life), *result_lines(life.results)]
            for valuation in life.valuations:
                rows += [
                    replace(it, label=f"{valuation.name}: {it.label}")
                    for it in result_lines(it for it in valuation.results if not it.unasked)
                ]
            _print_table(model.fit, f"Life {life.name}. {start_of(life)}.", rows)
            for caveat in caveats(life):
                say(f"Note: {caveat}")
        for topic in model.topics:
            _print_table(model.fit, topic.title, result_lines(topic.results, headline=True))
            for caveat in extrapolated(topic.results):
                say(f"Note: {caveat}")
    for topic in findings.topics:
        _print_table(None, topic.title, result_lines(topic.results, headline=True))
    for ranking in findings.comparison.rankings:
        shown = comparison_tables.table(ranking)
        _print_rows(comparison_tables.caption(ranking), shown.headings, shown.rows)
    for note in (*(note for source in findings.data for note in source.notes), *findings.notes):
        say(f"Note: {note}")
    for model in findings.models:
        for note in findings.own_notes(model):
            say(f"Note: Model {model.name}: {note}")
    if said := checks_summary(findings):
        say(said)
    for warning in all_warnings(findings):
        say(f"Warning: {warning}", "yellow")


def _print_table(fit: Fit | None, title: str, rows: Sequence[Line]) -> None:
    if not rows:
        return
    headings = ["estimate", *([interval_name(fit)] if has_intervals(rows) else [])]
    texts = []
    for row in rows:
        cells = (
            (row.numbers.estimate, row.numbers.interval) if row.numbers else ("refused", "see the warnings")
        )
        texts.append([", ".join(filter(None, (row.label, row.unit))), *cells[: len(headings)]])
    _print_rows(title, ["", *headings], texts)


def _print_rows(title: str, headings: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD)
    for place, heading in enumerate(headings):
        table.add_column(heading, justify="right" if place else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(printable, row))
    say(title)
    _console().print(table)


def printable(text: str) -> str:
    """A terminal would obey control characters in a name."""
    return _CONTROL.sub("\N{REPLACEMENT CHARACTER}", text)


def _console() -> Console:
    # Names come from users, and Rich would take their [brackets] and :colons: for instructions.
    return Console(markup=False, emoji=False, highlight=False)
