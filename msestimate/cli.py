"""The `msestimate` command. Heavy modules load inside the commands, so that help is quick."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, NoReturn

import typer

from msestimate.core.errors import DataError, ModelError
from msestimate.core.version import __version__
from msestimate.study.errors import StudyError
from msestimate.study.output.file_names import REPORT, RESULTS, output_folder, pending_file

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
    refit: Annotated[
        bool, typer.Option("--refit", help="Fit again, even if the inputs have not changed.")
    ] = False,
) -> None:
    """Fit a study's models, value its lives and contracts, and write the report."""
    folder = out or output_folder(study)
    with _plain_failures(folder):
        _run(study, folder, refit=refit)


@app.command()
def check(study: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study file.")]) -> None:
    """List every problem of a study and its data, without fitting or writing anything."""
    with _plain_failures():
        from msestimate.report.terminal import say
        from msestimate.study.check import read_study, remarks

        for remark in remarks(read_study(study)):
            say(remark)
        say(f"{study} has no problems.")


@app.command()
def init(
    data: Annotated[
        Path,
        typer.Argument(metavar="DATA", help="Visits, people, policies, exposures, deaths or counts."),
    ],
    claims: Annotated[
        Path | None, typer.Argument(metavar="[CLAIMS]", help="The claims, if DATA has policies.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The study file.", show_default="DATA.toml, beside it")
    ] = None,
) -> None:
    """Draft a study file from the columns and the transitions of a data file."""
    with _plain_failures():
        from msestimate.report.terminal import say
        from msestimate.study.drafting.draft import write_draft

        for remark in write_draft(data, out, claims):
            say(remark)


def _run(study: Path, out: Path, *, refit: bool = False) -> None:
    from msestimate.study import run as running

    running.run(study, out=out, refit=refit)


@contextmanager
def _plain_failures(out: Path | None = None) -> Iterator[None]:
    """Turn what a user can mend into a short message and an exit status."""
    try:
        yield
    except (StudyError, DataError, ModelError) as mistake:
        _fail(str(mistake), out)
    except OSError as error:
        _fail(f"Cannot use {error.filename or out or 'a file'}: {error.strerror or error}.", out)
    except MemoryError:
        _fail("The run needs more memory than there is. Ask for fewer `draws`.", out)
    except KeyboardInterrupt:
        _fail("Interrupted.", out, status=130)


def _fail(message: str, out: Path | None, status: int = 1) -> NoReturn:
    typer.echo(f"Error: {message}", err=True)
    if out and any(os.path.exists(out / name) for name in (REPORT, RESULTS)):
        typer.echo(f"The results in {out} are from an earlier run, not from this one.", err=True)
    if out and os.path.isdir(out) and any(out.glob(pending_file("*"))):
        typer.echo("The models that were fitted are kept there, and the next run will reuse them.", err=True)
    raise typer.Exit(status)
