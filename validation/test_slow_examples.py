"""The manual's examples that sample. They are marked `py`, which the quick tests leave out."""

import re
from pathlib import Path

import pytest


@pytest.mark.parametrize(("page", "name"), [("hierarchical-models.md", "posterior"), ("priors.md", "fit")])
def test_the_example_converges(page, name):
    text, names = (Path(__file__).parent.parent / "docs" / page).read_text(encoding="utf-8"), {}
    exec("\n".join(re.findall(r"```py(?:thon)?\n(.*?)```", text, re.DOTALL)), names)
    assert names[name].converged
