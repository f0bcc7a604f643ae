"""Whether one multi-state model is nested in another, and whether it lies on the other's boundary.

Formulas are not compared as text. Both designs are evaluated over the range of the data, and the smaller
one's log rates must lie in the span of the larger one's. So a line is found inside a spline, and a shared
coefficient inside separate ones.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import orth

from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError
from msestimate.inference.comparison.protocols import Nesting
from msestimate.inference.parameter_table import UNIDENTIFIED
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.prediction.identifiability import Flatness, statuses

_FEWER_PHASES = "with fewer phases, the rates of the others are undefined"
_UNDEFINED = "a rate of zero leaves its other coefficients undefined"
_FLAT_MAKEHAM = "without a slope, Makeham's constant is undefined"
_NEGLIGIBLE = 1e-7


def nesting(small: Design, large: Design, flatness: Flatness | None) -> Nesting | None:
    """None unless `small` is found to be nested in `large`. `flatness` is that of the larger fit."""
    found = _of_designs(small, large)
    return found and replace(found, unidentified=UNIDENTIFIED in statuses(large, flatness))


def _of_designs(small: Design, large: Design) -> Nesting | None:
    one, other = small.structure, large.structure
    if set(one.graph.states) != set(other.graph.states) or one.tables.identity != other.tables.identity:
        return None
    if one.hidden.counts != other.hidden.counts:
        fewer = all(other.hidden.counts.get(state, 1) >= count for state, count in one.hidden.counts.items())
        within = all(set(one.variables_of(t)) <= set(other.variables) for t in one.terms)
        return Nesting(obstacle=_FEWER_PHASES) if fewer and within else None
    probabilities, rates = _of_probabilities(small, large), _of_rates(small, large)
    if probabilities is None or rates is None:
        return None
    return replace(rates, free=rates.free + probabilities.free, zeros=rates.zeros + probabilities.zeros)


def _of_probabilities(small: Design, large: Design) -> Nesting | None:
    one, other = small.structure.hidden, large.structure.hidden
    firsts = [
        (sorted(design.openings[0]), hidden.first_state if design.openings[0] else None, hidden.first_phase)
        for design, hidden in ((small, one), (large, other))
    ]
    given = {error: probability for error, probability in other.errors.items() if probability is not None}
    if firsts[0] != firsts[1] or not (
        one.errors.keys() <= other.errors.keys() and given.items() <= one.errors.items()
    ):
        return None
    freed = sum(probability is not None and error not in given for error, probability in one.errors.items())
    return Nesting(freed, len(other.errors) - len(one.errors))


def _of_rates(small: Design, large: Design) -> Nesting | None:
    own, every = _parts(small), _parts(large)
    columns = _columns(small, large) if set(own) <= set(every) else None
    if columns is None:
        return None
    inner, outer = _log_rates(small, columns[0]), _log_rates(large, columns[1])
    shared = [every.index(part) for part in own]
    added = [position for position in range(len(every)) if position not in shared]
    spans = [_span(table) for table in (inner, outer[shared], outer)]
    # Points that tell too few columns apart would prove nothing.
    if spans[0].shape[1] < inner.shape[-1] or spans[2].shape[1] < outer.shape[-1]:
        return None
    if not _lies_in(spans[0], spans[1]):
        return None
    free, vanishing = spans[1].shape[1] - spans[0].shape[1], outer.shape[-1] - spans[1].shape[1]
    # The added parts must be able to fall to zero together, while the others stay as they are.
    falling = np.zeros(outer.shape[:2])
    falling[added] = columns[2]
    if added and not _lies_in(falling.reshape(-1, 1) / np.linalg.norm(falling), spans[2]):
        return None
    levels = np.zeros((len(added), *outer.shape[:2]))
    levels[np.arange(len(added)), added] = columns[2] / np.linalg.norm(columns[2])
    only_levels = not added or _count_in(levels.reshape(len(added), -1).T, spans[2]) == vanishing
    constants = [every[position][0] for position in added if every[position][1]]
    sloped = all(
        name in small.structure.terms
        and {v for factor in large.structure.makeham[name] for v in factor.variables}
        <= small.structure.variables_of(name)
        for name in constants
    )
    return Nesting(
        free, vanishing, obstacle=_FLAT_MAKEHAM if not sloped else "" if only_levels else _UNDEFINED
    )


def _parts(design: Design) -> list[tuple[str, bool]]:
    return list(zip(design.parts, design.makeham_parts.tolist(), strict=True))


def _columns(small: Design, large: Design) -> list[Floats] | None:
    """Each design's columns and a column of ones, in few rows that keep every linear relation among them."""
    designs, rng = (small, large), np.random.default_rng(0)
    if any(large.variables.get(name, seen).levels != seen.levels for name, seen in small.variables.items()):
        return None
    n = 1000 + 20 * (small.placement.shape[1] + large.placement.shape[1])
    names = {**small.variables, **large.variables}
    try:
        values = {name: _values(name, designs, n, rng) for name in names}
        matrices = [design.matrix(values, n, {}) for design in designs]
    except ModelError:
        return None
    reduced = np.linalg.qr(np.column_stack([*matrices, np.ones(n)]), mode="r")
    first, second, ones = np.split(reduced, np.cumsum([matrix.shape[1] for matrix in matrices]), axis=1)
    return [first, second, ones.ravel()]


def _values(name: str, designs: tuple[Design, ...], n: int, rng: np.random.Generator) -> Any:
    """Values from all over the range of a variable."""
    seen = [design.variables[name] for design in designs if name in design.variables]
    if seen[0].levels:
        return rng.choice(seen[0].levels, n)
    low, high = max(one.low for one in seen), min(one.high for one in seen)
    bases = [d._bases[factor.name] for d in designs for factor in d.structure.factors if factor.bare == name]
    if levels := next((basis["levels"] for basis in bases if "levels" in basis), None):
        return rng.choice(np.array(levels, dtype=float), n)
    knots = [point for basis in bases for point in (*basis.get("cuts", ()), *basis.get("knots", ()))]
    edges = np.unique(np.clip([low, high, *knots], low, high))
    values = np.interp(rng.uniform(0, len(edges) - 1, n), np.arange(len(edges)), edges)
    if any(name in design.structure.clock_terms.singular for design in designs):
        return values  # rounding could give zero, whose logarithm has no value
    # A formula may ask whether a value is a whole number, as in I(grade == 2).
    return np.where(rng.random(n) < 0.25, np.clip(np.round(values), low, high), values)


def _log_rates(design: Design, columns: Floats) -> Floats:
    """The derivatives of the log rates, by part of a rate, row and coefficient."""
    rated = np.array([bool(parameter.parts) for parameter in design.parameters], dtype=bool)
    return np.einsum("rc,kcp->prk", columns, design.placement[rated], optimize=True)


def _span(table: Floats) -> Floats:
    flat = table.reshape(table.shape[0] * table.shape[1], table.shape[-1])
    lengths = np.linalg.norm(flat, axis=0)
    return np.asarray(orth(flat[:, lengths > 0] / lengths[lengths > 0], rcond=1e-11))


def _count_in(vectors: Floats, span: Floats) -> int:
    """The dimension that a span has in common with that of some orthonormal vectors."""
    return int((np.linalg.svd(vectors - span @ (span.T @ vectors), compute_uv=False) < _NEGLIGIBLE).sum())


def _lies_in(vectors: Floats, span: Floats) -> bool:
    return _count_in(vectors, span) == vectors.shape[1]
