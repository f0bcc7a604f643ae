"""Writing a fit to a file, from the plain description and the arrays that it gives.

A saved fit is a netCDF-4 file. Its root attribute `msestimate` holds JSON, and its groups hold arrays.
Neither holds code or a row of data. `docs/saved-fits.md` describes the format, and `storage` opens it.
"""

import io
import json
import os
from functools import cache
from importlib.metadata import version
from typing import Any, TypeAlias

import xarray as xr

from msestimate.core.atomic_write import replacing
from msestimate.core.version import __version__

FORMAT = 3
ATTRIBUTE = "msestimate"
Description: TypeAlias = dict[str, Any]  # plain JSON
Datasets: TypeAlias = dict[str, xr.Dataset]  # the groups of the file, by name


def write(path: str | os.PathLike[str], description: Description, groups: Datasets, **marks: str) -> None:
    """`marks` become further attributes of the file."""
    header = {"format": FORMAT, "version": __version__, "libraries": _library_versions(), **description}
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs={ATTRIBUTE: json.dumps(header), **marks}), **groups})
    # Checksums make damage to an array an error on loading, instead of a wrong number.
    encoding = {
        f"/{name}": {key: {"fletcher32": True} for key in group.data_vars} for name, group in groups.items()
    }
    # HDF5 crashes the process if the disk fills while it writes, so it writes to memory.
    content = io.BytesIO()
    tree.to_netcdf(content, engine="h5netcdf", encoding=encoding)
    with replacing(path) as scratch:
        scratch.write_bytes(content.getbuffer())


@cache
def _library_versions() -> dict[str, str]:
    return {
        name: version(name) for name in ("numpy", "scipy", "numba", "statsmodels", "pymc", "nutpie", "arviz")
    }


def dataset_of(**arrays: Any) -> xr.Dataset:
    """Arrays whose axes need no labels. Empty ones are left out."""
    present = {name: array for name, array in arrays.items() if array.size}
    return xr.Dataset({name: ([f"{name}_{i}" for i in range(a.ndim)], a) for name, a in present.items()})


def arrays_of(group: xr.Dataset) -> dict[str, Any]:
    return {str(name): array.to_numpy() for name, array in group.data_vars.items()}
