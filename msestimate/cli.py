"""The `msestimate` command. Heavy modules load inside the commands, so that help is quick."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, NoReturn

import typer

from msestimate import __version__
from msestimate.errors import DataError, ModelError
from msestimate.study.file_names import REPORT, RESULTS
from msestimate.study.mistakes import StudyError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"msestimate {__version__}")
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Multi-state health models, from a cohort's visits to premiums with their intervals."""


@app.command()
def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")] = Path(
        "demo-output"
    ),
) -> None:
    """Price a care contract on a real cohort, and leave its study file for you to edit."""
    with _plain_failures(out):
        from msestimate.study.demo import copy_demo

        _run(copy_demo(out), out)


@app.command()
def run(
    study: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study file.")],
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="The folder for the results.", show_default="STUDY-output, beside it"
        ),
    ] = None,
) -> None:
    """Fit a study's models, value its lives and contracts, and write the report."""
    folder = out or study.parent / f"{study.stem}-output"
    with _plain_failures(folder):
        _run(study, folder)


def _run(study: Path, out: Path) -> None:
    from msestimate.report.terminal import print_findings, say
    from msestimate.study.outputs import check_folder, other_fits, write_outputs
    from msestimate.study.reader import read_study
    from msestimate.study.runner import run_study

    plan = read_study(study)
    check_folder(plan, out)
    findings = run_study(plan, announce=say)
    say("Writing the report.")
    written = write_outputs(findings, out)
    print_findings(findings)
    for path in written:
        say(f"Wrote {path}")
    for path in other_fits(plan, out):
        say(f"{path} is not from this run.")


@contextmanager
def _plain_failures(out: Path) -> Iterator[None]:
    """Turn what a user can mend into a short message and an exit status."""
    try:
        yield
    except (StudyError, DataError, ModelError) as mistake:
        _fail(str(mistake), out)
    except OSError as error:
        _fail(f"Cannot use {error.filename or out}: {error.strerror or error}.", out)
    except MemoryError:
        _fail("The run needs more memory than there is. Ask for fewer `draws`.", out)
    except KeyboardInterrupt:
        _fail("Interrupted.", out, status=130)


def _fail(message: str, out: Path, status: int = 1) -> NoReturn:
    typer.echo(f"Error: {message}", err=True)
    if any(os.path.exists(out / name) for name in (REPORT, RESULTS)):
        typer.echo(f"The results in {out} are from an earlier run, not from this one.", err=True)
    raise typer.Exit(status)
