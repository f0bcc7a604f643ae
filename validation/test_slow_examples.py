"""The manual's examples that sample. They are marked `py`, which the quick tests leave out."""

import re
from pathlib import Path

import pytest


@pytest.mark.parametrize(
    ("page", "fits"), [("hierarchical-models.md", ["posterior"]), ("pymc.md", ["posterior", "fit", "own"])]
)
def test_the_example_converges(page, fits):
    text, names = (Path(__file__).parent.parent / "docs" / page).read_text(encoding="utf-8"), {}
    exec("\n".join(re.findall(r"```py(?:thon)?\n(.*?)```", text, re.DOTALL)), names)
    assert all(names[name].converged for name in fits)
