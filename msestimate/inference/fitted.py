"""What likelihood fits and posteriors have in common: a design, and draws of its coefficients."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

from msestimate.actuarial.estimate import readable
from msestimate.arrays import Floats
from msestimate.errors import counted, warn
from msestimate.inference.fit import Fit
from msestimate.inference.rates import Draws, FittedRates, Rates
from msestimate.models.design import Design
from msestimate.models.likelihood import Likelihood
from msestimate.models.multistate import MultiState
from msestimate.models.segments import Data, Provenance
from msestimate.observations.follow_up import NO_CLOSING_ROWS


@dataclass(frozen=True)
class Record:
    """How the fitting went."""

    loglik: float
    converged: bool
    seed: int
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    data: Provenance


class Fitted(Fit):
    _title: str

    def __init__(self, model: MultiState, design: Design, record: Record) -> None:
        self.model, self._design, self._record = model, design, record
        self.loglik, self.converged, self.seed = record.loglik, record.converged, record.seed
        self.notes, self.warnings = record.notes, record.warnings

    @property
    @abstractmethod
    def _centre(self) -> Floats:
        """The coefficients of `loglik`."""

    @property
    @abstractmethod
    def _draws(self) -> Draws: ...

    @property
    def aic(self) -> float:
        return 2 * (len(self._design.parameters) - self.loglik)

    @property
    def observed(self) -> dict[str, tuple[float, float]]:
        seen = self._design.variables
        return {clock: (seen[clock].low, seen[clock].high) for clock in self._design.clocks}

    def score(self, data: Data) -> float:
        likelihood = Likelihood.under(self._design, data)
        self._check_scorable(likelihood)
        return scored(likelihood, self._centre)

    def _check_scorable(self, likelihood: Likelihood) -> None:
        """Warn if the score rests on coefficients that the fit left open."""

    def _rates(self, covariates: object, holds: Mapping[str, object]) -> Rates:
        return FittedRates(self._design, self._draws, covariates, holds, converged=self.converged)

    def __repr__(self) -> str:
        data = self._record.data
        lines = [
            f"{self._title} on {counted(data.subjects, 'subject')} and "
            f"{counted(data.intervals, 'interval')}: {'converged' if self.converged else 'NOT CONVERGED'}",
            f"-2 log L = {-2 * self.loglik:.3f}, AIC = {self.aic:.3f}",
            "Coefficients of the log rates, with 95% intervals:",
            self.summary().to_string(float_format=readable, index_names=False),
        ]
        return "\n".join(
            [*lines, *(f"Note: {n}" for n in self.notes), *(f"Warning: {w}" for w in self.warnings)]
        )


def scored(likelihood: Likelihood, coefficients: Floats) -> float:
    """The log-likelihood on steps that are short enough."""
    refined, warnings = likelihood.refined(coefficients)
    for warning in (*likelihood.segments.provenance.warnings, *warnings):
        if not warning.endswith(NO_CLOSING_ROWS):  # that biases a fit, but one death can be scored
            warn(warning)
    return float(refined.by_chain(coefficients).sum())
