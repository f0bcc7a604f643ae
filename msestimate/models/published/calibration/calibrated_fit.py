"""The fit that `calibrate` gives."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from msestimate.actuarial.process.intensities import Intensities
from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.estimate import Estimate, readable
from msestimate.core.rounding import trimmed
from msestimate.inference.fit.description import FitDescription
from msestimate.inference.fit.protocols import Clocks, Rates
from msestimate.inference.parameter_table import summarised
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.model import MultiState
from msestimate.models.multistate.prediction import gompertz_makeham as gompertz
from msestimate.models.multistate.prediction.base_fit import COEFFICIENTS_CAPTION
from msestimate.models.multistate.prediction.rates import Draws, FittedRates
from msestimate.models.published.banded_rates_fit import Account, PublishedFit, ensemble_of
from msestimate.models.published.calibration.rate_families import Calibrated, columns_at
from msestimate.models.published.scoring import score_given
from msestimate.observations.data_type import Data


class CalibratedFit(PublishedFit):
    """Rates calibrated to a matrix's powers.

    `loss` is the sum of the squared errors in the probabilities, and `error` their root mean square.
    """

    method = "calibration"
    _holds_clocks = True

    def __init__(
        self,
        model: MultiState,
        design: Design,
        labels: Sequence[str],
        members: Calibrated,
        account: Account,
        loss: tuple[float, int],
    ) -> None:
        """`loss` comes with the number of probabilities in it."""
        super().__init__(model, account)
        self._design, self._labels, self._members_found = design, list(labels), members
        self.loss, self._compared = loss
        self.error = math.sqrt(self.loss / self._compared)
        self._ensemble = ensemble_of(members.parameters, len(members.parameters))

    @property
    def observed(self) -> dict[str, tuple[float, float]]:
        return {clock: (seen.low, seen.high) for clock, seen in self._design.variables.items()}

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each coefficient of the log rates, or for each of Esquível's tuning parameters."""
        return summarised(self._members_found.parameters, self._ensemble, self._labels, level)

    def gompertz_makeham(self) -> Estimate:
        """γ, α and β of each rate that has the form γ + 10^(α·age + β), by transition and parameter."""
        plain = gompertz.estimate(self._design, self._log_linear(None, {}), 0.0)
        values, shown = (
            plain.values.copy(),
            list(map(self.model.transitions.index, plain.coords["transition"])),
        )
        values[:, :, 0] += self._members_found.constants[:, shown]
        notes = (*self._account.caveats, *self.warnings)
        return Estimate(values, self._ensemble, name=plain.name, coords=plain.coords, notes=notes)

    def score(self, data: Data) -> float:
        design, found = self._design, self._members_found

        def at_ages(ages: Floats) -> Floats:
            return np.maximum(
                design.rates(columns_at(design, ages), found.coefficients[0]) + found.constants[0], 0
            )

        return score_given(self.model.transitions, at_ages, data, by_age=bool(design.clocks))

    def _rates(self, covariates: object, holds: Mapping[str, object]) -> Rates:
        return _CalibratedRates(self, self._log_linear(covariates, holds))

    def _log_linear(self, covariates: object, holds: Mapping[str, object]) -> FittedRates:
        coefficients = self._members_found.coefficients
        draws = Draws(coefficients, has_mle=len(coefficients) > 1)
        return FittedRates(self._design, draws, covariates, holds, converged=self.converged)

    def _description(self) -> FitDescription:
        return replace(
            super()._description(),
            model=self.model._description(),
            facts={
                "loss": trimmed(self.loss, 4),
                "root mean square error in a probability": trimmed(self.error, 3),
            },
            row_name="coefficient",
            summary_caption=COEFFICIENTS_CAPTION,
            gompertz_makeham=any(
                text == "~ age" or "makeham" in text for text in self.model.formulas.values()
            ),
        )

    def _figures(self) -> tuple[dict[str, Any], dict[str, Floats]]:
        description = {
            "model": self.model._structure.arguments(),
            "log_linear": self._design.structure.arguments(),
            "design": self._design.state(),
            "coefficients": self._design.labels,
            "parameters": self._labels,
            "account": asdict(self._account),
            "loss": [self.loss, self._compared],
        }
        return description, asdict(self._members_found)

    @classmethod
    def _restored(cls, description: Mapping[str, Any], arrays: Mapping[str, Floats]) -> "CalibratedFit":
        design = Design.restore(MultiState(**description["log_linear"])._structure, description["design"])
        if design.labels != description["coefficients"]:
            raise ValueError("its coefficients do not match its formulas")
        model, account = MultiState(**description["model"]), Account(**description["account"])
        return cls(
            model, design, description["parameters"], Calibrated(**arrays), account, description["loss"]
        )

    def __repr__(self) -> str:
        table = self.summary()[["estimate"]] if self._ensemble.certain else self.summary()
        return self._with_remarks(
            f"{self._account.title}: error {self.error:.3%} over {self._compared:,} probabilities",
            table.to_string(float_format=readable, index_names=False),
        )


class _CalibratedRates:
    """The design's rates, with the constants of Esquível's scheme and what the calibration has to say."""

    def __init__(self, fit: CalibratedFit, fitted: FittedRates) -> None:
        self._fitted, self._constants = fitted, fit._members_found.constants.T
        self.clocks, self.ensemble = fitted.clocks, fit._ensemble
        self._notes = (*fit._account.caveats, *fit.warnings)

    def table(self, clocks: Clocks) -> tuple[Floats, tuple[str, ...]]:
        rates, notes = self._fitted.table(clocks)
        return np.maximum(rates + self._constants, 0), (*self._notes, *notes)

    def from_start(self, start: Mapping[str, float], needed: Flags) -> Intensities:
        plain = self._fitted.from_start(start, needed)

        def at(years: Floats, columns: Ints | None) -> Floats:
            constants = self._constants if columns is None else self._constants[:, columns]
            return np.maximum(plain.at(years, columns) + constants, 0)

        return replace(plain, ensemble=self.ensemble, at=at, notes=(*self._notes, *plain.notes))
