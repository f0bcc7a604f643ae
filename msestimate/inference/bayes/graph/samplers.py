"""NUTS on a PyMC model, by nutpie or by PyMC itself."""

import logging
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from inspect import signature
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import xarray as xr

from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError, quoted
from msestimate.inference.bayes.graph.compiled_models import compiled
from msestimate.inference.bayes.graph.likelihood_op import Link, links_in
from msestimate.inference.bayes.runs import Run, statistics_of
from msestimate.inference.settings import PYMC, Settings
from msestimate.markov.compiler.jit import thread_count

_WORTH_A_THREAD = 100e-6  # seconds a gradient. Quicker chains would only queue for the interpreter.
_WATCH = 0.1  # seconds between looks for an error in the likelihood


class Sampler:
    """Draws from a model that was made for it, best as a `RefillableModel`. Leaving ``with`` ends its use.

    Parameters
    ----------
    names
        The deterministics to record, besides all free variables.
    start
        Values of free variables about which the chains start, in place of the model's own.
    probe
        Parameters at which the likelihood is timed, to judge whether chains gain from running at once.
    low_rank
        Whether the variables are so correlated that the sampler should adapt to it.
    """

    def __init__(
        self,
        model: pm.Model,
        settings: Settings,
        names: Sequence[str] = (),
        *,
        start: Mapping[str, Floats] | None = None,
        probe: Floats | None = None,
        low_rank: bool = False,
    ) -> None:
        self._model, self._start, self._low_rank = model, dict(start or {}), low_rank
        self._names = list(dict.fromkeys([*names, *(variable.name for variable in model.free_RVs)]))
        self.links = links_in(model.observed_RVs)
        self._cores = _cores(self.links, probe, settings.chains)
        self._for_nutpie: Any = None
        self._resources = ExitStack()

    def __enter__(self) -> "Sampler":
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()
        for link in self.links:  # compiled code is kept, and would otherwise keep the data in memory
            link.observations = None

    def draw(self, settings: Settings, progress: bool) -> Run:
        """One run. Each chain has its own seed, so the draws do not depend on how many run at once."""
        run = self._by_pymc if settings.sampler == PYMC else self._by_nutpie
        try:
            trace = run(settings, progress)
        except (TypeError, AttributeError, ValueError) as error:
            self._raise_any_failure()
            if not settings.options:
                raise
            raise ModelError(
                f"{settings.sampler} was given {quoted(settings.options)}, and answered: {error}"
            ) from error
        return Run(self._labelled(trace.posterior), statistics_of(trace))

    def _by_pymc(self, settings: Settings, progress: bool) -> Any:
        options = {
            "cores": self._cores,
            "initvals": self._start,
            "init": "jitter+adapt_diag",
            "compute_convergence_checks": False,
        }
        with _logging(shown=progress):
            return pm.sample(
                model=self._model,
                nuts_sampler=PYMC,
                draws=settings.draws,
                tune=settings.tune,
                chains=settings.chains,
                random_seed=settings.seed,
                target_accept=settings.target_accept,
                var_names=self._names,
                progressbar=progress,
                **(options | dict(settings.options)),
            )

    def _by_nutpie(self, settings: Settings, progress: bool) -> Any:
        if self._for_nutpie is None:
            self._for_nutpie = self._resources.enter_context(compiled(self._model, self._names, self._start))
        options = {"cores": self._cores, "save_warmup": False} | (_low_rank() if self._low_rank else {})
        running = nutpie.sample(
            self._for_nutpie,
            draws=settings.draws,
            tune=settings.tune,
            chains=settings.chains,
            seed=settings.seed,
            target_accept=settings.target_accept,
            progress_bar=progress,
            blocking=False,  # a blocking run would answer an interrupt with a part of the trace, as if whole
            **(options | dict(settings.options)),
        )
        try:
            return self._awaited(running)
        except BaseException:
            with suppress(RuntimeError, ValueError):  # the chains' own report of being stopped
                running.cancel()
            raise

    def _awaited(self, running: Any) -> Any:
        while True:
            try:
                trace = running.wait(timeout=_WATCH)
            except TimeoutError:
                trace = None
            except RuntimeError as error:
                self._raise_any_failure()
                reason = str(error).partition("\n")[0]  # the rest is Rust's account of its stack
                raise ModelError(
                    f"The sampler failed: {reason}. Check the model with `fit`, and simplify it."
                ) from error
            self._raise_any_failure()
            if trace is not None:
                return trace

    def _raise_any_failure(self) -> None:
        for link in self.links:
            if link.failure is not None:
                raise link.failure from None

    def _labelled(self, posterior: Any) -> xr.Dataset:
        """With this model's coords, where the compiled code may have had another's."""
        found = xr.Dataset({name: posterior[name].variable for name in self._names})
        labels = {dim: self._model.coords.get(dim) for dim in found.dims}
        return found.assign_coords({dim: list(own) for dim, own in labels.items() if own is not None})


def _low_rank() -> dict[str, Any]:
    """nutpie's option for it, which was renamed after the version that goes with PyMC 5."""
    if "adaptation" in signature(nutpie.sample).parameters:
        return {"adaptation": "low_rank"}
    return {"low_rank_modified_mass_matrix": True}


def _cores(links: Sequence[Link], probe: Floats | None, chains: int) -> int:
    """How many chains run at once."""
    if probe is not None:
        started = time.thread_time()
        for link in 3 * list(links):
            assert link.observations is not None
            with np.errstate(all="ignore"):
                link.observations.value_and_gradient(probe)
        if time.thread_time() - started < 3 * _WORTH_A_THREAD:
            return 1
    return min(chains, thread_count())


@contextmanager
def _logging(*, shown: bool) -> Iterator[None]:
    """PyMC's account of its progress, which is left out with the progress bar."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(level if shown else logging.WARNING)
    try:
        yield
    finally:
        logger.setLevel(level)
