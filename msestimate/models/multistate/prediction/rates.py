"""One person's rates under a fit, as tables and as the input of a life."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from msestimate.actuarial.process.intensities import Duration, Intensities, readings_at
from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import ModelError, NoValueError, quoted, warn
from msestimate.inference.fit.protocols import Clocks
from msestimate.inference.parameter_table import OK
from msestimate.markov.likelihood.rate_cap import capped_exp
from msestimate.models.formula.clock_terms import LOGARITHM
from msestimate.models.formula.variables import profile
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.prediction.extrapolation import Extrapolation
from msestimate.models.multistate.prediction.group_rates import effect_tables
from msestimate.models.multistate.prediction.identifiability import Flatness, statuses
from msestimate.models.multistate.prediction.random_walks import FuturePath, future_paths
from msestimate.models.multistate.prediction.table_notes import check_tables, table_notes
from msestimate.observations.declared_clocks import FROZEN_DURATION

NOT_CONVERGED = "The fit has not converged, so this result cannot be trusted."
_FIRST_INSTANT = 1e-100  # years: it stands for zero, at which a logarithm has no value
_LONGEST_LIFE = 120.0  # years. A cohort may well start that long before the data.
_CALENDAR_COLUMNS = ("period", "year", "calendar_year")


@dataclass(frozen=True)
class Draws:
    """A fit's coefficients, with a row for each column of its ensemble."""

    coefficients: Floats
    has_mle: bool = False
    flatness: Flatness | None = None
    boundary_rates: Floats | None = None  # by row and part: what a rate estimated as zero may be
    futures: Sequence[FuturePath] = ()  # of any random walks

    @cached_property
    def ensemble(self) -> Ensemble:
        if not self.coefficients.size:
            return Ensemble("known", 1, certain=True)
        key = hashlib.sha256(self.coefficients.tobytes()).hexdigest()
        return Ensemble(key, len(self.coefficients) - self.has_mle, self.has_mle)

    def with_futures(self, design: Design, sds: Mapping[str, Floats]) -> "Draws":
        """With a future for each random walk. `sds` has the draws of each standard deviation, by label."""
        return (
            replace(self, futures=future_paths(design, sds, self.ensemble.key)) if design.walk_ends else self
        )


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
        self._profile = profile(covariates, design.variables, design.structure.clocks)
        self._extrapolation = Extrapolation(design, holds)
        self._tables = design.table(draws.coefficients)
        if effects is not None:
            self._tables += effect_tables(design, effects)

    def table(self, clocks: Clocks) -> tuple[Floats, tuple[str, ...]]:
        every = np.ones(len(self._design.graph.pairs), dtype=bool)
        self._check_start(clocks, every)
        self._check_logarithms(clocks)
        notes = self._check(clocks, every)
        beyond = self._extrapolation
        notes += [beyond.rule(clock) for clock in self.clocks if beyond.is_outside(clock, clocks[clock])]
        return self._at(clocks, None), tuple(notes)

    def from_start(self, start: Mapping[str, float], needed: Flags) -> Intensities:
        for_life = copy(self)
        for_life._extrapolation = self._extrapolation.for_life(start)
        return for_life._intensities(start, needed)

    def _intensities(self, start: Mapping[str, float], needed: Flags) -> Intensities:
        design, phases, beyond = self._design, self._design.structure.phases, self._extrapolation
        durations = tuple(beyond.duration(name, start[name]) for name in design.structure.timed)

        def clocks_at(points: Floats) -> Clocks:
            return self._after_zero(readings_at(points, start, durations))

        years = {reading - start[clock] for clock in beyond.running for reading in beyond.corners(clock)}
        breaks = tuple(sorted({round(year, 11) for year in years if year > 1e-10}))
        last = breaks[-1] if breaks else 0.0
        if FROZEN_DURATION in self._cautions:
            warn(FROZEN_DURATION)
        self._check_start({clock: np.array([reading]) for clock, reading in start.items()}, needed)
        notes = self._check(clocks_at(_points_to_check(breaks, durations)), needed)
        return Intensities(
            design.graph,
            self.ensemble,
            lambda points, columns: self._at(clocks_at(points), columns),
            breaks=breaks,
            smooth=any(beyond.is_smooth(clock, start[clock]) for clock in beyond.running),
            constant_from=math.inf if any(map(beyond.never_stops, beyond.running)) else last,
            observed=beyond.observed_years(start),
            notes=(*notes, *map(beyond.rule, self.clocks)),
            durations=durations,
            visible=tuple(phases.visible.states[state] for state in phases.state)
            if phases.any_hidden
            else None,
        )

    def _matrix(self, clocks: Clocks) -> Floats:
        values = self._profile | {clock: clocks[clock] for clock in self.clocks}
        return self._design.matrix(values, len(clocks["time"]), self._extrapolation.holds)

    def _at(self, clocks: Clocks, columns: Ints | None) -> Floats:
        matrix = self._matrix(clocks)
        parts, backgrounds = self._parts(matrix, clocks, columns), self._design.backgrounds(matrix)
        rates = self._design.fold.T @ parts if self._design.structure.makeham else parts
        return rates if backgrounds is None else rates + backgrounds[:, :, None]

    def parts(self, clocks: Clocks, columns: Ints | None = None) -> Floats:
        """The parts of the rates, by reading, part and column."""
        return self._parts(self._matrix(clocks), clocks, columns)

    def _parts(self, matrix: Floats, clocks: Clocks, columns: Ints | None) -> Floats:
        chosen, offsets = slice(None) if columns is None else columns, self._design.offsets(matrix)
        logs = np.tensordot(matrix, self._tables[:, :, chosen], axes=1)
        if offsets is not None:
            logs += offsets[:, :, None]
        for path in self._draws.futures:
            path.add_to(
                logs, matrix, np.minimum(clocks[path.clock], self._extrapolation.hold(path.clock)), chosen
            )
        parts = capped_exp(logs)
        flatness, boundary_rates = self._draws.flatness, self._draws.boundary_rates
        if flatness is not None and boundary_rates is not None:
            row, part = np.nonzero(flatness.zero_rates(self._design, matrix))
            base = 1.0 if offsets is None else np.exp(offsets[row, part, None])
            parts[row, part] = base * boundary_rates[chosen].T[part]
        return parts

    def _check_start(self, clocks: Clocks, needed: Flags) -> None:
        """Refuse readings before a table or a random walk begins."""
        structure, holds = self._design.structure, self._extrapolation.holds
        check_tables(structure, self._profile | dict(clocks), needed, holds)
        for clock in structure.walks:
            first = math.floor(self._design.variables[clock].covered[0])
            reading = min(clocks[clock].min(), holds.get(clock, math.inf))
            if reading < first:
                raise ModelError(
                    f"The random walk begins with the data, at {clock} {first}, so it has no value at "
                    f"{reading:g}. Start later."
                )

    def _check_logarithms(self, clocks: Clocks) -> None:
        """A rate may be infinite at the first instant of a stay, though a life can still be valued."""
        logged = self._design.structure.clock_terms.clocks_in(LOGARITHM)
        at_zero = sorted(clock for clock in logged if (clocks[clock] == 0).any())
        if not at_zero:
            return
        self._matrix(self._after_zero(clocks))  # any other fault is reported as itself
        try:
            self._matrix(clocks)
        except ModelError:
            raise NoValueError(
                f"A logarithm has no value where {quoted(at_zero)} is zero. Ask for the rates a little "
                f"later, as in clocks={{{at_zero[0]!r}: 0.1}}."
            ) from None

    def _after_zero(self, clocks: Clocks) -> Clocks:
        singular = self._design.structure.clock_terms.singular
        return {**clocks, **{c: np.where(clocks[c] == 0, _FIRST_INSTANT, clocks[c]) for c in singular}}

    def _check(self, clocks: Clocks, needed: Flags) -> list[str]:
        """Refuse rates that the fit does not determine, and say where it is stretched."""
        matrix = self._matrix(clocks)
        notes = [*self._cautions, *table_notes(self._design.structure, self._extrapolation.holds)]
        for name, (value,) in self._profile.items():
            seen = self._design.variables[name]
            if not seen.levels and not seen.low <= value <= seen.high:
                notes.append(
                    f"{name} = {value:g} is outside the data, which cover {seen.low:g} to {seen.high:g}."
                )
            if name.lower() in _CALENDAR_COLUMNS and not seen.levels:
                notes.append(
                    f"{name} is held at {value:g}, so this is a period table. To let it advance, fit with "
                    f"clocks={{{name!r}: 'running'}}."
                )
        estimated = {clock for factor in self._design.structure.factors for clock in factor.clocks} - {"age"}
        for clock in (clock for clock in self._extrapolation.running if clock in estimated):
            (low, high), first = self._design.variables[clock].covered, clocks[clock].min()
            if low - first > max((high - low) / 2, 0 if clock == "time" else _LONGEST_LIFE):
                warn(
                    f"The prediction starts at {clock} {first:g}, far before the data, which cover {low:g} "
                    f"to {high:g}. Pass `{clock}` on the scale of the data's {clock} column, in years."
                )
        if self._draws.flatness is not None:
            notes += _check_flat_rates(self._design, self._draws.flatness, matrix, needed)
        return notes


def _points_to_check(breaks: Sequence[float], durations: Sequence[Duration]) -> Floats:
    """Points on every piece of the rates that a life can reach."""
    years = np.append(np.linspace(0, max(breaks, default=0.0), 500), breaks)
    if not durations:
        return years
    cuts = np.array(sorted({0.0, *(cut for duration in durations for cut in duration.breaks)}))
    year, reading = (axis.ravel() for axis in np.meshgrid(np.append(years[::5], [*breaks, *cuts]), cuts))
    return np.column_stack([year, *(np.minimum(reading, each.start + year) for each in durations)])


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
        f"of {flatness.bounds[part]:.3g} {design.part_unit(part)}."
        for part in np.flatnonzero(zero.any(axis=0) & needed).tolist()
    ]
