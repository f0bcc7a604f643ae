"""`Check` and `Checks`: the results of one check of fit, and of several."""

import html
import math
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from msestimate.core.errors import ModelError, choices, counted
from msestimate.core.estimate import readable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

OK, POOR = "ok", "poor"
TOLERANCE = 0.1  # the share of a life table's rate by which a fit may miss it
_WIDTH = 110


@dataclass(frozen=True)
class Picture:
    """How a table is drawn. `columns` are those of its labels."""

    kind: str
    columns: tuple[str, ...] = ()
    x_label: str = ""
    y_label: str = ""
    values: Any = None  # what the picture needs beyond the table


@dataclass(frozen=True, eq=False)
class Check:
    """One check of a fit: a `table`, a `plot`, a `verdict` of "ok" or "poor", and a `message`.

    In most tables `lower` and `upper` are the 95% interval in which `observed` lies if the model is right,
    and `z` is its distance from the interval's centre in standard deviations.
    """

    name: str
    table: pd.DataFrame
    verdict: str
    message: str  # what was found
    advice: str  # what to try, if the verdict is poor
    about: str  # what the table and the plot show
    _picture: Picture = field(repr=False)
    p_value: float = math.nan

    @property
    def ok(self) -> bool:
        """Whether it found no fault."""
        return self.verdict == OK

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the table with its intervals."""
        from msestimate.plotting.checks import CheckPlot, plot_check

        return plot_check(self.table, CheckPlot(**vars(self._picture)), f"{self.name}: {self.verdict}", ax)

    def __repr__(self) -> str:
        table = self.table.to_string(index=False, float_format=_short, max_rows=60, na_rep="")
        return "\n".join([_paragraph(self, ""), textwrap.fill(self.about, _WIDTH), table])

    def _repr_html_(self) -> str:
        words = pd.Series(
            {"verdict": self.verdict, "found": self.message, "try": self.advice, "shown": self.about}
        )
        return _html(words[words != ""].to_frame(self.name)) + _html(self.table, index=False, max_rows=60)


class Checks(Mapping[str, Check]):
    """The checks that applied, by name. `skipped` has the reason for each that did not."""

    def __init__(
        self, checks: Sequence[Check], skipped: Mapping[str, str], notes: Sequence[str] = ()
    ) -> None:
        self._checks = {check.name: check for check in checks}
        self.skipped, self.notes = dict(skipped), tuple(notes)

    def __getitem__(self, name: str) -> Check:
        """A check that is listed as "moves by age" also answers to "transitions by age"."""
        name = listed_name(name) if isinstance(name, str) else name
        if name not in self._checks:
            reason = f"It was skipped. {self.skipped[name]}" if name in self.skipped else choices(name, self)
            raise KeyError(f"There is no check {name!r}. {reason}")
        return self._checks[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._checks)

    def __len__(self) -> int:
        return len(self._checks)

    @property
    def problems(self) -> list[Check]:
        """The checks that found a fault."""
        return [check for check in self.values() if not check.ok]

    @property
    def ok(self) -> bool:
        """Whether any check ran, and none found a fault."""
        return bool(self._checks) and not self.problems

    def summary(self) -> pd.DataFrame:
        """A row for each check: its verdict, its p-value among all these checks, and its message."""
        rows = [(check.verdict, check.p_value, check.message) for check in self.values()]
        return pd.DataFrame(rows, pd.Index(list(self), name="check"), ["verdict", "p_value", "message"])

    def plot(self) -> "Figure":
        """Draw the checks in one figure."""
        from msestimate.plotting.checks import plot_panels

        if not self:
            raise ModelError("No check could be run, so there is nothing to plot. See `skipped`.")
        return plot_panels([check.plot for check in self.values()])

    def _headline(self) -> str:
        if not self._checks:
            return "No check could be run."
        found = len(self.problems) or "None"
        return f"{found} of {counted(len(self), 'check')} found something wrong."

    def __repr__(self) -> str:
        passed = ", ".join(name for name, check in self.items() if check.ok)
        others = [f"No sign of a fault in: {passed}."] * bool(passed)
        for reason in dict.fromkeys(self.skipped.values()):
            others.append(
                f"Skipped {', '.join(n for n, own in self.skipped.items() if own == reason)}: {reason}"
            )
        others += [f"Note: {note}" for note in self.notes]
        wrapped = [textwrap.fill(line, _WIDTH, subsequent_indent="  ") for line in others]
        return "\n".join([self._headline(), *(_paragraph(check, "  ") for check in self.problems), *wrapped])

    def _repr_html_(self) -> str:
        table = self.summary().assign(advice=[check.advice for check in self.values()])
        for name, reason in self.skipped.items():
            table.loc[name] = "skipped", math.nan, reason, ""
        notes = "".join(f"<p>Note: {html.escape(note)}</p>" for note in self.notes)
        return f"<p>{self._headline()}</p>{_html(table)}{notes}"


def listed_name(name: str) -> str:
    """The name under which `Checks` lists a check. Scripts rely on "moves by" for "transitions by"."""
    return re.sub("^transitions by ", "moves by ", name)


def _paragraph(check: Check, indent: str) -> str:
    p = "" if math.isnan(check.p_value) else f", p = {check.p_value:.2g}"
    text = f"{check.name} ({check.verdict}{p}): {check.message} {check.advice}"
    return textwrap.fill(text.strip(), _WIDTH, subsequent_indent=indent)


def _short(number: float) -> str:
    return readable(float(f"{number:.4g}") if abs(number) < 1e4 else round(number, 0))


def _html(table: pd.DataFrame, **options: Any) -> str:
    with pd.option_context("display.max_colwidth", None):
        return str(table.to_html(float_format=_short, na_rep="", border=0, **options))
