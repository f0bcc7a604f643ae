"""Claim continuance: carry values back in time through an unbroken claim."""

from functools import cached_property

import numpy as np

from msestimate.actuarial.engines.moments.thiele_coefficients import Network, Pieces, System
from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.markov.uniformization.sliding_products import run_products

_CALL = 20  # pieces that could be solved in the time of one call from Python


class ClaimContinuance:
    """Thiele's equations within the claim states, for what a claim adds to a mean and to any product."""

    def __init__(self, pieces: Pieces, claims: Flags, *, product: bool, paying: bool) -> None:
        network = Network.within_claim(pieces.streams[0].intensities.graph, claims, paying=paying)
        whole, nodes = pieces.system(network, product=product), len(network.state)
        # A claim adds nothing to the layer of ones or to a second stream, so those are left out.
        layers = [1, whole.decay.shape[1] - 1][: 1 + product]
        place = np.full((whole.decay.shape[1], nodes), -1)
        place[layers] = np.arange(len(layers) * nodes).reshape(-1, nodes)
        origin, destination = place.ravel()[whole.origin], place.ravel()[whole.destination]
        kept = (origin >= 0) & (destination >= 0)
        self._system = System(
            origin[kept], destination[kept], whole.rows[kept], whole.entries, whole.decay[:, layers]
        )
        self._positions, self._size = place[layers, :-1].ravel(), len(layers) * nodes

    def back(self, begins: Ints, ends: Ints, values: Floats) -> Floats:
        """Carry values, by run, layer, claim state and column, back over their own runs of pieces."""
        positions, lengths = self._positions, ends - begins
        flat = values.reshape(len(values), len(positions), values.shape[-1]).copy()
        if (lengths + _CALL)[lengths > 0].sum() > len(positions) * len(self._system.decay):
            return run_products(self._matrices, begins, ends, flat).reshape(values.shape)
        end = np.zeros((self._size, values.shape[-1]))
        for run in np.flatnonzero(lengths):
            end[positions] = flat[run]
            flat[run] = self._system.back(end, slice(begins[run], ends[run]))[0, positions]
        return flat.reshape(values.shape)

    @cached_property
    def _matrices(self) -> Floats:
        """What carries values back over each piece, by piece, row, entry and column."""
        (pieces, _, columns), positions = self._system.entries.shape, self._positions
        matrices = np.empty((pieces, len(positions), len(positions), columns))
        for entry, position in enumerate(positions):
            end = np.outer(np.arange(self._size) == position, np.ones(columns))
            matrices[:, :, entry] = self._system.back(end, afresh=True)[:, positions]
        return matrices
