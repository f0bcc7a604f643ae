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
# Some tables are filed under mortality, and only their titles say that they hold something else.
_OTHER_FIGURES = re.compile(r"\b(factors?|scale|remarriage)\b", re.IGNORECASE)
_MONTHLY = re.compile(r"\bmonthly\b", re.IGNORECASE)
# In this series the row of age x holds q[x], q[x−1]+1, …, as it is printed. No field of the files says so.
_UK_92_SERIES = re.compile(r"^[A-Z]{2,4}92\b|^92 Series\b")
_EARLIEST_YEAR = 1000  # a smaller "year" counts the years of a claim
_READ = "Read the Society of Actuaries' table"
OTHER_FIGURES = "Its figures are not yearly probabilities of death, so they are in the column 'value'."
_YEARLY_RISE = 1.1  # of adult mortality
_BY_HAND = "Copy the figures that you need into a plain table, with a column of ages."


@dataclass
class _Part:
    """One of the tables in a file."""

    description: str = ""
    scaling: str = "0"
    axes: list[str] = field(default_factory=list)
    cells: list[tuple[Any, ...]] = field(default_factory=list)  # a place on each axis, then the value


def is_source_of(notes: Sequence[str]) -> bool:
    """Whether the table with these notes was read here."""
    return any(note.startswith(_READ) for note in notes)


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
    parts = [_part_of(table, path) for table in root.iterfind("{*}Table")]
    return _assembled(parts, _text_of(root, "TableName"), _text_of(root, "ContentType"), path, wanted)


def _part_of(table: ElementTree.Element, path: str) -> _Part:
    axes = table.findall(".//{*}AxisDef")
    cells = [cell for values in table.iterfind("{*}Values") for cell in _cells(values, (), path)]
    if len(axes) == 2 and all(len(cell) == 2 for cell in cells):
        # The values leave out an axis that has only one point.
        point = _text_of(axes[1], "MinScaleValue")
        if point and point == _text_of(axes[1], "MaxScaleValue"):
            cells = [(place, point, value) for place, value in cells]
    names = [_text_of(axis, "AxisName") or axis.get("id", "") for axis in axes]
    return _Part(_text_of(table, "TableDescription"), _text_of(table, "ScalingFactor"), names, cells)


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
    """Columns for the axes, and one for the figures: "qx", "lx" for survivors, or else "value"."""
    notes = [f"{_READ} {name!r}" + f" ({content})" * bool(content) + "."]
    if wanted is None and _is_select_and_ultimate(parts):
        frame = _select_and_ultimate(parts, name, path, notes)
    else:
        parts = [_chosen(parts, wanted, path, notes)]
        frame = _frame(parts[0], path)
        if list(frame.columns[:-1]) == ["age", "duration"]:
            frame = _by_issue_age(frame, name, notes)
    about_deaths = (_MORTALITY.search(content) or not content) and not _OTHER_FIGURES.search(name)
    if about_deaths and not _MONTHLY.search(parts[0].description):
        frame = _named_as_mortality(frame)
    return frame, notes + [OTHER_FIGURES] * ("value" in frame)


def _chosen(parts: list[_Part], wanted: str | int | None, path: str, notes: list[str]) -> _Part:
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
    notes += [f"Used part {wanted} of its {len(parts)}."] * (len(parts) > 1)
    return parts[int(wanted or 1) - 1]


def _named_as_mortality(frame: pd.DataFrame) -> pd.DataFrame:
    """With the figures named as probabilities or as survivors, if they can be either."""
    by_claim_length = {"day", "week", "month", "years"} & set(frame.columns)
    if by_claim_length or ("year" in frame and frame["year"].max() < _EARLIEST_YEAR):
        return frame
    if _holds_survivors(frame):
        # Survivors follow one generation, so a year beside them is that of birth.
        return frame.rename(columns={"value": "lx", "year": "birth_year"})
    return frame.rename(columns={"value": "qx"})


def _holds_survivors(frame: pd.DataFrame) -> bool:
    """Survivors start from one or more, and fall with age. No probability of death does both."""
    if "age" not in frame or "duration" in frame:
        return False
    given = frame.dropna().sort_values("age")
    steps = given.groupby("year")["value"].diff() if "year" in given else given["value"].diff()
    # A misprint may make them rise once, and the error should then say that.
    return bool(given["value"].max() >= 1 and (steps < 0).sum() > 10 * (steps > 0).sum())


def _axis(name: str) -> str:
    return "duration" if key_of(name) == "duation" else key_of(name)  # as some published tables spell it


def _frame(part: _Part, path: str) -> pd.DataFrame:
    axes = [_axis(axis) for axis in part.axes]
    if not part.cells:
        raise DataError(f"{path} has a table without values. Download it again.")
    depths = {len(cell) - 1 for cell in part.cells}
    if len(axes) not in (1, 2) or len({*axes, "value"}) <= len(axes) or depths != {len(axes)}:
        raise DataError(
            f"{path} has a layout that cannot be read: its axes are {quoted(part.axes)}, and its values lie "
            f"along {max(depths)}. One axis or two can be read. {_BY_HAND}"
        )
    if _number(part.scaling or "0", path) != 0:
        raise DataError(f"{path} has the scaling factor {part.scaling}, and only 0 can be read. {_BY_HAND}")
    frame = pd.DataFrame(
        [[_number(text, path) for text in cell] for cell in part.cells], columns=[*axes, "value"]
    )
    if frame[axes].isna().any(axis=None) or frame.duplicated(axes).any():
        raise DataError(
            f"{path} has values with no place on {quoted(part.axes)}, or two in one place. {_BY_HAND}"
        )
    if set(axes) == {"age", "year"} and frame["year"].max() < _EARLIEST_YEAR < frame["age"].min():
        return frame.rename(columns={"age": "year", "year": "age"})  # the names are the wrong way round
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


def _is_select_and_ultimate(parts: list[_Part]) -> bool:
    """The ultimate part may have an axis of durations too, whose one point stands for all later ones."""
    axes = [[_axis(axis) for axis in part.axes] for part in parts]
    if axes == [["age", "duration"]] * 2:
        return len({cell[1] for cell in parts[1].cells}) == 1
    return axes == [["age", "duration"], ["age"]]


def _select_and_ultimate(parts: list[_Part], name: str, path: str, notes: list[str]) -> pd.DataFrame:
    select = _by_issue_age(_frame(parts[0], path), name, notes)
    ultimate = _frame(parts[1], path)[["age", "value"]]
    if years := _ultimate_offset(select, ultimate):
        ultimate = ultimate.assign(age=ultimate["age"] + years)
        notes.append(f"The ultimate rates are listed by age at issue, and were moved {years:g} years on.")
    return _joined(select, ultimate)


def _by_issue_age(select: pd.DataFrame, name: str, notes: list[str]) -> pd.DataFrame:
    """The first policy year, which tables number 0 or 1, is at the age of issue."""
    first = min(select["duration"].min(), 1)
    if _UK_92_SERIES.search(name) and select["duration"].nunique() > 1:
        select = _from_attained_age(select, first)
        notes.append("The select rates are listed by attained age, and were arranged by age at issue.")
    frame = select.rename(columns={"age": "issue_age"})
    frame.insert(2, "age", frame["issue_age"] + frame["duration"] - first)
    return frame.assign(issue_age=frame["issue_age"].map(name_of))


def _from_attained_age(select: pd.DataFrame, first: float) -> pd.DataFrame:
    """A row for each duration at each age of issue. One that the file stops short of stays empty."""
    issued = select.dropna().query("duration == duration.min()")["age"]
    every = pd.MultiIndex.from_product([issued, select["duration"].unique()], names=["age", "duration"])
    moved = select.assign(age=select["age"] - select["duration"] + first)
    return moved.set_index(["age", "duration"]).reindex(every).reset_index()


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
