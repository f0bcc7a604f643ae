"""Parsing a formula into terms, each a product of factors."""

import ast
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from typing import Any

from msestimate.core.clocks import CLOCKS
from msestimate.core.errors import ModelError
from msestimate.core.size_limits import check_limit
from msestimate.models.formula import expressions
from msestimate.models.formula.size_limit import check_size, most_products

INTERCEPT = "Intercept"
MAKEHAM = "Makeham"
QUOTED = r"`[^`]*`|'[^']*'|\"[^\"]*\""  # a name or a text, within which no sign is an operator
_LARGEST_MARGIN = 20  # the `df` of a two-way smooth, which has its square of coefficients
_OPTIONS = {
    "C": ("reference",),
    "bands": ("cuts",),
    "bs": ("df", "knots", "degree"),
    "s": ("df",),
    "rw": (),
    "makeham": (),
}
_EXAMPLES = {
    "C": "C(region) or C(region, reference='north')",
    "bands": "bands(time, [2, 5]), with increasing cuts",
    "bs": "bs(age, df=4) or bs(age, knots=[50, 70], degree=3), where df is at least the degree",
    "s": "s(age) or s(age, df=30), with df from 4 to 200, or s(age, duration, df=8), with df from 4 to 20",
    "rw": "rw(year)",
    "makeham": "makeham(age)",
}


@dataclass(frozen=True)
class Factor:
    """An expression, perhaps inside a basis such as `C`, `bands` or `bs`."""

    name: str
    source: str = field(compare=False)  # spelt so that a formula can hold it
    basis: str | None = field(compare=False)
    argument: ast.expr = field(compare=False)
    options: Mapping[str, Any] = field(compare=False)
    variables: tuple[str, ...] = field(compare=False)
    clocks: tuple[str, ...] = field(default=(), compare=False)  # only a model knows them: see `ClockTerms`

    @property
    def has_steps(self) -> bool:
        """Whether it is constant between cuts of its argument."""
        return self.basis in ("bands", "rw")

    @property
    def bare(self) -> str | None:
        """The variable that is the whole argument, if one is."""
        return self.argument.id if isinstance(self.argument, ast.Name) else None


Term = tuple[Factor, ...]  # the intercept is the empty product


def term_name(term: Term) -> str:
    return ":".join(factor.name for factor in term) or INTERCEPT


def parse_formula(text: object) -> tuple[Term, ...]:
    """The terms of a formula such as ``"~ age + sex"``, lowest order first."""
    if not isinstance(text, str) or not text.strip(" ~"):
        raise ModelError(f"{text!r} is not a formula. Write one as text, such as '~ 1' or '~ age + sex'.")
    right = text.strip().removeprefix("~").strip()
    return ((),) if right == "1" else _parse_terms(right)


def has_no_terms(text: object) -> bool:
    """Whether a formula is ``"~ 0"``, which is valid only beside a base table."""
    return isinstance(text, str) and bool(re.fullmatch(r"\s*~?\s*(0|-\s*1)\s*", text))


def without_makeham(terms: tuple[Term, ...], text: str) -> tuple[tuple[Term, ...], Term]:
    """The terms with ``makeham(age)`` as plain ``age``, and that term, which is empty if there was none."""
    marked = [term for term in terms if any(factor.basis == "makeham" for factor in term)]
    if not marked:
        return terms, ()
    if len(marked) > 1 or len(marked[0]) > 1 or not marked[0][0].bare or () not in terms:
        raise ModelError(
            f"In {text!r}, makeham must stand once, on its own, beside an intercept, as in "
            "'~ makeham(age) + sex'. For a whole curve in each group, fit the groups one by one."
        )
    slope = _parse_terms(f"0 + `{marked[0][0].bare}`")[0]
    return tuple(dict.fromkeys(slope if term in marked else term for term in terms)), slope


@lru_cache(maxsize=256)
def _parse_terms(text: str) -> tuple[Term, ...]:
    import formulaic  # slow to load, and constant rates do not need it

    unquoted = re.sub(QUOTED, "", text)
    if "|" in unquoted:
        raise ModelError(f"In {text!r}, a group term needs its own brackets, as in '~ age + (1 | county)'.")
    if "~" in unquoted:
        raise ModelError(f"The formula {text!r} must have nothing left of '~'. Write it as '~ age + sex'.")
    check_size(text, unquoted)
    try:
        check_limit("formula_products", most_products(text), "Remove interactions.")
        parsed = list(formulaic.Formula(text))
    except ModelError:
        raise
    except Exception as error:  # formulaic lets many kinds of error out of malformed text
        reason = (
            (str(error).splitlines() or [""])[0]
            if isinstance(error, formulaic.errors.FormulaicError | SyntaxError)
            else "It is malformed."
        )
        raise ModelError(f"Cannot read the formula {text!r}: {reason} Write it as '~ age + sex'.") from None
    check_limit("formula_terms", len(parsed), "Remove interactions.")
    _check_powers(text, parsed)
    if not parsed:
        raise ModelError(
            f"The formula {text!r} has no terms. Write '~ 1' for a constant rate, or give it a `base`."
        )
    return tuple(() if str(term) == "1" else tuple(map(_factor, term.factors)) for term in parsed)


def _check_powers(text: str, parsed: list[Any]) -> None:
    """Outside a call, ``age^2`` means interactions of age with itself, which is only ``age``."""
    import formulaic
    from formulaic.parser.algos.tokenize import tokenize

    for operator, exponent in pairwise(tokenize(text)):
        if operator.token in ("^", "**"):
            without = text[: exponent.source_start] + "1" + text[exponent.source_end + 1 :]
            if set(formulaic.Formula(without)) == set(parsed):
                raise ModelError(f"In {text!r}, a power changes nothing. For a square, write I(age**2).")


def _factor(parsed: Any) -> Factor:
    text, method = parsed.expr, parsed.eval_method.value
    tree = ast.Name(text) if method == "lookup" else expressions.parse(text)
    basis = expressions.called(tree)
    argument = tree
    options: dict[str, Any] = {}
    if isinstance(tree, ast.Call) and basis == "s" and _has_two_arguments(tree):
        argument, options = _split_two_way(tree)
    elif isinstance(tree, ast.Call) and basis in expressions.BASES:
        argument, options = _split_call(tree, basis)
    else:
        basis = None
    source = f"`{text}`" if method == "lookup" else f"{{{text}}}"
    argument = expressions.with_pi(argument)
    factor = Factor(ast.unparse(tree), source, basis, argument, options, expressions.variables(argument))
    if not factor.variables:
        raise ModelError(f"{text!r} in a formula names no column. Remove it, or write it as I(2 * x).")
    _check_clocks(factor)
    return factor


def _split_call(call: ast.Call, basis: str) -> tuple[ast.expr, dict[str, Any]]:
    """The first argument of a basis, and its options."""
    fault = ModelError(f"Cannot use {ast.unparse(call)!r}. Write it as {_EXAMPLES[basis]}.")
    names = _OPTIONS[basis]
    given = dict(zip(names, call.args[1:], strict=False)) | {str(k.arg): k.value for k in call.keywords}
    if not 1 <= len(call.args) <= len(names) + 1 or not set(given) <= set(names):
        raise fault
    try:
        options = {name: ast.literal_eval(node) for name, node in given.items()}
        for name in {"cuts", "knots"} & set(options):
            listed = options[name] if isinstance(options[name], list | tuple) else [options[name]]
            options[name] = [float(value) for value in listed]
    except (TypeError, ValueError, OverflowError):
        raise fault from None
    if not _valid(basis, options) or (basis == "rw" and not isinstance(call.args[0], ast.Name)):
        raise fault
    return call.args[0], options


def _has_two_arguments(call: ast.Call) -> bool:
    """Whether the second argument of `s` is a variable, or the three dots that stand for one."""
    return len(call.args) == 2 and (_is_dots(call.args[1]) or bool(expressions.variables(call.args[1])))


def _is_dots(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and node.value is Ellipsis


def _split_two_way(call: ast.Call) -> tuple[ast.expr, dict[str, Any]]:
    """The same for ``s(x, y)``, whose options have its `margins`, and for such a margin, ``s(x, ...)``."""
    first, second = call.args
    options = _split_call(ast.Call(call.func, [first], call.keywords), "s")[1]
    if options.get("df", 0) > _LARGEST_MARGIN or ast.unparse(first) == ast.unparse(second):
        raise ModelError(f"Cannot use {ast.unparse(call)!r}. Write it as {_EXAMPLES['s']}.")
    if _is_dots(second):
        return first, options | {"is_margin": True}
    df = "".join(f", {name}={value}" for name, value in options.items())
    return first, {"margins": [f"s({expressions.written(side)}, ...{df})" for side in call.args]}


def _valid(basis: str, options: Mapping[str, Any]) -> bool:
    points = options.get("cuts", options.get("knots", []))
    if not all(map(math.isfinite, points)) or any(a >= b for a, b in pairwise(points)):
        return False
    if basis == "s":
        return "df" not in options or (isinstance(options["df"], int) and 4 <= options["df"] <= 200)
    if basis != "bs":
        return basis != "bands" or bool(points)
    degree = options.get("degree", 3)
    df = options.get("df", degree)
    whole = isinstance(degree, int) and isinstance(df, int)
    check_limit("parameters", max(df, degree) if whole else 0, "Lower `df` or `degree`.")
    return whole and df >= degree >= 1 and not {"df", "knots"} <= set(options)


def _check_clocks(factor: Factor) -> None:
    """A rate may jump only where the likelihood knows that it does."""
    compared = [
        name for part in expressions.comparisons(factor.argument) for name in expressions.variables(part)
    ]
    argument = factor.argument
    # The other side of such a difference may turn out to be a clock of the data.
    is_difference = isinstance(argument, ast.BinOp) and isinstance(argument.op, ast.Sub)
    is_difference &= len(set(factor.variables) - set(CLOCKS)) == 1 and len(factor.variables) == 2
    stepped = factor.basis == "C" or (factor.basis == "bands" and not factor.bare and not is_difference)
    clock = next((name for name in (factor.variables if stepped else compared) if name in CLOCKS), None)
    if clock:
        raise steps_error(factor, clock)


def steps_error(factor: Factor, clock: str) -> ModelError:
    return ModelError(
        f"{factor.name!r} makes steps of the clock `{clock}`. Write steps as bands({clock}, [...])."
    )


def subtracted_names(text: str) -> set[str]:
    """The names that follow a minus sign outside all brackets, where it takes a term out of the formula."""
    outside = re.sub(QUOTED, "_", text)
    while (fewer := re.sub(r"\([^()]*\)|\{[^{}]*\}", "_", outside)) != outside:
        outside = fewer
    return set(re.findall(r"-\s*(\w+)", outside))
