"""Arithmetic inside a formula. It is interpreted, never run, so a study file or a saved fit holds no code."""

import ast
import copy
import math
import re
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from msestimate.core.errors import ModelError, choices
from msestimate.core.size_limits import check_limit

_FUNCTIONS: dict[str, Any] = {
    "I": np.asarray,
    "abs": np.abs,
    "cos": np.cos,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "maximum": np.maximum,
    "minimum": np.minimum,
    "sin": np.sin,
    "sqrt": np.sqrt,
}
PERIODIC = ("sin", "cos")
LOGARITHMS = ("log", "log10", "log1p", "log2")
_OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_COMPARISONS: dict[type, Any] = {
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
BASES = ("C", "bands", "bs", "s", "rw", "makeham")


def parse(text: str) -> ast.expr:
    """The syntax tree of an expression, in which a name in backticks may hold any character."""
    names: dict[str, str] = {}

    def alias_of(match: re.Match[str]) -> str:
        return names.setdefault(match[1], f"_quoted_{len(names)}_")

    try:
        tree = ast.parse(re.sub("`([^`]*)`", alias_of, text).strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise ModelError(f"Cannot read {text!r} in a formula. Check its brackets and operators.") from None
    check_limit("formula_depth", _depth(tree), "Add the result to the data as a column.")
    originals = {alias: name for name, alias in names.items()}
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = originals.get(node.id, node.id)
    return tree


class _Pi(ast.NodeTransformer):
    def visit_Name(self, node: ast.Name) -> ast.expr:
        return ast.Constant(math.pi) if node.id == "pi" else node

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        return ast.Constant(math.pi) if ast.unparse(node) in ("np.pi", "numpy.pi", "math.pi") else node


def with_pi(node: ast.expr) -> ast.expr:
    """A copy in which `pi` is the number inside `sin` and `cos`. Elsewhere a column may have that name."""
    node = copy.deepcopy(node)
    for part in ast.walk(node):
        if isinstance(part, ast.Call) and called(part) in PERIODIC:
            part.args = [_Pi().visit(argument) for argument in part.args]
    return node


def written(node: ast.expr) -> str:
    """Text that `parse` reads back as this expression."""
    node = copy.deepcopy(node)
    for name in ast.walk(node):
        if isinstance(name, ast.Name) and not name.id.isidentifier():
            name.id = f"`{name.id}`"
    return ast.unparse(node)


def _depth(tree: ast.AST) -> int:
    level, depth = [tree], 0
    while level := [child for node in level for child in ast.iter_child_nodes(node)]:
        depth += 1
    return depth


def called(node: ast.expr) -> str | None:
    """The name of the function that a node calls, without ``np.``."""
    return re.sub(r"^(np|numpy)\.", "", ast.unparse(node.func)) if isinstance(node, ast.Call) else None


def _operation(node: ast.expr) -> tuple[Any, list[ast.expr]]:
    """The function that a node applies, and its operands."""
    if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
        return _OPERATORS[type(node.op)], [node.left, node.right]
    if isinstance(node, ast.UnaryOp) and type(node.op) in _OPERATORS:
        return _OPERATORS[type(node.op)], [node.operand]
    if isinstance(node, ast.Compare) and len(node.ops) == 1 and type(node.ops[0]) in _COMPARISONS:
        return _COMPARISONS[type(node.ops[0])], [node.left, *node.comparators]
    name = called(node)
    if isinstance(node, ast.Call) and name in _FUNCTIONS:
        function = _FUNCTIONS[name]
        if not node.keywords and len(node.args) == getattr(function, "nin", 1):
            return function, node.args
    elif name and name not in BASES:
        raise ModelError(f"Formulas have no function {name!r}. {choices(name, [*BASES, *_FUNCTIONS])}")
    raise ModelError(
        f"A formula cannot hold {ast.unparse(node)!r} there. Use columns, numbers, + - * / ** and single "
        "comparisons, with C, bands, bs or s only on the outside; or add the result to the data as a column."
    )


def variables(node: ast.expr) -> tuple[str, ...]:
    """The names that an expression uses. Anything that `evaluate` could not do is refused."""
    if isinstance(node, ast.Name):
        return (node.id,)
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float | str):
        if isinstance(node.value, int) and node.value > sys.float_info.max:
            raise ModelError("A number in a formula is too large to compute with. Rescale the column.")
        return ()
    return tuple(dict.fromkeys(name for operand in _operation(node)[1] for name in variables(operand)))


def comparisons(node: ast.expr) -> list[ast.Compare]:
    return [part for part in ast.walk(node) if isinstance(part, ast.Compare)]


def evaluate(node: ast.expr, values: Mapping[str, Any]) -> Any:
    """The value of an expression: numbers, or the names of levels. It may hold NaN or infinity."""
    if isinstance(node, ast.Name):
        return values[node.id]
    if isinstance(node, ast.Constant):
        return np.asarray(node.value, dtype=str if isinstance(node.value, str) else float)
    function, operands = _operation(node)
    arguments = [evaluate(operand, values) for operand in operands]
    text = [argument.dtype.kind == "U" for argument in arguments]
    if function is np.asarray:
        return arguments[0]
    if any(text) and not (all(text) and function in (np.equal, np.not_equal)):
        raise ModelError(
            f"{ast.unparse(node)!r} treats text as a number. Compare text only with text, by == or !=."
        )
    with np.errstate(all="ignore"):  # the caller refuses what is not finite, and says where it is
        return np.asarray(function(*arguments), dtype=float)
