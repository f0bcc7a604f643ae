"""Policies with a term, read off the solutions of a few longer ones.

If only age moves the rates and the contract is level, a policy is the tail of a longer one that ends at the
same age. One solution of Thiele's equations values all its tails, so the years of cover that are left need no
model points. They would otherwise need the most.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from msestimate.actuarial.portfolio.basis import Basis
from msestimate.actuarial.portfolio.policy_features import (
    Group,
    groups_of,
    is_plain,
    is_timeless,
    with_units,
    worth_of,
)
from msestimate.actuarial.portfolio.policy_values import Figure, tails
from msestimate.core.arrays import Floats, Ints
from msestimate.markov.interpolation.kriging import Effort, interpolated
from msestimate.markov.interpolation.piecewise_polynomial import lagrange

# From a frame, a figure, a group and its points to values by point, state and output.
ValuesOf: TypeAlias = Callable[[pd.DataFrame, Figure, Group, Ints], Floats]

_NODES = np.sin(np.pi / 2 * (np.arange(24) + 0.5) / 24) ** 2  # Chebyshev's, as shares of the longest cover
_BATCH = 4096  # policies


def by_shared_ends(
    basis: Basis, frame: pd.DataFrame, states: list[str], values_of: ValuesOf, effort: Effort
) -> Floats | None:
    """By row and state, the benefits and premiums as `means` has them, or None if ends cannot be shared."""
    contract, years = basis.contracts[frame["product"].iloc[0]], frame["years_in_force"]
    left = (frame["term"] - years).to_numpy()
    longest = left.max()
    continuous = not (contract.frequency or contract.premium_frequency)
    if not (continuous and 0 < longest < np.inf and is_plain(basis, frame) and is_timeless(basis, frame)):
        return None
    longer = frame.assign(
        age=frame["age"] + left - longest, term=years + longest, premium_term=years + longest
    )
    if (longer["age"] < 0).any() or (frame["premium_term"] != frame["term"]).any():
        return None
    longer = with_units(basis, longer)
    (group,) = groups_of(basis, longer, by_state=False, by_premium=False)
    group, nodes = replace(group, states=states, in_every_state=True), longest * _NODES
    figure = partial(tails, longest - nodes)
    sizes: list[Floats] = []

    def transformed(points: Ints) -> Floats:
        values = values_of(longer, figure, group, points).reshape(len(points), len(states), 2, -1)
        values = np.nan_to_num(values / worth_of(nodes), posinf=0.0)
        sizes.append(np.median(np.abs(values), axis=(0, 3), keepdims=True)[0] / 10 + 1e-100)
        return np.arcsinh(values / sizes[0]).reshape(len(points), -1)

    level, found = interpolated(group.features, transformed, effort), np.empty((len(frame), len(states), 2))
    for rows in np.array_split(np.arange(len(frame)), len(frame) // _BATCH + 1):
        at_nodes = sizes[0] * np.sinh(level.at(group.point[rows]).reshape(len(rows), len(states), 2, -1))
        found[rows] = np.einsum("rsok,rk->rso", at_nodes, lagrange(nodes, left[rows]))
    return found
