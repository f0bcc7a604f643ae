"""Prospective reserves: the value of future benefits less that of future premiums, by time and state."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from msestimate.actuarial.engines.moments.present_value_error import converged
from msestimate.actuarial.engines.moments.present_values import columns_for_a_share, within_data
from msestimate.actuarial.engines.moments.thiele import in_blocks, moments
from msestimate.actuarial.engines.occupancy.phase_weights import weights_of
from msestimate.actuarial.engines.payment_streams import Payments
from msestimate.actuarial.engines.time_grid.payment_grid import timeline_of
from msestimate.actuarial.process.risk_classes import RiskClass
from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.markov.uniformization.resolvent import product


def reserves_of(
    streams: Sequence[Sequence[Payments]],
    risk_classes: Sequence[RiskClass],
    premium: float,
    shown: Flags,
    times: Floats,
    in_claim: Floats,
    *,
    timed: bool,
) -> tuple[Floats, Floats]:
    """Reserves by time, state and column, and in a few columns the benefits within and beyond the data.

    Each risk class has its benefits and perhaps its premiums of 1 a year. `in_claim` goes with `times`.
    With `timed` it was given, and tells the phases of a state with an annuity apart.
    """
    probes = columns_for_a_share(streams[0][0].intensities.ensemble)
    reserves, parts = np.zeros(1), np.zeros(1)
    phases, benefits = risk_classes[0].intensities.phases, [own[0] for own in streams]
    for own, share in zip(
        streams, weights_of(benefits, risk_classes, times, in_claim, timed=timed), strict=True
    ):
        values, split = _of_one_risk_class(own, premium, phases.in_states(shown), times, in_claim, probes)
        with np.errstate(invalid="ignore"):
            reserves = reserves + product(share, values)
            parts = parts + product(share[..., probes % share.shape[-1]], split)
    with np.errstate(invalid="ignore"):
        return phases.by_state(reserves)[:, shown], phases.by_state(parts)[:, :, shown]


def _of_one_risk_class(
    streams: Sequence[Payments], premium: float, shown: Flags, times: Floats, in_claim: Floats, probes: Ints
) -> tuple[Floats, Floats]:
    times = np.minimum(times, streams[0].term)
    timeline = timeline_of(streams, shown / shown.sum(), product=False, stops=times, restart=times.max())
    if timeline.smooth or timeline.has_entries:
        timeline = converged(timeline, times, shown, product=False, in_claim=in_claim)

    def values(columns: Ints, until: float = np.inf) -> Floats:
        cut = replace(timeline, streams=(timeline.streams[0].until(until), *timeline.streams[1:]))
        return moments(cut, columns, times, product=False, in_claim=in_claim).asked

    found = in_blocks(values, timeline, product=False)
    index = 1 / streams[0].growth.factor(times)[:, None, None]
    with np.errstate(invalid="ignore", over="ignore"):
        reserves = found[:, 0] * index - product(np.array(premium), found[:, 1:].sum(axis=1))
    split = within_data(timeline, found[:, 0][..., probes], lambda until: values(probes, until)[:, 0])
    return reserves, split
