"""What is paid, in which states, and for how long."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

from msestimate.actuarial.discounting import Discounting
from msestimate.actuarial.estimate import Estimate
from msestimate.actuarial.inputs import by_name, is_number
from msestimate.errors import ModelError
from msestimate.observations.names import name_of

Amounts: TypeAlias = Mapping[str | int, float | Estimate]
Steps: TypeAlias = float | Mapping[float | str, float]


class Contract:
    """Benefits that depend on a life's path through the states. Payments are continuous.

    `annuity` is {state: amount a year}. `lump_sum` is {state: amount}, paid on each entry, or
    {"a -> b": amount}, paid on each such move; a move named both ways pays both. An amount may be an
    `Estimate` from the same fit, and is then paired with the rates draw by draw.

    Give exactly one of `interest` (annual effective), `force` and `discount` (a yearly factor, which may
    exceed 1), as a number or as {from_year: value}.

    Every benefit stops after `term` years, a running annuity too. Premiums are due in `premium_states`
    for `premium_term` years, by default the whole term. Without a term the contract never ends.
    """

    def __init__(
        self,
        *,
        annuity: Amounts | None = None,
        lump_sum: Amounts | None = None,
        premium_states: Sequence[str | int] | None = None,
        interest: Steps | None = None,
        force: Steps | None = None,
        discount: Steps | None = None,
        term: float | None = None,
        premium_term: float | None = None,
    ) -> None:
        self.annuity = _amounts(annuity, "annuity")
        self.lump_sum = _amounts(lump_sum, "lump_sum")
        if not self.annuity and not self.lump_sum:
            raise ModelError(
                "A contract needs a benefit. Give annuity={state: amount a year} or lump_sum={state: amount}."
            )
        self.premium_states = _states(premium_states)
        self._stated = _one_of(interest=interest, force=force, discount=discount)
        self.discounting = Discounting.of(*self._stated)
        self.term = _years(term, "term")
        self.premium_term = _years(premium_term, "premium_term")
        if self.premium_term is not None and self.premium_term > (self.term or math.inf):
            raise ModelError(
                f"Premiums cannot outlast the cover, but premium_term is {premium_term} and term is {term}. "
                "Shorten premium_term, or leave it out."
            )

    def __repr__(self) -> str:
        arguments = {
            "annuity": dict(self.annuity) or None,
            "lump_sum": dict(self.lump_sum) or None,
            "premium_states": list(self.premium_states) or None,
            self._stated[0]: self._stated[1],
            "term": self.term,
            "premium_term": self.premium_term,
        }
        listed = ", ".join(f"{name}={value!r}" for name, value in arguments.items() if value is not None)
        return f"Contract({listed})"


def _amounts(given: Amounts | None, argument: str) -> Mapping[str, float | Estimate]:
    if given is not None and not isinstance(given, Mapping):
        raise ModelError(f"{argument} gives an amount for each state, as {{'sick': 1000}}, not {given!r}.")
    amounts = by_name(given or {}, argument)
    for name, amount in amounts.items():
        if isinstance(amount, Estimate):
            if amount.values[0].size != 1:
                raise ModelError(
                    f"{argument}[{name!r}] must be one amount, but {amount.name!r} is a table. "
                    "Pick one label, as in result['total']."
                )
        elif not is_number(amount) or math.isinf(amount):
            raise ModelError(f"{argument}[{name!r}] must be a finite number or an Estimate, not {amount!r}.")
    return amounts


def _states(given: Any) -> tuple[str, ...]:
    if given is None:
        return ()
    if isinstance(given, Mapping):
        raise ModelError(f"premium_states is a list of states, as ['healthy'], not {given!r}.")
    states = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return tuple(dict.fromkeys(map(name_of, states)))


def _one_of(**forms: Steps | None) -> tuple[str, Steps]:
    given = [(form, value) for form, value in forms.items() if value is not None]
    if len(given) != 1:
        found = " and ".join(form for form, _ in given) or "none"
        raise ModelError(
            f"A contract needs exactly one of interest, force and discount, but has {found}. "
            "Write interest=0.03 for 3% a year, or interest=0 for no discounting."
        )
    return given[0]


def _years(given: float | None, argument: str) -> float | None:
    if given is not None and not (is_number(given) and given > 0):
        raise ModelError(f"{argument} is a number of years above 0, not {given!r}. For no end, leave it out.")
    return None if given is None else float(given)
