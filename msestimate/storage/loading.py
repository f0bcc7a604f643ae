"""Opening a saved fit, by handing its contents to the family that wrote them."""

import json
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

import xarray as xr

from msestimate.core.errors import DataError, warn
from msestimate.inference.comparison import saved_loo
from msestimate.inference.fit.base import Fit
from msestimate.inference.fit.posterior import SampledFit
from msestimate.inference.fit.saving import ATTRIBUTE, FORMAT, Datasets, Description
from msestimate.inference.intervals.bootstrap_record import Resamples
from msestimate.models.aging.restoring import restore_aging
from msestimate.models.averaging.restoring import restore_average
from msestimate.models.multistate.restoring import restore_multistate
from msestimate.models.published.restoring import restore_known, restore_published
from msestimate.observations.declared_clocks import FROZEN_DURATION
from msestimate.storage.migrations import migrate

# A family is known by a key that only its descriptions have.
_FAMILIES: dict[str, Callable[[Description, Datasets], Fit]] = {
    "design": restore_multistate,
    "aging": restore_aging,
    "rates": restore_known,
    "published": restore_published,
}


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit written by `save`. It gives the same results as the original."""
    header, groups = _read(Path(path))
    try:
        if header["format"] > FORMAT:
            raise DataError(
                f"{path} has format {header['format']}, and this msestimate reads up to {FORMAT}. Upgrade "
                f"to msestimate {header['version']} or later."
            )
        fit = _restored(header, groups, header["format"])
    except DataError:
        raise
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise DataError(f"{path} is damaged ({error!r}). Restore it, or fit and save again.") from error
    if FROZEN_DURATION in fit.warnings:
        warn(FROZEN_DURATION)
    return fit


def _read(path: Path) -> tuple[Description, Datasets]:
    if not path.is_file():
        raise DataError(f"There is no saved fit at {path}. Check the path.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            groups = {name: child.to_dataset().load() for name, child in tree.children.items()}
            return json.loads(tree.attrs[ATTRIBUTE]), groups
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise DataError(
            f"{path} is not a fit saved by msestimate, or it is damaged. Restore it, or fit and save again."
        ) from error


def _restored(header: Description, groups: Datasets, written_in: int) -> Fit:
    migrate(header, groups, written_in)
    if "average" in header:
        fit: Fit = restore_average(header, groups, partial(_restored, written_in=written_in))
    else:
        (family,) = _FAMILIES.keys() & header.keys()
        fit = _FAMILIES[family](header, groups)
    if isinstance(fit, SampledFit) and saved_loo.GROUP in groups:
        fit._saved_scores = saved_loo.Scores.restored(groups[saved_loo.GROUP])
    if "resamples" in header:
        fit.resamples = Resamples(**header["resamples"])
    return fit
