"""A contract laid out on the states and transitions of one model, for every draw."""

import math
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from msestimate.actuarial.contract import Contract
from msestimate.actuarial.discounting import Discounting
from msestimate.actuarial.estimate import Estimate, paired
from msestimate.actuarial.inputs import state_position
from msestimate.actuarial.intensities import Ensemble, Intensities
from msestimate.arrays import Flags, Floats, Ints
from msestimate.errors import ModelError, choices
from msestimate.markov.graph import Graph


@dataclass(frozen=True)
class Payments:
    """Amounts, with the rates that decide whether they are paid. Both have the same columns."""

    intensities: Intensities
    annuity: Floats  # a year, by state and column
    lump_sum: Floats  # by transition and column
    discounting: Discounting
    term: float

    @property
    def paying(self) -> Flags:
        """The states in which something is paid, or on leaving which it may be."""
        paying = (self.annuity != 0).any(axis=1)
        paying[self.intensities.graph.origin[(self.lump_sum != 0).any(axis=1)]] = True
        return paying


def benefits(contract: Contract, intensities: Intensities) -> Payments:
    if not isinstance(contract, Contract):
        raise ModelError(f"Expected a Contract, not {contract!r}. Build one with msestimate.Contract(...).")
    graph = intensities.graph
    uncertain = [
        amount
        for amount in (*contract.annuity.values(), *contract.lump_sum.values())
        if isinstance(amount, Estimate)
    ]
    ensemble = reduce(paired, (amount.ensemble for amount in uncertain), intensities.ensemble)
    notes = (*intensities.notes, *(note for amount in uncertain for note in amount.notes))
    annuity, lump_sum = _nothing(graph, ensemble)
    for state, amount in contract.annuity.items():
        annuity[state_position(graph, state, "annuity")] = _by_column(amount)
    for event, amount in contract.lump_sum.items():
        lump_sum[_moves(graph, event)] += _by_column(amount)
    rates = replace(_widened(intensities, ensemble), notes=notes)
    return Payments(rates, annuity, lump_sum, contract.discounting, contract.term or math.inf)


def unit_premiums(contract: Contract, intensities: Intensities) -> Payments:
    """A premium of 1 a year."""
    graph = intensities.graph
    if not contract.premium_states:
        raise ModelError(
            "A level premium needs the states in which it is paid. Give the contract premium_states, such "
            f"as [{graph.states[0]!r}], or call present_value for the single premium."
        )
    annuity, lump_sum = _nothing(graph, intensities.ensemble)
    annuity[[state_position(graph, state, "premium_states") for state in contract.premium_states]] = 1.0
    term = contract.premium_term or contract.term or math.inf
    return Payments(intensities, annuity, lump_sum, contract.discounting, term)


def _nothing(graph: Graph, ensemble: Ensemble) -> tuple[Floats, Floats]:
    return np.zeros((len(graph.states), ensemble.columns)), np.zeros((len(graph.pairs), ensemble.columns))


def _by_column(amount: float | Estimate) -> Floats | float:
    return amount.values.ravel() if isinstance(amount, Estimate) else float(amount)


def _moves(graph: Graph, event: str) -> Ints:
    """The transitions on which a lump sum falls due."""
    if event in graph.transitions:
        return np.array([graph.transitions.index(event)])
    entered = [state for position, state in enumerate(graph.states) if position in graph.destination]
    if event not in entered:
        raise ModelError(
            f"A lump sum is paid on a move, but {event!r} is neither a transition of the model nor a state "
            f"that one leads to. {choices(event, [*entered, *graph.transitions])}"
        )
    return np.flatnonzero(graph.destination == graph.states.index(event))


def _widened(intensities: Intensities, ensemble: Ensemble) -> Intensities:
    """Known rates, repeated for each draw of an uncertain amount."""
    if ensemble == intensities.ensemble:
        return intensities

    def at(times: Floats, columns: Ints | None) -> Floats:
        width = ensemble.columns if columns is None else len(columns)
        return intensities.at(times, None).repeat(width, axis=2)

    return replace(intensities, ensemble=ensemble, at=at)
