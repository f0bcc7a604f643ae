"""Intervals for a printed matrix, from a sample size that the user states.

A row p seen in n people is drawn again from Dirichlet(n·p), whose mean is p and whose variance is nearly
the binomial p(1 − p)/n. Each draw of the matrices is then turned into rates just as the printed ones are.
"""

import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError, choices, quoted
from msestimate.core.state_graph import Graph
from msestimate.core.state_names import name_of
from msestimate.inference.settings import LARGEST_SEED, whole_number
from msestimate.observations.published.age_tables import positive

OneSize: TypeAlias = float | Mapping[str, float]
SampleSize: TypeAlias = OneSize | Sequence[OneSize]
_FEWEST = 5  # people in a row


@dataclass(frozen=True)
class Resampled:
    matrices: Floats  # by draw, band, origin and destination
    note: str
    seed: int


def resample(
    graph: Graph, matrices: Floats, sample_size: SampleSize | None, draws: object, seed: object, usual: int
) -> Resampled | None:
    """Draws of matrices in the graph's order of states, or None if no sample size was stated."""
    if sample_size is None:
        if draws is not None:
            raise ModelError("A printed matrix has one draw. For more, state its `sample_size`.")
        return None
    sizes, note = _sizes(graph, len(matrices), sample_size)
    chosen_seed = whole_number(seed, "seed", secrets.randbelow(2**31), 0, LARGEST_SEED)
    count, rng = whole_number(draws, "draws", usual, 20, 100_000), np.random.default_rng(chosen_seed)
    drawn = np.repeat(matrices[None], count, axis=0)
    shapes = sizes[:, :, None] * matrices[:, graph.live]
    weights = rng.standard_gamma(shapes, size=(count, *shapes.shape))
    drawn[:, :, graph.live] = weights / weights.sum(axis=-1, keepdims=True)
    return Resampled(drawn, note, chosen_seed)


def _sizes(graph: Graph, n_bands: int, given: Any) -> tuple[Floats, str]:
    """People by band and live state, and the note that every result carries."""
    live = [state for state, alive in zip(graph.states, graph.live, strict=True) if alive]
    by_band = np.ndim(given) > 0
    if by_band and len(given) != n_bands:
        raise ModelError(
            f"A list for `sample_size` has an entry for each age band, and there are {n_bands}. For sizes by "
            f"origin state, give a dict such as {{{live[0]!r}: 500, ...}}."
        )
    listed = list(given) if by_band else [given]
    sizes = np.array([_by_state(one, live) for one in listed]) * np.ones((n_bands, 1)) * len(listed) / n_bands
    if sizes.min() < _FEWEST:
        raise ModelError(
            f"`sample_size` leaves {sizes.min():.3g} people in a row of a matrix, and bands need {_FEWEST} "
            "or more. It counts people, over all states and age bands."
        )
    evenly = ["origin states"] * (len(live) > 1 and not all(isinstance(one, Mapping) for one in listed))
    evenly += ["age bands"] * (n_bands > len(listed))
    shared = f", shared equally among the {' and the '.join(evenly)}" if evenly else ""
    return sizes, f"The bands rest on a stated sample size of {sizes.sum():,.0f}{shared}, and not on records."


def _by_state(given: object, live: list[str]) -> list[float]:
    if not isinstance(given, Mapping):
        return [positive(given, "sample_size", 1000) / len(live)] * len(live)
    named = {name_of(state): size for state, size in given.items()}
    for state in named.keys() - live:
        raise ModelError(f"`sample_size` names {state!r}, which is no live state. {choices(state, live)}")
    if len(named) < len(live):
        raise ModelError(f"`sample_size` needs a number for {quoted(s for s in live if s not in named)} too.")
    return [positive(named[state], "sample_size", 1000) for state in live]
