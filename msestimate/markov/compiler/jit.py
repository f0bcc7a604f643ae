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
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

Function = TypeVar("Function", bound=Callable[..., Any])

# Fused multiply-adds only: full fast-math would assume away the infinities that the kernels test for.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_IMPORTED = re.compile(r"^from msestimate\.((?:markov|models)[\w.]*) import", re.MULTILINE)
_PACKAGE = Path(__file__).parents[2]
_TESTED_NUMBA = ((0, 65), (0, 68))  # the first and last numba on which `_ForLinking` has been tested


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


class _ForLinking(JITCodeLibrary):
    """A helper's code, which is left for the kernel that links it to optimise.

    numba would otherwise optimise it, with all that it calls, and make machine code that never runs. That
    slows the first compilation. This class overrides a private method of numba, so versions outside
    `_TESTED_NUMBA` do without it.
    """

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()
        for function in self._shared_module.functions:
            if not function.is_declaration and function.linkage.name == "external":
                function.linkage = "linkonce_odr"
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"  # which yields no machine code


class _HelperCompiler(Compiler):
    def __init__(self, typing: Any, target: Any, _: Any, *others: Any) -> None:
        super().__init__(typing, target, _ForLinking(target.codegen(), "helper"), *others)


_FOR_HELPERS = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
if _TESTED_NUMBA[0] <= numba.version_info.short <= _TESTED_NUMBA[1]:
    _FOR_HELPERS["pipeline_class"] = _HelperCompiler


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
