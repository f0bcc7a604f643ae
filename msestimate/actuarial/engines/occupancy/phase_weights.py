"""The weights of the risk classes and hidden phases within a visible state at a later time, for reserves."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from msestimate.actuarial.engines.occupancy import first_passage
from msestimate.actuarial.engines.occupancy.state_probabilities import probabilities
from msestimate.actuarial.engines.payment_streams import Payments
from msestimate.actuarial.process.risk_classes import RiskClass
from msestimate.core.arrays import Floats


def weights_of(
    benefits: Sequence[Payments],
    risk_classes: Sequence[RiskClass],
    times: Floats,
    in_claim: Floats,
    *,
    timed: bool,
) -> list[Floats]:
    """For each risk class, the share of a visible state's people in each phase: by time, phase and column.

    Where nobody is in a state, risk classes count by their weights and the state has just been entered. With
    `timed`, those in a state with an annuity have been in it for the years `in_claim`.
    """
    phases = risk_classes[0].intensities.phases
    if len(risk_classes) == 1 and not phases.any_hidden:
        return [np.ones((1, 1, 1))]
    risk_classes = [
        replace(risk_class, intensities=own.intensities)
        for own, risk_class in zip(benefits, risk_classes, strict=True)
    ]
    distinct, place = np.unique(times, return_inverse=True)
    masses = [risk_class.weight * probabilities(risk_class, distinct)[place] for risk_class in risk_classes]
    total, weights = phases.by_state(np.sum(masses, axis=0)), []
    for own, risk_class, mass in zip(benefits, risk_classes, masses, strict=True):
        share = np.divide(
            phases.by_state(mass), total, out=np.full_like(total, risk_class.weight), where=total > 0
        )
        if phases.any_hidden:
            share = share[:, phases.state] * _within_states(own, risk_class, mass, times, in_claim, timed)
        weights.append(share)
    return weights


def _within_states(
    benefits: Payments, risk_class: RiskClass, mass: Floats, times: Floats, in_claim: Floats, timed: bool
) -> Floats:
    rates, claims = risk_class.intensities, benefits.paid_states
    shares = rates.phases.within_states(mass, first_passage.on_entry(rates, times))
    # Elimination and benefit periods take a claim to have just begun, and its phase must agree. At the
    # start the life's own phases are known.
    for row in np.flatnonzero(timed | ((times > 0) & (benefits.claim_periods is not None))):
        shares[row, claims] = first_passage.after_staying(rates, times[row], in_claim[row])[claims]
    return shares
