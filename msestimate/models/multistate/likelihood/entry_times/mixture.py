"""A subject's likelihood as a weighted sum over paths, each of which is a product over stretches."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from msestimate.core.arrays import Floats, Ints


@dataclass(frozen=True)
class PathMixture:
    chain: Ints  # by path
    log_weight: Floats  # by path: that of its nodes
    stretches: Any  # a sparse table by path and stretch, with a one for each stretch of the path
    chains: int

    @classmethod
    def of(cls, groups: Sequence[tuple[Ints, Floats, Ints]], chains: int, stretches: int) -> "PathMixture":
        """Each group has its paths' chains, their log weights, and their stretches by path and step."""
        chain, log_weight = (np.concatenate([group[field] for group in groups]) for field in (0, 1))
        steps = np.concatenate([np.full(len(own), own.shape[1]) for *_, own in groups])
        members = np.concatenate([own.ravel() for *_, own in groups])
        bounds = np.append(0, np.cumsum(steps))
        table = csr_array((np.ones(len(members)), members, bounds), shape=(len(chain), stretches))
        return cls(chain, log_weight, table, chains)

    def combine(self, logs: Floats) -> tuple[Floats, Floats]:
        """Each chain's log-likelihood, and each path's probability given its chain, from the stretches'."""
        by_path = self.stretches @ np.where(np.isnan(logs), -np.inf, logs) + self.log_weight
        largest = np.full(self.chains, -np.inf)
        np.maximum.at(largest, self.chain, by_path)
        relative = np.exp(by_path - np.where(np.isfinite(largest), largest, 0.0)[self.chain])
        total = np.maximum(np.bincount(self.chain, relative, self.chains), 1.0)  # an impossible chain has 0
        return largest + np.log(total), relative / total[self.chain]

    def by_stretch(self, by_path: Floats) -> Floats:
        """The sum over the paths that hold each stretch."""
        return np.asarray(by_path @ self.stretches)

    def of_stretches(self, by_chain: Ints) -> Ints:
        """By stretch, its chain's value. One that no path completes gets zero."""
        values = np.zeros(self.stretches.shape[1], dtype=by_chain.dtype)
        path, stretch = self.stretches.nonzero()
        values[stretch] = by_chain[self.chain[path]]
        return values

    def shares(self) -> Floats:
        """By stretch, its share of its chain before any rates are known."""
        return self.by_stretch(self.combine(np.zeros(self.stretches.shape[1]))[1])

    def expectation(self, probabilities: Floats, by_stretch: Floats) -> Floats:
        """By chain, the mean over its paths of a sum over their stretches. Fisher's identity needs it."""
        paths = np.arange(len(self.chain))
        averaging = csr_array((probabilities, (self.chain, paths)), shape=(self.chains, len(paths)))
        return np.asarray(averaging @ self.stretches @ by_stretch)
