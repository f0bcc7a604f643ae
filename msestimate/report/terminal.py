"""A study's headline results, printed in the terminal."""

from collections.abc import Iterable

from rich import box
from rich.console import Console
from rich.table import Table

from msestimate.report.findings import Findings, ModelFindings
from msestimate.report.wording import Line, caveats, headlines, interval_name, lines, method_name, start_of


def say(text: str, style: str | None = None) -> None:
    _console().print(text, style=style, soft_wrap=True)


def print_findings(findings: Findings) -> None:
    """Warnings come last, where they cannot scroll out of sight."""
    for model in findings.models:
        say(f"\nModel {model.name}, by {method_name(model.fit)}", "bold")
        if model.rates is not None and not model.lives:
            _print_table(model, "Transition rates, a year", lines(model.rates))
        for life in model.lives:
            _print_table(model, f"Life {life.name}. {start_of(life)}.", headlines(life))
            for caveat in caveats(life):
                say(f"Note: {caveat}")
    for note in findings.data.notes:
        say(f"Note: {note}")
    for model in findings.models:
        for note in (note for note in model.fit.notes if note not in findings.data.notes):
            say(f"Note: Model {model.name}: {note}")
    for warning in findings.warnings:
        say(f"Warning: {warning}", "yellow")


def _print_table(model: ModelFindings, title: str, rows: Iterable[Line]) -> None:
    table = Table(box=box.SIMPLE_HEAD)
    table.add_column("", overflow="fold")
    for heading in ("estimate", interval_name(model.fit)):
        table.add_column(heading, justify="right", overflow="fold")
    for row in rows:
        cells = (
            (row.numbers.estimate, row.numbers.interval) if row.numbers else ("refused", "see the warnings")
        )
        table.add_row(", ".join(filter(None, (row.label, row.unit))), *cells)
    say(title)
    _console().print(table)


def _console() -> Console:
    # Names come from users, and Rich would take their [brackets] and :colons: for instructions.
    return Console(markup=False, emoji=False, highlight=False)
