"""A fit whose parameters were estimated from data, by maximum likelihood or as a posterior."""

import math
from abc import abstractmethod
from dataclasses import replace

import pandas as pd

from msestimate.core.errors import ModelError
from msestimate.inference.fit.base import Fit
from msestimate.inference.fit.description import Exhibit, FitDescription
from msestimate.inference.fit.protocols import Model
from msestimate.inference.fitting_record import Record


class ParametricFit(Fit):
    def __init__(self, model: Model, record: Record) -> None:
        self.model, self._record = model, record
        self.loglik, self.converged, self.seed = record.loglik, record.converged, record.seed
        self.notes, self.warnings = record.notes, record.warnings

    @property
    @abstractmethod
    def _estimated(self) -> float:
        """The number of parameters that the AIC charges for, or NaN if it is no whole number."""

    @property
    def aic(self) -> float:
        """−2·loglik + 2·(number of parameters). It is NaN for a hierarchical model."""
        return 2 * (self._estimated - self.loglik)

    @property
    def family(self) -> str:
        """The distribution of the events in any exposures."""
        return self._record.family

    @property
    def deviance(self) -> float:
        """The deviance of the exposures, summed over the rows of `dispersion`."""
        return float(self.dispersion()["deviance"].sum())

    def dispersion(self) -> pd.DataFrame:
        """For each transition of the exposures: cells, degrees of freedom, deviance and Pearson's dispersion.

        A multi-state fit adds `alpha`. The variance of a cell's events is μ + αμ², so α is zero except in
        the negative binomial family. An aging fit's deviance is Poisson's, whatever the family.
        """
        if not self._record.cells:
            raise ModelError(
                "Deviance and dispersion are those of a fit to Exposures, and this fit had none."
            )
        table = pd.DataFrame.from_dict(self._record.cells, orient="index")
        return table.drop(columns="overdispersed", errors="ignore").rename_axis("transition")

    def _description(self) -> FitDescription:
        usual = replace(super()._description(), data=self._record.data)
        if not self._record.cells:
            return usual
        return replace(
            usual, family=self.family, exhibits=(Exhibit("Deviance and dispersion", self.dispersion),)
        )

    def _heading(self, title: str, *, judged: bool = True, **figures: float) -> list[str]:
        """The first lines of the fit's text: what was fitted to what, and those `figures` that exist."""
        if self._record.data is None:
            return []
        outcome = ": converged" if self.converged else ": NOT CONVERGED"
        figures = {"-2 log L": -2 * self.loglik, "AIC": self.aic, **figures}
        measures = ", ".join(
            f"{name} = {value:.3f}" for name, value in figures.items() if not math.isnan(value)
        )
        return [
            f"{title} on {self._record.data.describe()}{outcome if judged else ''}",
            *filter(None, [measures]),
        ]
