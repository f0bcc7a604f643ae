"""Temporary: the cards of fits and models, until those classes write their own."""


def repr_html(self: object) -> str:
    from msestimate.report.notebook import html_of

    return html_of(self)
