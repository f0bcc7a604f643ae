"""Just-in-time compilation with numba: the settings of every kernel, and where compiled code is cached."""

import hashlib
import os
import re
import stat
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from msestimate.markov.compiler.numba_internals import helper_options

Function = TypeVar("Function", bound=Callable[..., Any])

# Fused multiply-adds only: full fast-math would assume away the infinities that the kernels test for.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_FOR_HELPERS = _OPTIONS | helper_options()
_IMPORTED = re.compile(r"^from msestimate\.((?:markov|models)[\w.]*) import", re.MULTILINE)
_PACKAGE = Path(__file__).parents[2]


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk."""
    # numba names a cache after the function, and would notice a change only in that function's own file.
    function.__qualname__ += "_" + _fingerprint(Path(function.__code__.co_filename))
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return cast(Function, _cached_elsewhere(function))


def helper(function: Function) -> Function:
    """Compile a function that only kernels call. Python must not call it."""
    return cast(Function, numba.njit(**_FOR_HELPERS)(function))


def inlined(function: Function) -> Function:
    """A `helper` for an inner loop, where a call would cost too much."""
    return cast(Function, numba.njit(forceinline=True, **_FOR_HELPERS)(function))


def thread_count() -> int:
    """The cores that this process may use, unless NUMBA_NUM_THREADS says otherwise."""
    return int(numba.config.NUMBA_NUM_THREADS)


@cache
def _fingerprint(module: Path) -> str:
    """Of a module's source, and that of the modules in `markov` and `models` that it imports from."""
    if not module.is_file():
        return ""
    source = module.read_text(encoding="utf-8")
    others = (_fingerprint(_PACKAGE / f"{name.replace('.', '/')}.py") for name in _IMPORTED.findall(source))
    return hashlib.sha256((source + "".join(others)).encode()).hexdigest()[:12]


def _cached_elsewhere(function: Callable[..., Any]) -> Any:
    folder, usual = _private_folder(), numba.config.CACHE_DIR
    try:
        numba.config.CACHE_DIR = folder or usual
        return numba.njit(cache=folder is not None, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = usual


def _private_folder() -> str | None:
    """A lasting temporary folder. A cache holds code, so nobody else may be able to write there."""
    try:
        folder = Path(tempfile.gettempdir(), f"msestimate-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
    except (OSError, AttributeError):  # Windows has no such owners
        return None
    private = stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o077
    return str(folder) if private else None
