"""The terms of a contract that depend on a policy's past, and that past for a policy in force."""

from dataclasses import dataclass, field

from msestimate.actuarial.contracts.indexation import Indexation
from msestimate.actuarial.contracts.payment_rules import PaymentRule
from msestimate.core.estimate import Estimate


@dataclass(frozen=True)
class PolicyHistory:
    """What has happened to a policy before it is valued. The default is a new one."""

    years: float = 0.0  # since issue
    claim_duration: float = 0.0  # of the present claim, if there is one
    pool_used: float = 0.0  # in money of the issue date
    waiting_served: float = 0.0  # in all claims, the present one too
    premiums_paid: float = 0.0
    benefits_received: float = 0.0


@dataclass(frozen=True)
class PathRules:
    """Conditions on the `PaymentRules` of a contract's benefits, which Thiele's equations cannot follow."""

    pool: float | Estimate | None = None  # the most that claims pay, before indexation
    lifetime_waiting: bool = False  # whether the elimination period is served once, in total
    claim_indexation: Indexation | None = None
    refunds: tuple[PaymentRule, ...] = ()  # each amount is a share of the premiums less the benefits
    history: PolicyHistory = field(default_factory=PolicyHistory)
