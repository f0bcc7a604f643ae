"""An aging fit's log-likelihood, one term for each unit."""

import numpy as np
from scipy import sparse
from scipy.special import gammaln, xlogy

from msestimate.core.arrays import Floats, Ints
from msestimate.core.errors import ModelError
from msestimate.inference.comparison.units import Partition
from msestimate.inference.dispersion import NEGATIVE_BINOMIAL
from msestimate.markov.interpolation.curve_nodes import Nodes
from msestimate.markov.phase_type.coxian import walk
from msestimate.models.aging.fit import AgingFit
from msestimate.models.aging.likelihood.deaths import Deaths
from msestimate.models.aging.mortality_data import Part, read_mortality
from msestimate.models.aging.posterior import AgingPosterior

_VALUES_AT_ONCE = 2_000_000


class AgingTerms:
    """Terms are those of one copy of each unit."""

    passes = 1

    def __init__(self, fit: AgingFit, partition: Partition) -> None:
        read = read_mortality(partition.sources, fit.model.group, None)
        self._fit, self._partition, self._parts, self.provenance = fit, partition, read.parts, read.provenance
        self.used = (
            np.bincount(np.concatenate([*map(self._units, self._parts)]), minlength=len(partition)) > 0
        )
        for level in (part.level for part in self._parts):
            if level not in fit._record.levels or partition.noun == fit.model.group:
                raise ModelError(
                    f"An aging model cannot score a whole {fit.model.group} that it has not seen, such as "
                    f"{level!r}: it has too many parameters of its own to integrate out. Leave out cells or "
                    "subjects instead."
                )

    def at(self, draws: Ints | None) -> Floats:
        """By draw of a posterior and unit, or as one row at the parameters of `loglik`."""
        fit, copies = self._fit, self._partition.copies
        parameters = fit._best[None] if draws is None else fit._parameters[draws]
        dispersion = np.full(
            len(parameters), fit._record.dispersion if fit.family == NEGATIVE_BINOMIAL else 1.0
        )
        if draws is not None and isinstance(fit, AgingPosterior) and fit.family == NEGATIVE_BINOMIAL:
            dispersion = fit._run.others[..., -1].ravel()[draws]
        terms = np.zeros((len(parameters), len(copies)))
        for part in self._parts:
            units, own = self._units(part), parameters[:, fit._record.levels.index(part.level)]
            to_units = sparse.csr_array(
                (1 / copies[units], (units, np.arange(len(units)))), (len(copies), len(units))
            )
            reader, size = _Reader(part.deaths), max(1, _VALUES_AT_ONCE // len(units))
            for some in (slice(first, first + size) for first in range(0, len(own), size)):
                with np.errstate(all="ignore"):
                    terms[some] += (
                        to_units @ reader.terms(fit.model._law.rates(own[some]), dispersion[some])
                    ).T
        return np.where(np.isnan(terms), -np.inf, terms)

    def _units(self, part: Part) -> Ints:
        return self._partition.of_members[part.source][part.members]


class _Reader:
    """Of one source's cells or spells, as `models.aging_likelihood` has them in sum."""

    def __init__(self, deaths: Deaths) -> None:
        self._cells, self._spells = cells, spells = deaths.cells, deaths.spells
        start, end = np.append(cells.start, spells.entry), np.append(cells.end, spells.exit)
        self._nodes = Nodes(np.append(start, end))
        self._at_start, self._at_end = self._nodes.at(start), self._nodes.at(end)

    def terms(self, rates: tuple[Floats, Floats], dispersion: Floats) -> Floats:
        """By row and draw."""
        log_survival, force = (
            np.ascontiguousarray(part.T) for part in walk(*rates, self._nodes.ages, False)[:2]
        )
        hazard, cells, spells = (self._at_start - self._at_end) @ log_survival, self._cells, self._spells
        if len(cells.start):
            means = hazard * (cells.exposure / (cells.end - cells.start))[:, None]
            return _of_deaths(cells.deaths[:, None], means, dispersion)
        dying = np.where(
            spells.dated[:, None], self._at_end @ np.log(force) - hazard, np.log(-np.expm1(-hazard))
        )
        return np.asarray(spells.weight[:, None] * np.where(spells.died[:, None], dying, -hazard))


def _of_deaths(deaths: Floats, means: Floats, dispersion: Floats) -> Floats:
    """Poisson's law, or the negative binomial whose variance is `dispersion` times its mean."""
    size = means / (dispersion - 1)
    mixed = (
        gammaln(deaths + size) - gammaln(size) - size * np.log(dispersion) + xlogy(deaths, 1 - 1 / dispersion)
    )
    return np.asarray(np.where(dispersion > 1, mixed, xlogy(deaths, means) - means) - gammaln(deaths + 1))
