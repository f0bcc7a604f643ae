"""A multi-state fit's log-likelihood, one term for each unit, with the unit's own effects integrated out."""

from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from msestimate.core.arrays import Floats, Ints
from msestimate.core.errors import ModelError, quoted, warn
from msestimate.inference.comparison.units import Partition
from msestimate.inference.dispersion import NEGATIVE_BINOMIAL
from msestimate.models.formula.group_terms import grouping_name
from msestimate.models.multistate.bayes.posterior import Posterior
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.likelihood.likelihood import Likelihood
from msestimate.models.multistate.likelihood.model_data import ModelData, read_model_data
from msestimate.models.multistate.pointwise.new_group_effects import FreshEffects, by_row, with_values
from msestimate.models.multistate.pointwise.quadrature import GRADES, Forest, Integrand
from msestimate.models.multistate.prediction.fit import Fitted

# What the data are to the fit: its own, a part held out of it, or later ones, perhaps of its subjects.
Relation: TypeAlias = Literal["own", "held out", "later"]

_MOST_POINTS = 700
_ALLOWED_EACH, _ALLOWED_IN_ALL, _TOO_ROUGH = 2e-3, 0.1, 0.5  # errors of integration, in the log-likelihood
_PROBES = 0.1, 0.5, 0.9  # the draws at which that error is judged, as quantiles of their spreads


class MultiStateTerms:
    """Terms are those of one copy of each unit."""

    def __init__(self, fit: Fitted, partition: Partition, relation: Relation) -> None:
        design = fit._design
        self._fit, self._partition, self._relation = fit, partition, relation
        self._evidence = read_model_data(design.structure, partition.sources, design)
        self._units = partition.units_of(self._evidence.members)
        self.provenance = self._evidence.provenance
        self.used = np.bincount(self._units, minlength=len(partition)) > 0

    @property
    def passes(self) -> int:
        """Over the data, for each draw."""
        return self._forest.points(self._grade) if self._fresh.layers else 1

    def at(self, draws: Ints | None) -> Floats:
        """By draw of a posterior and unit, or as one row at the coefficients of `loglik`."""
        chosen = [None] if draws is None else draws.tolist()
        terms = np.empty((len(chosen), len(self._partition)))
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            for row, draw in zip(terms, chosen, strict=True):
                if self._fresh.layers:
                    row[:] = self._forest.log_integral(self._integrand(draw), self._grade)
                else:
                    row[:] = self._by_leaf(*self._drawn(draw), len(row))
        return np.where(np.isnan(terms), -np.inf, terms)

    @cached_property
    def _fresh(self) -> FreshEffects:
        design, evidence, copies = self._fit._design, self._evidence, self._partition.copies
        if evidence.segments is not None and (copies != 1).any():
            weight = evidence.segments.weight / copies[self._units[: len(evidence.segments.weight)]]
            evidence = evidence.weighted(weight)
        subjects = set(self.provenance.subject_columns) if self._relation == "held out" else set()
        strangers = [grouping_name(g) for g in design.structure.groupings if subjects.intersection(g)]
        alone = (copies == 1) & (self._relation == "own")
        return FreshEffects(design, _within_splines(design, evidence), self._units, alone, strangers)

    @cached_property
    def _likelihood(self) -> Likelihood:
        fresh = self._fresh
        finer, warnings = Likelihood(fresh.design, fresh.evidence).refined(
            fresh.coefficients(self._fit._centre)
        )
        for warning in warnings if self._relation != "own" else ():
            warn(warning)
        return finer

    @cached_property
    def _leaves(self) -> Ints:
        """Of each chain, then of each cell."""
        segments, kept = self._evidence.segments, np.ones(len(self._units), dtype=bool)
        if segments is not None:
            kept[: len(segments.length)] = segments.opens_chain
        return self._fresh.leaves[kept]

    def _by_leaf(self, coefficients: Floats, alpha: Floats, leaves: int) -> Floats:
        likelihood = self._likelihood
        terms = likelihood.by_chain(coefficients)
        if likelihood.tallies is not None:
            terms = np.append(
                terms, likelihood.tallies.by_cell(likelihood.expected_events(coefficients), alpha)
            )
        return np.bincount(self._leaves, terms, leaves)

    def _drawn(self, draw: int | None) -> tuple[Floats, Floats]:
        """The coefficients, and the dispersion of each kind of cell."""
        fit, kinds = self._fit, self._likelihood.kinds
        coefficients = fit._centre if draw is None else _row(self._posterior._chains.coefficients, draw)
        alpha = np.zeros(len(kinds))
        if fit.family == NEGATIVE_BINOMIAL:
            fitted = {kind: row["alpha"] for kind, row in fit._record.cells.items()}
            if not set(kinds) <= set(fitted):
                raise ModelError(f"The fit has a dispersion only for {quoted(fitted)}. Score cells of those.")
            if draw is not None:
                spreads = _row(self._posterior._chains.spreads, draw)[
                    len(self._posterior._hierarchy.blocks) :
                ]
                fitted = dict(zip(fitted, spreads**2, strict=False))
            alpha = np.array([fitted[kind] for kind in kinds])
        return self._fresh.coefficients(coefficients), alpha

    @property
    def _posterior(self) -> Posterior:
        assert isinstance(self._fit, Posterior)
        return self._fit

    def _integrand(self, draw: int | None) -> Integrand:
        (coefficients, alpha), places = self._drawn(draw), self._fresh.places
        every = self._posterior._group_draws.covariance
        covariance = every.mean(axis=0) if draw is None else every[draw]

        def placed(effects: Floats) -> Floats:
            coefficients[places] = effects
            return coefficients

        return Integrand(
            lambda effects: self._by_leaf(placed(effects), alpha, len(places)),
            lambda effects: self._likelihood.evaluate(placed(effects), alpha)[1][places],
            [covariance[np.ix_(own, own)] for own in self._fresh.components],
        )

    @cached_property
    def _forest(self) -> Forest:
        return Forest(self._fresh.layers, len(self._partition), self._integrand(None))

    @cached_property
    def _grade(self) -> int:
        """The coarsest rule that agrees with the next finer one."""
        forest, copies = self._forest, self._partition.copies * self.used
        order = np.argsort(np.einsum("daa->d", self._posterior._group_draws.covariance))
        probes = [self._integrand(int(order[int(share * len(order))])) for share in _PROBES]

        def integrals(grade: int) -> Floats:
            with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
                return np.nan_to_num([forest.log_integral(probe, grade) for probe in probes], neginf=0.0)

        grade, coarse = 0, integrals(0)
        while True:
            fine = integrals(grade + 1)
            each, total = np.abs(fine - coarse).mean(axis=0) @ copies, np.abs((fine - coarse) @ copies).mean()
            if each <= _ALLOWED_EACH * copies.sum() and total <= _ALLOWED_IN_ALL:
                return grade
            if grade + 2 == len(GRADES) or forest.points(grade + 1) > _MOST_POINTS:
                break
            grade, coarse = grade + 1, fine
        if total > _TOO_ROUGH:
            warn(
                f"Each {self._partition.noun} has so many effects of its own, or such wide ones, that "
                f"integrating them out may put the total off by {total:.2g}. Let transitions share effects."
            )
        return grade


def _row(by_chain_and_draw: Floats, draw: int) -> Floats:
    return np.asarray(by_chain_and_draw[divmod(draw, by_chain_and_draw.shape[1])])


def _within_splines(design: Design, evidence: ModelData) -> ModelData:
    """A spline in a covariate ends with the fitted data. A more extreme value is scored as that end."""
    curved = (f for f in design.structure.factors if f.basis in ("bs", "s") and not f.clocks)
    seen = {name: design.variables[name] for factor in curved for name in factor.variables}
    return with_values(
        evidence,
        {name: np.clip(by_row(evidence, name), v.low, v.high) for name, v in seen.items() if not v.levels},
    )
