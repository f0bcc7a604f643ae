"""The standard deviations (sds) and correlations of a hierarchical model, and their priors.

A block of coefficients, such as one component's random effects or a smooth's penalised coefficients, is
normal with mean zero and its own sd. Blocks in one family are correlated level by level. Negative binomial
cells have an sd too: that of each cell's rate relative to the model's, which is √α.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, TypeAlias

import numpy as np
from scipy.special import ndtri

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.inference.bayes.distributions import LKJ, Distribution
from msestimate.models.multistate.design.design_matrix import Design

LKJ_SHAPE = 2.0  # mild shrinkage of correlations towards zero
# A lower Cholesky factor, as the entries of each row by column. They are numbers, arrays or tensors.
Root: TypeAlias = list[dict[int, Any]]
_TAKEN = frozenset(
    "chain draw coefficient parameter rate transition spread term correlation pair effect group observed "  # noqa: SIM905
    "unit given stated standardised".split()
)  # names that the PyMC model uses itself


def legal_name(label: str) -> str:
    """A label as the name of a variable. Neither PyMC nor netCDF allows a slash there."""
    return label.replace("/", "_")


def _vector_name(label: str) -> str:
    """nutpie names a dimension after its vector, and takes a comma to part two dimensions."""
    return legal_name(label).replace(",", "")


def _dim_name(name: str) -> str:
    return _vector_name(f"{name}_level" if name in _TAKEN else name)


@dataclass(frozen=True)
class Block:
    indices: Ints  # among the coefficients
    grouping: str | None  # None for a smooth
    transitions: tuple[str, ...]
    name: str  # of its variable in the PyMC model
    dim: str
    labels: Sequence[str]


class Hierarchy:
    """Block b has sd b. `kinds` are the kinds of negative binomial cell, whose sds come last."""

    def __init__(self, design: Design, kinds: Sequence[str] = ()) -> None:
        groups, n = design.groups, len(design.parameters)
        components, self.kinds = groups.components, tuple(kinds)
        names = [(c.owner, f"{c.name} | {c.grouping}") for c in components]
        self.blocks = [
            Block(
                n + np.arange(own.start, own.stop),
                c.grouping,
                c.transitions,
                _vector_name(f"{c.label} | {c.grouping}"),
                _dim_name(c.grouping),
                groups.levels[c.grouping],
            )
            for c, own in zip(components, groups.slices, strict=True)
        ]
        for owner, smooth in dict.fromkeys((p.owner, p.smooth) for p in design.parameters if p.smooth):
            self.blocks.append(_smooth_block(design, owner, str(smooth)))
            names.append((owner, str(smooth)))
        names += [(kind, "cell") for kind in kinds]
        self.sd_labels = [f"{owner}: sd({name})" for owner, name in names]
        self.n_sds = len(names)

        members = [[b for b, c in enumerate(components) if c.family == own.family] for own in components]
        self.families = [list(family) for family in dict.fromkeys(map(tuple, members)) if len(family) > 1]
        self.pairs = [pair for family in self.families for pair in combinations(family, 2)]
        self.pair_labels = [
            f"cor({components[a].label}, {components[b].label} | {components[a].grouping})"
            for a, b in self.pairs
        ]
        self.labels = self.sd_labels + self.pair_labels
        self._earlier, self._later = np.array(self.pairs, dtype=np.int64).reshape(-1, 2).T

    def family_of(self, pair_label: str) -> list[int]:
        first, _ = self.pairs[self.pair_labels.index(pair_label)]
        return next(family for family in self.families if first in family)

    def lkj_shapes(self, stated: Mapping[str, Distribution]) -> dict[str, float]:
        """By label, η of the LKJ prior of each correlation that has one."""
        return {
            label: stated[label].lkj_shape if label in stated else LKJ_SHAPE
            for label in self.pair_labels
            if label not in stated or stated[label].name == LKJ
        }

    def beta_shapes(self, stated: Mapping[str, Distribution]) -> dict[str, float]:
        """For the same, the shape of the partial correlation's beta distribution."""
        shapes = self.lkj_shapes(stated)
        for label, (first, _) in zip(self.pair_labels, self.pairs, strict=True):
            if label in shapes:
                family = self.family_of(label)
                shapes[label] += (len(family) - 2 - family.index(first)) / 2
        return shapes

    def unit_root(self, partial: Sequence[Any]) -> Root:
        """Of the blocks' correlation matrix, from the partial correlation of each pair."""
        root: Root = [{b: 1.0} for b in range(len(self.blocks))]
        for (earlier, later), value in zip(self.pairs, partial, strict=True):
            root[later][earlier] = root[later][later] * value
            root[later][later] = root[later][later] * (1 - value**2) ** 0.5
        return root

    def correlations(self, root: Root) -> list[Any]:
        """Of each pair."""
        return [sum(entry * root[b][column] for column, entry in root[a].items()) for a, b in self.pairs]

    def covariance(self, natural: Floats) -> Floats:
        """Of the blocks, after any leading axes of the sds and correlations."""
        sds = natural[..., : len(self.blocks)]
        correlation = np.zeros((*sds.shape, len(self.blocks))) + np.eye(len(self.blocks))
        correlation[..., self._later, self._earlier] = natural[..., self.n_sds :]
        correlation[..., self._earlier, self._later] = natural[..., self.n_sds :]
        return np.asarray(correlation * sds[..., None] * sds[..., None, :])


def _smooth_block(design: Design, owner: str, smooth: str) -> Block:
    own = [p for p, each in enumerate(design.parameters) if (each.owner, each.smooth) == (owner, smooth)]
    name, labels = _vector_name(f"{owner}: {smooth}"), [design.parameters[p].name for p in own]
    return Block(
        np.array(own), None, design.parameters[own[0]].transitions, name, _dim_name(f"{name} basis"), labels
    )


@dataclass(frozen=True)
class SdPrior:
    """By sd: half-normal with this `scale`, or if `log_sd` is positive, lognormal with that median.

    An sd whose prior is stated as a distribution has its default here, which is not used.
    """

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
