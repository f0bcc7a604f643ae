"""Prospective reserves: the values of future benefits, premiums and expenses, by time and state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from msestimate.actuarial.engines.moments.present_value_error import converged
from msestimate.actuarial.engines.moments.present_values import columns_for_a_share, within_data
from msestimate.actuarial.engines.moments.thiele import in_blocks, moments
from msestimate.actuarial.engines.occupancy.phase_weights import weights_of
from msestimate.actuarial.engines.payment_streams import Payments
from msestimate.actuarial.engines.semi_markov import payments as semi_markov
from msestimate.actuarial.engines.semi_markov.starting_durations import starts_of_reserves
from msestimate.actuarial.engines.time_grid.payment_grid import timeline_of
from msestimate.actuarial.process.risk_classes import RiskClass
from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.markov.semi_markov.lexis_grid import Starts
from msestimate.markov.uniformization.resolvent import product


@dataclass(frozen=True)
class ReservePoints:
    """Where reserves are wanted: in the visible states `shown`, at `times` with as many years `in_claim`."""

    shown: Flags
    times: Floats
    in_claim: Floats
    timed: bool  # whether `in_claim` was given, and so tells the phases of a state with an annuity apart


def reserves_of(
    streams: Sequence[Sequence[Payments]], risk_classes: Sequence[RiskClass], points: ReservePoints
) -> tuple[Floats, Floats]:
    """Values by stream, point, state and column, and in a few columns the first's within and beyond the data.

    Each risk class has its benefits, and then any streams without claim periods.
    """
    shown, times, in_claim, timed = points.shown, points.times, points.in_claim, points.timed
    probes = columns_for_a_share(streams[0][0].intensities.ensemble)
    reserves, parts = np.zeros(1), np.zeros(1)
    phases, benefits = risk_classes[0].intensities.phases, [own[0] for own in streams]
    shares, wanted = weights_of(benefits, risk_classes, times, in_claim, timed=timed), phases.in_states(shown)
    for own, risk_class, share in zip(streams, risk_classes, shares, strict=True):
        if own[0].has_durations:
            starts = starts_of_reserves(own[0], risk_class.start, wanted, times, in_claim if timed else None)
            found, split = _by_renewal(own, starts, wanted, probes)
        else:
            found, split = _by_thiele(own, wanted, times, in_claim, probes)
        indices = [1 / stream.growth.factor(np.minimum(times, own[0].term)) for stream in own]
        with np.errstate(invalid="ignore", over="ignore"):
            values = found.swapaxes(0, 1) * np.array(indices)[..., None, None]
            reserves = reserves + product(share, values)
            parts = parts + product(share[..., probes % share.shape[-1]], split)
    with np.errstate(invalid="ignore"):
        return phases.by_state(reserves)[:, :, shown], phases.by_state(parts)[:, :, shown]


def _by_thiele(
    streams: Sequence[Payments], shown: Flags, times: Floats, in_claim: Floats, probes: Ints
) -> tuple[Floats, Floats]:
    """Means by time, stream, state and column, and the benefits by part, time, state and probe."""
    times = np.minimum(times, streams[0].term)
    timeline = timeline_of(streams, shown / shown.sum(), product=False, stops=times, restart=times.max())
    if timeline.smooth or timeline.has_entries:
        timeline = converged(timeline, times, shown, product=False, in_claim=in_claim)

    def values(columns: Ints, until: float = np.inf) -> Floats:
        cut = replace(timeline, streams=(timeline.streams[0].until(until), *timeline.streams[1:]))
        return moments(cut, columns, times, product=False, in_claim=in_claim).asked

    found = in_blocks(values, timeline, product=False)
    return found, within_data(timeline, found[:, 0][..., probes], lambda until: values(probes, until)[:, 0])


def _by_renewal(
    streams: Sequence[Payments], starts: Starts, shown: Flags, probes: Ints
) -> tuple[Floats, Floats]:
    """The same, where rates depend on durations. The starts are by time and shown state."""

    def by_state(values: Floats) -> Floats:
        table = np.zeros((len(values) // shown.sum(), len(shown), values.shape[-1]))
        table[:, shown] = values.reshape(len(table), -1, values.shape[-1])
        return table

    means = semi_markov.moments(streams, starts)
    whole = means[:, 0, probes]
    seen = streams[0].intensities.rests_on_data
    beyond = semi_markov.value_beyond_data(streams[0], starts, probes) if seen else np.zeros_like(whole)
    found = np.stack([by_state(own) for own in means.swapaxes(0, 1)], axis=1)
    with np.errstate(invalid="ignore"):
        return found, np.stack([by_state(whole - beyond), by_state(beyond)])
