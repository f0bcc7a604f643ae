"""An aging fit's log-likelihood, one term for each unit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import gammaln, xlogy

from msestimate.core.arrays import Floats, Ints
from msestimate.core.errors import ModelError
from msestimate.inference.comparison.validation_units import Partition
from msestimate.markov.interpolation.age_curve import Nodes
from msestimate.markov.phase_type.coxian import walk
from msestimate.models.aging.likelihood.cells_and_spells import Deaths
from msestimate.models.aging.mortality_data import Part, read_mortality

_VALUES_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class AgingDraws:
    """What the terms need of a posterior."""

    parameters: Floats  # by draw, group and name, with the chains end to end
    others: Floats  # by chain and draw. In the negative binomial family, the last is the dispersion.


class AgingTerms:
    """The `UnitTerms` of an aging fit."""

    passes = 1
    identified = True  # parameters that trade off against each other give the same curve

    def __init__(
        self,
        rates: Callable[[Floats], tuple[Floats, Floats]],
        group: str | None,
        levels: Sequence[str],
        estimate: Floats,
        dispersion: float | None,
        partition: Partition,
        draws: AgingDraws | None = None,
    ) -> None:
        """`rates` turns parameters into onward and death rates. `estimate` is by level of `group` and name.

        Only a negative binomial fit gives a `dispersion`, which is a cell's variance over its mean.
        """
        read = read_mortality(partition.sources, group, None)
        self._rates, self._levels, self._estimate, self._dispersion = rates, levels, estimate, dispersion
        self._partition, self._parts, self.provenance = partition, read.parts, read.provenance
        self._draws, self.draw_shape = draws, () if draws is None else draws.others.shape[:2]
        self.used = (
            np.bincount(np.concatenate([*map(self._units, self._parts)]), minlength=len(partition)) > 0
        )
        for level in (part.level for part in self._parts):
            if level not in levels or partition.noun == group:
                raise ModelError(
                    f"An aging model cannot score a whole {group} that it has not seen, such as "
                    f"{level!r}: it has too many parameters of its own to integrate out. Leave out cells or "
                    "subjects instead."
                )

    def at(self, draws: Ints | None) -> Floats:
        """By draw of a posterior and unit, or as one row at the parameters of `loglik`."""
        (parameters, dispersion), copies = self._drawn(draws), self._partition.copies
        terms = np.zeros((len(parameters), len(copies)))
        for part in self._parts:
            units, own = self._units(part), parameters[:, self._levels.index(part.level)]
            to_units = sparse.csr_array(
                (1 / copies[units], (units, np.arange(len(units)))), (len(copies), len(units))
            )
            rows, size = RowTerms(part.deaths), max(1, _VALUES_AT_ONCE // len(units))
            for some in (slice(first, first + size) for first in range(0, len(own), size)):
                with np.errstate(all="ignore"):
                    terms[some] += (to_units @ rows.terms(self._rates(own[some]), dispersion[some])).T
        return np.where(np.isnan(terms), -np.inf, terms)

    def _drawn(self, draws: Ints | None) -> tuple[Floats, Floats]:
        """The parameters and the dispersion, by draw."""
        if draws is None:
            return self._estimate[None], np.array([self._dispersion or 1.0])
        assert self._draws is not None
        parameters = self._draws.parameters[draws]
        if self._dispersion is None:
            return parameters, np.ones(len(draws))
        return parameters, self._draws.others[..., -1].ravel()[draws]

    def _units(self, part: Part) -> Ints:
        return self._partition.of_members[part.source][part.members]


class RowTerms:
    """The terms of one source's cells or lifetimes, whose sum `AgingLikelihood` gives."""

    def __init__(self, deaths: Deaths) -> None:
        self._cells, self._spells = cells, spells = deaths.cells, deaths.spells
        start, end = np.append(cells.start, spells.entry), np.append(cells.end, spells.exit)
        self._nodes = Nodes(np.append(start, end))
        self._at_start, self._at_end = self._nodes.at(start), self._nodes.at(end)

    def means(self, rates: tuple[Floats, Floats]) -> Floats:
        """The expected deaths, by cell and draw."""
        cells, (hazard, _) = self._cells, self._walked(rates)
        return np.asarray(hazard * (cells.exposure / (cells.end - cells.start))[:, None])

    def terms(self, rates: tuple[Floats, Floats], dispersion: Floats) -> Floats:
        """By row and draw."""
        if len(self._cells.start):
            return _of_deaths(self._cells.deaths[:, None], self.means(rates), dispersion)
        spells, (hazard, force) = self._spells, self._walked(rates)
        dying = np.where(
            spells.dated[:, None], self._at_end @ np.log(force) - hazard, np.log(-np.expm1(-hazard))
        )
        return np.asarray(spells.weight[:, None] * np.where(spells.died[:, None], dying, -hazard))

    def _walked(self, rates: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
        """The hazard accumulated over each row, and the force of mortality at the nodes, by draw."""
        log_survival, force = (
            np.ascontiguousarray(part.T) for part in walk(*rates, self._nodes.ages, False)[:2]
        )
        return (self._at_start - self._at_end) @ log_survival, force


def _of_deaths(deaths: Floats, means: Floats, dispersion: Floats) -> Floats:
    """The Poisson log probability, or the negative binomial's with variance `dispersion` times the mean."""
    size = means / (dispersion - 1)
    mixed = (
        gammaln(deaths + size) - gammaln(size) - size * np.log(dispersion) + xlogy(deaths, 1 - 1 / dispersion)
    )
    return np.asarray(np.where(dispersion > 1, mixed, xlogy(deaths, means) - means) - gammaln(deaths + 1))
