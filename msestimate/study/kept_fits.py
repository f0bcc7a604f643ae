"""The fits in an output folder, each marked with the fingerprint of what it was made from.

A new fit waits as `NAME.nc.pending` until the whole run has succeeded. So a run that stops loses no fit, and
leaves the earlier `NAME.nc` beside the report that came from it.
"""

import tempfile
from pathlib import Path

import h5netcdf  # type: ignore[import-untyped]

from msestimate.errors import DataError
from msestimate.files import replacing
from msestimate.inference.fit import Fit
from msestimate.inference.storage import _taken_apart, load
from msestimate.study.file_names import fit_file, pending_file

_ATTRIBUTE = "study_inputs"
_OVERHEAD = 2**18  # bytes of a saved fit besides its arrays and its description


class KeptFits:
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
        # HDF5 writes in many steps. Doing that elsewhere leaves one plain write to this folder.
        with tempfile.TemporaryDirectory() as elsewhere:
            draft = Path(elsewhere) / "fit.nc"
            _check_room(draft, fit)
            fit.save(draft)
            with h5netcdf.File(draft, "a") as file:
                file.attrs[_ATTRIBUTE] = fingerprint
            content = draft.read_bytes()
        self._in_use[name] = self._folder / pending_file(name)
        with replacing(self._in_use[name]) as scratch:
            scratch.write_bytes(content)

    def publish(self) -> list[Path]:
        """Give the run's fits their final names."""
        for name, path in self._in_use.items():
            path.replace(self._folder / fit_file(name))
            (self._folder / pending_file(name)).unlink(missing_ok=True)
        return [self._folder / fit_file(name) for name in self._in_use]


def _check_room(path: Path, fit: Fit) -> None:
    """HDF5 crashes the process if the disk fills while it writes, so a plain write tries the room first."""
    description, groups = _taken_apart(fit)
    size = _OVERHEAD + 2 * len(str(description)) + sum(group.nbytes for group in groups.values()) * 11 // 10
    try:
        path.write_bytes(bytes(size))
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path.parent)) from None
    finally:
        path.unlink(missing_ok=True)
