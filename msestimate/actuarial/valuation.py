"""The exact mean and variance of the present value of payments."""

import numpy as np

from msestimate.actuarial.accrual import accrue, second_moment, share_beyond
from msestimate.actuarial.discounting import Discounting
from msestimate.actuarial.estimate import Estimate
from msestimate.actuarial.finite import finite, why_endless
from msestimate.actuarial.mesh import Mesh
from msestimate.actuarial.payments import Payments
from msestimate.actuarial.planning import NeverEndsError, plan
from msestimate.arrays import Floats
from msestimate.errors import ModelError


class Valuation:
    """Payments to a life that starts with the probabilities `start`. Refused if the mean is infinite."""

    def __init__(self, payments: Payments, start: Floats, what: str = "The present value") -> None:
        self.payments, self.start = payments, start
        self.ensemble = payments.intensities.ensemble
        self.reason = why_endless(payments.discounting)
        self.mesh = self._plan(payments.discounting, what)
        parts = accrue(self.mesh, start).value(payments)
        with np.errstate(invalid="ignore"):
            self.mean = finite(parts.sum(axis=0), self.ensemble, what, self.reason)
        self.beyond_data = share_beyond(parts, payments.intensities)

    def estimate(self, values: Floats, name: str) -> Estimate:
        """A result by column that rests on these payments, with their notes."""
        notes = self.payments.intensities.notes
        return Estimate(values, self.ensemble, name=name, notes=notes, beyond_data=self.beyond_data)

    def variance(self) -> Floats:
        what, discounting, mesh = "The variance of the present value", self.payments.discounting, self.mesh
        if min(discounting.forces) < 0:
            # Squares then grow faster than the payments, so the far future counts for more.
            further = self._plan(discounting.for_squares(), what)
            mesh = Mesh(further.intensities, discounting, further.times, further.endless)
        with np.errstate(invalid="ignore", over="ignore"):
            variance = second_moment(mesh, self.start, self.payments) - self.mean**2
            if mesh is not self.mesh:
                # The two meshes' errors would not cancel in the difference.
                variance += self.mean**2 - accrue(mesh, self.start).value(self.payments).sum(axis=0) ** 2
        reason = self.reason
        if discounting.forces[-1] < 0:
            reason = f"in their squares, {reason}"
        return np.maximum(finite(variance, self.ensemble, what, reason), 0.0)

    def _plan(self, discounting: Discounting, what: str) -> Mesh:
        payments = self.payments
        try:
            return plan(
                payments.intensities,
                self.start,
                end=payments.term,
                discounting=discounting,
                counted=payments.paying,
            )
        except NeverEndsError:
            raise ModelError(f"{what} is infinite: {self.reason}") from None
