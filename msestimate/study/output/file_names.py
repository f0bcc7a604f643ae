"""What the files of a run are called."""

import re
from collections.abc import Iterable
from itertools import count
from pathlib import Path

from msestimate.study.file.errors import StudyError

REPORT = "report.html"
RESULTS = "results.csv"
WORKBOOK = "results.xlsx"

_SAFE = re.compile(r"\w[\w .+-]{0,49}")
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d) *(\..*)?", re.IGNORECASE)


def output_folder(study: Path) -> Path:
    return study.parent / f"{study.stem}-output"


def fit_file(model: str) -> str:
    return f"{model}.nc"


def pending_file(model: str) -> str:
    return f"{fit_file(model)}.pending"


def export_file(parts: Iterable[str], taken: Iterable[str]) -> str:
    """A CSV file's name from any names at all, which is none of those `taken`, whatever the case."""
    stem = "-".join(filter(None, (re.sub(r"[\W_]+", "_", part).strip("_")[:15] for part in parts)))
    others = {name.casefold() for name in taken}
    names = (f"{stem}{f'-{n}' if n > 1 else ''}.csv" for n in count(1))
    return next(name for name in names if name.casefold() not in others)


def check_model_names(names: Iterable[str]) -> None:
    """Each model is saved under its name, which must be a file of its own on any system."""
    seen: dict[str, str] = {}
    for name in names:
        if not _SAFE.fullmatch(name) or _WINDOWS_DEVICE.fullmatch(name):
            raise StudyError(
                f"The model name {name!r} is not a safe file name. Use up to 50 letters, digits, spaces and "
                "'_.+-', starting with a letter or a digit, and no name that Windows reserves."
            )
        if (twin := seen.setdefault(name.casefold(), name)) != name:
            raise StudyError(
                f"The models {twin!r} and {name!r} would share a file where case is ignored. Rename one."
            )
