"""Choose a time grid: how far it must reach, where the rates jump, and how short its steps must be."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from msestimate.actuarial.contracts.discounting import Discounting
from msestimate.actuarial.engines.time_grid.grid import Mesh, probes_of, rates_at
from msestimate.actuarial.engines.time_grid.occupancy_error import refined_for_occupancy
from msestimate.actuarial.process.initial_distribution import mean_start
from msestimate.actuarial.process.intensities import Intensities
from msestimate.core.arrays import Flags, Floats
from msestimate.markov.uniformization.discontinuities import find_breaks, jumps_at
from msestimate.markov.uniformization.magnus import subdivide

_FIRST_STEP = 2.0  # years
_LIFETIME = 160.0  # years, after which steps and windows grow with the time elapsed
_WINDOW = 5.0  # years of a user's function scanned at once, so that it is not asked about absurd ages
_CELLS = 320  # in each window, searched for jumps: 64 a year
_NEGLIGIBLE = 1e-10
_UNDERFLOW = 1e-100
_LONG_RUN = 1e3  # years, after which a probability that has stopped falling is taken to stay level
_FURTHEST = 1e13


class NeverEndsError(Exception):
    """Under a user's own function, the part of a result still to come does not become negligible."""


def plan(
    intensities: Intensities,
    start: Floats,
    *,
    end: float,
    discounting: Discounting,
    counted: Flags | None = None,
    stops: Sequence[float] | Floats = (),
    amounts: Callable[[Floats], Floats] | None = None,
    restart: float = 0.0,
) -> Mesh:
    """A grid from 0 to `end`, which may be infinite, with a step that ends at each of `stops`.

    `counted` marks the states whose discounted years are wanted. Without it, what is wanted is the
    probability of every state at the stops. `amounts` is a user's function that weighs those years: it gives
    sizes, 0 or more, by time and kind. The grid also serves a life that has the distribution `start` at
    `restart`.
    """
    start = mean_start(start)
    marks = np.array([*stops, *intensities.breaks, *discounting.starts, *(intensities.observed or ())])
    if amounts or _needs_scan(intensities):
        intensities = _scanned(intensities, start, end, discounting, counted, marks, amounts, restart)
    marks = np.concatenate([marks, intensities.breaks, [intensities.constant_from, end]])
    times = np.unique(marks[(marks >= 0) & (marks <= end) & np.isfinite(marks)])
    grid = Mesh(intensities, discounting, times, endless=math.isinf(end))
    if not intensities.smooth or len(times) == 1:
        return grid
    return refined_for_occupancy(
        _initial_steps(grid), start, np.asarray(stops if counted is None else (), dtype=float)
    )


def _needs_scan(intensities: Intensities) -> bool:
    """Whether the rates are a user's function, of which the jumps and the end are unknown."""
    return not intensities.breaks_known or math.isinf(intensities.constant_from)


def _initial_steps(grid: Mesh) -> Mesh:
    """The coarse grid from which step halving starts."""
    begins, gaps = grid.times[:-1], np.diff(grid.times)
    parts = np.ceil(gaps / (_FIRST_STEP * np.maximum(1, 4 * begins / _LIFETIME - 3)))
    parts[begins >= grid.intensities.constant_from] = 1
    return replace(grid, times=subdivide(grid.times, np.clip(parts, 1, 1000)))


def _scanned(
    intensities: Intensities,
    start: Floats,
    end: float,
    discounting: Discounting,
    counted: Flags | None,
    marks: Floats,
    amounts: Callable[[Floats], Floats] | None,
    restart: float,
) -> Intensities:
    """A user's function with its jumps declared, and held from the time when the rest is negligible."""
    graph = intensities.graph
    pilot = probes_of(intensities.ensemble, 4)
    matters = graph.live if counted is None else graph.reachable[:, counted].any(axis=1)
    matters = matters if amounts else matters & graph.live
    jumps, now, mass, unknown = list(intensities.breaks), 0.0, start, _needs_scan(intensities)
    # The years count as they stand, and weighed by each kind of amount. `size` is the largest weight so far.
    lived, size = np.zeros(1), np.zeros(1)

    def flat(times: Floats) -> Floats:
        return rates_at(intensities, times, pilot).reshape(len(times), -1)

    while now < (end if amounts else min(end, intensities.constant_from)):
        later = min(end, now + _WINDOW if now < _LIFETIME else 1.25 * now)
        # No scan looks across the end of its window, and a round age is a likely place for a jump.
        jumps += [later, *find_breaks(flat, now, later, _CELLS)] if unknown else []
        if amounts:
            jumps += [
                *find_breaks(amounts, now, later, _CELLS),
                *([now] if now and jumps_at(amounts, now) else []),
            ]
        times = np.concatenate([[now, later], marks, jumps, np.linspace(now, later, 11)])
        window = Mesh(intensities, discounting, np.unique(times[(times >= now) & (times <= later)]))
        masses, years = window.march(window.rates(pilot), mass)
        before = size * masses[0, matters].sum(axis=0).max()
        sizes = np.vstack([np.ones(len(years)), *(amounts(window.edges[:-1]).T if amounts else ())])
        size = np.maximum(size, sizes.max(axis=1))
        left, began, now = size * masses[-1, matters].sum(axis=0).max(), now, later
        if began < restart:
            continue
        mass, lived = masses[-1], lived + (sizes @ years[:, matters].sum(axis=1)).min(axis=1)
        if np.all(left <= (_UNDERFLOW if counted is None else _NEGLIGIBLE * lived / now)):
            break
        late = now > max(_LONG_RUN, 2 * discounting.starts[-1])
        stuck = late and np.any((left > 0) & (left >= before * (1 - 1e-12)))
        if math.isinf(end) and (stuck or now > _FURTHEST or not left.max() < 1 / _UNDERFLOW):
            raise NeverEndsError
    declared = replace(intensities, breaks=tuple(np.unique([*jumps, now]).tolist()), breaks_known=True)
    return _held(declared, now) if unknown else declared


def _held(intensities: Intensities, time: float) -> Intensities:
    """The rates, held constant from `time`."""
    if time >= intensities.constant_from:
        return intensities
    last = time * (1 - 1e-12)
    return replace(
        intensities,
        at=lambda times, columns: intensities.at(np.minimum(times, last), columns),
        constant_from=time,
    )
