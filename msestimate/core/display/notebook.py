"""The card that an object shows in a notebook, made from plain text and tables."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

from msestimate.core.display.tables import Grid, Line, Table, argument_text, summary_part, transition_table

if TYPE_CHECKING:
    from jinja2 import Environment

Part: TypeAlias = Mapping[str, Any] | Sequence[Line] | Table | Grid | None

MOST_ROWS = 60


def card(
    title: str,
    *parts: Part,
    captioned: Mapping[str, Part] | None = None,
    notes: Sequence[str] = (),
    warnings: Sequence[str] = (),
    image: str = "",
    text: str = "",
    corner: str = "",
) -> str:
    """HTML with the parts side by side. Empty ones are left out, and every name is escaped.

    `image` is the data URL of a state diagram. `corner` heads the first column of a `Grid`.
    """
    every = [*(("", part) for part in parts), *(captioned or {}).items()]
    return (
        template_environment()
        .get_template("card.html")
        .render(
            title=title,
            parts=[(caption, part) for caption, part in every if part],
            notes=notes,
            warnings=warnings,
            image=image,
            text=text,
            corner=corner,
        )
    )


def text_card(text: str) -> str:
    """The first line is the title, and the rest is shown as it is."""
    title, _, rest = text.partition("\n")
    return card(title, text=rest)


def data_card(
    text: str, summary: pd.Series | pd.DataFrame, notes: Sequence[str], counts: pd.DataFrame | None = None
) -> str:
    """For a source of data. The first line of `text` is the title, and `counts` are of its transitions."""
    observed = {} if counts is None else {"Observed transitions": transition_table(counts)}
    return card(text.partition("\n")[0], summary_part(summary), captioned=observed, notes=notes)


@cache
def template_environment(*packages: str) -> "Environment":
    """Jinja2 with the shared templates, and with the `templates` folder of any other packages."""
    from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=ChoiceLoader([PackageLoader(name) for name in (*packages, __package__)]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals["argument_text"] = argument_text
    return environment
