"""The files of a run, which replace those of an earlier run together or not at all."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pandas as pd

from msestimate.files import replacing
from msestimate.report.findings import Answer, Findings, ModelFindings, Refusal
from msestimate.report.page import render
from msestimate.study.file_names import REPORT, RESULTS, fit_file
from msestimate.study.mistakes import StudyError
from msestimate.study.reader import Study

_KEYS = ["model", "life", "contract", "quantity", "label"]
_NUMBERS = ["estimate", "sd", "lower", "upper"]


def check_folder(study: Study, folder: Path) -> None:
    """Learn before fitting, not after, whether the results can be written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise StudyError(f"Cannot write to the folder {folder}: {reason}. Give another --out.") from None
    for target in (folder / name for name in (REPORT, RESULTS, *map(fit_file, study.models))):
        if target.is_dir():
            raise StudyError(
                f"{target} is a folder, and the run writes a file of that name. Give another --out."
            )
        if target.exists() and any(target.samefile(source) for source in (study.path, study.data_file)):
            raise StudyError(f"The run would overwrite its own input, {target}. Give another --out.")


def write_outputs(findings: Findings, folder: Path) -> list[Path]:
    """Write every file aside, and only then move them into place."""
    targets = [folder / fit_file(model.name) for model in findings.models] + [
        folder / RESULTS,
        folder / REPORT,
    ]
    with ExitStack() as stack:
        *fits, results, report = (stack.enter_context(replacing(target)) for target in targets)
        for model, scratch in zip(findings.models, fits, strict=True):
            model.fit.save(scratch)
        results_table(findings).to_csv(results, index=False)
        report.write_text(render(findings), encoding="utf-8")
    return targets


def other_fits(study: Study, folder: Path) -> list[Path]:
    """Saved fits in the folder that belong to no model of this study."""
    return sorted(set(folder.glob(fit_file("*"))) - {folder / fit_file(name) for name in study.models})


def results_table(findings: Findings) -> pd.DataFrame:
    rows = [
        [model.name, life, contract, quantity, *cells]
        for model in findings.models
        for life, contract, quantity, label, answer in _answers(model)
        if answer is not None
        for cells in _labelled_numbers(label, answer)
    ]
    return pd.DataFrame(rows, columns=_KEYS + _NUMBERS)


def _answers(model: ModelFindings) -> Iterator[tuple[str, str, str, str, Answer | None]]:
    yield "", "", "rates", "", model.rates
    for life in model.lives:
        yield life.name, "", "rates", "", life.rates
        yield life.name, "", "expectancy", "", life.expectancy
        for state, expectancy in life.expectancy_by_start.items():
            yield life.name, "", "expectancy_by_start", f"{state}:", expectancy
        for year, probabilities in life.milestones().items():
            yield life.name, "", "probabilities", f"{year}:", probabilities
        for valuation in life.valuations:
            yield life.name, valuation.name, "present_value", "", valuation.present_value
            yield life.name, valuation.name, "premium", "", valuation.premium
            for label, figure in valuation.npv_figures.items():
                yield life.name, valuation.name, "npv", label, figure


def _labelled_numbers(label: str, answer: Answer) -> list[list[Any]]:
    if isinstance(answer, Refusal):
        return [[f"{label} refused: {answer.reason}".lstrip(), *[float("nan")] * len(_NUMBERS)]]
    table = answer.summary()[_NUMBERS]
    return [
        [f"{label} {own}".lstrip() if answer.coords else label, *numbers]
        for own, *numbers in table.itertuples()
    ]
