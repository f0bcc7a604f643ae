"""How the factors of a formula read their clocks.

A clock that stands in a formula by itself is extrapolated beyond the data, and held from some reading. That
would spoil four kinds of expression, so each reads a variable of its own, which is derived from the clocks:

- A season, such as ``sin(2*pi*year)``, runs for ever.
- A logarithm, such as ``log(duration)``, is followed as it is written, down to zero and beyond the data.
- A difference of two clocks, such as ``age - duration``, stays the same while both run.
- A step, such as ``C(duration)``, takes the lower bound of the cell of exposures that the reading falls in.
"""

import ast
import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from msestimate.core.clocks import CLOCKS, Clock
from msestimate.models.formula import expressions
from msestimate.models.formula.terms import Factor, steps_error

SEASON, LOGARITHM, DIFFERENCE, STEP = "season", "logarithm", "difference", "step"


@dataclass(frozen=True)
class Derived:
    """A variable that is derived from a clock. Only a difference has a second one, which it subtracts."""

    kind: str
    clock: str
    less: str = ""

    @property
    def key(self) -> str:
        """Its name in a table of values. No column of a formula can have a backtick in its name."""
        return f"`{self.clock} - {self.less}`" if self.less else f"`{self.clock}` in a {self.kind}"


class ClockTerms:
    """A model's `factors`, rewritten to read the `derived` variables, and what they need of each clock."""

    def __init__(self, factors: tuple[Factor, ...], clocks: Mapping[str, Clock]) -> None:
        self._clocks = clocks
        self.derived_by_factor: dict[Factor, list[Derived]] = {factor: [] for factor in factors}
        self.factors = tuple(map(self._rewritten, factors))
        self.derived = tuple(dict.fromkeys(each for own in self.derived_by_factor.values() for each in own))
        curved = [factor for factor in self.factors if not factor.has_steps]
        # The clocks that a curve reads directly, so that it has a slope to go on with beyond the data.
        self.sloped = {name for f in curved for name in expressions.variables(f.argument) if name in clocks}
        # The clocks that can give a rate an infinite slope where they read zero.
        self.singular = {name for f in factors for name in _under_roots(f.argument) if name in clocks}
        self.singular = (self.singular - set(CLOCKS)) | self.clocks_in(LOGARITHM)

    def clocks_in(self, kind: str) -> set[str]:
        return {each.clock for each in self.derived if each.kind == kind}

    @property
    def undefined_at_zero(self) -> set[str]:
        """The clocks that stand alone in a logarithm."""
        nodes = (node for factor in self.factors for node in ast.walk(factor.argument))
        calls = (node for node in nodes if isinstance(node, ast.Call))
        arguments = (call.args[0] for call in calls if expressions.called(call) in ("log", "log10", "log2"))
        alone = {argument.id for argument in arguments if isinstance(argument, ast.Name)}
        return {each.clock for each in self.derived if each.kind == LOGARITHM and each.key in alone}

    def smooth_in(self, factor: Factor) -> set[str]:
        """The clocks with which a factor changes gradually."""
        if factor.has_steps:
            return set()
        gradual = [each for each in self.derived_by_factor[factor] if each.kind != STEP]
        direct = expressions.variables(self.factors[self.factors.index(factor)].argument)
        named = {*direct, *(each.clock for each in gradual), *(each.less for each in gradual)}
        return named & set(self._clocks)

    def _rewritten(self, factor: Factor) -> Factor:
        named = tuple(name for name in factor.variables if name in self._clocks)
        if not named:
            return factor
        argument = copy.deepcopy(factor.argument)
        banded = factor.basis == "bands"
        if factor.basis == "C" or (banded and not factor.bare and not self._is_difference(argument)):
            argument = self._read_as(STEP, argument, factor)
        else:
            argument = self._visit(argument, factor)
        return replace(factor, argument=argument, clocks=named)

    def _visit(self, node: ast.expr, factor: Factor) -> ast.expr:
        if isinstance(node, ast.Compare):
            return self._read_as(STEP, node, factor)
        if expressions.called(node) in expressions.PERIODIC:
            return self._read_as(SEASON, node, factor)
        node = self._with_difference(node, factor)
        if isinstance(node, ast.BinOp):
            node.left = self._visit(node.left, factor)
            node.right = self._visit(node.right, factor)
        elif isinstance(node, ast.UnaryOp):
            node.operand = self._visit(node.operand, factor)
        elif isinstance(node, ast.Call):
            node.args = [self._visit(argument, factor) for argument in node.args]
        is_logarithm = expressions.called(node) in expressions.LOGARITHMS
        return self._read_as(LOGARITHM, node, factor) if is_logarithm else node

    def _read_as(self, kind: str, node: ast.expr, factor: Factor) -> ast.expr:
        """The node with a derived variable in place of each clock."""
        if kind != STEP and expressions.comparisons(node):
            for comparison in expressions.comparisons(node):
                self._read_as(STEP, comparison, factor)
        functions = [part.func for part in ast.walk(node) if isinstance(part, ast.Call)]
        for name in ast.walk(node):
            if not isinstance(name, ast.Name) or name.id not in self._clocks or name in functions:
                continue
            # Released fits extrapolate a logarithm of age or time like any other curve.
            if not (kind == LOGARITHM and name.id in CLOCKS):
                name.id = self._derive(Derived(kind, name.id), factor)
        return node

    def _with_difference(self, node: ast.expr, factor: Factor) -> ast.expr:
        """A sum that adds one clock and subtracts another, with their difference as one variable."""
        terms = list(_signed_terms(node, 1))
        pair = self._opposed(terms)
        if pair is None:
            return node
        total: ast.expr = ast.Name(self._derive(Derived(DIFFERENCE, pair[0].id, pair[1].id), factor))
        for sign, term in terms:
            if term not in pair:
                total = ast.BinOp(total, ast.Add() if sign > 0 else ast.Sub(), term)
        return total

    def _is_difference(self, node: ast.expr) -> bool:
        terms = list(_signed_terms(node, 1))
        return len(terms) == 2 and self._opposed(terms) is not None

    def _opposed(self, terms: list[tuple[int, ast.expr]]) -> tuple[ast.Name, ast.Name] | None:
        """The clock that a sum adds and the one that it subtracts, unless they are just age and time."""
        clocks = [(sign, t) for sign, t in terms if isinstance(t, ast.Name) and t.id in self._clocks]
        if sorted(sign for sign, _ in clocks) != [-1, 1] or all(t.id in CLOCKS for _, t in clocks):
            return None
        by_sign = dict(clocks)
        return by_sign[1], by_sign[-1]

    def _derive(self, derived: Derived, factor: Factor) -> str:
        self.derived_by_factor[factor].append(derived)
        return derived.key

    def refuse_steps(self, clocks: set[str]) -> None:
        """Refuse a step of any of these clocks, for which the data have no cells to say where it falls."""
        for factor, own in self.derived_by_factor.items():
            for derived in own:
                if derived.kind == STEP and derived.clock in clocks:
                    raise steps_error(factor, derived.clock)


def _signed_terms(node: ast.expr, sign: int) -> Iterator[tuple[int, ast.expr]]:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        yield from _signed_terms(node.left, sign)
        yield from _signed_terms(node.right, sign if isinstance(node.op, ast.Add) else -sign)
    else:
        yield sign, node


def _under_roots(node: ast.expr) -> Iterator[str]:
    """The names that stand under a square root or a fractional power."""
    for part in ast.walk(node):
        if isinstance(part, ast.Call) and expressions.called(part) == "sqrt":
            yield from expressions.variables(part)
        elif isinstance(part, ast.BinOp) and isinstance(part.op, ast.Pow):
            whole = isinstance(part.right, ast.Constant) and isinstance(part.right.value, int)
            yield from () if whole else expressions.variables(part.left)
