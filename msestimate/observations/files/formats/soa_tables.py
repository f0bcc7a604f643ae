"""The Society of Actuaries' mortality tables, as XTbML or as their export to CSV or Excel."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from msestimate.core.errors import DataError, quoted
from msestimate.core.size_limits import check_limit
from msestimate.core.state_names import key_of, name_of
from msestimate.observations.files.formats.library_errors import FrameAndNotes
from msestimate.observations.files.parsing.headers_and_footnotes import Row
from msestimate.observations.files.reading_options import option

_MORTALITY = re.compile(r"mortality|cso|life", re.IGNORECASE)
_YEARLY_RISE = 1.1  # of adult mortality
_BY_HAND = "Copy the figures that you need into a plain table, with a column of ages."


@dataclass
class _Part:
    """One of the tables in a file."""

    description: str = ""
    scaling: str = "0"
    axes: list[str] = field(default_factory=list)
    cells: list[tuple[Any, ...]] = field(default_factory=list)  # a place on each axis, then the value


def is_xtbml(text: str) -> bool:
    return text.lstrip().startswith("<") and bool(re.search(r"<(\w+:)?XTbML\b", text[:4096]))


def from_xtbml(text: str, path: str, wanted: str | int | None) -> FrameAndNotes:
    if "<!ENTITY" in text:
        raise DataError(f"{path} defines XML entities, which no XTbML table does. Download it again.")
    try:
        root = ElementTree.fromstring(text.lstrip())
    except (ElementTree.ParseError, ValueError) as error:
        raise DataError(
            f"{path} is not valid XML: {error}. It may be cut short. Download it again."
        ) from None
    parts = [
        _Part(
            _text_of(table, "TableDescription"),
            _text_of(table, "ScalingFactor"),
            [_text_of(axis, "AxisName") or axis.get("id", "") for axis in table.iterfind(".//{*}AxisDef")],
            [cell for values in table.iterfind("{*}Values") for cell in _cells(values, (), path)],
        )
        for table in root.iterfind("{*}Table")
    ]
    return _assembled(parts, _text_of(root, "TableName"), _text_of(root, "ContentType"), path, wanted)


def _text_of(element: ElementTree.Element, tag: str) -> str:
    return " ".join((element.findtext(f".//{{*}}{tag}") or "").split())


def _cells(element: ElementTree.Element, place: tuple[str, ...], path: str, depth: int = 0) -> Iterator[Any]:
    if depth > 8:
        raise DataError(f"{path} has axes within axes, more deeply than can be read. {_BY_HAND}")
    for value in element.iterfind("{*}Y"):
        yield (*place, value.get("t", ""), value.text or "")
    for axis in element.iterfind("{*}Axis"):
        yield from _cells(axis, (*place, axis.attrib["t"]) if "t" in axis.attrib else place, path, depth + 1)


def is_export(rows: Sequence[Row]) -> bool:
    return {"tablename:", "tableidentity:"} <= {key_of(cells[0]) for _, cells in rows[:6]}


def from_export(rows: Sequence[Row], path: str, wanted: str | int | None) -> FrameAndNotes:
    metadata, parts, headers = dict[str, str](), list[_Part](), None
    for line, cells in rows:
        key, rest = key_of(cells[0]), [name_of(cell) for cell in cells[1:]] or [""]
        if key.startswith("table#"):
            parts.append(_Part())
            headers = None
        elif not parts:
            metadata[key] = rest[0]
        elif headers is not None:
            if any(rest[len(headers) :]):
                raise DataError(
                    f"Row {line} of {path} has more values than its table has columns. Correct it."
                )
            values = zip(headers, rest + [""] * len(headers), strict=False)
            two = len(parts[-1].axes) > 1 or len(headers) > 1
            parts[-1].cells += [(name_of(cells[0]), *[header] * two, value) for header, value in values]
        elif key == "row\\column":
            headers = [header for header in rest if header]
        elif key.endswith("axisname:"):
            parts[-1].axes = [name for name in rest if name]
        elif key == "tabledescription:":
            parts[-1].description = rest[0]
        elif key == "scalingfactor:":
            parts[-1].scaling = rest[0]
    return _assembled(parts, metadata.get("tablename:", ""), metadata.get("contenttype:", ""), path, wanted)


def _assembled(
    parts: list[_Part], name: str, content: str, path: str, wanted: str | int | None
) -> FrameAndNotes:
    """Columns for the axes, and "qx" for mortality or "value" for anything else."""
    value = "qx" if _MORTALITY.search(content) or not content else "value"
    notes = [f"Read the Society of Actuaries' table {name!r}" + f" ({content})" * bool(content) + "."]
    axes = [[_axis(axis) for axis in part.axes] for part in parts]
    if wanted is None and axes == [["age", "duration"], ["age"]]:
        select, ultimate = (_frame(part, value, path) for part in parts)
        select = _by_issue_age(select)
        if years := _ultimate_offset(select, ultimate):
            ultimate["age"] += years
            notes.append(f"The ultimate rates are listed by age at issue, and were moved {years:g} years on.")
        return _joined(select, ultimate), notes
    if not parts:
        raise DataError(f"{path} holds no table of values. Download it again.")
    numbers = [str(n + 1) for n in range(len(parts))]
    if (len(parts) > 1 or wanted is not None) and str(wanted) not in numbers:
        listed = (
            f"  {n}: by {quoted(p.axes)}. {p.description[-150:]}" for n, p in zip(numbers, parts, strict=True)
        )
        raise DataError(
            "\n".join([f"{path} holds these tables:", *listed, f"Choose one, as in {option('sheet', 1)}."])
        )
    frame = _frame(parts[int(wanted or 1) - 1], value, path)
    notes += [f"Used part {wanted} of its {len(parts)}."] * (len(parts) > 1)
    return _by_issue_age(frame) if list(frame.columns[:-1]) == ["age", "duration"] else frame, notes


def _axis(name: str) -> str:
    return "duration" if key_of(name) == "duation" else key_of(name)  # as some published tables spell it


def _frame(part: _Part, value: str, path: str) -> pd.DataFrame:
    axes = [_axis(axis) for axis in part.axes]
    if not part.cells:
        raise DataError(f"{path} has a table without values. Download it again.")
    depths = {len(cell) - 1 for cell in part.cells}
    if len(axes) not in (1, 2) or len({*axes, value}) <= len(axes) or depths != {len(axes)}:
        raise DataError(
            f"{path} has a layout that cannot be read: its axes are {quoted(part.axes)}, and its values lie "
            f"along {max(depths)}. One axis or two can be read. {_BY_HAND}"
        )
    if _number(part.scaling or "0", path) != 0:
        raise DataError(f"{path} has the scaling factor {part.scaling}, and only 0 can be read. {_BY_HAND}")
    frame = pd.DataFrame(
        [[_number(text, path) for text in cell] for cell in part.cells], columns=[*axes, value]
    )
    if frame[axes].isna().any(axis=None) or frame.duplicated(axes).any():
        raise DataError(
            f"{path} has values with no place on {quoted(part.axes)}, or two in one place. {_BY_HAND}"
        )
    return frame


def _number(text: str, path: str) -> float:
    if not text.strip():
        return math.nan
    try:
        if math.isfinite(number := float(text.replace(",", "."))):  # no figure here has thousands
            return number
    except ValueError:
        pass
    raise DataError(f"{path} has {text.strip()[:40]!r} where a number belongs. Download it again.")


def _by_issue_age(select: pd.DataFrame) -> pd.DataFrame:
    """The first policy year, which tables number 0 or 1, is at the age of issue."""
    first = min(select["duration"].min(), 1)
    frame = select.rename(columns={"age": "issue_age"})
    frame.insert(2, "age", frame["issue_age"] + frame["duration"] - first)
    return frame.assign(issue_age=frame["issue_age"].map(name_of))


def _ultimate_offset(select: pd.DataFrame, ultimate: pd.DataFrame) -> float:
    """The select period, if each ultimate rate stands at the issue age whose row it ends in print; else 0.

    A few published tables do this without saying so. Both parts then have the same ages, and the select
    rates run on to the ultimate ones far more smoothly when these are moved.
    """
    last = select[select["duration"] == select["duration"].max()]
    issue, rates = last["issue_age"].astype(float), ultimate.set_index("age").iloc[:, 0]
    if set(issue) != set(rates.index):
        return 0.0

    def step(ages: pd.Series) -> float:
        ratios = rates.reindex(ages).to_numpy() / last.iloc[:, -1].where(last.iloc[:, -1] > 0).to_numpy()
        usable = ratios[ratios > 0]
        return float(np.median(np.abs(np.log(usable / _YEARLY_RISE)))) if len(usable) else math.nan

    return float((last["age"] - issue).max() + 1) if step(issue) < step(last["age"] + 1) / 3 else 0.0


def _joined(select: pd.DataFrame, ultimate: pd.DataFrame) -> pd.DataFrame:
    """For each issue age its select rates and then the ultimate ones, and last the ultimate rates alone."""
    check_limit("sheet_cells", 4 * select["issue_age"].nunique() * len(ultimate), _BY_HAND)
    by_issue_age = []
    for issue, own in select.groupby("issue_age", sort=False):
        by_issue_age += [own, ultimate[ultimate["age"] > own["age"].max()].assign(issue_age=issue)]
    return pd.concat([*by_issue_age, ultimate.assign(issue_age="ultimate")], ignore_index=True)
