"""What a fit was made from, so that it can be checked against its data and made again from other data."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from msestimate.core.errors import ModelError
from msestimate.inference.settings import LAPLACE
from msestimate.observations.experience.as_cells import as_cells
from msestimate.observations.experience.cells.grids import Needs
from msestimate.observations.panel.panel import Panel
from msestimate.observations.subsets import sources_of
from msestimate.observations.tables.base import Cells


@dataclass(frozen=True)
class Origin:
    """It stays in memory. A saved fit holds no records, so a loaded one has no origin."""

    data: Any
    options: Mapping[str, Any]  # of `fit` or `sample`, as the user gave them


class HasOrigin(Protocol):
    _origin: Origin | None


_Fit = TypeVar("_Fit", bound=HasOrigin)


def made_from(fit: _Fit, data: object, **options: Any) -> _Fit:
    fit._origin = Origin(data, options)
    return fit


def data_of(fit: HasOrigin, data: object, purpose: str) -> Any:
    """The `data` that the user gave, or else the fit's own. `purpose` is as in "A bootstrap"."""
    if data is not None:
        return data
    if fit._origin is None:
        raise ModelError(f"{purpose} needs the data, which this fit does not hold. Pass them as `data`.")
    return fit._origin.data


def cells_for(fits: Iterable[Any], data: object, by: object) -> Any:
    """The data, with any `Experience` in cells that suit all these fits, to check them or leave some out."""

    def needs() -> dict[str, Needs]:
        every: dict[str, Needs] = {}
        for fit in fits:
            every |= {name: own | every.get(name, Needs()) for name, own in fit._needs().items()}
        return every

    fits = list(fits)
    columns = [by] if isinstance(by, str) else list(by) if isinstance(by, list | tuple) else []
    return as_cells(data, needs, columns)


def options_of(fit: Any) -> dict[str, Any]:
    """The options that would make this fit again."""
    kept = {} if fit._origin is None else fit._origin.options
    if fit.method == LAPLACE:  # a loaded fit has lost its options, but it is still approximate
        kept = {**kept, "method": LAPLACE}
    return {**kept, "seed": fit.seed, "family": fit.family}


def refit(fit: Any, data: object, **changes: Any) -> Any:
    """The same model, method and options on other data. `changes` replace options, as in ``seed=2``.

    Levels and knots are learnt afresh, and a sampler shows no progress.
    """
    if fit.method not in ("mle", "bayes", LAPLACE):
        raise ModelError("Only a fit from `fit` or `sample` can be made again from other data.")
    options = options_of(fit)
    if all(isinstance(source, Panel | Cells) for source in sources_of(data)):
        options.pop("size", None)  # that of a life table
    if fit.method == "mle":
        return fit.model.fit(data, **(options | changes))
    return fit.model.sample(data, **(options | {"progress": False} | changes))
