"""Temporary: the cards of fits and models, until those classes write their own."""

from typing import Any

from msestimate.core.display.notebook import card, text_card
from msestimate.core.display.state_diagram import StateDiagram
from msestimate.inference.fit.base import Fit
from msestimate.models.aging.model import PhaseTypeAging
from msestimate.models.multistate.model import MultiState
from msestimate.report.text import tables


def diagram_of(model: Any) -> StateDiagram:
    if isinstance(model, PhaseTypeAging):
        return StateDiagram.of_chain(model.live_states)
    return StateDiagram.of_graph(model._graph, model._structure.hidden.counts)


def html_of(thing: object) -> str:
    if isinstance(thing, MultiState):
        title, *rest = repr(thing).splitlines()
        formulas = {"The formula of each log rate": thing.formulas}
        notes = rest[len(thing.transitions) :]
        return card(title, captioned=formulas, image=diagram_of(thing).image(), notes=notes)
    if isinstance(thing, Fit) and (coefficients := tables.coefficients(thing)):
        facts = tables.fit_summary(thing)
        title = f"Fit by {facts.pop('method')}"
        return card(title, facts, coefficients, notes=thing.notes, warnings=thing.warnings)
    return text_card(repr(thing))
