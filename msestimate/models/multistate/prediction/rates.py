"""One person's rates under a fit, as tables and as the input of a life."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from msestimate.actuarial.process.intensities import Intensities
from msestimate.core.arguments import finite_number
from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import ModelError, quoted, warn
from msestimate.inference.fit.protocols import Clocks
from msestimate.inference.parameter_table import OK
from msestimate.markov.likelihood.rate_cap import capped_exp
from msestimate.models.formula.variables import profile
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.prediction.group_rates import effect_tables
from msestimate.models.multistate.prediction.identifiability import Flatness, statuses

NOT_CONVERGED = "The fit has not converged, so this result cannot be trusted."
_LONGEST_HOLD = 1000.0  # years past the data


@dataclass(frozen=True)
class Draws:
    """A fit's coefficients, with a row for each column of its ensemble."""

    coefficients: Floats
    has_mle: bool = False
    flatness: Flatness | None = None
    boundary_rates: Floats | None = None  # by row and part: what a rate estimated as zero may be

    @cached_property
    def ensemble(self) -> Ensemble:
        key = hashlib.sha256(self.coefficients.tobytes()).hexdigest()
        return Ensemble(key, len(self.coefficients) - self.has_mle, self.has_mle)


class FittedRates:
    def __init__(
        self,
        design: Design,
        draws: Draws,
        covariates: object,
        holds: Mapping[str, object],
        *,
        converged: bool,
        effects: Floats | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        """`effects` are those of the person's groups, by column of the ensemble and component."""
        self._cautions = [*notes, *([] if converged else [NOT_CONVERGED])]
        self.clocks, self.ensemble = design.clocks, draws.ensemble
        self._design, self._draws = design, draws
        self._profile = profile(covariates, design.variables)
        self._holds = _read_holds(design, holds)
        self._tables = design.table(draws.coefficients)
        if effects is not None:
            self._tables += effect_tables(design, effects)

    def table(self, clocks: Clocks) -> tuple[Floats, tuple[str, ...]]:
        notes = self._check(clocks, needed=np.ones(len(self._design.graph.pairs), dtype=bool))
        for clock in self.clocks:
            seen, readings = self._design.variables[clock], clocks[clock]
            if readings.min() < seen.low or readings.max() > min(seen.high, self._holds[clock]):
                notes.append(self._rule(clock))
        return self._at(clocks, None), tuple(notes)

    def from_start(self, start: Mapping[str, float], needed: Flags) -> Intensities:
        def clocks_after(years: Floats) -> Clocks:
            # Rounding puts a reading that should fall on a cut exactly on it.
            return {clock: np.round(reading + years, 10) for clock, reading in start.items()}

        design, phases = self._design, self._design.structure.phases
        years = {reading - start[clock] for clock in self.clocks for reading in self._corners(clock)}
        breaks = tuple(sorted({round(year, 11) for year in years if year > 1e-10}))
        last = breaks[-1] if breaks else 0.0
        notes = self._check(clocks_after(np.append(np.linspace(0, last, 500), breaks)), needed)
        ranges = [
            (design.variables[c].low - start[c], design.variables[c].high - start[c]) for c in self.clocks
        ]
        return Intensities(
            design.graph,
            self.ensemble,
            lambda years, columns: self._at(clocks_after(np.asarray(years, dtype=float)), columns),
            breaks=breaks,
            smooth=any(start[clock] < self._holds[clock] for clock in design.smooth_clocks),
            constant_from=last,
            observed=(max(low for low, _ in ranges), min(high for _, high in ranges)) if ranges else None,
            notes=(*notes, *map(self._rule, self.clocks)),
            visible=tuple(phases.visible.states[state] for state in phases.state)
            if phases.any_hidden
            else None,
        )

    def _matrix(self, clocks: Clocks) -> Floats:
        n = len(clocks["time"])
        values = {name: np.repeat(value, n) for name, value in self._profile.items()}
        return self._design.matrix(values | {clock: clocks[clock] for clock in self.clocks}, n, self._holds)

    def _at(self, clocks: Clocks, columns: Ints | None) -> Floats:
        parts = self.parts(clocks, columns)
        return self._design.fold.T @ parts if self._design.structure.makeham else parts

    def parts(self, clocks: Clocks, columns: Ints | None = None) -> Floats:
        """The parts of the rates, by reading, part and column."""
        matrix, chosen = self._matrix(clocks), slice(None) if columns is None else columns
        parts = capped_exp(np.tensordot(matrix, self._tables[:, :, chosen], axes=1))
        flatness, boundary_rates = self._draws.flatness, self._draws.boundary_rates
        if flatness is not None and boundary_rates is not None:
            row, part = np.nonzero(flatness.zero_rates(self._design, matrix))
            parts[row, part] = boundary_rates[chosen].T[part]
        return parts

    def _corners(self, clock: str) -> list[float]:
        """Readings at which a rate jumps or changes its form. The last is where it stops changing."""
        seen, hold = self._design.variables[clock], self._holds[clock]
        edges = [seen.low, seen.high, hold] if clock in self._design.smooth_clocks else []
        return [reading for reading in (*self._design.breaks(clock), *edges) if reading <= hold]

    def _rule(self, clock: str) -> str:
        seen, hold = self._design.variables[clock], self._holds[clock]
        observed = f"The data cover {clock} {_short(seen.low)} to {_short(seen.high)}."
        if clock not in self._design.smooth_clocks and hold >= seen.high:
            return f"{observed} Outside that range the nearest band applies."
        if hold <= seen.high:
            return f"{observed} Its effect is held from {clock} {_short(hold)}."
        line = "a straight line in the log rate" + ", above any Makeham constant" * bool(
            self._design.structure.makeham
        )
        return (
            f"{observed} Outside that range its effect goes on as {line}, and is "
            f"held from {clock} {_short(hold)}."
        )

    def _check(self, clocks: Clocks, needed: Flags) -> list[str]:
        """Refuse rates that the fit does not determine, and say where it is stretched."""
        matrix, notes = self._matrix(clocks), list(self._cautions)
        for name, (value,) in self._profile.items():
            seen = self._design.variables[name]
            if not seen.levels and not seen.low <= value <= seen.high:
                notes.append(
                    f"{name} = {value:g} is outside the data, which cover {seen.low:g} to {seen.high:g}."
                )
        if "time" in self.clocks:
            seen, first = self._design.variables["time"], clocks["time"].min()
            if seen.low - first > (seen.high - seen.low) / 2:
                warn(
                    f"The prediction starts at time {first:g}, far before the data, which cover {seen.low:g} "
                    f"to {seen.high:g}. Pass `time` on the scale of the data's time column, in years."
                )
        if self._draws.flatness is not None:
            notes += _check_flat_rates(self._design, self._draws.flatness, matrix, needed)
        return notes


def _short(reading: float) -> str:
    return f"{round(reading, 2):g}"


def _check_flat_rates(design: Design, flatness: Flatness, matrix: Floats, needed: Flags) -> list[str]:
    zero, needed = flatness.zero_rates(design, matrix), design.fold @ needed > 0
    undetermined = (flatness.open_rates(design, matrix) & ~zero).any(axis=0) & needed
    lost = list(dict.fromkeys(design.parts[part] for part in np.flatnonzero(undetermined)))
    if lost:
        reasons = [
            f"{parameter.label!r} is {status}"
            for parameter, status in zip(design.parameters, statuses(design, flatness), strict=True)
            if status != OK and set(parameter.transitions) & set(lost)
        ]
        raise ModelError(
            f"The fit does not determine the rate of {quoted(lost)} here, since "
            f"{' and '.join(reasons) or 'it is unidentified'}. Simplify the model, or use `sample`."
        )
    return [
        f"The {design.part_name(part)} is at the boundary, zero. Intervals allow for its one-sided 95% bound "
        f"of {flatness.bounds[part]:.3g} a year."
        for part in np.flatnonzero(zero.any(axis=0) & needed).tolist()
    ]


def _read_holds(design: Design, given: Mapping[str, Any]) -> dict[str, float]:
    holds = design.default_holds()
    for clock, value in given.items():
        if value is None:
            continue
        seen = design.variables.get(clock)
        number = (
            None if value == "data" else finite_number(value, f"`hold_{clock}_from`, unless it is 'data',")
        )
        if seen is not None:
            holds[clock] = seen.high if number is None else number
            if holds[clock] > seen.high + _LONGEST_HOLD:
                raise ModelError(
                    f"`hold_{clock}_from` may be at most {_LONGEST_HOLD:,.0f} years past the data."
                )
    return holds
