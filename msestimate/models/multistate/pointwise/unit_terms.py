"""A multi-state fit's log-likelihood, one term for each unit, with the unit's own effects integrated out."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from msestimate.core.arrays import Floats, Ints
from msestimate.core.errors import ModelError, quoted, warn
from msestimate.inference.comparison.protocols import Relation
from msestimate.inference.comparison.validation_units import Partition
from msestimate.models.formula.group_terms import grouping_name
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.likelihood.combined_sources import ModelData, read_model_data
from msestimate.models.multistate.likelihood.likelihood import Likelihood
from msestimate.models.multistate.pointwise.adaptive_quadrature import RULE_SIZES, Integrand, NestedQuadrature
from msestimate.models.multistate.pointwise.effects_to_integrate import UnknownEffects, by_row, with_values

_MOST_POINTS = 700
_ALLOWED_EACH, _ALLOWED_IN_ALL, _TOO_ROUGH = 2e-3, 0.1, 0.5  # errors of integration, in the log-likelihood
_PROBES = 0.1, 0.5, 0.9  # the draws at which that error is judged, as quantiles of the effects' variance


@dataclass(frozen=True)
class PosteriorDraws:
    """What the terms need of a posterior."""

    coefficients: Floats  # by chain and draw: the design's parameters, then the groups' effects
    dispersion_sds: Floats  # by chain, draw and transition of the exposures: √α of the negative binomial
    covariance: Floats  # of the random effects, by draw, with the chains end to end


class MultiStateTerms:
    """The `UnitTerms` of a multi-state fit."""

    def __init__(
        self,
        design: Design,
        estimate: Floats,
        cells: Mapping[str, Mapping[str, Any]] | None,
        partition: Partition,
        relation: Relation,
        *,
        draws: PosteriorDraws | None = None,
        identified: bool = True,
    ) -> None:
        """`estimate` holds the coefficients of `loglik`. Only a negative binomial fit gives `cells`."""
        self._design, self._estimate, self._cells, self._draws = design, estimate, cells, draws
        self._partition, self._relation, self.identified = partition, relation, identified
        self.draw_shape = () if draws is None else draws.coefficients.shape[:2]
        self._data = read_model_data(design.structure, partition.sources, design)
        self._units = partition.units_of(self._data.members)
        self.provenance = self._data.provenance
        self.used = np.bincount(self._units, minlength=len(partition)) > 0

    @property
    def passes(self) -> int:
        return self._quadrature.points(self._order) if self._unknown.layers else 1

    def at(self, draws: Ints | None) -> Floats:
        """By draw of a posterior and unit, or as one row at the coefficients of `loglik`."""
        chosen = [None] if draws is None else draws.tolist()
        terms = np.empty((len(chosen), len(self._partition)))
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            for row, draw in zip(terms, chosen, strict=True):
                if self._unknown.layers:
                    row[:] = self._quadrature.log_integral(self._integrand(draw), self._order)
                else:
                    row[:] = self._by_leaf(*self._drawn(draw), len(row))
        return np.where(np.isnan(terms), -np.inf, terms)

    @cached_property
    def _unknown(self) -> UnknownEffects:
        design, data, copies = self._design, self._data, self._partition.copies
        if data.segments is not None and (copies != 1).any():
            weight = data.segments.weight / copies[self._units[: len(data.segments.weight)]]
            data = data.weighted(weight)
        subjects = set(self.provenance.subject_columns) if self._relation == "held out" else set()
        unseen = [grouping_name(g) for g in design.structure.groupings if subjects.intersection(g)]
        alone = (copies == 1) & (self._relation == "own")
        return UnknownEffects(design, _within_splines(design, data), self._units, alone, unseen)

    @cached_property
    def _likelihood(self) -> Likelihood:
        unknown = self._unknown
        finer, warnings = Likelihood(unknown.design, unknown.data).refined(
            unknown.coefficients(self._estimate)
        )
        for warning in warnings if self._relation != "own" else ():
            warn(warning)
        return finer

    @cached_property
    def _leaves(self) -> Ints:
        """The leaf of each chain of segments, then of each cell."""
        segments, kept = self._data.segments, np.ones(len(self._units), dtype=bool)
        if segments is not None:
            kept[: len(segments.length)] = segments.opens_chain
        return self._unknown.leaves[kept]

    def _by_leaf(self, coefficients: Floats, alpha: Floats, leaves: int) -> Floats:
        likelihood = self._likelihood
        terms = likelihood.by_chain(coefficients)
        if likelihood.exposure_cells is not None:
            terms = np.append(
                terms, likelihood.exposure_cells.by_cell(likelihood.expected_events(coefficients), alpha)
            )
        return np.bincount(self._leaves, terms, leaves)

    def _drawn(self, draw: int | None) -> tuple[Floats, Floats]:
        """The coefficients, and the dispersion of each kind of cell."""
        kinds = self._likelihood.kinds
        coefficients = self._estimate if draw is None else _row(self._posterior.coefficients, draw)
        alpha = np.zeros(len(kinds))
        if self._cells is not None:
            fitted = {kind: row["alpha"] for kind, row in self._cells.items()}
            if not set(kinds) <= set(fitted):
                raise ModelError(f"The fit has a dispersion only for {quoted(fitted)}. Score cells of those.")
            if draw is not None:
                fitted = dict(zip(fitted, _row(self._posterior.dispersion_sds, draw) ** 2, strict=False))
            alpha = np.array([fitted[kind] for kind in kinds])
        return self._unknown.coefficients(coefficients), alpha

    @property
    def _posterior(self) -> PosteriorDraws:
        assert self._draws is not None  # only a posterior has random effects
        return self._draws

    def _integrand(self, draw: int | None) -> Integrand:
        (coefficients, alpha), places = self._drawn(draw), self._unknown.places
        every = self._posterior.covariance
        covariance = every.mean(axis=0) if draw is None else every[draw]

        def placed(effects: Floats) -> Floats:
            coefficients[places] = effects
            return coefficients

        return Integrand(
            lambda effects: self._by_leaf(placed(effects), alpha, len(places)),
            lambda effects: self._likelihood.evaluate(placed(effects), alpha)[1][places],
            [covariance[np.ix_(own, own)] for own in self._unknown.components],
        )

    @cached_property
    def _quadrature(self) -> NestedQuadrature:
        return NestedQuadrature(self._unknown.layers, len(self._partition), self._integrand(None))

    @cached_property
    def _order(self) -> int:
        """The coarsest rule that agrees with the next finer one."""
        quadrature, copies = self._quadrature, self._partition.copies * self.used
        by_variance = np.argsort(np.einsum("daa->d", self._posterior.covariance))
        probes = [self._integrand(int(by_variance[int(share * len(by_variance))])) for share in _PROBES]

        def integrals(order: int) -> Floats:
            with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
                return np.nan_to_num([quadrature.log_integral(probe, order) for probe in probes], neginf=0.0)

        order, coarse = 0, integrals(0)
        while True:
            fine = integrals(order + 1)
            each, total = np.abs(fine - coarse).mean(axis=0) @ copies, np.abs((fine - coarse) @ copies).mean()
            if each <= _ALLOWED_EACH * copies.sum() and total <= _ALLOWED_IN_ALL:
                return order
            if order + 2 == len(RULE_SIZES) or quadrature.points(order + 1) > _MOST_POINTS:
                break
            order, coarse = order + 1, fine
        if total > _TOO_ROUGH:
            warn(
                f"Each {self._partition.noun} has so many effects of its own, or such wide ones, that "
                f"integrating them out may put the total off by {total:.2g}. Let transitions share effects."
            )
        return order


def _row(by_chain_and_draw: Floats, draw: int) -> Floats:
    return np.asarray(by_chain_and_draw[divmod(draw, by_chain_and_draw.shape[1])])


def _within_splines(design: Design, data: ModelData) -> ModelData:
    """A spline in a covariate ends with the fitted data. A more extreme value is scored as that end."""
    curved = (f for f in design.structure.factors if f.basis in ("bs", "s") and not f.clocks)
    seen = {name: design.variables[name] for factor in curved for name in factor.variables}
    return with_values(
        data,
        {name: np.clip(by_row(data, name), v.low, v.high) for name, v in seen.items() if not v.levels},
    )
