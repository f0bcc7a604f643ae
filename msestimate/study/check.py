"""Read a study and list its problems without fitting anything, as `msestimate check` does."""

from pathlib import Path

from msestimate.study.analysis.dry_run import check_study
from msestimate.study.errors import Problems
from msestimate.study.file.plan import Study
from msestimate.study.file.reader import read_tables
from msestimate.study.warning_log import WarningLog


def read_study(path: Path, text: str | None = None) -> Study:
    """Read a study and its data. Each table is checked alone; `check_study` checks them together.

    If some tables have mistakes, the error also has all that `check_study` finds in the others.
    `text` is the content of a file that is not yet written.
    """
    problems = Problems()
    study, every_model = read_tables(path, text, problems)
    if problems:
        check_study(study, problems, every_model=every_model)
    return study


def remarks(study: Study) -> list[str]:
    """Check a study, and give the notes and warnings that need no fitting."""
    unfitted = check_study(study)
    notes = [f"{source.name}: {note}" for source in study.sources for note in source.notes]
    log = WarningLog()
    for place, warning in study.warnings:
        log.add(place, warning)
    for name, fit in unfitted.items():
        said = tuple(note for source in study.sources for note in source.notes)
        notes += [f"Model {name}: {note}" for note in fit.notes if not note.endswith(said)]
        for warning in fit.warnings:
            log.add(f"Model {name}", warning)
    return [
        *(f"Note: {note}" for note in (*notes, *study.inputs.notes)),
        *(f"Warning: {it}" for it in log),
    ]
