"""The fits in an output folder, each marked with the fingerprint of what it was made from.

A new fit waits as `NAME.nc.pending` until the whole run has succeeded. So a run that stops loses no fit, and
leaves the earlier `NAME.nc` beside the report that came from it.
"""

from pathlib import Path

import h5netcdf  # type: ignore[import-untyped]

from msestimate.core.errors import DataError
from msestimate.inference.fit.base import Fit
from msestimate.inference.fit.saving import write
from msestimate.storage.loading import load
from msestimate.study.output.file_names import fit_file, pending_file

_ATTRIBUTE = "study_inputs"


class SavedFits:
    def __init__(self, folder: Path, *, refit: bool = False) -> None:
        self._folder, self._refit = folder, refit
        self._in_use: dict[str, Path] = {}

    def find(self, name: str, fingerprint: str) -> Fit | None:
        """The fit of these very inputs, if there is one and it is undamaged."""
        for path in () if self._refit else (self._folder / pending_file(name), self._folder / fit_file(name)):
            try:
                with h5netcdf.File(path, "r") as file:
                    mark = file.attrs[_ATTRIBUTE]
                fit = load(path) if mark == fingerprint else None
            except (OSError, KeyError, RuntimeError, ValueError, DataError):
                continue
            if fit:
                self._in_use[name] = path
                return fit
        return None

    def keep(self, name: str, fingerprint: str, fit: Fit) -> None:
        self._in_use[name] = self._folder / pending_file(name)
        description, groups = fit._contents(records=False)
        write(self._in_use[name], description, groups, **{_ATTRIBUTE: fingerprint})

    def publish(self) -> list[Path]:
        """Give the run's fits their final names."""
        for name, path in self._in_use.items():
            path.replace(self._folder / fit_file(name))
            (self._folder / pending_file(name)).unlink(missing_ok=True)
        return [self._folder / fit_file(name) for name in self._in_use]
