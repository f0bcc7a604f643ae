"""The undocumented parts of numba that the kernels rest on. A failure here means that numba has changed."""

import re
from importlib import import_module
from inspect import signature
from pathlib import Path

import numba
import pytest

REMEDY = f"numba {numba.__version__} has changed this. Adapt msestimate/markov/compiler/numba_internals.py."
PACKAGE = Path(__file__).parents[3] / "msestimate"


@pytest.mark.parametrize(
    ("module", "name", "first_arguments"),
    [
        ("cgutils", "alloca_once", ["builder", "ty"]),
        ("cgutils", "for_range", ["builder", "count"]),
        ("cgutils", "raw_memcpy", ["builder", "dst", "src", "count", "itemsize"]),
        ("base", "BaseContext.make_array", ["self", "typ"]),
        ("codegen", "JITCodeLibrary.__init__", ["self", "codegen", "name"]),
        ("codegen", "JITCodeLibrary._optimize_final_module", ["self"]),
        ("compiler", "Compiler.__init__", ["self", "typingctx", "targetctx", "library"]),
        ("typing.templates", "ConcreteTemplate.apply", ["self", "args", "kws"]),
        ("typing.templates", "infer_global", ["val", "typ"]),
    ],
)
def test_numba_still_has_what_is_used(module, name, first_arguments):
    try:
        found = import_module(f"numba.core.{module}")
        for part in name.split("."):
            found = getattr(found, part)
    except (ImportError, AttributeError):
        pytest.fail(f"numba.core.{module}.{name} is gone. {REMEDY}")
    arguments = list(signature(found).parameters)[: len(first_arguments)]
    assert arguments == first_arguments, f"numba.core.{module}.{name} takes other arguments. {REMEDY}"


def test_a_kernel_can_link_a_helper():
    from msestimate.markov.compiler.numba_internals import helper_options

    square = numba.njit(**helper_options())(lambda x: x * x)
    assert numba.njit(lambda x: square(x) + 1)(3.0) == 10.0, REMEDY


def test_no_other_module_reaches_into_numba():
    reaching = re.compile(r"numba\.(core|cpython|np)\b|\.make_array\(")
    found = [path.name for path in PACKAGE.rglob("*.py") if reaching.search(path.read_text(encoding="utf-8"))]
    assert found == ["numba_internals.py"]
