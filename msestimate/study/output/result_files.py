"""The files of a run, which replace those of an earlier run together or not at all."""

import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.atomic_write import replacing
from msestimate.core.estimate import Estimate
from msestimate.report.findings import NUMBERS, Findings, ModelFindings, Result
from msestimate.report.html.page import render
from msestimate.report.workbook import workbook
from msestimate.study.errors import StudyError
from msestimate.study.file.plan import Study
from msestimate.study.output.file_names import REPORT, RESULTS, WORKBOOK, export_file, fit_file, pending_file
from msestimate.study.output.saved_fits import SavedFits

_KEYS = ["model", "life", "contract", "quantity", "label"]
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")
_SCRATCH = re.compile(r"\..+\.(nc\.pending|csv|xlsx|html)\.\d+\.part")  # as `replacing` names it


def check_folder(study: Study, folder: Path) -> None:
    """Learn before fitting, not after, whether the results can be written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise StudyError(f"Cannot write to the folder {folder}: {reason}. Give another --out.") from None
    fits = [*map(fit_file, study.models), *map(pending_file, study.models)]
    _check_targets(study, folder, [REPORT, RESULTS, WORKBOOK, *fits])
    for path in folder.iterdir():
        if _SCRATCH.fullmatch(path.name):  # left by a run that was killed in the middle of a write
            path.unlink(missing_ok=True)


def _check_targets(study: Study, folder: Path, names: Iterable[str]) -> None:
    inputs = [study.path, *(study.inputs.folder / name for name in study.inputs.sha256)]
    for target in (folder / name for name in names):
        if target.is_dir():
            raise StudyError(
                f"{target} is a folder, and the run writes a file of that name. Give another --out."
            )
        if target.exists() and any(source.exists() and target.samefile(source) for source in inputs):
            raise StudyError(f"The run would overwrite its own input, {target}. Give another --out.")


def write_outputs(study: Study, findings: Findings, folder: Path, fits: SavedFits) -> list[Path]:
    """Write every file aside, and only then move them into place."""
    exports: dict[str, pd.DataFrame] = {}
    for *place, result in _results(findings):
        if result.export and isinstance(result.answer, pd.DataFrame):
            exports[export_file([*place, result.quantity, *result.label.split(":")], exports)] = result.answer
    _check_targets(study, folder, exports)
    results = results_table(findings)
    contents = {name: csv_text(table).encode() for name, table in {**exports, RESULTS: results}.items()}
    contents[WORKBOOK] = workbook(findings, results)
    contents[REPORT] = render(findings, exports, contents[WORKBOOK]).encode()
    with ExitStack() as stack:
        # The stack moves them in the opposite order, so the report comes last.
        for name in reversed(contents):
            stack.enter_context(replacing(folder / name)).write_bytes(contents[name])
        saved = fits.publish()
    return [*saved, *(folder / name for name in contents)]


def csv_text(table: pd.DataFrame) -> str:
    """A spreadsheet would run a name that starts as a formula does, so it gets an apostrophe."""
    safe = table.rename(columns=_inert)
    for position, dtype in enumerate(safe.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            safe.isetitem(position, safe.iloc[:, position].map(_inert))  # type: ignore[arg-type]
    return safe.to_csv(index=False)


def _inert(value: Any) -> Any:
    risky = isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value)
    return f"'{value}" if risky else value


def other_fits(study: Study, folder: Path) -> list[Path]:
    """Saved fits in the folder that belong to no model of this study."""
    return sorted(set(folder.glob(fit_file("*"))) - {folder / fit_file(name) for name in study.models})


def results_table(findings: Findings) -> pd.DataFrame:
    rows = [[*place, result.quantity, *row] for *place, result in _results(findings) for row in result.rows()]
    table = pd.DataFrame(rows, columns=_KEYS + NUMBERS).astype(dict.fromkeys(NUMBERS, float))
    # A study may ask for a figure that it gets anyway, which then agrees to within numerical error.
    first = table.groupby(_KEYS)["estimate"].transform("first")
    repeats = table.duplicated(_KEYS) & np.isclose(table["estimate"], first, rtol=1e-4, equal_nan=True)
    return table[~repeats].reset_index(drop=True)


def _results(findings: Findings) -> Iterator[tuple[str, str, str, Result]]:
    for source in findings.data:
        opening = f"{source.name}: " if len(findings.data) > 1 else ""
        yield from (("", "", "", replace(it, label=(opening + it.label).strip())) for it in source.results)
    for model in findings.models:
        yield from ((model.name, *placed) for placed in _of_model(model))
    for topic in findings.topics:
        yield from (("", topic.life, topic.contract, result) for result in topic.results)


def _of_model(model: ModelFindings) -> Iterator[tuple[str, str, Result]]:
    yield from (
        ("", "", result) for result in (Result("rates", "", "", model.rates), *model.curve, *model.results)
    )
    for life in model.lives:
        usual = [("rates", "", life.rates), ("expectancy", "", life.expectancy)]
        usual += [("expectancy_by_start", f"{state}:", it) for state, it in life.expectancy_by_start.items()]
        if isinstance(life.expectancy_by_age, Estimate):
            usual += [("expectancy_by_age", "", life.expectancy_by_age)]
        usual += [("probabilities", f"{year}:", it) for year, it in life.tabulated_probabilities().items()]
        yield from _placed(life.name, "", usual, life.results)
        for valuation in life.valuations:
            usual = [("present_value", "", valuation.present_value), ("premium", "", valuation.premium)]
            usual += [("npv", label, figure) for label, figure in valuation.npv_figures.items()]
            yield from _placed(life.name, valuation.name, usual, valuation.results)
    for topic in model.topics:
        yield from _placed(topic.life, topic.contract, [], topic.results)


def _placed(
    life: str, contract: str, usual: list[Any], asked: Iterable[Result]
) -> list[tuple[str, str, Result]]:
    results = [*(Result(quantity, label, "", answer) for quantity, label, answer in usual), *asked]
    return [(life, contract, result) for result in results]
