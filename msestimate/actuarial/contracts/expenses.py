"""The insurer's expenses on a policy."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from msestimate.actuarial.contracts.amounts import one_amount
from msestimate.actuarial.contracts.discounting import force_of
from msestimate.core.arguments import is_number
from msestimate.core.errors import ModelError, choices
from msestimate.core.estimate import Estimate

# The bound of each share. Commission on a new policy can exceed a year's premium.
_SHARES = {"initial_share": 5, "premium_share": 1, "benefit_share": 1}


@dataclass(frozen=True, kw_only=True, repr=False)
class Expenses:
    """What a policy costs the insurer beyond its benefits, to use as the `expenses` of a `Contract`.

    `initial` is spent at issue, and so is `initial_share` of one year's premium. `yearly` is spent while the
    policy is in force, in a claim too, on the dates of the premiums. After t years it has grown by
    (1 + `inflation`)ᵗ. `premium_share` is a share of every premium, the first too, and `benefit_share` of
    every benefit, a return of premium too. The two amounts may be an `Estimate`.
    """

    initial: float | Estimate = 0.0
    yearly: float | Estimate = 0.0
    premium_share: float = 0.0
    benefit_share: float = 0.0
    inflation: float = 0.0
    initial_share: float = 0.0

    def __post_init__(self) -> None:
        for name in ("initial", "yearly"):
            if float(one_amount(getattr(self, name), name)) < 0:
                raise ModelError(f"{name} is an expense, 0 or more, not {getattr(self, name)!r}.")
        for name, bound in _SHARES.items():
            share = getattr(self, name)
            if not (is_number(share) and 0 <= share < bound):
                raise ModelError(f"{name} is a share, such as 0.05 for 5%, not {share!r}.")
        force_of("inflation", self.inflation)

    def __repr__(self) -> str:
        return f"Expenses({', '.join(f'{name}={value!r}' for name, value in self._given.items())})"

    @property
    def _given(self) -> dict[str, float | Estimate]:
        """The arguments that are not zero."""
        arguments = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in arguments.items() if isinstance(value, Estimate) or value}


def read_expenses(given: Expenses | Mapping[str, Any] | None) -> Expenses | None:
    """A study file gives the arguments as a table."""
    if given is None or isinstance(given, Expenses):
        return given
    if not isinstance(given, Mapping):
        raise ModelError(f"expenses is Expenses(initial=..., yearly=..., premium_share=...), not {given!r}.")
    names = [field.name for field in fields(Expenses)]
    for name in given:
        if name not in names:
            raise ModelError(f"expenses has no item {name!r}. {choices(name, names)}")
    return Expenses(**given)
