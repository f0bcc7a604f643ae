"""Runs of a sampler, and drawing on until they have converged."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from msestimate.core.arrays import Floats
from msestimate.inference.bayes.trace import Trace
from msestimate.inference.settings import Settings

MOST_DRAWS = 8  # times the first run's
_APART = 1.05  # an R-hat above this calls for better tuning, and not only for more draws
_NOT_NUTS = (
    "The trace has no record of divergences, so it is not from NUTS. R-hat and ESS cannot tell whether an "
    "approximation such as ADVI is close to the posterior, and its intervals are often too narrow."
)
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "lp": "logp",
    "tree_depth": "depth",
    "reached_max_treedepth": "maxdepth_reached",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "acceptance_rate": "mean_tree_accept",
}  # ArviZ's names, and nutpie's


@dataclass(frozen=True)
class Run:
    """A model's variables and the sampler's statistics, by chain and draw."""

    posterior: xr.Dataset
    statistics: xr.Dataset = field(default_factory=xr.Dataset)

    @property
    def shape(self) -> tuple[int, int]:
        return self.posterior.sizes["chain"], self.posterior.sizes["draw"]

    def values(self, name: str) -> Floats:
        """A variable by chain, draw and element."""
        variable = self.posterior[name].transpose("chain", "draw", ...)
        return np.asarray(variable.to_numpy(), dtype=float).reshape(*self.shape, -1)

    def followed_by(self, later: "Run") -> "Run":
        pairs = (self.posterior, later.posterior), (self.statistics, later.statistics)
        return Run(*(xr.concat(pair, "draw").drop_vars("draw", errors="ignore") for pair in pairs))


def statistics_of(trace: Any) -> xr.Dataset:
    """Those that every NUTS has, under ArviZ's names. A trace of another method has none."""
    found, stats = xr.Dataset(), getattr(trace, "sample_stats", xr.Dataset())
    for ours, nutpies in _STATISTICS.items():
        name = ours if ours in stats.data_vars else nutpies
        if name in stats.data_vars and set(stats[name].dims) == {"chain", "draw"}:
            found[ours] = ("chain", "draw"), stats[name].transpose("chain", "draw").to_numpy()
    return found


def foreign_run_notes(run: Run) -> list[str]:
    """What a fit says of a run that the user made."""
    notes = ["The draws come from the user's own run of the PyMC model."]
    return notes if "diverging" in run.statistics else [*notes, _NOT_NUTS]


def draw_until_converged(
    draw: Callable[[Settings], Run],
    judge: Callable[[Run, Settings], Trace],
    settings: Settings,
    progress: bool,
    *,
    careful_accept: float = 0.99,
) -> tuple[Run, Trace, list[str]]:
    """The draws, their trace, and notes on what was done beyond a first run.

    Unless the user fixed `draws`, a run that falls short is doubled, up to `MOST_DRAWS` times its length. The
    new draws come from chains that are started and tuned afresh, and are joined to the earlier ones. More
    draws cure neither divergences nor chains that disagree, so such a run is replaced, once, by a careful
    one.
    """
    run = draw(settings)
    trace = judge(run, settings)
    notes: list[str] = []
    most, is_careful = MOST_DRAWS * settings.draws, False
    while trace.faults and settings.automatic:
        if not (2 * settings.draws <= most and settings.can_double(trace.draws.shape[-1])):
            break
        faults, careful = "; ".join(trace.faults), settings.more_careful(careful_accept)
        disagree = np.nanmax(trace.diagnostics["r_hat"], initial=0) > _APART
        if (trace.divergences or disagree) and not is_careful and careful is not None:
            _announce(notes, f"A first run fell short ({faults}), so a longer one took its place.", progress)
            settings, is_careful = careful, True
            run = draw(settings)
        elif len(trace.faults) > bool(trace.divergences):
            note = f"{settings.draws:,} draws a chain fell short ({faults}), so as many were added."
            _announce(notes, note, progress)
            run = run.followed_by(draw(settings.with_next_seed()))
            settings = replace(settings, draws=2 * settings.draws)
        else:
            break
        trace = judge(run, settings)
    return run, trace, notes


def _announce(notes: list[str], note: str, progress: bool) -> None:
    notes.append(note)
    if progress:
        print(note, file=sys.stderr)
