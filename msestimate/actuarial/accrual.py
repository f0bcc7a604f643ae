"""Expected years, expected moves and the moments of a present value, for every draw."""

from dataclasses import dataclass

import numpy as np

from msestimate.actuarial.intensities import Intensities
from msestimate.actuarial.mesh import Mesh
from msestimate.actuarial.payments import Payments
from msestimate.arrays import Flags, Floats, Ints
from msestimate.markov.occupancy import march
from msestimate.markov.resolvent import product, years_for_ever


@dataclass(frozen=True)
class Accrual:
    """Discounted expectations. The first axis has what accrues within the data, then what does beyond."""

    years: Floats  # by part, state and column
    moves: Floats  # by part, transition and column

    def value(self, payments: Payments) -> Floats:
        """The expected present value, by part and column."""
        paid = [product(self.years, payments.annuity), product(self.moves, payments.lump_sum)]
        with np.errstate(invalid="ignore", over="ignore"):
            return np.concatenate(paid, axis=1).sum(axis=1)


def accrue(mesh: Mesh, start: Floats) -> Accrual:
    graph, beyond = mesh.intensities.graph, _beyond_data(mesh)
    parts = []
    for columns in mesh.blocks():
        rates = mesh.rates(columns)
        masses, years = mesh.march(rates, start)
        if mesh.endless:
            last = mesh.last_rates(columns)
            rest = years_for_ever(graph, last, mesh.last_force, masses[-1])
            rates, years = np.concatenate([rates, last[None]]), np.concatenate([years, rest[None]])
        both = np.concatenate([years, product(years[:, graph.origin], rates)], axis=1)
        with np.errstate(over="ignore"):
            parts.append([both[~beyond].sum(axis=0), both[beyond].sum(axis=0)])
    return Accrual(*np.split(np.concatenate(parts, axis=-1), [len(graph.states)], axis=1))


def share_beyond(parts: Floats, intensities: Intensities) -> Floats | None:
    """The share that accrues beyond the data, at the optimum or else in the median draw."""
    if intensities.observed is None:
        return None
    with np.errstate(invalid="ignore"):
        shares = np.abs(parts[1]) / np.abs(parts).sum(axis=0)
    shares = np.where(np.isfinite(shares), shares, parts[1] != 0)
    return shares[..., 0] if intensities.ensemble.has_optimum else np.median(shares, axis=-1)


def second_moment(mesh: Mesh, start: Floats, payments: Payments) -> Floats:
    """E[Y²] by column, where Y is the present value of the payments.

    With v(t) the discount factor and Y(t) what has been paid by t, the first layer is w = v²·P(state)
    and the second z = v·E[Y(t); state]. With annuities a and lump sums b on rates q, w feeds z at the
    rates a and qb, and E[Y²] is the integral of 2z(a + qb) + wqb².
    """
    with np.errstate(over="ignore", invalid="ignore"):
        return np.concatenate([_second_moment(mesh, start, payments, block) for block in mesh.blocks()])


def _second_moment(mesh: Mesh, start: Floats, payments: Payments, columns: Ints) -> Floats:
    graph, n = mesh.intensities.graph, len(start)
    annuity, lump_sum, rates = (
        payments.annuity[:, columns],
        payments.lump_sum[:, columns],
        mesh.rates(columns),
    )
    paid = np.flatnonzero(lump_sum.any(axis=1))
    origin = np.concatenate([graph.origin, graph.origin + n, np.arange(n), graph.origin[paid]])
    ends = np.concatenate([graph.destination, np.arange(n), graph.destination[paid]])
    feeds = np.broadcast_to(annuity, (len(rates), *annuity.shape)), rates[:, paid] * lump_sum[paid]
    first = np.outer(np.append(start, np.zeros(n)), np.ones(len(columns)))
    masses, areas = march(
        origin,
        np.append(graph.destination, ends + n),
        np.concatenate([rates, rates, *feeds], axis=1),
        np.multiply.outer(mesh.forces, [[2.0], [1.0]]),
        mesh.lengths[:, None],
        first,
    )
    if mesh.endless:
        last, (w, z) = mesh.last_rates(columns), np.split(masses[-1] if len(masses) else first, 2)
        w = years_for_ever(graph, last, 2 * mesh.last_force, w)
        fed = z + product(w, annuity)
        np.add.at(fed, graph.destination, product(w[graph.origin], last * lump_sum))
        rest = np.concatenate([w, years_for_ever(graph, last, mesh.last_force, fed)])
        rates, areas = np.concatenate([rates, last[None]]), np.concatenate([areas, rest[None]])
    on_moves = product(areas[:, graph.origin], rates * lump_sum**2).sum(axis=(0, 1))
    return on_moves + 2 * product(areas[:, n:], annuity + graph.exit_rates(rates * lump_sum)).sum(axis=(0, 1))


def _beyond_data(mesh: Mesh) -> Flags:
    """Which pieces, and then whether the endless rest, lie outside the years observed."""
    begins = mesh.edges if mesh.endless else mesh.edges[:-1]
    first, last = mesh.intensities.observed or (0.0, np.inf)
    return (begins < first) | (begins >= last)
