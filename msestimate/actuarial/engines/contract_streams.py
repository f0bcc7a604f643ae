"""All the terms of a contract, bound to one life's transition intensities."""

from dataclasses import replace
from functools import cached_property, reduce

import numpy as np

from msestimate.actuarial.contracts.contract import Contract
from msestimate.actuarial.contracts.path_rules import PathRules
from msestimate.actuarial.engines.payment_streams import (
    ClaimPeriods,
    Payments,
    benefits,
    bound,
    claim_states,
    periods_passed,
    unit_premiums,
    widened,
    years_in_claim,
)
from msestimate.actuarial.process.intensities import Intensities
from msestimate.actuarial.process.recorded_claims import RecordedClaims
from msestimate.core.arrays import Flags, Floats
from msestimate.core.errors import ModelError, quoted
from msestimate.core.estimate import by_column, paired
from msestimate.markov.simulation.policy_accounts import BENEFITS, EXPENSES, PREMIUMS

_SHORT_CLAIMS = (
    "The fit has only the claims that outlasted an elimination period. Shorter ones would count towards a "
    "lifetime period, and be paid once it is served, so the benefits are understated by those."
)


class ContractStreams:
    """The streams that Thiele's equations can value, and the `path` rules that change what they pay.

    Flags are by hidden phase, and all the streams have the same columns.
    """

    def __init__(self, contract: Contract, intensities: Intensities) -> None:
        paid = benefits(contract, intensities)
        uncertain = contract._other_estimates()
        ensemble = reduce(paired, (one.ensemble for one in uncertain), paid.intensities.ensemble)
        notes = (*paid.intensities.notes, *(note for one in uncertain for note in one.notes))
        if isinstance(intensities, RecordedClaims) and contract.waiting_basis == "lifetime":
            notes += (_SHORT_CLAIMS,)
        self.contract = contract
        self.intensities = replace(widened(paid.intensities, ensemble), notes=tuple(dict.fromkeys(notes)))
        self.benefits = replace(paid, intensities=self.intensities)
        self.path = contract._path_rules() or PathRules(history=contract._history)
        self._check()

    @cached_property
    def premiums(self) -> Payments:
        """1 a year in the premium states."""
        return unit_premiums(self.contract, self.intensities)

    @cached_property
    def premiums_in_claim(self) -> Payments | None:
        """1 a year in a claim until it is waived, if that is not at once."""
        if not self.contract._years_to_waiver:
            return None
        states = self.claims & ~self.premium_states
        if not states.any():
            return None
        visible = self.intensities.phases.by_state(states[:, None])[:, 0].astype(bool)
        due = bound(self.contract._premium_rules(lambda _: visible), self.intensities)
        periods = ClaimPeriods(self.claims, 0.0, self.contract._years_to_waiver, self.years_in_claim)
        return replace(due, claim_periods=periods)

    @cached_property
    def expenses(self) -> Payments | None:
        """The yearly ones."""
        rules = self.contract._expense_rules()
        return None if rules is None else bound(rules, self.intensities)

    @property
    def without_periods(self) -> list[Payments]:
        """The streams that can be valued beside the benefits: any premiums, and then any expenses."""
        due = [self.premiums] if self.contract.premium_states else []
        return [*due, *([self.expenses] if self.expenses else [])]

    @property
    def by_kind(self) -> list[tuple[int, Payments]]:
        """The benefits, those `without_periods` and any others, each after its kind in `policy_accounts`."""
        due = self.premiums if self.contract.premium_states else None
        kinds = (
            (BENEFITS, self.benefits),
            (PREMIUMS, due),
            (EXPENSES, self.expenses),
            (PREMIUMS, self.premiums_in_claim),
        )
        return [(kind, stream) for kind, stream in kinds if stream]

    @property
    def has_dates_from_start(self) -> bool:
        """Whether any instalments fall as they would on a new policy."""
        often = (self.contract.frequency, self.contract.premium_frequency)
        return not any(periods_passed(self.path.history.years, frequency) for frequency in often if frequency)

    @cached_property
    def claims(self) -> Flags:
        return claim_states(self.contract._benefit_rules(), self.intensities)

    @cached_property
    def years_in_claim(self) -> float:
        """At the start, for a life that starts in one."""
        return years_in_claim(self.contract._benefit_rules(), self.claims, self.intensities)

    @cached_property
    def premium_states(self) -> Flags:
        if not self.contract.premium_states:
            return np.zeros_like(self.claims)
        return np.isin(np.arange(len(self.claims)), self.premiums.paid_states)

    @cached_property
    def ill(self) -> Flags:
        """The states that await diagnosis: those of claims, and live ones with a lump sum on entry."""
        graph, paid = self.intensities.graph, self.benefits.paid_transitions
        entered = graph.destination[paid[~self.claims[graph.origin[paid]]]]
        with_lump_sum = np.isin(np.arange(len(graph.states)), entered) & graph.live & ~self.premium_states
        phases = self.intensities.phases
        return self.claims | phases.in_states(phases.by_state(with_lump_sum[:, None])[:, 0].astype(bool))

    @property
    def holds_lump_sums(self) -> bool:
        """Whether one of them may have to wait for diagnosis."""
        entered = self.intensities.graph.destination[self.benefits.paid_transitions]
        return bool(self.contract.diagnosis_delay and self.ill[entered].any())

    @cached_property
    def refunds(self) -> list[tuple[Flags, Floats]]:
        """The transitions of each return of premium, and its share by column."""
        phases = self.intensities.phases
        return [
            (phases.on_transitions(rule.where(phases.visible)), rule.amount.at(None, None)[0])
            for rule in self.path.refunds
        ]

    @property
    def pool(self) -> Floats:
        """By column, or one for all. It is infinite if there is none."""
        return np.array([np.inf]) if self.path.pool is None else by_column(self.path.pool, "The pool")

    @property
    def depends_on_path(self) -> bool:
        path = self.path
        by_claim = path.pool is not None or path.claim_indexation is not None
        served_before = path.history.waiting_served > 0 and path.history.waiting_served > self.years_in_claim
        in_total = path.lifetime_waiting and (served_before or self._claims_recur)
        return bool(by_claim or in_total or path.refunds or self.holds_lump_sums)

    def check_states(self) -> None:
        """Bind now the terms that otherwise wait until they are needed, to refuse any unknown state."""
        _ = self.by_kind, self.refunds

    @property
    def _claims_recur(self) -> bool:
        reachable = self.intensities.graph.reachable
        between_claims = reachable[self.claims].any(axis=0) & reachable[:, self.claims].any(axis=1)
        return bool((between_claims & ~self.claims).any())

    def _check(self) -> None:
        contract, graph = self.contract, self.intensities.graph
        names = np.array(self.intensities.visible or graph.states)
        if contract.waiver == "after_waiting" and (both := self.claims & self.premium_states).any():
            raise ModelError(
                f"waiver='after_waiting' stops premiums in a claim, but premium_states keeps them due in "
                f"{quoted(np.unique(names[both]))}. Leave that out of premium_states, or leave waiver out."
            )
        if contract.diagnosis_delay and not self.claims.any() and not self.holds_lump_sums:
            raise ModelError(
                "diagnosis_delay holds back annuities, and lump sums for entering a live state, but this "
                "contract has neither. Leave it out."
            )
        if contract.diagnosis_delay and self.holds_lump_sums and self.ill[graph.live].all():
            raise ModelError(
                "diagnosis_delay counts from an onset, but this contract has a benefit in every live state. "
                "Name the healthy ones in premium_states."
            )
        if self.path.history.pool_used > np.median(self.pool) * (1 + 1e-9):
            raise ModelError(
                f"pool_used is {self.path.history.pool_used:g}, which is more than the pool of "
                f"{np.median(self.pool):g}. Give both in money of the issue date."
            )
