"""The bootstrap: refits to resampled or simulated data take the place of a fit's normal draws."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from msestimate.core.errors import DataError, ModelError, choices, collected_warnings, warn
from msestimate.core.parallel import Executor, check_executor, run_all, task_rng
from msestimate.inference.diagnostics.replication.replicated_data import Replicas
from msestimate.inference.intervals.bootstrap_record import PARAMETRIC, SUBJECTS, Resamples
from msestimate.inference.intervals.likelihood_surface import check_likelihood_fit
from msestimate.inference.intervals.protocols import Refit, Refittable, Refitter
from msestimate.inference.refitting import data_of, made_from
from msestimate.inference.settings import LARGEST_SEED, whole_number
from msestimate.markov.compiler.blas_threads import one_blas_thread
from msestimate.observations.experience.as_cells import as_cells
from msestimate.observations.panel.panel import Panel
from msestimate.observations.subsets import Resampler, sources_of

_BATCH = 10  # refits in a task
_KINDS = (SUBJECTS, PARAMETRIC)


class _Maker(Protocol):
    def draw(self, rng: np.random.Generator) -> Any: ...


@dataclass(frozen=True)
class _Job:
    maker: _Maker
    refit: Refitter
    seed: int

    def __call__(self, numbers: range) -> list[Refit | str]:
        # The fit has already given the data's own warnings.
        with one_blas_thread(), collected_warnings():
            return [self._attempt(task_rng(self.seed, number)) for number in numbers]

    def _attempt(self, rng: np.random.Generator) -> Refit | str:
        """A refit, or why there is none."""
        try:
            return self.refit(self.maker.draw(rng), rng) or "the optimiser did not converge"
        except (DataError, ModelError) as fault:
            return f'the data were refused with "{str(fault).splitlines()[0].split(". ")[0].rstrip(".")}"'


def bootstrap(
    fit: Any,
    n: object,
    kind: str,
    by: str | None,
    seed: object,
    data: Any,
    executor: Executor,
    progress: bool,
) -> Any:
    check_likelihood_fit(fit, "A bootstrap", Refittable)
    if fit.resamples:
        raise ModelError("This fit is already a bootstrap. Start again from the one that `model.fit` gave.")
    check_executor(executor)
    count = whole_number(n, "n", 1000, 2, 100_000)
    chosen_seed = whole_number(seed, "seed", fit.seed, 0, LARGEST_SEED)
    data = data_of(fit, data, "A bootstrap")
    with one_blas_thread(), collected_warnings():
        maker = _maker(fit, data, kind, by, chosen_seed)
        refitter = fit._refitter(data)
    batches = [range(start, min(start + _BATCH, count)) for start in range(0, count, _BATCH)]
    job = _Job(maker, refitter, chosen_seed)
    done = run_all(job, batches, executor=executor, progress=progress, label="Bootstrap")
    outcomes = [outcome for batch in done for outcome in batch]
    kept = [outcome for outcome in outcomes if isinstance(outcome, Refit)]
    failures = Counter(outcome for outcome in outcomes if isinstance(outcome, str))
    resamples = Resamples(kind, by, chosen_seed, count, dict(failures))
    if len(kept) < max(2, count / 2):
        raise ModelError(
            f"{resamples.failed:,} of {count:,} resamples failed ({resamples.reasons()}), so the rest give "
            "no reliable interval. Simplify the model, or use `sample`."
        )
    resamples = _with_limits(resamples, kept)
    warnings = resamples.warnings(maker.size if isinstance(maker, Resampler) else None)
    for warning in warnings:
        warn(warning)
    with one_blas_thread():
        result = fit._with_refits(refitter, np.array([refit.point for refit in kept]), resamples, warnings)
    result.resamples = resamples
    return made_from(result, data, **(fit._origin.options if fit._origin else {}))


def _maker(fit: Any, data: Any, kind: str, by: str | None, seed: int) -> _Maker:
    if kind not in _KINDS:
        raise ModelError(f"{kind!r} is not a `kind` of bootstrap. {choices(kind, _KINDS)}")
    if kind == SUBJECTS:
        return Resampler(data if by is None else as_cells(data, lambda: fit._needs(), [by]), by)
    if by is not None:
        raise ModelError("A parametric bootstrap resamples no groups. Leave out `by` or `kind`.")
    if any(isinstance(source, Panel) and source._survey for source in sources_of(data)):
        raise ModelError("The model cannot simulate how a survey was drawn. Use kind='subjects'.")
    return Replicas(fit, as_cells(data, lambda: fit._needs()), seed=seed)


def _with_limits(resamples: Resamples, refits: list[Refit]) -> Resamples:
    fell = Counter(label for refit in refits for label in refit.fell)
    rose = Counter(label for refit in refits for label in refit.rose)
    undetermined = Counter(label for refit in refits for label in refit.undetermined)
    limits = {label: [fell[label], rose[label]] for label in fell + rose}
    return replace(resamples, limits=limits, undetermined=dict(undetermined))
