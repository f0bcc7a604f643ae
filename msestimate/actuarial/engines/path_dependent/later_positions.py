"""Simulated policies for reserves: one set for each time and state."""

from collections.abc import Iterator, Sequence

import numpy as np

from msestimate.actuarial.engines.contract_streams import ContractStreams
from msestimate.actuarial.engines.moments.reserves import ReservePoints
from msestimate.actuarial.engines.occupancy.phase_weights import weights_of
from msestimate.actuarial.engines.path_dependent.policy_terms import Position
from msestimate.actuarial.engines.path_dependent.simulated_policies import SimulatedPolicies
from msestimate.actuarial.engines.semi_markov.starting_durations import starts_of_reserves
from msestimate.actuarial.process.initial_distribution import mean_start
from msestimate.actuarial.process.risk_classes import RiskClass
from msestimate.core.arrays import Floats


def policies_at(
    streams: Sequence[ContractStreams],
    risk_classes: Sequence[RiskClass],
    points: ReservePoints,
    pool_used: float | None,
) -> Iterator[tuple[int, int, SimulatedPolicies | None]]:
    """For each point within the term and each shown state, their places and the policies that are there.

    The phases, risk classes and durations are those of the exact reserves. None stands for the life's
    own start.
    """
    benefits, phases = [own.benefits for own in streams], streams[0].intensities.phases
    shape = (len(points.times), len(phases.state), streams[0].intensities.ensemble.columns)
    shares = weights_of(benefits, risk_classes, points.times, points.in_claim, timed=points.timed)
    for row in np.flatnonzero(points.times < benefits[0].term).tolist():
        time, given = float(points.times[row]), float(points.in_claim[row]) if points.timed else None
        for place, state in enumerate(np.flatnonzero(points.shown)):
            inside = phases.state == state
            elsewhere = any(mean_start(risk_class.start)[~inside].any() for risk_class in risk_classes)
            if not (time or elsewhere or points.timed or pool_used is not None):
                yield row, place, None
                continue
            there = [
                RiskClass(own.intensities, np.broadcast_to(share, shape)[row].T * inside)
                for own, share in zip(streams, shares, strict=True)
            ]
            clocks = [
                _readings(own, risk_class, int(inside.argmax()), time, given)
                for own, risk_class in zip(streams, risk_classes, strict=True)
            ]
            position = Position(time, float(clocks[0][-1]), pool_used)
            yield (
                row,
                place,
                SimulatedPolicies(streams, there, position, readings=[own[:-1] for own in clocks]),
            )


def _readings(
    streams: ContractStreams, risk_class: RiskClass, phase: int, time: float, given: float | None
) -> Floats:
    """Those of the rates' durations, and then the years in the present claim."""
    benefits, began = streams.benefits, mean_start(risk_class.start)[phase] > 0
    in_claim = given if given is not None else streams.years_in_claim * (began and time == 0)
    if not benefits.has_durations:
        return np.array([in_claim])
    wanted = np.arange(len(streams.claims)) == phase
    readings = starts_of_reserves(
        benefits, risk_class.start, wanted, np.array([time]), None if given is None else np.array([given])
    ).durations[0]
    return readings if benefits.claim_periods else np.append(readings, in_claim)
