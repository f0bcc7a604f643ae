"""Checking the options of `fit` and `sample`."""

import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from msestimate.core.errors import ModelError, choices, quoted
from msestimate.core.size_limits import LIMITS, check_limit

LARGEST_SEED = 2**63 - 1
NUTS, LAPLACE = METHODS = "nuts", "laplace"
NUTPIE, PYMC = SAMPLERS = "nutpie", "pymc"
FEWEST_DRAWS = 4
_APPROXIMATE_DRAWS = 2000
_LONG_TUNING = 1000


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
    automatic: bool  # whether the user left the number of draws to us
    given: tuple[str, ...] = ()  # which of "tune" and "target_accept" the user fixed
    sampler: str = NUTPIE
    options: Mapping[str, Any] = field(default_factory=dict)  # further ones, for the sampler itself

    @classmethod
    def of(
        cls,
        seed: object,
        draws: object,
        tune: object,
        chains: object,
        target_accept: object,
        sampler: object = None,
        options: Mapping[str, Any] | None = None,
    ) -> "Settings":
        sampler = NUTPIE if sampler is None else sampler
        if not isinstance(sampler, str) or sampler not in SAMPLERS:
            raise ModelError(
                f"`sample` has no sampler {sampler!r}. {choices(sampler, SAMPLERS)} For any other, run it on "
                "`to_pymc(data)`, and pass its trace to `from_idata`."
            )
        tuning = {"tune": tune, "target_accept": target_accept}
        accept = 0.9 if target_accept is None else target_accept
        if not isinstance(accept, Real | float) or not 0 < float(accept) < 1:
            raise ModelError(f"`target_accept` must lie between 0 and 1, such as 0.95, not {accept!r}.")
        return cls(
            seed=whole_number(seed, "seed", secrets.randbelow(2**31), 0, LARGEST_SEED),
            draws=whole_number(draws, "draws", 1000, FEWEST_DRAWS, 1_000_000),
            tune=whole_number(tune, "tune", _LONG_TUNING if sampler == PYMC else 400, 1, 1_000_000),
            chains=whole_number(chains, "chains", 4, 1, 256),
            target_accept=float(accept),
            automatic=draws is None,
            given=tuple(name for name, value in tuning.items() if value is not None),
            sampler=sampler,
            options=dict(options or {}),
        )

    @classmethod
    def for_method(
        cls,
        method: object,
        seed: object,
        draws: object,
        options: Mapping[str, Any] | None = None,
        **of_chains: object,
    ) -> "Settings":
        if not isinstance(method, str) or method not in METHODS:
            raise ModelError(f"`sample` has no method {method!r}. {choices(method, METHODS)}")
        if method == NUTS:
            return cls.of(seed, draws, **of_chains, options=options)
        given = [name for name, value in of_chains.items() if value is not None] + list(options or ())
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
        if plain and self.sampler == NUTPIE:
            defaults["tune"] = 200
        if plain and values >= 10:  # more dimensions shorten the steps, which keeps them from diverging
            defaults["target_accept"] = 0.85
        if values > 1000:  # among so many R-hats of 1,000 draws, chance alone puts one past the limit
            defaults["draws"] = 1500
        return replace(self, **{name: value for name, value in defaults.items() if given[name] is None})

    def check_size(self, values: int) -> None:
        """Refuse a run whose draws of so many values would not fit in memory."""
        check_limit("drawn_values", self.chains * self.draws * values, "Ask for fewer draws.")

    def can_double(self, values: int) -> bool:
        """Whether twice the draws of so many values would fit in memory."""
        return 2 * self.chains * self.draws * values <= LIMITS["drawn_values"].most

    def more_careful(self, target_accept: float) -> "Settings | None":
        """With twice the draws, longer tuning and shorter steps, or None if the user fixed both of those."""
        careful: dict[str, Any] = {"tune": _LONG_TUNING, "target_accept": target_accept}
        free = {name: value for name, value in careful.items() if name not in self.given}
        return replace(self, draws=2 * self.draws, **free) if free else None

    def with_next_seed(self) -> "Settings":
        """For further draws, independent of those so far."""
        return replace(self, seed=int(np.random.default_rng([self.seed, self.draws]).integers(2**31)))

    def plain(self) -> dict[str, Any]:
        """Ready for JSON. The sampler's own options may be any objects, so they are left out."""
        return {each.name: getattr(self, each.name) for each in fields(self) if each.name != "options"}


def check_options(method: str, options: Mapping[str, Any], most_draws: int) -> None:
    """Raise what `fit` ("mle") or `sample` would raise over the seed and the numbers of draws."""
    if method == "mle":
        whole_number(options.get("seed"), "seed", 0, 0, LARGEST_SEED)
        whole_number(options.get("draws"), "draws", 2, 2, most_draws)
    else:
        names = "seed", "draws", "tune", "chains", "target_accept", "sampler"
        Settings.of(*map(options.get, names))
