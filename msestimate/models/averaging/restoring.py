"""Making an average of fits again from what a saved file holds."""

from collections.abc import Callable

from msestimate.inference.fit.base import Fit
from msestimate.inference.fit.saving import Datasets, Description, arrays_of
from msestimate.models.averaging.averaged_fit import AveragedFit


def restore_average(
    header: Description, groups: Datasets, restore: Callable[[Description, Datasets], Fit]
) -> AveragedFit:
    """The inverse of `AveragedFit._stored`. `restore` makes each of its fits, whatever their family."""
    description = header["average"]
    fits = {
        name: restore(own, _groups_of(number, groups))
        for number, (name, own) in enumerate(description["fits"].items())
    }
    mixture = arrays_of(groups["mixture"])
    return AveragedFit(fits, description["weights"], mixture["model"], mixture["column"], description["seed"])


def _groups_of(number: int, groups: Datasets) -> Datasets:
    prefix = f"{number}."
    return {name.removeprefix(prefix): group for name, group in groups.items() if name.startswith(prefix)}
