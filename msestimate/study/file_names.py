"""What the files of a run are called."""

import re
from collections.abc import Iterable

from msestimate.study.mistakes import StudyError

REPORT = "report.html"
RESULTS = "results.csv"

_SAFE = re.compile(r"\w[\w .+-]{0,49}")
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d) *(\..*)?", re.IGNORECASE)


def fit_file(model: str) -> str:
    return f"{model}.nc"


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
