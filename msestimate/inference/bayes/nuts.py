"""The PyMC model of a posterior, and nutpie's NUTS on it.

The priors are part of the density, not nodes of the graph, since the search for the mode needs them before
any graph exists. The density and its size are inputs of the graph. So one model, compiled once, serves every
posterior. Its one operation calls kernels that numba has cached, and linking it needs no compiler.
"""

import ctypes
import itertools
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import nutpie
import pyarrow as pa
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc
from pytensor.compile.mode import Mode
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.link.c.type import Generic

from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError
from msestimate.inference.bayes.protocols import Target
from msestimate.inference.bayes.pytensor_op import LogDensity
from msestimate.inference.mle.optimiser import Objective
from msestimate.inference.settings import Settings
from msestimate.markov.compiler.jit import thread_count

_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}  # from nutpie's names to ArviZ's
_WORTH_A_THREAD = 150e-6  # seconds a gradient. Quicker chains would only queue for the interpreter.
_LOCK_WAS_HELD = 0  # PyGILState_LOCKED
_COMPILING = threading.Lock()


@cache
def _compiled_graph() -> Any:
    """The model's log density and gradient, as a function of a point and a target."""
    target = Generic()("target")
    with pm.Model(model=None) as model:
        z = pm.Flat("z", shape=(pt.lscalar("size"),))
        pm.Potential("posterior", LogDensity()(z, target)[0])
    point, logp = model.rvs_to_values[z], model.logp()
    outputs = rewrite_graph([logp, pt.grad(logp, point)], include=("canonicalize", "specialize"))
    return pytensor.function([point, target], outputs, mode=Mode("py", None))


def _for_one_chain(target: Target, stops: list[BaseException]) -> Objective:
    """A compiled graph holds its inputs while it runs, so each chain has a copy. `stops` ends all chains."""
    with _COMPILING:
        graph = _compiled_graph().copy()
    # A call of the function itself would check its arguments, which takes as long as a small likelihood.
    (at, of), (value, gradient) = (
        [slot.storage for slot in side] for side in (graph.input_storage, graph.output_storage)
    )
    of[0] = target

    def objective(point: Floats) -> tuple[float, Floats]:
        if not stops:
            try:
                with np.errstate(all="ignore"):  # the sampler rejects a step that overflows
                    at[0] = point
                    graph.vm()
                return float(value[0]), gradient[0]
            except Exception as error:
                stops.append(error)
        # nutpie cancels only between draws, and can panic at an exception or at a density of zero. So a run
        # that is to be thrown away goes on with a density that costs nothing.
        return -float(point @ point) / 2, -point

    return objective


def _recorder(length: int) -> Callable[[Floats], dict[str, Floats]]:
    """What a chain's thread calls at each draw. It also holds on to that thread's state in the interpreter.

    Otherwise Python builds and frees that state for every gradient, which can take longer than the gradient.
    A chain that is cancelled never lets go, which costs a little memory.
    """
    # To release a state that was not held would free it while in use, and crash. nutpie does not promise a
    # chain one thread, so the mark is kept in the very state that is held.
    drawn, state = itertools.count(1), threading.local()

    def record(point: Floats) -> dict[str, Floats]:
        number = next(drawn)
        if number == 1:
            ctypes.pythonapi.PyGILState_Ensure()
            state.held = True
        if number == length and hasattr(state, "held"):
            ctypes.pythonapi.PyGILState_Release(_LOCK_WAS_HELD)
        return {"z": point}

    return record


def run_nuts(target: Target, settings: Settings, *, progress: bool) -> tuple[Floats, xr.Dataset]:
    """The target's vector by chain and draw, and the sampler's statistics."""
    mode, radius = target.mode, target.start_radius
    stops: list[BaseException] = []
    with _COMPILING:
        _compiled_graph()
    model = from_pyfunc(
        len(mode),
        lambda: _for_one_chain(target, stops),
        lambda *_: _recorder(settings.tune + settings.draws),
        [np.dtype(np.float64)],
        [mode.shape],
        ["z"],
        make_initial_point_fn=lambda seed: mode + np.random.default_rng(seed).uniform(-radius, radius),
    )
    sampler = nutpie.sample(
        model,
        draws=settings.draws,
        tune=settings.tune,
        chains=settings.chains,
        cores=_cores(target, settings.chains),
        seed=settings.seed,
        target_accept=settings.target_accept,
        progress_bar=progress,
        return_raw_trace=True,
        blocking=False,  # a blocking run would answer an interrupt with a partial trace, as if it were whole
    )
    try:
        draws, found = sampler.wait().get_arrow_trace()
    except RuntimeError as error:
        if stops:
            raise stops[0] from None
        reason = str(error).partition("\n")[0]  # the rest is Rust's account of its stack
        raise ModelError(
            f"The sampler failed: {reason}. Check the model with `fit`, and simplify it."
        ) from error
    except BaseException as error:
        stops.append(error)
        with suppress(RuntimeError):  # the chains' own report of being stopped
            sampler.cancel()
        raise
    if stops:
        raise stops[0]
    statistics = {
        ours: (("chain", "draw"), _kept(found, theirs, settings)[..., 0])
        for theirs, ours in _STATISTICS.items()
    }
    return _kept(draws, "z", settings), xr.Dataset(statistics)


def _cores(target: Target, chains: int) -> int:
    """How many chains run at once. Each has its own seed, so the draws do not depend on this."""
    started = time.thread_time()
    for _ in range(3):
        target(target.mode)
    if time.thread_time() - started < 3 * _WORTH_A_THREAD:
        return 1
    return min(chains, thread_count())


def _kept(chains: list[Any], name: str, settings: Settings) -> Any:
    """A column of nutpie's tables without the tuning, by chain, draw and element."""
    columns = (pa.array(chain.column(name)).slice(settings.tune) for chain in chains)
    flat = (column.flatten() if hasattr(column, "flatten") else column for column in columns)
    return np.stack([column.to_numpy(zero_copy_only=False).reshape(settings.draws, -1) for column in flat])
