"""Every use of numba beyond its documented interface, `numba.extending`.

`tests/markov/compiler/test_numba_internals.py` says which of these a new numba has changed.
"""

from collections.abc import Sequence
from typing import Any

import numba
from numba import types
from numba.core.cgutils import alloca_once, for_range, raw_memcpy
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.typing.templates import ConcreteTemplate, infer_global

__all__ = ["alloca_once", "data_pointer", "declare", "for_range", "helper_options", "raw_memcpy"]

TESTED_NUMBA = ((0, 65), (0, 68))  # the first and last numba on which `_ForLinking` has been tested


def data_pointer(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    """In generated code, the address of an array's first element."""
    return context.make_array(kind)(context, builder, array).data


def declare(name: Any, cases: Sequence[Any]) -> None:
    """Tell numba's type inference that a function or an operator has these signatures."""
    infer_global(name, types.Function(type("SimdVector", (ConcreteTemplate,), {"key": name, "cases": cases})))


def helper_options() -> dict[str, Any]:
    """Those of `numba.njit` that spare a function which only kernels call most of its compilation."""
    options: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    if TESTED_NUMBA[0] <= numba.version_info.short <= TESTED_NUMBA[1]:
        options["pipeline_class"] = _HelperCompiler
    return options


class _ForLinking(JITCodeLibrary):
    """A helper's code, which is left for the kernel that links it to optimise.

    numba would otherwise optimise it, with all that it calls, and make machine code that never runs. That
    slows the first compilation. This class overrides a private method of numba, so versions outside
    `TESTED_NUMBA` do without it.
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
