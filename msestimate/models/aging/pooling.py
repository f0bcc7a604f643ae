"""Which quantities of an aging model vary by group, from its `formula` or its `group`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from msestimate.core.clocks import CLOCKS
from msestimate.core.errors import ModelError, choices, quoted
from msestimate.models.formula.group_terms import split_formula

# An effect on the logarithm of one of these parameters is an effect on the logarithm of its quantity.
_QUANTITY_OF = {"aging_rate": "lifespan", "scale": "senescence"}


@dataclass(frozen=True)
class Pooling:
    column: str | None = None
    quantities: tuple[str, ...] = ()  # those that have an effect for each group


def read_pooling(formula: object, group: object, free: Sequence[str]) -> Pooling:
    """`free` names the quantities that are estimated. `group` is short for a group term on them all."""
    if group is not None and not _can_be_group(group):
        raise ModelError(
            f"`group` must name one column of the data, such as 'cohort', not {group!r}. A group term goes "
            "in `formula`, as in formula='~ (1 | cohort)'."
        )
    if formula is None:
        return Pooling() if group is None else Pooling(str(group), tuple(free))
    columns = {name: _column_of(text) for name, text in _by_quantity(formula, free).items()}
    named = list(dict.fromkeys(column for column in columns.values() if column))
    if len(named) > 1:
        raise _several_columns(named)
    if group is not None and named != [group]:
        raise ModelError(f"`formula` has no term (1 | {group}), which `group` asks for. Leave `group` out.")
    return Pooling(named[0], tuple(name for name in free if columns.get(name))) if named else Pooling()


def _can_be_group(name: object) -> bool:
    return isinstance(name, str) and name not in ("", "state", *CLOCKS) and "|" not in name


def _by_quantity(formula: object, free: Sequence[str]) -> dict[str, object]:
    if not isinstance(formula, Mapping):
        return dict.fromkeys(free, formula)
    found: dict[str, object] = {}
    for name, text in formula.items():
        quantity = _QUANTITY_OF.get(name, str(name))
        if quantity not in free:
            raise ModelError(
                f"`formula` cannot name {name!r}. Groups differ in the quantities that `priors()` lists, "
                f"from which the other parameters follow. {choices(name, free)}"
            )
        if quantity in found:
            raise ModelError(f"`formula` names {quantity!r} twice, once as a parameter that follows from it.")
        found[quantity] = text
    return found


def _column_of(formula: object) -> str | None:
    """The column of a formula's group term, if it has one."""
    terms, group_terms = split_formula(formula)
    if any(terms) or any(term.terms != ((),) for term in group_terms):
        raise ModelError(
            f"An aging model takes no covariates or slopes, as in {formula!r}: its states account for age. "
            "Write '~ (1 | cohort)' for a quantity that varies by cohort, or '~ 1' for one that does not."
        )
    columns = list(dict.fromkeys(column for term in group_terms for column in term.grouping))
    if len(columns) > 1:
        raise _several_columns(columns)
    if columns and not _can_be_group(columns[0]):
        raise ModelError(f"An aging model's groups cannot be in a column named {columns[0]!r}. Rename it.")
    return columns[0] if columns else None


def _several_columns(columns: Sequence[str]) -> ModelError:
    return ModelError(
        f"An aging model pools over one column, but `formula` has {quoted(columns)}. Join them into one "
        "column of the data, with values such as '1911 male', or fit each part of the data by itself."
    )
