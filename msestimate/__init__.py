"""Multi-state health models, from panel data to premiums with credible intervals."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from msestimate import datasets
    from msestimate.actuarial.contract import Contract
    from msestimate.actuarial.estimate import Estimate
    from msestimate.actuarial.life import Life
    from msestimate.actuarial.npv import NPVDistribution
    from msestimate.errors import DataError, FitWarning, ModelError
    from msestimate.inference.fit import Fit
    from msestimate.inference.known import known
    from msestimate.inference.storage import load
    from msestimate.models.multistate import MultiState
    from msestimate.observations.panel import Panel

__version__ = "0.1.0"
__all__ = [
    "Contract",
    "DataError",
    "Estimate",
    "Fit",
    "FitWarning",
    "Life",
    "ModelError",
    "MultiState",
    "NPVDistribution",
    "Panel",
    "datasets",
    "known",
    "load",
]

# Each name loads on first use, so that importing the package and asking for help are quick.
_HOMES = {
    "Contract": "actuarial.contract",
    "DataError": "errors",
    "Estimate": "actuarial.estimate",
    "Fit": "inference.fit",
    "FitWarning": "errors",
    "Life": "actuarial.life",
    "ModelError": "errors",
    "MultiState": "models.multistate",
    "NPVDistribution": "actuarial.npv",
    "Panel": "observations.panel",
    "known": "inference.known",
    "load": "inference.storage",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "datasets":
            return import_module("msestimate.datasets")
        if name not in _HOMES:
            raise AttributeError(f"module 'msestimate' has no attribute {name!r}")
        return getattr(import_module(f"msestimate.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
