"""The demo: a study file and its data, copied to where a user can edit them."""

from pathlib import Path

from msestimate import datasets
from msestimate.core.atomic_write import replacing
from msestimate.study.errors import StudyError


def copy_demo(folder: Path) -> Path:
    """Copy the demo's files into `folder`, never over a user's edits, and return the study file."""
    study = Path(__file__).with_name("demo.toml")
    contents = {folder / source.name: source.read_bytes() for source in (study, datasets.path("cav"))}
    for copy, content in contents.items():
        if copy.is_file() and copy.read_bytes() != content:
            raise StudyError(
                f"{copy} differs from the demo's own, and will not be overwritten. Run your version with "
                f"`msestimate run {folder / study.name}`, or delete it, or give another --out."
            )
    for copy, content in contents.items():
        with replacing(copy) as scratch:
            scratch.write_bytes(content)
    return folder / study.name
