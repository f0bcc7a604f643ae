"""What a notebook and a report show of the aging model and its fits."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from msestimate.core.display.state_diagram import StateDiagram
from msestimate.inference.fit.description import FitDescription, ModelDescription, MortalityCurve
from msestimate.models.aging.mortality_data import read_mortality

_UNIDENTIFIED = (
    "The data leave a parameter marked unidentified open by a factor of two or more, because others can make "
    "up for it. Its interval rests on the prior, or is too narrow. The curve does not share that "
    "uncertainty, but any result that names a physiological state does."
)


def describe_model(arguments: Mapping[str, Any], live_states: Sequence[str]) -> ModelDescription:
    """`arguments` are those that made the model."""
    return ModelDescription(
        StateDiagram.of_chain(live_states),
        variables=("age",),
        assumptions={name.replace("_", " "): value for name, value in arguments.items() if value},
        assumptions_caption="The aging model",
        latent_states=True,
    )


def describe_fit(
    usual: FitDescription, model: ModelDescription, group: str | None, levels: Sequence[str]
) -> FitDescription:
    """`usual` is what any fit to these data would say."""
    return replace(
        usual,
        model=model,
        summary_note="" if usual.data is None else _UNIDENTIFIED,
        curve=MortalityCurve(tuple(levels), partial(_crude_rates, group)),
    )


def _crude_rates(group: str | None, data: Any, size: float | None) -> dict[str, pd.DataFrame]:
    by_level = {level: deaths.bands() for level, deaths in read_mortality(data, group, size).groups.items()}
    return {
        level: pd.DataFrame({"start": it.start, "end": it.end, "deaths": it.deaths, "exposure": it.exposure})
        for level, it in by_level.items()
    }
