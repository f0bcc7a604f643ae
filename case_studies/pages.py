"""Write a study's results into its README, so that the page cannot drift from the script.

Whatever stands between <!--name--> and <!--/--> is replaced by the result of that name: a number, an
`Estimate`, text, or a table given as {row: {column: value}}. A `Figure` is saved as NAME.svg.
"""

import contextlib
import io
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from drawing import STYLE
from matplotlib.figure import Figure

import msestimate as ms

SLOT = re.compile(r"<!--(\w+)-->.*?<!--/-->", re.DOTALL)
STEP = re.compile(r"^# %% (\w+)\n", re.MULTILINE)


def write_page(folder: Path, results: Mapping[str, Any]) -> None:
    page = folder / "README.md"
    text = SLOT.sub(lambda slot: _filled(slot[1], results[slot[1]]), page.read_text(encoding="utf-8"))
    page.write_text(text, encoding="utf-8")
    for name, result in results.items():
        if isinstance(result, Figure):
            with plt.rc_context(STYLE):
                result.savefig(folder / f"{name}.svg", metadata={"Date": None, "Creator": None})


def run_steps(script: Path) -> dict[str, Any]:
    """Run a script that lines like `# %% name` cut into steps.

    The results are its variables, each step's code and output as `step_name`, and its picture as `name`.
    """
    _, *parts = STEP.split(script.read_text(encoding="utf-8"))
    variables: dict[str, Any] = {}
    shown: dict[str, Any] = {}
    for name, code in zip(parts[::2], parts[1::2], strict=True):
        before = plt.get_fignums()
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, f"{script}, step {name}", "exec"), variables)
        output = "\n".join(line.rstrip() for line in printed.getvalue().splitlines())
        shown[f"step_{name}"] = f"```python\n{code.strip()}\n```" + f"\n\n```text\n{output}\n```" * bool(
            output
        )
        if plt.get_fignums() != before:
            shown[name] = plt.gcf()
            plt.close()
    return variables | shown


def _filled(name: str, result: Any) -> str:
    text = _table(result) if isinstance(result, Mapping) else _cell(result)
    gap = "\n\n" if "\n" in text else ""
    return f"<!--{name}-->{gap}{text}{gap}<!--/-->"


def _table(rows: Mapping[Any, Mapping[Any, Any]]) -> str:
    columns = list(dict.fromkeys(column for row in rows.values() for column in row))
    lines = [["", *map(str, columns)], ["---"] + ["--:"] * len(columns)]
    lines += [[str(name), *(_cell(row.get(column, "")) for column in columns)] for name, row in rows.items()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _cell(value: Any) -> str:
    """A band is rounded at the second digit of its half-width. An exact number keeps five digits."""
    if isinstance(value, str):
        return value
    point = float(value)
    lower, upper = value.interval() if isinstance(value, ms.Estimate) else (point, point)
    if lower == upper:
        text = _rounded(point, _place(point) - 4) if abs(point) < 1e5 else _rounded(point, 0)
        return text.rstrip("0").rstrip(".") if "." in text else text
    place = _place((upper - lower) / 2) - 1
    return "{} ({} to {})".format(*(_rounded(number, place) for number in (point, lower, upper)))


def _place(number: float) -> int:
    """The power of ten of the first digit."""
    return math.floor(math.log10(abs(number))) if number else 0


def _rounded(number: float, place: int) -> str:
    return f"{round(number, -place) + 0.0:,.{max(-place, 0)}f}".replace("-", "−")
