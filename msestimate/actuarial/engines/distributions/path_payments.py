"""Payment rules turned into the tables from which the present value of a simulated path is read."""

import math

import numpy as np
from scipy.special import exprel

from msestimate.actuarial.contracts.amounts import DIGITS
from msestimate.actuarial.engines.payment_streams import Payments
from msestimate.actuarial.engines.time_grid.payment_grid import joined
from msestimate.core.arrays import Floats, Ints
from msestimate.markov.simulation.path_present_values import Annuities, LumpSums, PathPayments
from msestimate.markov.uniformization import magnus
from msestimate.markov.uniformization.resolvent import product

_STEPS_A_YEAR, _MOST_STEPS = 32, 256  # within a step, for an amount that is a function


def path_payments(stream: Payments, times: Floats, column: int) -> PathPayments:
    """One column's payments. `times` are the steps on which their moments were found."""
    edges, columns = _edges(stream, times), np.array([column])
    return PathPayments(_annuities(stream, edges, columns), _lump_sums(stream, edges, columns), stream.term)


def _edges(stream: Payments, times: Floats) -> Floats:
    """Times between which the force is constant and an amount all but a straight line."""
    if not stream.smooth:
        return joined(times[[0, -1]], stream.breaks)
    return magnus.subdivide(times, np.clip(np.ceil(np.diff(times) * _STEPS_A_YEAR), 1, _MOST_STEPS))


def _annuities(stream: Payments, edges: Floats, columns: Ints) -> Annuities:
    if stream.frequency:
        count = len(stream.dates(edges[-1])) + 1
        times = ((np.arange(count) + stream.arrears) / stream.frequency).round(DIGITS)
        edges, forces = np.arange(float(count)), stream.discounting.force(times) / stream.frequency
        # The rate of payment at which one unit of the clock, discounted as it runs, equals the instalment.
        scale = stream.discounting.factor(times) / stream.frequency / exprel(-forces)
    else:
        times = edges + np.diff(edges, append=edges[-1] + 1) / 2
        forces, scale = stream.discounting.force(times), stream.discounting.factor(edges)
    growth, spans = product(stream.annuities(times, columns)[..., 0], scale[:, None]), np.diff(edges)
    before = np.zeros_like(growth)
    np.cumsum(product(growth[:-1], (spans * exprel(-forces[:-1] * spans))[:, None]), axis=0, out=before[1:])
    pays, periods = np.asarray(growth.any(axis=0)), stream.claim_periods
    claims = (
        (periods.states, periods.waiting, periods.limit) if periods else (np.zeros_like(pays), 0.0, math.inf)
    )
    return Annuities(
        edges, before, growth, forces, float(stream.frequency or 0), stream.arrears, pays, *claims
    )


def _lump_sums(stream: Payments, edges: Floats, columns: Ints) -> LumpSums:
    graph, times = stream.intensities.graph, np.append(edges, edges[-1] + 1)
    amounts, nodes = stream.lump_sums(magnus.nodes(times), columns)[..., 0], magnus.nodes(times)[:, None]
    with np.errstate(invalid="ignore"):
        slopes = np.nan_to_num((amounts[1::2] - amounts[0::2]) / (nodes[1::2] - nodes[0::2]))
    levels = amounts[0::2] - slopes * (nodes[0::2] - edges[:, None])
    ranks, factors = (
        np.full(len(graph.pairs) + len(graph.states), -1),
        stream.discounting.factor(edges)[:, None],
    )
    ranks[stream.paid_transitions] = np.arange(len(stream.paid_transitions))
    forces = stream.discounting.force(nodes[0::2, 0])
    return LumpSums(edges, product(levels, factors), product(slopes, factors), forces, ranks)
