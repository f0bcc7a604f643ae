"""MkDocs hooks that bring in the pages which live outside docs/, so that each is written once."""

import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent
_OUTSIDE = (
    "README.md",
    "CONTRIBUTING.md",
    "data/README.md",
    "case_studies/README.md",
    *(f"case_studies/*/{name}" for name in ("README.md", "*.svg", "*.png", "*.toml", "*.py")),
)
_LINK = re.compile(r"(?<=\]\()[^):#]+(?=[)#])")


def _place(path: str) -> str:
    """From a path in the repository to one in the site."""
    return path.removeprefix("docs/").replace("README.md", "index.md")


def _outside() -> dict[str, str]:
    paths = (path.relative_to(ROOT).as_posix() for pattern in _OUTSIDE for path in sorted(ROOT.glob(pattern)))
    return {_place(path): path for path in paths}


def on_config(config: Any) -> None:
    section = next(entry for entry in config.nav if "Case studies" in entry)
    section["Case studies"] = [place for place in _outside() if re.match(r"case_studies/.*\.md", place)]


def on_files(files: Files, config: Any) -> None:
    for place, path in _outside().items():
        files.append(File.generated(config, place, abs_src_path=str(ROOT / path)))


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Links are written to work in the repository. Point each at its target's place in the site."""
    place = page.file.src_uri
    folder = posixpath.dirname(_outside().get(place, f"docs/{place}"))

    def moved(link: re.Match[str]) -> str:
        target = _place(posixpath.normpath(posixpath.join(folder, link[0])))
        return posixpath.relpath(target, posixpath.dirname(place) or ".")

    return _LINK.sub(moved, markdown)
