"""Data, models, fits and results as HTML, for a notebook."""

from html import escape


def html_of(thing: object) -> str:
    return f"<pre>{escape(repr(thing))}</pre>"
