"""The premiums of durations.py by jact, on finer grids until they agree. It prints the last one's figures."""

import json
import sys
from collections.abc import Callable
from time import perf_counter

import jact
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

jax.config.update("jax_enable_x64", True)
DRAWS, MODEL = np.load(sys.argv[1]), json.loads(sys.argv[2])
PAIRS = [tuple(name.split(" -> ")) for name in MODEL["transitions"]]
STEPS_A_YEAR = (12, 24, 48, 96)


def band(clock: str, readings: Array) -> Array:
    return jnp.searchsorted(jnp.array(MODEL[clock]), readings, side="right") - 1


def intensity(transition: int) -> Callable[..., Array]:
    def rate(t: Array, d: Array, *, rates: Array, growth: Array) -> Array:
        level = rates[:, band("policy_duration", t), :, transition][:, band("claim_duration", d[0])]
        return level * jnp.exp(growth[:, transition, None] * t)

    return rate


def level(amount: float) -> Callable[..., Array]:
    return lambda t, d, *, rates, growth: jnp.full((len(rates), d.shape[-1]), float(amount))


def discount(t: Array, **_: Array) -> Array:
    return jnp.exp(-MODEL["force"] * t)


space = jact.StateSpace(states=list(dict.fromkeys(sum(PAIRS, ()))), transitions=PAIRS)
process = space.build(transitions={pair: intensity(place) for place, pair in enumerate(PAIRS)})
benefits = jact.cashflows.StateRate({state: level(amount) for state, amount in MODEL["amounts"].items()})
flows = space.cashflows({"benefits": benefits, "premiums": jact.cashflows.StateRate({"active": level(1)})})
views = {"values": jact.cashflows.Raw(weight=discount, terminal=True)}


def premiums(steps: int) -> np.ndarray:
    values = process.solve(
        initial="active",
        horizon=MODEL["term"],
        steps_per_unit=steps,
        probability=None,
        cashflows=flows,
        cashflow_views=views,
        rates=jnp.array(DRAWS["rates"]),
        growth=jnp.array(DRAWS["growth"]),
    ).cashflows["values"]
    return np.asarray(values["benefits"] / values["premiums"])


figures = {}
for steps in STEPS_A_YEAR:
    error = float(np.abs(premiums(steps) / DRAWS["premiums"] - 1).max())  # this call also compiles
    began = perf_counter()
    premiums(steps)
    figures |= {"steps": steps, "error": error, "seconds": (perf_counter() - began) / len(DRAWS["premiums"])}
    figures = {"monthly_error": error, "monthly_seconds": figures["seconds"]} | figures
    if error <= MODEL["accuracy"]:
        break
print(json.dumps(figures))
