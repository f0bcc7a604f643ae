"""Parsing the terms for random effects by group, such as ``(1 + age | region/district)``."""

import re
from dataclasses import dataclass

from msestimate.core.clocks import CLOCKS
from msestimate.core.errors import ModelError
from msestimate.models.formula.size_limit import check_size
from msestimate.models.formula.terms import QUOTED, Term, parse_formula, term_name

Grouping = tuple[str, ...]  # the columns whose combinations are the groups
_NAME = r"`[^`]+`|[^\W\d][\w.]*"
_EXAMPLE = "Write one as in '~ age + (1 | county)', (1 + age | county) or (1 | region/district)."


@dataclass(frozen=True)
class GroupTerm:
    terms: tuple[Term, ...]  # whose coefficients vary by group
    grouping: Grouping
    independent: bool  # written with ||

    @property
    def name(self) -> str:
        return self._written([term_name(term) for term in self.terms if term], self.grouping)

    @property
    def source(self) -> str:
        """Spelt so that a formula can hold it."""
        slopes = [":".join(factor.source for factor in term) for term in self.terms if term]
        return self._written(slopes, tuple(f"`{column}`" for column in self.grouping))

    def _written(self, slopes: list[str], grouping: Grouping) -> str:
        left = " + ".join(["1" if () in self.terms else "0", *slopes])
        return f"({left} {'||' if self.independent else '|'} {grouping_name(grouping)})"


def grouping_name(grouping: Grouping) -> str:
    return ":".join(grouping)


def split_formula(text: object) -> tuple[tuple[Term, ...], tuple[GroupTerm, ...]]:
    """A formula's ordinary terms, and its group terms."""
    if not isinstance(text, str):
        return parse_formula(text), ()
    check_size(text, "")
    masked = re.sub(QUOTED, lambda quote: "_" * len(quote[0]), text)
    rest = text
    found: list[GroupTerm] = []
    for start, bar, end in reversed(_group_brackets(masked)):
        before = masked[:start].rstrip()
        if before[-1:] not in ("", "~", "+") or masked[end + 1 :].lstrip()[:1] not in ("", "+", "-"):
            raise ModelError(f"In {text!r}, a group term must be added to the others. {_EXAMPLE}")
        found[:0] = _group_terms(text[start + 1 : bar], text[bar + 1 : end])
        rest = rest[: len(before) - 1] + rest[end + 1 :] if before[-1:] == "+" else "1" + rest[end + 1 :]
    return parse_formula(rest), tuple(dict.fromkeys(found))


def _group_brackets(masked: str) -> list[tuple[int, int, int]]:
    """Where each outermost bracket that holds a bar opens, has its first bar, and closes."""
    found, depth, start, bar = [], 0, 0, 0
    for position, sign in enumerate(masked):
        depth += (sign == "(") - (sign == ")")
        if sign == "(" and depth == 1:
            start, bar = position, 0
        elif sign == "|" and depth == 1:
            bar = bar or position
        elif sign == ")" and depth == 0 and bar:
            found.append((start, bar, position))
            bar = 0
    return found


def _group_terms(left: str, right: str) -> list[GroupTerm]:
    written, groups = f"({left}|{right})", right.removeprefix("|")
    if not left.strip() or not re.fullmatch(rf"\s*({_NAME})\s*([:/]\s*({_NAME})\s*)*", groups):
        raise ModelError(f"Cannot read the group term {written!r}. {_EXAMPLE}")
    terms = parse_formula(left)
    if any(factor.basis in ("s", "rw", "makeham") for term in terms for factor in term):
        raise ModelError(
            f"{written!r} cannot hold s or makeham, nor rw. Use a plain slope, or bs(age, df=4)."
        )
    columns: list[str] = []
    groupings = []
    for token in [*re.findall(f"{_NAME}|/", groups), "/"]:
        if token == "/":
            groupings.append(tuple(dict.fromkeys(columns)))
        else:
            columns.append(token.strip("`"))
    clock = next((name for name in columns if name in CLOCKS), None)
    if clock:
        raise ModelError(f"The clock `{clock}` cannot be a group, as in {written!r}. Use s({clock}).")
    return [GroupTerm(terms, grouping, right.startswith("|")) for grouping in groupings]
