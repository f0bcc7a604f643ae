"""A fit whose rates are constant within age bands, as a published table gives them."""

import hashlib
import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from msestimate.actuarial.process.intensities import Intensities
from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import DataError, ModelError, choices, counted, warn
from msestimate.core.estimate import readable
from msestimate.inference.diagnostics.protocols import GeneratingModel
from msestimate.inference.fit.base import Fit
from msestimate.inference.fit.description import Exhibit, FitDescription
from msestimate.inference.fit.protocols import Clocks, Rates
from msestimate.inference.fit.saving import Datasets, Description, dataset_of
from msestimate.inference.parameter_table import summarised
from msestimate.models.formula.variables import profile
from msestimate.models.multistate.design.clock_ranges import HOLD_AGE
from msestimate.models.multistate.model import MultiState
from msestimate.models.published.replication import GivenGeneratingModel
from msestimate.models.published.scoring import score_given
from msestimate.models.published.table_closure import Closure
from msestimate.observations.data_type import Data
from msestimate.observations.published.age_tables import Bands
from msestimate.observations.published.standard_table import StandardTable
from msestimate.observations.published.table_grid import TableRows

_SMALLEST_RATE = 1e-300  # stands in for zero while log rates are summarised


@dataclass(frozen=True)
class Account:
    """What a fit from published figures says about itself."""

    title: str
    notes: Sequence[str] = ()  # of the fit alone
    caveats: Sequence[str] = ()  # of the fit and of every result
    warnings: Sequence[str] = ()  # likewise, and issued when the fit is made
    seed: int | None = None
    converged: bool = True


class PublishedFit(Fit):
    """Rates from published figures. There were no data, so `loglik` and `aic` are NaN; `score` takes any."""

    model: MultiState

    def __init__(self, model: MultiState, account: Account) -> None:
        self.model, self._account = model, account
        self.loglik, self.converged, self.seed = math.nan, account.converged, account.seed
        self.notes, self.warnings = (*account.notes, *account.caveats), tuple(account.warnings)

    @property
    def aic(self) -> float:
        return math.nan

    @abstractmethod
    def _figures(self) -> tuple[Description, dict[str, Floats]]:
        """What its `_restored` takes."""

    def _stored(self, records: bool) -> tuple[Description, Datasets]:
        description, arrays = self._figures()
        return {"published": description}, {"arrays": dataset_of(**arrays)}

    def _generating_model(self, source: Any) -> GeneratingModel:
        return GivenGeneratingModel(self.model._structure.graph, self._rates(None, {}))

    def _announced(self) -> Self:
        for warning in self.warnings:
            warn(warning)
        return self


def ensemble_of(values: Floats, columns: int) -> Ensemble:
    """One column is certain. Of several, the first is the published figure and the others are draws."""
    if columns == 1:
        return Ensemble("known", 1, certain=True)
    return Ensemble(hashlib.sha256(values.tobytes()).hexdigest(), columns - 1, has_mle=True)


@dataclass(frozen=True)
class Steps:
    """Rates by step, transition and column: first the table's bands, then those of its closing rule."""

    starts: Floats
    rates: Floats
    bands: Bands | None = None  # None if the rates are the same at every age
    limit: float = math.inf

    @classmethod
    def closed(cls, bands: Bands, rates: Floats, closure: Closure) -> "Steps":
        starts = np.append(bands.starts, closure.starts)
        return cls(starts, np.concatenate([rates, closure.rates]), bands, closure.limit)

    def at(self, ages: Floats) -> Floats:
        return self.rates[self.containing(ages)]

    def containing(self, ages: Floats) -> Ints:
        # Rounding puts an age that should fall on a cut exactly on it.
        return np.maximum(np.searchsorted(self.starts, np.round(ages, 10), side="right") - 1, 0)


def coverage(bands: Bands, closure: Closure) -> str:
    """The note that states a table's ages and its closing rule."""
    ages = f"from {bands.edges[0]:g}" if bands.is_open else f"{bands.edges[0]:g} to {bands.edges[-1]:g}"
    return f"The table gives rates for ages {ages}. {closure.rule}"


class TableFit(PublishedFit):
    """Rates by age from `life_table`, `rate_table` or `split_mortality`."""

    method = "table"

    def __init__(self, transitions: Sequence[str], steps: Steps, account: Account) -> None:
        super().__init__(MultiState(list(transitions)), account)
        self._steps = steps

    @property
    def observed(self) -> dict[str, tuple[float, float]]:
        bands = self._steps.bands
        if bands is None:
            return {}
        end = max(HOLD_AGE, bands.starts[-1] + 1) if bands.is_open else bands.edges[-1]
        return {"age": (float(bands.edges[0]), float(end))}

    def table(self) -> pd.DataFrame:
        """The rates a year, with a row for the age at which each band starts and a column by transition."""
        index = self._index
        return pd.DataFrame(self._steps.rates[: len(index), :, 0].copy(), index, list(self.model.transitions))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each log rate in each age band, as for a fitted model. `table` has the rates."""
        bands, n = self._steps.bands, len(self._index)
        terms = ["Intercept"] if bands is None else [f"age[{bands.name(band)}]" for band in range(n)]
        labels = [f"{name}: {term}" for name in self.model.transitions for term in terms]
        rates = self._steps.rates[:n].T.reshape(-1, len(labels))
        table = summarised(np.log(np.maximum(rates, _SMALLEST_RATE)), self._ensemble, labels, level)
        table.loc[(rates == 0).any(axis=0) & (rates > 0).any(axis=0), "sd"] = np.inf
        return table.mask(table < math.log(_SMALLEST_RATE) / 10, -np.inf)

    def score(self, data: Data) -> float:
        def at_ages(ages: Floats) -> Floats:
            self._refuse_earlier(ages, DataError, "Leave out the data before that age.")
            return self._steps.rates[self._steps.containing(ages), :, 0]

        return score_given(self.model.transitions, at_ages, data, by_age=self._steps.bands is not None)

    @cached_property
    def _ensemble(self) -> Ensemble:
        # The closing rule is left out, so that two closings of the same draws can be contrasted.
        return ensemble_of(self._steps.rates[: len(self._index)], self._steps.rates.shape[-1])

    @property
    def _index(self) -> pd.Index:
        bands = self._steps.bands
        return pd.Index(["all"] if bands is None else bands.starts, name="age")

    def _banded_rates(self) -> tuple[Bands | None, pd.DataFrame]:
        return self._steps.bands, self.table()

    def _standard_table(self, transition: str | None) -> StandardTable:
        """The rates of that transition, or of the only one, with those of the closing rule."""
        names, steps = self.model.transitions, self._steps
        if len(names) > 1 and transition not in names:
            raise ModelError(f"The table has no rates for {transition!r}. {choices(transition, names)}")
        rates = steps.rates[:, names.index(transition) if transition in names else 0, 0]
        notes = (*self._account.notes, *self.warnings)
        if steps.rates.shape[-1] > 1:
            notes += ("The table's own uncertainty is left out: its published figures are taken as known.",)
        if steps.bands is None:
            return StandardTable(TableRows({}, rates, np.full(1, np.nan)), notes=notes)
        rows = TableRows({"age": steps.starts}, rates, np.append(steps.starts[1:], np.inf))
        closing = " ".join(self._account.caveats)
        return StandardTable(rows, notes=notes, _last_age=float(steps.bands.edges[-1]), _closing=closing)

    def _refuse_earlier(self, ages: Floats, error: type[ValueError], remedy: str) -> None:
        first = self._steps.starts[0]
        if self._steps.bands is not None and len(ages) and ages.min() < first - 1e-9:
            raise error(f"The table starts at age {first:g}, so it has no rates at {ages.min():g}. {remedy}")

    def _rates(self, covariates: object, holds: Mapping[str, object]) -> Rates:
        profile(covariates, {})
        if any(hold is not None for hold in holds.values()):
            raise ModelError(
                "A table is not held like a fitted curve. Choose its `closing` when you make it."
            )
        return _StepRates(self)

    def _generating_model(self, source: Any) -> GeneratingModel:
        return GivenGeneratingModel(self.model._structure.graph, self._rates(None, {}), self._steps.starts)

    def _life_table_ages(self) -> Floats | None:
        bands = self._steps.bands
        return None if bands is None or len(self.model.transitions) != 1 else bands.edges

    def _description(self) -> FitDescription:
        rates = Exhibit("Rates a year, by the age at which each band starts", self.table)
        return replace(super()._description(), row_name="", exhibits=(rates,))

    def _figures(self) -> tuple[dict[str, Any], dict[str, Floats]]:
        steps = self._steps
        description = {"transitions": list(self.model.transitions), "account": asdict(self._account)}
        arrays = {"starts": steps.starts, "rates": steps.rates, "limit": np.array([steps.limit])}
        return description, arrays | ({} if steps.bands is None else {"edges": steps.bands.edges})

    @classmethod
    def _restored(cls, description: Mapping[str, Any], arrays: Mapping[str, Floats]) -> "TableFit":
        bands = Bands(arrays["edges"]) if "edges" in arrays else None
        steps = Steps(arrays["starts"], arrays["rates"], bands, float(arrays["limit"][0]))
        return TableFit(description["transitions"], steps, Account(**description["account"]))

    def __repr__(self) -> str:
        table = self.table()
        shown = table.rename(index=lambda age: f"{age:g}").to_string(
            float_format=readable, max_rows=12, min_rows=8, max_cols=6
        )
        return self._with_remarks(
            f"{self._account.title}: rates a year in {counted(len(table), 'age band')}", shown
        )


class _StepRates:
    def __init__(self, fit: TableFit) -> None:
        self._fit, self._steps, self.ensemble = fit, fit._steps, fit._ensemble
        self.clocks = tuple(fit.observed)
        self._notes = (*fit._account.caveats, *fit.warnings)

    def table(self, clocks: Clocks) -> tuple[Floats, tuple[str, ...]]:
        ages = clocks.get("age", clocks["time"])
        self._vet(ages)
        return self._steps.at(ages), self._notes

    def from_start(self, start: Mapping[str, float], needed: Flags) -> Intensities:
        age, steps, seen = start.get("age", 0.0), self._steps, self._fit.observed.get("age")
        self._vet(np.array([age]))

        def at(years: Floats, columns: Ints | None) -> Floats:
            rates = steps.rates if columns is None else steps.rates[:, :, columns]
            return rates[steps.containing(age + np.asarray(years, dtype=float))]

        breaks = tuple(round(cut - age, 11) for cut in steps.starts.tolist() if cut - age > 1e-10)
        return Intensities(
            self._fit.model._structure.graph,
            self.ensemble,
            at,
            breaks=breaks,
            constant_from=breaks[-1] if breaks else 0.0,
            observed=seen and (round(seen[0] - age, 11), round(seen[1] - age, 11)),
            notes=self._notes,
        )

    def _vet(self, ages: Floats) -> None:
        self._fit._refuse_earlier(ages, ModelError, "Start later, or use a table that covers that age.")
        if ages.max() >= self._steps.limit:
            raise ModelError(
                f"Under this table nobody lives past {self._steps.limit:g}, so it has no rates at "
                f"{ages.max():g}. Choose a younger age, or make the table with another `closing`."
            )
