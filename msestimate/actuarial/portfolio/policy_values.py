"""Policy values and their variances at many times, from one backward pass of Thiele's equations."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from msestimate.actuarial.contracts.contract import Contract
from msestimate.actuarial.engines.moments.present_value_error import converged
from msestimate.actuarial.engines.moments.present_values import reason_for
from msestimate.actuarial.engines.moments.thiele import in_blocks, moments
from msestimate.actuarial.engines.occupancy.phase_weights import weights_of
from msestimate.actuarial.engines.payment_streams import Payments, notes_of, unit_premiums
from msestimate.actuarial.engines.time_grid.grid_planning import NeverEndsError
from msestimate.actuarial.engines.time_grid.payment_grid import Timeline, timeline_of
from msestimate.actuarial.life.life import Life
from msestimate.core.arrays import Floats, Ints
from msestimate.core.errors import NoValueError
from msestimate.markov.uniformization.resolvent import product

_CERTAIN = 1e-9  # a covariance this small beside the product of the means is rounding error


class PolicyValues:
    """The moments of one policy's future payments, at given times and in given states.

    Let B be the value of the benefits before indexation, and A that of 1 a year in premiums. The moments are
    the means of B and A or, if `squared`, the variance of B, their covariance and the variance of A.
    """

    def __init__(
        self,
        life: Life,
        contract: Contract,
        times: Floats,
        in_claim: Floats,
        states: list[str],
        *,
        squared: bool,
        timed: bool,
        steps: Floats | None = None,
    ) -> None:
        """`steps` are those of a similar pass, from which the planning starts."""
        self._life, self._in_claim, self._squared, self._timed = life, in_claim, squared, timed
        self._benefits = life._benefits(contract)
        self._times = np.minimum(times, self._benefits[0].term)
        self._states = [life.states.index(state) for state in states]
        self.notes = notes_of(self._benefits)
        try:
            self.timelines = [self._planned(paid, contract, steps) for paid in self._benefits]
        except NeverEndsError:
            what = "The variance of a policy's value" if squared else "A policy's value"
            reason = reason_for(self._benefits[0], squared=squared)
            raise NoValueError(f"{what} is infinite: {reason}") from None

    def everywhere(self) -> Floats:
        """`values` in all columns."""
        return in_blocks(self.values, self.timelines[0], product=self._squared)

    def values(self, columns: Ints) -> Floats:
        """By time, moment, state and column."""
        with np.errstate(invalid="ignore", over="ignore"):
            found = self._mixed([self._moments(timeline, columns) for timeline in self.timelines], columns)
            if not self._squared:
                return found
            expected = product(found[:, [0, 0, 1]], found[:, [0, 1, 1]])
            central = found[:, 2:] - expected
            return np.where(np.abs(central) < _CERTAIN * np.abs(expected), 0.0, central)

    def _planned(self, paid: Payments, contract: Contract, steps: Floats | None) -> Timeline:
        streams = [paid, *([unit_premiums(contract, paid.intensities)] if contract.premium_states else [])]
        shown = np.isin(self._life._phases.state, self._states)
        stops = self._times if steps is None else np.append(self._times, steps[steps < self._times.max()])
        timeline = timeline_of(
            streams, shown / shown.sum(), product=self._squared, stops=stops, restart=self._times.max()
        )
        # A variance is wanted to fewer digits than even the first steps give.
        if timeline.has_entries or (timeline.smooth and (steps is None or not self._squared)):
            return converged(timeline, self._times, shown, product=self._squared, in_claim=self._in_claim)
        return timeline

    def _moments(self, timeline: Timeline, columns: Ints) -> Floats:
        """B and A, and if squared B², BA and A², by time, moment, phase and column."""
        (paid, *due), times = timeline.streams, self._times

        def of(*streams: Payments, in_claim: Floats | float = self._in_claim) -> Floats:
            own = replace(timeline, streams=streams)
            return moments(own, columns, times, product=self._squared, in_claim=in_claim).asked

        if self._squared and due and not timeline.claim_periods:
            return moments(timeline, columns, times, product=True, squares=True).asked
        found = of(paid, *due)
        if not due:
            padded = np.zeros((len(times), 5 if self._squared else 2, *found.shape[2:]))
            padded[:, [0, 2][: found.shape[1]]] = found
            return padded
        if not self._squared:
            return found
        return np.concatenate([found[:, :2], of(paid)[:, 1:], found[:, 2:], of(*due)[:, 1:]], axis=1)

    def _mixed(self, by_risk_class: list[Floats], columns: Ints) -> Floats:
        if len(by_risk_class) == 1 and not self._life._phases.any_hidden:
            return by_risk_class[0][:, :, self._states]
        parts = zip(self._shares, by_risk_class, strict=True)
        total = sum(product(share[:, None][..., columns % share.shape[-1]], own) for share, own in parts)
        return self._life._phases.by_state(np.asarray(total))[:, :, self._states]

    @cached_property
    def _shares(self) -> list[Floats]:
        return weights_of(self._benefits, self._life._present, self._times, self._in_claim, timed=self._timed)
