"""A fitted aging model: its mortality curve, its health distribution and its lives."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from msestimate.actuarial.estimate import Estimate
from msestimate.actuarial.inputs import numbers, starting_mix
from msestimate.actuarial.intensities import Ensemble, Intensities
from msestimate.actuarial.life import Life
from msestimate.actuarial.strands import Strand
from msestimate.arrays import Floats, Ints
from msestimate.errors import ModelError
from msestimate.inference.fit import Fit, _reading
from msestimate.markov.bidiagonal import walk
from msestimate.models.aging import PhaseTypeAging
from msestimate.models.variables import profile

_BY_AGE = "by age"  # stands for the health distribution where a starting state is expected
Ages = float | Sequence[float]


@dataclass(frozen=True)
class AgingRecord:
    method: str = "known"
    caveats: tuple[str, ...] = ()


class AgingFit(Fit):
    """From `PhaseTypeAging.fit`, `.sample` or `.given`."""

    model: PhaseTypeAging  # type: ignore[assignment]

    def __init__(self, model: PhaseTypeAging, parameters: Floats, record: AgingRecord) -> None:
        """`parameters` are by column, group and name."""
        self.model, self._parameters, self._record = model, parameters, record
        self.method = record.method  # type: ignore[misc]
        self.loglik, self.converged, self.seed, self.notes, self.warnings = (
            math.nan,
            True,
            None,
            record.caveats,
            (),
        )

    aic = math.nan
    observed = {}

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        coords = {"parameter": self.model.parameters}
        return Estimate(self._parameters[:, 0], self._ensemble, name="parameters", coords=coords).summary(
            level
        )

    def score(self, data: Any) -> float:
        raise NotImplementedError

    def _rates(self, covariates: object, holds: Mapping[str, object]) -> Any:
        raise NotImplementedError

    @cached_property
    def _ensemble(self) -> Ensemble:
        if len(self._parameters) == 1:
            return Ensemble("known", 1, certain=True)
        return Ensemble(hashlib.sha256(self._parameters.tobytes()).hexdigest(), len(self._parameters))

    def _bidiagonal(self, covariates: object = None, groups: object = None) -> tuple[Floats, Floats]:
        """The onward and death rates by column and state. The last onward rate is zero."""
        profile(covariates, {})
        return self.model._law.rates(self._parameters[:, 0])

    def _by_age(self, name: str, part: int, age: Any, covariates: Any, groups: Any, **more: Any) -> Estimate:
        ages = numbers(age, "Ages are in years")
        order = np.argsort(ages.ravel())
        found = walk(*self._bidiagonal(covariates, groups), ages.ravel()[order], part == 2)[part][
            :, np.argsort(order)
        ]
        coords = ({"age": ages.tolist()} if ages.ndim else {}) | more
        values = (np.exp(found) if part == 0 else found).reshape(-1, *map(len, coords.values()))
        return Estimate(values, self._ensemble, name=name, coords=coords, notes=self.notes)

    def survival(self, ages: Ages, *, covariates: Any = None, groups: Any = None) -> Estimate:
        return self._by_age("survival", 0, ages, covariates, groups)

    def rates(self, *, age: Any = None, covariates: Any = None, groups: Any = None, **_: Any) -> Estimate:
        return self._by_age("rates", 1, age, covariates, groups, transition=["alive -> dead"])

    def health_distribution(self, age: Ages, *, covariates: Any = None, groups: Any = None) -> Estimate:
        return self._by_age("health distribution", 2, age, covariates, groups, state=self.model.live_states)

    def life(self, *, state: Any = None, **start: Any) -> Any:
        return super().life(state=_BY_AGE if state is None else state, **start)

    def _life(
        self,
        groups: object,
        holds: Mapping[str, object],
        state: object,
        age: object,
        time: object,
        covariates: Any,
    ) -> Life:
        onward, death = self._bidiagonal(covariates, groups)
        years = None if age is None else _reading("age", age)
        if state != _BY_AGE:
            start = starting_mix(self.model._graph, state)
        elif years is None:
            raise ModelError("Give an age, as in age=40, or a physiological state, as in state='90'.")
        else:
            start = np.pad(walk(onward, death, np.array([years]), True)[2][:, 0], ((0, 0), (0, 1)))
            start = start[0] if len(start) == 1 else start
        rates = np.ascontiguousarray(np.hstack([onward[:, :-1], death]).T)

        def at(times: Floats, columns: Ints | None) -> Floats:
            return np.repeat((rates if columns is None else rates[:, columns])[None], len(times), axis=0)

        intensities = Intensities(self.model._graph, self._ensemble, at, notes=self.notes, age=years)
        return Life._of([Strand(intensities, start)])
