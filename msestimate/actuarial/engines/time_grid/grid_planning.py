"""Choose a mesh: how far it must reach, where the rates jump, and how short its steps must be."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from msestimate.actuarial.contracts.discounting import Discounting
from msestimate.actuarial.engines.time_grid.grid import Mesh, probes_of, rates_at
from msestimate.actuarial.engines.time_grid.occupancy_error import refined_for_occupancy
from msestimate.actuarial.process.initial_distribution import mean_start
from msestimate.actuarial.process.intensities import Intensities
from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.markov.uniformization.discontinuities import find_breaks, jumps_at
from msestimate.markov.uniformization.magnus import subdivide

_FIRST_STEP = 2.0  # years
_LIFETIME = 160.0  # years, after which steps and stretches grow with the time elapsed
_STRETCH = 5.0  # years of a user's function read at once, so that it is not asked about absurd ages
_CELLS = 320  # in each stretch, searched for jumps: 64 a year
_NEGLIGIBLE = 1e-10
_UNDERFLOW = 1e-100
_PATIENCE = 1e3  # years, after which a mass that has stopped falling is taken to stay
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
    """A mesh from 0 to `end`, which may be infinite, with a step that ends at each of `stops`.

    `counted` marks the states whose discounted years are wanted. Without it, what is wanted is the
    probability of every state at the stops. `amounts` is a user's function that weighs those years: it gives
    sizes, 0 or more, by time and kind. The mesh also serves a life that has the chances `start` at `restart`.
    """
    start = mean_start(start)
    marks = np.array([*stops, *intensities.breaks, *discounting.starts, *(intensities.observed or ())])
    if amounts or _is_unread(intensities):
        intensities = _explored(intensities, start, end, discounting, counted, marks, amounts, restart)
    marks = np.concatenate([marks, intensities.breaks, [intensities.constant_from, end]])
    times = np.unique(marks[(marks >= 0) & (marks <= end) & np.isfinite(marks)])
    mesh = Mesh(intensities, discounting, times, endless=math.isinf(end))
    if not intensities.smooth or len(times) == 1:
        return mesh
    return refined_for_occupancy(
        _stepped(mesh), start, np.asarray(stops if counted is None else (), dtype=float)
    )


def _is_unread(intensities: Intensities) -> bool:
    return not intensities.breaks_known or math.isinf(intensities.constant_from)


def _stepped(mesh: Mesh) -> Mesh:
    begins, gaps = mesh.times[:-1], np.diff(mesh.times)
    parts = np.ceil(gaps / (_FIRST_STEP * np.maximum(1, 4 * begins / _LIFETIME - 3)))
    parts[begins >= mesh.intensities.constant_from] = 1
    return replace(mesh, times=subdivide(mesh.times, np.clip(parts, 1, 1000)))


def _explored(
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
    probes = probes_of(intensities.ensemble, 4)
    matters = graph.live if counted is None else graph.reachable[:, counted].any(axis=1)
    matters = matters if amounts else matters & graph.live
    jumps, now, mass, unread = list(intensities.breaks), 0.0, start, _is_unread(intensities)
    # The years count as they stand, and weighed by each kind of amount. `size` is the largest weight so far.
    lived, size = np.zeros(1), np.zeros(1)

    def flat(times: Floats) -> Floats:
        return rates_at(intensities, times, probes).reshape(len(times), -1)

    while now < (end if amounts else min(end, intensities.constant_from)):
        later = min(end, now + _STRETCH if now < _LIFETIME else 1.25 * now)
        # No scan looks across the end of its stretch, and a round age is a likely place for a jump.
        jumps += [later, *find_breaks(flat, now, later, _CELLS)] if unread else []
        if amounts:
            jumps += [
                *find_breaks(amounts, now, later, _CELLS),
                *([now] if now and jumps_at(amounts, now) else []),
            ]
        times = np.concatenate([[now, later], marks, jumps, np.linspace(now, later, 11)])
        stretch = Mesh(intensities, discounting, np.unique(times[(times >= now) & (times <= later)]))
        masses, years = stretch.march(stretch.rates(probes), mass)
        before = size * masses[0, matters].sum(axis=0).max()
        sizes = np.vstack([np.ones(len(years)), *(amounts(stretch.edges[:-1]).T if amounts else ())])
        size = np.maximum(size, sizes.max(axis=1))
        left, began, now = size * masses[-1, matters].sum(axis=0).max(), now, later
        if began < restart:
            continue
        mass, lived = masses[-1], lived + (sizes @ years[:, matters].sum(axis=1)).min(axis=1)
        if np.all(left <= (_UNDERFLOW if counted is None else _NEGLIGIBLE * lived / now)):
            break
        patient = now <= max(_PATIENCE, 2 * discounting.starts[-1])
        stuck = not patient and np.any((left > 0) & (left >= before * (1 - 1e-12)))
        if math.isinf(end) and (stuck or now > _FURTHEST or not left.max() < 1 / _UNDERFLOW):
            raise NeverEndsError
    declared = replace(intensities, breaks=tuple(np.unique([*jumps, now]).tolist()), breaks_known=True)
    return _remembered(_held(declared, now)) if unread else declared


def _held(intensities: Intensities, time: float) -> Intensities:
    if time >= intensities.constant_from:
        return intensities
    last = time * (1 - 1e-12)
    return replace(
        intensities,
        at=lambda times, columns: intensities.at(np.minimum(times, last), columns),
        constant_from=time,
    )


def _remembered(intensities: Intensities) -> Intensities:
    """A user's function is slow to call, and each round of refinement asks again about most of its times."""
    if intensities.ensemble.columns > 1:
        return intensities
    seen: dict[float, Floats] = {}

    def at(times: Floats, columns: Ints | None) -> Floats:
        asked = times.tolist()
        if new := [time for time in asked if time not in seen]:
            seen.update(zip(new, intensities.at(np.array(new), None), strict=True))
        rates = np.array([seen[time] for time in asked]).reshape(len(asked), len(intensities.graph.pairs), 1)
        return rates if columns is None else rates[..., columns]

    return replace(intensities, at=at)
