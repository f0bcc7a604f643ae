"""What the files of a run are called."""

import re
from collections.abc import Iterable
from itertools import count
from pathlib import Path

REPORT = "report.html"
RESULTS = "results.csv"
WORKBOOK = "results.xlsx"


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
