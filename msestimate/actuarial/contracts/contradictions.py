"""Refuse terms of a contract that contradict each other, as far as that shows without a model."""

import math
from collections.abc import Mapping
from typing import Any

from msestimate.actuarial.contracts.payment_rules import no_annuity_to_utilise
from msestimate.core.arguments import ALIVE
from msestimate.core.errors import ModelError


def check_terms(terms: Mapping[str, Any]) -> None:
    """`terms` are the checked arguments of a `Contract`, without those that were left at their defaults."""
    _check_annuities(terms)
    _check_premiums(terms)
    _check_frequencies(terms.get("frequency"), terms.get("premium_frequency"))


def _check_annuities(terms: Mapping[str, Any]) -> None:
    annuity = terms.get("annuity")
    if annuity:
        if isinstance(annuity, dict) and isinstance(terms.get("utilisation"), dict):
            _check_utilised(terms["utilisation"], annuity)
        return
    if "waiting" in terms or "benefit_years" in terms:
        raise ModelError(
            "waiting and benefit_years limit annuities, and this contract has none. A lump sum is paid "
            "at the moment of the transition, so leave them out."
        )
    needing = [name for name in ("pool", "utilisation") if name in terms]
    needing += [f"{name}={terms[name]!r}" for name in ("waiting_basis", "waiver") if name in terms]
    needing += ["indexation_at='claim'"] * (terms.get("indexation_at") == "claim")
    if needing:
        raise ModelError(
            f"This contract has {' and '.join(needing)}, but no annuity and so no claims. Add annuity, or "
            "leave that out."
        )


def _check_utilised(shares: Mapping[str, Any], annuity: Mapping[str, Any]) -> None:
    if any(name == ALIVE or ".." in name for name in (*shares, *annuity)):
        return  # only the model can tell which states these are
    for state in shares:
        if state not in annuity:
            raise no_annuity_to_utilise(state)


def _check_premiums(terms: Mapping[str, Any]) -> None:
    term, premium = terms.get("term", math.inf), terms.get("premium", 0)
    if terms.get("premium_term", 0) > term:
        raise ModelError(
            f"Premiums cannot outlast the cover, but premium_term is {terms['premium_term']:g} and term is "
            f"{term:g}. Shorten premium_term, or leave it out."
        )
    if premium < 0:
        raise ModelError(f"premium is what the insured pays a year, 0 or more, not {premium:g}.")
    if "premium_states" in terms:
        return
    if premium:
        raise ModelError("A premium needs the states in which it is paid. Add premium_states.")
    for name in ("return_of_premium", "waiver"):
        if name in terms:
            raise ModelError(
                f"This contract has {name}, but no premium_states and so no premiums. Add premium_states, or "
                f"leave {name} out."
            )


def _check_frequencies(benefits: float | None, premiums: float | None) -> None:
    if benefits and premiums and benefits != premiums and (benefits % 1 or premiums % 1):
        raise ModelError(
            f"frequency and premium_frequency must be whole numbers if they differ, not {benefits:g} and "
            f"{premiums:g}."
        )
