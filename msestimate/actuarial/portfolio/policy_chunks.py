"""Sorting policies into chunks that can share their passes of Thiele's equations.

If the rates depend on age alone and interest is level, a policy is the tail of a longer one that was issued
earlier, by whole cycles of payment, and ends on the same day. One pass for the longer policy then values all
its tails. A policy's `shift` is the years between the two issues.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from msestimate.actuarial.contracts.contract import Contract
from msestimate.actuarial.portfolio.policy_table_reader import Basis
from msestimate.core.arrays import Floats

_DIGITS = 9  # to which two ages or terms must agree to be one
_FEW_LEVELS = 4  # of a numeric covariate, for which each gets chunks of its own
_FEW_POINTS = 12  # which cost no more to value one by one than to interpolate between
_FEW_ON_AXIS, _MOST_HALVINGS = 64, 3


@dataclass(frozen=True)
class Chunk:
    """Policies of one product that differ only in numbers, between which values can be interpolated."""

    frame: pd.DataFrame
    cycle: float | None  # the years after which the dates repeat, 0 if there are none; None forbids shifts
    halvings: int = 0

    @cached_property
    def shift(self) -> Floats:
        """By policy: the years from the issue of its longer policy to its own."""
        horizon, ages = _horizon(self.frame), self.frame["issue_age"].to_numpy()
        if self.cycle is None:
            return np.zeros(len(ages))
        if np.isfinite(horizon[0]):
            return np.asarray(horizon.max() - horizon)
        older = np.nan_to_num(ages - ages.min())
        return np.asarray(np.floor(older / self.cycle + 1e-9) * self.cycle if self.cycle else older)

    def points(self, basis: Basis) -> pd.DataFrame:
        """The numbers that set apart the longer policies, by policy."""
        numeric = [name for name in basis.covariates if self.frame[name].dtype.kind in "iuf"]
        points = self.frame[["issue_age", "issue_time", *numeric]].astype(float)
        points["issue_age"] = (points["issue_age"] - self.shift).clip(lower=0.0)
        for clock in ("issue_age", "issue_time"):
            # Values that differ by rounding become one, without taking any off a birthday.
            points[clock] = points[clock].groupby(points[clock].round(_DIGITS)).transform("first")
        return points.dropna(axis=1)

    def longer(self, node: dict[str, float]) -> dict[str, Any]:
        """The longer policy that has these numbers."""
        policy: dict[str, Any] = self.frame.iloc[0].to_dict()
        ends = {name: round(policy[name] + self.shift[0], 12) for name in ("term", "premium_term")}
        whole = {name: int(value) for name, value in node.items() if self.frame[name].dtype.kind in "iu"}
        return policy | ends | node | whole

    def divided(self, by: Any, halvings: int = 0) -> list["Chunk"]:
        """A chunk for each value of `by`."""
        parts = self.frame.groupby(by, sort=True)
        return [replace(self, frame=part, halvings=self.halvings + halvings) for _, part in parts]

    def along(self, values: Floats) -> list["Chunk"]:
        """Halves along an axis on which interpolation failed, or at last a chunk for each value."""
        distinct = np.unique(values)
        if len(distinct) <= _FEW_ON_AXIS or self.halvings >= _MOST_HALVINGS:
            return self.divided(values)
        return self.divided(values < (distinct[0] + distinct[-1]) / 2, 1)

    def one_by_one(self, basis: Basis) -> list["Chunk"]:
        """A chunk for each longer policy, if there are several but too few to interpolate between."""
        points = self.points(basis)
        labels = points.groupby(list(points.columns)).ngroup().to_numpy()
        return self.divided(labels) if 0 < labels.max() < _FEW_POINTS else []

    def unshifted(self) -> list["Chunk"]:
        """A chunk for each pair of terms, in which no policy is valued as the tail of another."""
        terms = [self.frame[name].round(_DIGITS) for name in ("term", "premium_term")]
        return replace(self, cycle=None).divided(terms)


def chunks_of(frame: pd.DataFrame, basis: Basis) -> Iterator[Chunk]:
    """The policies by product and by the levels of their factors, and then by their terms."""
    factors = [
        name
        for name in basis.covariates
        if frame[name].dtype.kind not in "iuf" or frame[name].nunique() <= _FEW_LEVELS
    ]
    timeless = "time" not in basis.fit.observed
    frame = frame.assign(issue_time=0.0) if timeless else frame
    for _, similar in frame.groupby(["product", *factors, *["issue_state"] * basis.mixed], sort=True):
        contract = basis.contracts[similar["product"].iloc[0]]
        level = len(contract.discounting.starts) == len(contract._growth.starts) == 1
        if timeless and level and not basis.mixed:
            yield from _shifted(similar, _cycle(contract))
        else:
            yield from Chunk(similar, None).unshifted()


def _shifted(frame: pd.DataFrame, cycle: float) -> Iterator[Chunk]:
    """Tails of one policy agree in the years that the cover outlasts the premiums, and in their dates."""
    horizon = _horizon(frame)
    with np.errstate(invalid="ignore"):
        cycles = horizon / cycle if cycle else 0 * horizon
        keys = [frame["term"].to_numpy() - frame["premium_term"].to_numpy(), cycles - np.floor(cycles + 1e-9)]
    for chunk in Chunk(frame, cycle).divided([np.nan_to_num(key.round(_DIGITS), nan=-1.0) for key in keys]):
        rest = chunk.frame
        # The longer policy cannot have been issued before birth.
        while len(rest):
            years = _horizon(rest)
            later = years > (rest["issue_age"].to_numpy() + years).min()
            yield replace(chunk, frame=rest[~later])
            rest = rest[later]


def _horizon(frame: pd.DataFrame) -> Floats:
    """The years from the issue until the cover ends, or else the premiums do."""
    return np.where(np.isfinite(frame["term"]), frame["term"], frame["premium_term"])


def _cycle(contract: Contract) -> float:
    often = {f for f in (contract.frequency, contract.premium_frequency) if f}
    return 1 / (math.gcd(*map(int, often)) if len(often) > 1 else often.pop()) if often else 0.0
