"""How an object shows itself in a notebook. A class opts in with ``_repr_html_ = repr_html``."""


def repr_html(self: object) -> str:
    from msestimate.report.notebook import html_of

    return html_of(self)
