"""Checking the options of `fit` and `sample`."""

import secrets
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

from msestimate.core.errors import ModelError, choices, quoted
from msestimate.core.size_limits import check_limit

LARGEST_SEED = 2**63 - 1
NUTS, LAPLACE = METHODS = "nuts", "laplace"
_APPROXIMATE_DRAWS = 2000


def whole_number(value: object, name: str, default: int, least: int, most: int) -> int:
    if value is None:
        return default
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise ModelError(f"`{name}` must be a whole number from {least:,} to {most:,}, not {value!r}.")
    return int(value)


@dataclass(frozen=True)
class Settings:
    """How NUTS is run."""

    seed: int
    draws: int
    tune: int
    chains: int
    target_accept: float
    automatic: bool  # whether the user left the effort to us

    @classmethod
    def of(
        cls, seed: object, draws: object, tune: object, chains: object, target_accept: object
    ) -> "Settings":
        accept = 0.9 if target_accept is None else target_accept
        if not isinstance(accept, Real | float) or not 0 < float(accept) < 1:
            raise ModelError(f"`target_accept` must lie between 0 and 1, such as 0.95, not {accept!r}.")
        return cls(
            seed=whole_number(seed, "seed", secrets.randbelow(2**31), 0, LARGEST_SEED),
            draws=whole_number(draws, "draws", 1000, 4, 1_000_000),
            tune=whole_number(tune, "tune", 400, 1, 1_000_000),
            chains=whole_number(chains, "chains", 4, 1, 256),
            target_accept=float(accept),
            automatic=all(given is None for given in (draws, tune, chains, target_accept)),
        )

    @classmethod
    def for_method(cls, method: object, seed: object, draws: object, **of_chains: object) -> "Settings":
        if not isinstance(method, str) or method not in METHODS:
            raise ModelError(f"`sample` has no method {method!r}. {choices(method, METHODS)}")
        if method == NUTS:
            return cls.of(seed, draws, **of_chains)
        given = [name for name, value in of_chains.items() if value is not None]
        if given:
            raise ModelError(
                f"Laplace's method runs no chains, so it takes no {quoted(given)}. Leave that out."
            )
        return cls.of(seed, _APPROXIMATE_DRAWS if draws is None else draws, None, 1, None)

    def suited_to(self, values: int, plain: bool, given: Mapping[str, object]) -> "Settings":
        """With defaults for a posterior of so many values, where none is `given`.

        A `plain` one has neither random effects nor phases, so its coordinates already have the right shape.
        """
        defaults: dict[str, Any] = {}
        if plain:
            defaults["tune"] = 200
        if plain and values >= 10:  # more dimensions shorten the steps, which keeps them from diverging
            defaults["target_accept"] = 0.85
        if values > 1000:  # among so many R-hats of 1,000 draws, chance alone puts one past the limit
            defaults["draws"] = 1500
        return replace(self, **{name: value for name, value in defaults.items() if given[name] is None})

    def check_size(self, values: int) -> None:
        """Refuse a run whose draws of so many values would not fit in memory."""
        check_limit("drawn_values", self.chains * self.draws * values, "Ask for fewer draws.")

    def more_careful(self, target_accept: float) -> "Settings":
        return replace(self, draws=2 * self.draws, tune=1000, target_accept=target_accept, automatic=False)


def check_options(method: str, options: Mapping[str, Any], most_draws: int) -> None:
    """Raise what `fit` ("mle") or `sample` would raise over the seed and the numbers of draws."""
    if method == "mle":
        whole_number(options.get("seed"), "seed", 0, 0, LARGEST_SEED)
        whole_number(options.get("draws"), "draws", 2, 2, most_draws)
    else:
        Settings.of(*(options.get(name) for name in ("seed", "draws", "tune", "chains", "target_accept")))
