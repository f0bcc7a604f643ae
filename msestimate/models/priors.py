"""The default prior, whose standardised coordinates also serve the optimiser.

The columns are made orthogonal in order, weighted by time at risk. The first coordinate of a transition is
then its average log rate, and each later one is the effect of what its column adds to those before it.
These coordinates get independent normal priors, so nothing depends on a covariate's units or origin.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from msestimate.arrays import Floats
from msestimate.errors import ModelError, quoted
from msestimate.markov.graph import Graph
from msestimate.models.design import Parameter
from msestimate.models.formula import INTERCEPT
from msestimate.models.likelihood import Likelihood
from msestimate.models.segments import Segments

LEVEL_SD = 2.0  # of an average log rate about the crude one, and of a log ratio between two groups
SLOPE_SD = 1.0  # of the change in a log rate over one standard deviation of a column
_COLLINEAR = 1e-10


@dataclass(frozen=True)
class Prior:
    """coefficients = centre + scale · u, where u is standard normal."""

    centre: Floats
    scale: Floats

    def coefficients(self, standard: Floats) -> Floats:
        return self.centre + standard @ self.scale.T


def default_prior(likelihood: Likelihood) -> Prior:
    """The prior for these data. Columns that the data cannot tell apart are refused."""
    design, mesh, segments = likelihood.design, likelihood.mesh, likelihood.segments
    graph, shares = design.graph, _time_shares(segments, design.graph)
    everywhere = np.bincount(mesh.point, mesh.years, len(mesh.matrix))
    crude = np.log(_crude_rates(segments, shares, graph))
    blocks = []
    for transition, origin in enumerate(graph.origin):
        # A little weight everywhere leaves a column that one state never sees to the fit's own checks.
        at_risk = np.bincount(mesh.point, mesh.years * shares[mesh.segment, origin], len(mesh.matrix))
        weight = at_risk / max(at_risk.sum(), 1e-300) + 0.02 * everywhere / everywhere.sum()
        augmented = np.column_stack([mesh.matrix, np.full(len(weight), crude[transition])])
        upper = _triangle(np.sqrt(weight / weight.sum())[:, None] * augmented)
        blocks.append(np.column_stack([upper[:, :-1] @ design.placement[:, :, transition].T, upper[:, -1]]))

    order = np.argsort([parameter.name != INTERCEPT for parameter in design.parameters], kind="stable")
    parameters, n = [design.parameters[i] for i in order], len(order)
    stacked = np.vstack([*blocks, np.zeros((n, n + 1))])[:, [*order, n]]
    upper = _triangle(stacked)[:n]
    square = upper[:, :n] * np.where(np.diag(upper) < 0, -1.0, 1.0)[:, None]
    _check_rank(square, parameters)
    used = mesh.matrix[everywhere > 0]
    sds = [
        _prior_sd(p, used[:, p.column], spread) for p, spread in zip(parameters, np.diag(square), strict=True)
    ]
    back = np.argsort(order)
    centre = solve_triangular(upper[:, :n], upper[:, n])
    return Prior(centre[back], solve_triangular(square, np.diag(sds))[back][:, back])


def _triangle(matrix: Floats) -> Floats:
    """The R of a QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _prior_sd(parameter: Parameter, column: Floats, spread: float) -> float:
    low, high = column.min(), column.max()
    if ((column == low) | (column == high)).all():
        return float(LEVEL_SD * spread / (high - low if high > low else abs(high)))
    return float(SLOPE_SD * np.sqrt(len(parameter.transitions)))


def _check_rank(square: Floats, parameters: list[Parameter]) -> None:
    sizes = np.linalg.norm(square, axis=0)
    for j, parameter in enumerate(parameters):
        if square[j, j] > _COLLINEAR * sizes[j]:
            continue
        where = f"On {quoted(parameter.transitions)}, {parameter.name!r}"
        shares = np.abs(np.linalg.solve(square[:j, :j], square[:j, j])) * sizes[:j]
        others = dict.fromkeys(parameters[i].name for i in np.flatnonzero(shares > 1e-6 * sizes[j]))
        if set(others) <= {INTERCEPT}:
            raise ModelError(
                f"{where} is the same throughout the follow-up, so it has no effect to estimate. Remove the "
                "term, or merge the level or band that is empty."
            )
        raise ModelError(
            f"{where} follows exactly from {quoted(others)}, so the data cannot tell their effects apart. "
            "Remove one of them, or merge a level or band that is empty."
        )


def _time_shares(segments: Segments, graph: Graph) -> Floats:
    """By segment and state, a rough share of the time: half to each end, or all to a state kept."""
    ends = segments.origin.astype(float) + (segments.arrival & graph.live & segments.moves[:, None])
    return ends / ends.sum(axis=1, keepdims=True)


def _crude_rates(segments: Segments, shares: Floats, graph: Graph) -> Floats:
    """Moves over time at risk, with each observed change put down to a shortest path."""
    last = segments.closes_span
    origin, arrival = (
        s[last] / s[last].sum(axis=1, keepdims=True) for s in (segments.origin, segments.arrival)
    )
    changes = origin.T @ arrival
    jumps = np.where(graph.adjacent, 1.0, np.inf)
    np.fill_diagonal(jumps, 0.0)
    for via in range(len(jumps)):
        jumps = np.minimum(jumps, jumps[:, via, None] + jumps[via])
    on_path = [graph.reachable & (jumps[:, a, None] + 1 + jumps[b] == jumps) for a, b in graph.pairs]
    events = np.array([changes[used].sum() for used in on_path])
    return (events + 0.5) / ((segments.length @ shares)[graph.origin] + segments.length.mean() / 2)
