"""An aging model as a source of replicated data, for the checks of fit and the parametric bootstrap."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.errors import DataError, choices
from msestimate.core.state_graph import Graph
from msestimate.core.state_names import parse_transition
from msestimate.inference.diagnostics.protocols import Draw, Values
from msestimate.markov.phase_type.coxian import walk
from msestimate.models.aging.mortality_data import read_mortality
from msestimate.models.formula.variables import level_names
from msestimate.models.multistate.replication.base_generating_model import (
    HALF_YEARS,
    BaseGeneratingModel,
    plain_structure,
)
from msestimate.observations.panel.panel import Panel
from msestimate.observations.tables.exposures import Exposures

_AGES = np.union1d(HALF_YEARS, 2.0 ** np.arange(-7, 1, 0.5))  # closer together in infancy


class AgingGeneratingModel(BaseGeneratingModel):
    """The force of mortality of an aging model, between the two states that the `source` names.

    Parameters
    ----------
    state_rates
        Gives the onward and death rates of the states, from parameters.
    estimate, draws
        The parameters by group and name, and the same by draw. Given parameters have no draws.
    group, levels
        The column of groups, if there is one, and its levels.
    dispersion
        The variance of a cell's deaths over their mean.
    """

    scale = "age"

    def __init__(
        self,
        source: Any,
        state_rates: Callable[[Floats], tuple[Floats, Floats]],
        estimate: Floats,
        draws: Floats | Mapping[int, Floats],
        *,
        group: str | None,
        levels: Sequence[str],
        dispersion: float,
    ) -> None:
        read_mortality(source, group, None)  # this refuses data that an aging model cannot use
        graph = Graph.of([parse_transition(_death_transition(source))])
        super().__init__(plain_structure(graph, f"~ age + C(`{group}`)" if group else "~ age"), len(draws))
        self._state_rates, self._estimate, self._draws = state_rates, estimate, draws
        self._group, self._levels, self._dispersion = group, levels, dispersion

    def breaks(self) -> dict[str, Floats]:
        return {"age": _AGES}

    def rates(self, values: Values, length: Floats) -> Callable[[Draw], Floats]:
        """The mean force of mortality over each piece, from the log survival at its two ends."""
        half = np.maximum(length, 1e-6) / 2
        ends = np.maximum(values["age"][:, None] + np.column_stack([-half, half]), 0).round(9)
        knots = np.unique(ends)
        if len(knots) > len(HALF_YEARS):  # single lives, whose log survival is interpolated
            knots = _AGES[: np.searchsorted(_AGES, ends.max()) + 1]
        members = self._members(values, len(length))

        def at(draw: Draw) -> Floats:
            parameters = self._estimate if draw is None else self._draws[draw]
            log_survival = walk(*self._state_rates(parameters), knots, False)[0]
            hazard = np.zeros(len(length))
            for level, own in enumerate(members):
                hazard[own] = -np.diff(np.interp(ends[own], knots, log_survival[level]))[:, 0]
            return np.asarray(np.maximum(hazard, 0)[:, None] / np.diff(ends))

        return at

    def variance(self, means: Floats, kinds: tuple[str, ...], kind: Ints) -> Floats:
        return means * self._dispersion

    def _members(self, values: Values, n: int) -> list[Flags]:
        """For each level of the group, which of the `n` pieces belong to it."""
        names = level_names(values[self._group]) if self._group else np.full(n, "")
        for name in np.unique(names).tolist():
            if name not in self._levels:
                raise DataError(f"The fit saw no group {name!r}. {choices(name, self._levels)}")
        return [names == level for level in self._levels]


def _death_transition(source: Any) -> str:
    """Death, in the data's own names for the states."""
    if isinstance(source, Exposures):
        (transition,) = source.transitions
        return transition
    if isinstance(source, Panel):
        earlier, later = source._records.steps()
        step = np.argmax(earlier.code != later.code)
        return " -> ".join(source._coding.codes[side.code[step]] for side in (earlier, later))
    return "alive -> dead"
