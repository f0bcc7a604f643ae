"""Saving and loading fits.

A saved fit is a netCDF-4 file. Its root attribute `msestimate` holds JSON, and its groups hold arrays.
Neither holds code or a row of data. `docs/saved-fits.md` describes the format.
"""

import io
import json
import os
from dataclasses import asdict, fields
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from msestimate import __version__
from msestimate.core.atomic_write import replacing
from msestimate.core.errors import DataError, ModelError, quoted
from msestimate.inference.fit.base import Fit
from msestimate.inference.intervals.bootstrap_record import Resamples
from msestimate.inference.settings import Settings
from msestimate.models.aging.fit import AgingFit
from msestimate.models.aging.posterior import restored_aging
from msestimate.models.averaging.averaged_fit import AveragedFit
from msestimate.models.multistate.bayes.approximate_posterior import ApproximatePosterior
from msestimate.models.multistate.bayes.posterior import Chains, Posterior, PriorPredictive
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.mle.asymptotic_normal import AsymptoticNormal
from msestimate.models.multistate.mle.identifiability import Flatness
from msestimate.models.multistate.mle.likelihood_fit import LikelihoodFit
from msestimate.models.multistate.model import MultiState
from msestimate.models.multistate.prediction.fit import Fitted, Record
from msestimate.models.multistate.priors.default_prior import Prior
from msestimate.models.multistate.priors.random_effect_priors import SpreadPrior
from msestimate.models.published.known_rates import KnownFit
from msestimate.models.published.stored_kinds import STORED_KINDS
from msestimate.observations.provenance import Provenance

FORMAT = 2
_ATTRIBUTE = "msestimate"
Groups = dict[str, xr.Dataset]


def save(fit: Fit, path: str | os.PathLike[str], *, records: bool = False, **marks: str) -> None:
    """`marks` become further attributes of the file."""
    description, groups = _contents(fit, records)
    header = {"format": FORMAT, "version": __version__, "libraries": _library_versions(), **description}
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs={_ATTRIBUTE: json.dumps(header), **marks}), **groups})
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


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit written by `save`. It gives the same results as the original."""
    header, groups = _read(Path(path))
    try:
        if header["format"] > FORMAT:
            raise DataError(
                f"{path} has format {header['format']}, and this msestimate reads up to {FORMAT}. Upgrade "
                f"to msestimate {header['version']} or later."
            )
        return _from_contents(*_migrated(header, groups))
    except DataError:
        raise
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise DataError(f"{path} is damaged ({error!r}). Restore it, or fit and save again.") from error


def _read(path: Path) -> tuple[dict[str, Any], Groups]:
    if not path.is_file():
        raise DataError(f"There is no saved fit at {path}. Check the path.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            groups = {name: child.to_dataset().load() for name, child in tree.children.items()}
            return json.loads(tree.attrs[_ATTRIBUTE]), groups
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise DataError(
            f"{path} is not a fit saved by msestimate, or it is damaged. Restore it, or fit and save again."
        ) from error


def _migrated(header: dict[str, Any], groups: Groups) -> tuple[dict[str, Any], Groups]:
    """An earlier format in the present one. Fields that a record lacks take their defaults."""
    if header["format"] == 1 and "design" in header:
        header["design"] |= {"groups": {}, "centres": [], "openings": [[], []]}
        if "default_prior" in groups:
            groups["normal_prior"] = groups.pop("default_prior")
    return header, groups


def _arrays(**arrays: Any) -> xr.Dataset:
    """Arrays whose axes need no labels. Empty ones are left out."""
    present = {name: array for name, array in arrays.items() if array.size}
    return xr.Dataset({name: ([f"{name}_{i}" for i in range(a.ndim)], a) for name, a in present.items()})


def _numpy(group: xr.Dataset) -> dict[str, Any]:
    return {str(name): array.to_numpy() for name, array in group.data_vars.items()}


def _contents(fit: Fit, records: bool) -> tuple[dict[str, Any], Groups]:
    if isinstance(fit, AveragedFit):
        return _contents_of_average(fit, records)
    description, groups = _taken_apart(
        fit._without_subjects() if isinstance(fit, Posterior) and not records else fit
    )
    resamples = {"resamples": asdict(fit.resamples)} if fit.resamples else {}
    return {"method": fit.method, **description, **resamples}, groups


def _from_contents(header: dict[str, Any], groups: Groups) -> Fit:
    if header["method"] == AveragedFit.method:
        return _average_from(header["average"], groups)
    fit = _put_together(header, groups)
    if "resamples" in header:
        fit.resamples = Resamples(**header["resamples"])
    return fit


def _contents_of_average(fit: AveragedFit, records: bool) -> tuple[dict[str, Any], Groups]:
    """The groups of its nth fit have names that begin with "n."."""
    descriptions, groups = {}, {"mixture": _arrays(model=fit._sources[0], column=fit._sources[1])}
    for number, (name, member) in enumerate(fit.fits.items()):
        descriptions[name], own = _contents(member, records)
        groups |= {f"{number}.{key}": group for key, group in own.items()}
    average = {"fits": descriptions, "weights": fit.weights.tolist(), "seed": fit.seed}
    return {"method": fit.method, "average": average}, groups


def _average_from(description: dict[str, Any], groups: Groups) -> Fit:
    fits = {
        name: _from_contents(
            own, {k.partition(".")[2]: g for k, g in groups.items() if k.startswith(f"{n}.")}
        )
        for n, (name, own) in enumerate(description["fits"].items())
    }
    mixture = _numpy(groups["mixture"])
    return AveragedFit(fits, description["weights"], mixture["model"], mixture["column"], description["seed"])


def _taken_apart(fit: Fit) -> tuple[dict[str, Any], Groups]:
    if isinstance(fit, KnownFit):
        functions = [name for name, rate in fit._given.items() if callable(rate)]
        if functions:
            raise ModelError(
                f"A saved fit holds no code, but the rate of {quoted(functions)} is a function. Keep the "
                "script that calls `known` instead."
            )
        return {"rates": fit._given}, {}
    if isinstance(fit, AgingFit):
        description, arrays = fit._stored()
        return {"aging": description}, {"arrays": _arrays(**arrays), **fit._groups()}
    if not isinstance(fit, Fitted):
        assert isinstance(fit, STORED_KINDS)
        description, arrays = fit._stored()
        return {"published": description}, {"arrays": _arrays(**arrays)}
    description = {
        "model": fit.model._arguments(),
        "design": fit._design.state(),
        "parameters": fit._design.labels,
        "record": asdict(fit._record),
    }
    if isinstance(fit, Posterior):
        extras = {
            "normal_prior": _arrays(**(asdict(fit._prior) if fit._prior else {})),
            "spread_prior": _arrays(**asdict(fit._spread_prior)),
            "diagnostics": _arrays(**fit._chains.diagnostics),
        }
        return {**description, "settings": asdict(fit._chains.settings)}, fit._groups() | extras
    assert isinstance(fit, LikelihoodFit)
    law, (draws, stand_ins) = fit._law, fit._sample
    groups = {"asymptotic": _arrays(optimum=law.optimum, root=law.root, draws=draws, stand_ins=stand_ins)}
    return description, groups | ({"flatness": _arrays(**asdict(law.flatness))} if law.flatness else {})


def _put_together(header: dict[str, Any], groups: Groups) -> Fit:
    if "aging" in header:
        return restored_aging(header["aging"], _numpy(groups["arrays"]), groups)
    if header["method"] == KnownFit.method:
        return KnownFit(header["rates"])
    for kind in STORED_KINDS:
        if header["method"] == kind.method:
            return kind._restored(header["published"], _numpy(groups["arrays"]))
    model = MultiState(**header["model"])
    design = Design.restore(model._structure, header["design"])
    if design.labels != header["parameters"]:
        raise ValueError("its coefficients do not match its formulas")
    data = _restored(Provenance, header["record"]["data"])
    record = _restored(Record, {**header["record"], "data": data})
    for sampled in (Posterior, ApproximatePosterior, PriorPredictive):
        if header["method"] == sampled.method:
            return sampled(model, design, record, _chains(header, groups), *_priors(groups))
    arrays = _numpy(groups["asymptotic"])
    draws = arrays["draws"]
    flatness = Flatness(**_numpy(groups["flatness"])) if "flatness" in groups else None
    law = AsymptoticNormal(arrays["optimum"], arrays["root"], flatness, len(draws), record.seed)
    stand_ins = arrays["stand_ins"] if flatness else np.zeros((len(draws), 0))
    return LikelihoodFit(model, design, record, law, (draws, stand_ins))


def _chains(header: dict[str, Any], groups: Groups) -> Chains:
    found = _numpy(groups["posterior"])
    coefficients, spreads = (
        np.concatenate([found["coefficient"][..., :0], *(found[name] for name in names if name in found)], -1)
        for names in (("coefficient", "effect"), ("spread", "correlation"))
    )
    statistics, settings = groups["sample_stats"].drop_encoding(), Settings(**header["settings"])
    return Chains(coefficients, spreads, statistics, _numpy(groups["diagnostics"]), settings)


def _priors(groups: Groups) -> tuple[Prior | None, SpreadPrior]:
    normal, spreads = _numpy(groups["normal_prior"]), _numpy(groups.get("spread_prior", xr.Dataset()))
    return Prior(**normal) if normal else None, SpreadPrior(
        **spreads or {"scale": np.zeros(0), "log_sd": np.zeros(0)}
    )


def _restored(kind: Any, values: dict[str, Any]) -> Any:
    """A dataclass from JSON, which has made lists of its tuples."""
    given = {field.name: values[field.name] for field in fields(kind) if field.name in values}
    return kind(**{name: tuple(value) if isinstance(value, list) else value for name, value in given.items()})
