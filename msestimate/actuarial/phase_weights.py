"""Who is behind a visible state at a later time: which kind of person, and in which phase."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from msestimate.actuarial import passage
from msestimate.actuarial.occupation import probabilities
from msestimate.actuarial.payments import Payments
from msestimate.actuarial.strands import Strand
from msestimate.arrays import Floats


def weights_of(
    benefits: Sequence[Payments], strands: Sequence[Strand], times: Floats, in_claim: Floats, *, timed: bool
) -> list[Floats]:
    """For each strand, the share of a visible state's people in each phase: by time, phase and column.

    Where nobody is in a state, strands count by their weights and the state has just been entered. With
    `timed`, those in a state with an annuity have been in it for the years `in_claim`.
    """
    phases = strands[0].intensities.phases
    if len(strands) == 1 and not phases.any_hidden:
        return [np.ones((1, 1, 1))]
    strands = [
        replace(strand, intensities=own.intensities) for own, strand in zip(benefits, strands, strict=True)
    ]
    distinct, place = np.unique(times, return_inverse=True)
    masses = [strand.weight * probabilities(strand, distinct)[place] for strand in strands]
    total, weights = phases.by_state(np.sum(masses, axis=0)), []
    for own, strand, mass in zip(benefits, strands, masses, strict=True):
        share = np.divide(
            phases.by_state(mass), total, out=np.full_like(total, strand.weight), where=total > 0
        )
        if phases.any_hidden:
            share = share[:, phases.state] * _within_states(own, strand, mass, times, in_claim, timed)
        weights.append(share)
    return weights


def _within_states(
    benefits: Payments, strand: Strand, mass: Floats, times: Floats, in_claim: Floats, timed: bool
) -> Floats:
    rates, claims = strand.intensities, benefits.paid_states
    shares = rates.phases.within_states(mass, passage.on_entry(rates, times))
    # Waiting and benefit periods take a claim to have just begun, and its phase must agree. At the start
    # the life's own phases are known.
    for row in np.flatnonzero(timed | ((times > 0) & (benefits.spells is not None))):
        shares[row, claims] = passage.after_staying(rates, times[row], in_claim[row])[claims]
    return shares
