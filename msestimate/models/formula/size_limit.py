"""The limits on a formula's size, checked before its interactions are multiplied out."""

import math
from itertools import accumulate
from typing import Any

from msestimate.core.size_limits import check_limit

_LARGEST = 1e18


def check_size(text: str, unquoted: str) -> None:
    check_limit("formula_characters", len(text), "Shorten it.")
    depth = max(accumulate((sign in "([{") - (sign in ")]}") for sign in unquoted), default=0)
    check_limit("formula_depth", depth, "Remove brackets.")


def most_products(text: str) -> float:
    """An upper bound on the number of products that multiplying out forms."""
    from formulaic.parser import DefaultFormulaParser

    # A long sum is a deep tree, so it is walked without recursion, children before parents.
    nodes: list[Any] = [DefaultFormulaParser().get_ast(text)]
    for node in nodes:
        nodes += getattr(node, "args", ())
    sizes: dict[int, float] = {}
    for node in reversed(nodes):
        parts = [sizes[id(part)] for part in getattr(node, "args", ())]
        sizes[id(node)] = min(_size(node, parts), _LARGEST) if parts else 1.0
    return max(sizes.values())


def _size(node: Any, parts: list[float]) -> float:
    symbol = node.operator.symbol
    if symbol in ("**", "^"):
        power = getattr(node.args[1], "token", "17")
        # formulaic forms every product before it drops the repeats.
        return max(parts[0], 2) ** min(int(power), 17) if power.isdecimal() else parts[0]
    return math.prod(parts) * (symbol in ("*", ":")) + sum(parts) * (symbol != ":")
