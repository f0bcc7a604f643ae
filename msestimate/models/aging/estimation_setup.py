"""What `fit` and `sample` of an aging model share: checking the data, and judging an estimate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import xlogy

from msestimate.core.arrays import Floats
from msestimate.core.errors import DataError, warn
from msestimate.inference import dispersion
from msestimate.inference.dispersion import NEGATIVE_BINOMIAL, POISSON
from msestimate.models.aging.fisher_scoring import Search
from msestimate.models.aging.fitting_record import AgingRecord, label_of
from msestimate.models.aging.identifiability import misfit, parameter_statuses
from msestimate.models.aging.likelihood.likelihood import AgingLikelihood, Noise
from msestimate.models.aging.mortality_data import Mortality, read_mortality
from msestimate.models.aging.specification import AgingSpecification

TRANSITION = "alive -> dead"
_END_OF_CHILDHOOD = 10.0
_FEWEST_DEATHS = 10
_FEWEST_AGES = 5


@dataclass(frozen=True)
class Problem:
    model: AgingSpecification  # with its number of developmental states settled
    data: Mortality
    searches: list[Search]  # by group
    notes: tuple[str, ...]

    @classmethod
    def of(cls, model: AgingSpecification, given: object, size: object) -> "Problem":
        data, notes = read_mortality(given, model.group, size), []
        if model.group and len(data.groups) < 2:
            raise DataError(f"Column {model.group!r} has only one group, so there is nothing to pool.")
        bands = data.whole.bands()
        if bands.deaths.sum() < _FEWEST_DEATHS or len(np.unique(bands.start)) < _FEWEST_AGES:
            raise DataError(
                f"An aging model needs at least {_FEWEST_DEATHS} deaths and {_FEWEST_AGES} ages, but these "
                f"have {bands.deaths.sum():g} and {len(np.unique(bands.start))}. Add data."
            )
        if model._developmental is None and model._law.developmental and data.ages[0] >= _END_OF_CHILDHOOD:
            model = model._without_childhood()
            notes.append(f"The data start at age {data.ages[0]:g}, so the model has no developmental states.")
        coordinates = model._coordinates
        held = coordinates.holding(model._fixed)
        searches = [Search(coordinates, AgingLikelihood(deaths), held) for deaths in data.groups.values()]
        return cls(model, data, searches, tuple(notes))

    @property
    def has_cells(self) -> bool:
        return self.data.provenance.cells > 0

    def family(self, given: object, method: str) -> str:
        """Single lives have no dispersion, so without cells every family is the same."""
        family = dispersion.family_named(given, method)
        return family if self.has_cells and self.data.sized else POISSON

    def record(
        self, searches: Sequence[Search], points: Floats, used: Sequence[float], start: AgingRecord
    ) -> AgingRecord:
        """Complete a record, and issue its warnings. `used` is each group's number of parameters."""
        data, law = self.data, self.model._law
        noise = Noise(start.dispersion, True) if start.family == NEGATIVE_BINOMIAL else Noise()
        loglik, cells = 0.0, {}
        statuses: dict[str, list[str]] = {}
        warnings = [*data.provenance.warnings, *start.warnings]
        for level, search, point, count in zip(data.groups, searches, points, used, strict=True):
            reading = search.likelihood.read(search.coordinates.rates(point)[0], noise)
            assert reading is not None
            loglik += reading.value
            statuses |= {
                label_of(name, level): found for name, found in parameter_statuses(search, point).items()
            }
            warnings += misfit(search.likelihood, reading.curve, level, law)
            deaths, means = search.likelihood.deaths.cells.deaths, search.likelihood.expected(reading.curve)
            if len(deaths) and data.sized:
                cells[name := label_of(TRANSITION, level)] = dispersion_row(deaths, means, count)
                if start.family == POISSON and dispersion.too_scattered(*_squares(deaths, means), count):
                    found = {name: cells[name] | {"overdispersed": True}}
                    warnings += dispersion.overdispersion_warnings(
                        found, "fit" if start.method == "mle" else "sample"
                    )
        for warning in warnings:
            warn(warning)
        return replace(
            start,
            loglik=float(loglik) if data.sized else np.nan,
            notes=(*data.provenance.notes, *self.notes, *start.notes),
            caveats=(*data.caveats, *start.caveats),
            warnings=tuple(warnings),
            data=data.provenance,
            ages=data.ages,
            levels=tuple(data.groups),
            cells=cells,
            statuses=statuses,
        )


def dispersion_row(deaths: Floats, means: Floats, used: float) -> dict[str, float]:
    """Poisson's deviance and Pearson's dispersion, which is NaN if no degree of freedom is left for it."""
    squares, _ = _squares(deaths, means)
    left = len(squares) - used
    return {
        "cells": len(deaths),
        "df": len(deaths) - used,
        "deviance": 2 * float((xlogy(deaths, deaths / means) - deaths + means).sum()),
        "dispersion": float(squares.sum() / left) if left >= 1 else np.nan,
    }


def pearson(search: Search, point: Floats, used: float) -> float:
    curve = search.likelihood.curve(search.coordinates.rates(point)[0])
    assert curve is not None
    return dispersion_row(search.likelihood.deaths.cells.deaths, search.likelihood.expected(curve), used)[
        "dispersion"
    ]


def _squares(deaths: Floats, means: Floats) -> tuple[Floats, Floats]:
    """Pearson's terms and their means. Sparse cells are merged in turn, since one death would swamp them."""
    sparse = means < dispersion.SPARSE
    merged = (np.cumsum(means[sparse]) // 1).astype(int)
    deaths, means = (np.r_[v[~sparse], np.bincount(merged, v[sparse])] for v in (deaths, means))
    kept = means >= dispersion.SPARSE
    return (deaths[kept] - means[kept]) ** 2 / means[kept], means[kept]
