"""A study file, run from its text to its folder of results."""

import os
from contextlib import nullcontext
from pathlib import Path

import pandas as pd

from msestimate.core.errors import warn
from msestimate.core.parallel import Executor, check_executor
from msestimate.core.progress import hidden
from msestimate.report.terminal import print_findings, say
from msestimate.report.text.executive_summary import all_warnings
from msestimate.study.analysis.fit_and_value import run_study
from msestimate.study.check import read_study
from msestimate.study.output.file_names import output_folder
from msestimate.study.output.result_files import check_folder, other_fits, results_table, write_outputs
from msestimate.study.output.saved_fits import SavedFits


def run(
    study: str | os.PathLike[str],
    *,
    out: str | os.PathLike[str] | None = None,
    refit: bool = False,
    executor: Executor = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Do what `msestimate run` does, and give the table of results.csv.

    Parameters
    ----------
    out
        The folder for the report and the other files. The default is STUDY-output, beside the study.
    refit
        Fit again, even if the inputs of a kept fit have not changed.
    executor
        A `concurrent.futures` executor or a Dask client for the models, bootstraps and cross-validation. It
        replaces the study's `scheduler`, and does not change the results.
    progress
        Print each step and the answers. Without it, the run's warnings are issued as `FitWarning`s.
    """
    check_executor(executor)
    plan, announce = read_study(Path(study)), say if progress else lambda _: None
    folder = output_folder(plan.path) if out is None else Path(out)
    check_folder(plan, folder)
    fits = SavedFits(folder, refit=refit)
    with nullcontext() if progress else hidden():
        findings = run_study(plan, announce=announce, kept=fits, executor=executor, progress=progress)
    announce("Writing the report.")
    written = write_outputs(plan, findings, folder, fits)
    if progress:
        print_findings(findings)
    for warning in () if progress else all_warnings(findings):
        warn(warning)
    for path in written:
        announce(f"Wrote {path}")
    for path in other_fits(plan, folder):
        announce(f"{path} is not from this run.")
    return results_table(findings)
