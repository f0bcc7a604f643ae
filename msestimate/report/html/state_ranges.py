"""Results over a long run of numbered states, summed or thinned to what a page can show."""

import math

import numpy as np

from msestimate.core.estimate import Estimate

MOST_STATES = 30  # that are listed one by one
_ROWS = 10
_NEXT_TO_NOTHING = 1e-6  # years or probabilities in every draw: such a run shows as 0
_BESIDE = ("total", "dead")
_AXES = ("state", "transition")
_ADDITIVE = (
    "expectancy",
    "probabilities",
    "prevalence",
    "health_distribution",
    "causes_of_death",
    "expected_transitions",
    "moves",
)


def shortened(answer: Estimate, quantity: str) -> tuple[Estimate, str]:
    """The answer with few states, and the words that say how. Other answers come back as they are."""
    for dim in (dim for dim in _AXES if _are_many(answer.coords.get(dim, []))):
        if dim == "state" and quantity in _ADDITIVE:
            return _down_the_page(_in_runs(answer), dim), "summed over runs of states"
        labels = answer.coords[dim]
        own = [place for place, label in enumerate(labels) if label not in _BESIDE]
        kept = {own[round(at)] for at in np.linspace(0, len(own) - 1, _ROWS + 1)}
        places = [place for place, label in enumerate(labels) if place in kept or label in _BESIDE]
        return _down_the_page(answer._taken(dim, places), dim), f"for a few {dim}s (all are in results.csv)"
    return answer, ""


def _are_many(labels: list[object]) -> bool:
    origins = [str(label).partition(" -> ")[0] for label in labels if label not in _BESIDE]
    return len(set(origins)) > MOST_STATES and all(name.isdecimal() for name in origins)


def _down_the_page(answer: Estimate, dim: str) -> Estimate:
    """With the states first. Times then head the columns, where they need their unit."""
    values = np.moveaxis(answer.values, 1 + list(answer.coords).index(dim), 1)
    others = {"years" if name == "time" else name: it for name, it in answer.coords.items() if name != dim}
    return Estimate(values, answer.ensemble, name=answer.name, coords={dim: answer.coords[dim], **others})


def _in_runs(answer: Estimate) -> Estimate:
    """Summed in each draw, so that the intervals are those of the sums."""
    labels, axis = answer.coords["state"], 1 + list(answer.coords).index("state")
    own = [place for place, label in enumerate(labels) if label not in _BESIDE]
    width = math.ceil(len(own) / _ROWS)
    runs = [own[first : first + width] for first in range(0, len(own), width)]
    runs += [[place] for place, label in enumerate(labels) if label in _BESIDE]
    names = ["..".join(dict.fromkeys([labels[run[0]], labels[run[-1]]])) for run in runs]
    values = np.stack([answer.values.take(run, axis).sum(axis) for run in runs], axis)
    values[:, np.abs(values).max(axis=0) < _NEXT_TO_NOTHING] = 0
    return Estimate(values, answer.ensemble, name=answer.name, coords={**answer.coords, "state": names})
