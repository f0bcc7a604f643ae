"""The standard deviations (sds) and correlations of a hierarchical model, and their priors.

A block of coefficients, such as one component's random effects or a smooth's penalised coefficients, is
normal with mean zero and its own sd. Blocks in one family are correlated level by level. Negative binomial
cells have an sd too: that of each cell's rate relative to the model's, which is √α.

The sampler works on the log of each sd, and the inverse tanh of each family's partial correlations.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.special import ndtri

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.priors.covariance_kernels import covariance_root

LKJ_SHAPE = 2.0  # mild shrinkage of correlations towards zero


@dataclass(frozen=True)
class Block:
    indices: Ints  # among the coefficients
    grouping: str | None  # None for a smooth


class Hierarchy:
    """Block b has sd b. `kinds` are the kinds of negative binomial cell, whose sds come last."""

    def __init__(self, design: Design, kinds: Sequence[str] = ()) -> None:
        groups, n = design.groups, len(design.parameters)
        components, self.kinds = groups.components, tuple(kinds)
        self.blocks = [
            Block(n + np.arange(own.start, own.stop), component.grouping)
            for component, own in zip(components, groups.slices, strict=True)
        ]
        names = [(c.owner, f"{c.name} | {c.grouping}") for c in components]
        curves = [(p.owner, p.smooth) for p in design.parameters]
        for owner, smooth in dict.fromkeys(curves):
            if smooth:
                self.blocks.append(Block(np.flatnonzero([c == (owner, smooth) for c in curves]), None))
                names.append((owner, smooth))
        names += [(kind, "cell") for kind in kinds]
        self.sd_labels = [f"{owner}: sd({name})" for owner, name in names]
        self.n_sds = len(names)

        members = [[b for b, c in enumerate(components) if c.family == own.family] for own in components]
        self.families = [list(family) for family in dict.fromkeys(map(tuple, members)) if len(family) > 1]
        self.pairs = [pair for family in self.families for pair in combinations(family, 2)]
        self.labels = self.sd_labels + [
            f"cor({components[a].label}, {components[b].label} | {components[a].grouping})"
            for a, b in self.pairs
        ]
        self.pair_table = np.array(self.pairs, dtype=np.int64).reshape(-1, 2)
        self._earlier, self._later = self.pair_table.T
        # Each partial correlation has a beta distribution of this shape, so the matrix is LKJ.
        self.shapes = np.array(
            [
                LKJ_SHAPE + (len(family) - 2 - family.index(a)) / 2
                for family in self.families
                for a, _ in combinations(family, 2)
            ]
        )

    def root(self, free: Floats) -> Floats:
        """The lower Cholesky factor of the blocks' covariance, from the sampler's values."""
        n = len(self.blocks)
        return (
            covariance_root(free, np.arange(n), self.pair_table, n)
            if self.pairs
            else np.diag(np.exp(free[:n]))
        )

    def natural(self, free: Floats) -> Floats:
        """Standard deviations, then correlations, from the sampler's values."""
        correlations = np.zeros(0)
        if self.pairs:
            unit_root = self.root(np.append(np.zeros(self.n_sds), free[self.n_sds :]))
            correlations = (unit_root @ unit_root.T)[self._later, self._earlier]
        return np.concatenate([np.exp(free[: self.n_sds]), correlations])

    def covariance(self, natural: Floats) -> Floats:
        """Of the blocks, after any leading axes of the sds and correlations."""
        sds = natural[..., : len(self.blocks)]
        correlation = np.zeros((*sds.shape, len(self.blocks))) + np.eye(len(self.blocks))
        correlation[..., self._later, self._earlier] = natural[..., self.n_sds :]
        correlation[..., self._earlier, self._later] = natural[..., self.n_sds :]
        return np.asarray(correlation * sds[..., None] * sds[..., None, :])


@dataclass(frozen=True)
class SdPrior:
    """By sd: half-normal with this `scale`, or if `log_sd` is positive, lognormal with that median."""

    scale: Floats
    log_sd: Floats

    @property
    def _half_normal(self) -> Flags:
        return np.asarray(self.log_sd == 0)

    def quantile(self, p: Floats | float) -> Floats:
        return np.asarray(
            self.scale * np.where(self._half_normal, ndtri((1 + p) / 2), np.exp(self.log_sd * ndtri(p)))
        )

    def moments(self) -> tuple[Floats, Floats]:
        """Means and standard deviations."""
        mean = np.where(self._half_normal, np.sqrt(2 / np.pi), np.exp(self.log_sd**2 / 2))
        return self.scale * mean, self.scale * np.sqrt(np.exp(2 * self.log_sd**2) - mean**2)
