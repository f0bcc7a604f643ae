"""What every benchmark shares: timing beside a peer, growth with size, and the lines of two Markdown tables.

A script prints a line as soon as it is measured, and ends with `finish`, which exits with 1 if answers
disagreed or a target was missed.
"""

import json
import os
import platform
import resource
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any

MOST_MEMORY = 2e9  # bytes
_GROWTH = 1.5  # how much faster than the work a cost may seem to grow, for noise and the processor's caches
_INSTALL = "On Debian or Ubuntu: apt-get install r-cran-msm. Elsewhere, in R: install.packages('msm')."
_SPEED_COLUMNS = ("Work", "Against", "msestimate", "First use", "Peer", "Ratio", "Target", "Agreement", "Met")
_SCALE_COLUMNS = ("Work", "A tenth", "Its memory", "Full size", "Its memory", "Target", "Result", "Met")
_headed: list[tuple[str, ...]] = []


@dataclass(frozen=True)
class Timing:
    answer: Any
    seconds: float  # the median, with warm caches
    first: float | None = None  # the first call, which also imports, and compiles or loads kernels


@dataclass(frozen=True)
class Run:
    answer: Any
    seconds: float
    memory: float  # the process's peak, in bytes


def timed(work: Callable[[], Any], *, repeats: int = 9, calls: int = 1, warm_up: bool = True) -> Timing:
    """The median time of a call. Very quick work is timed over many `calls`; slow work needs no warm-up."""
    first, seconds = None, []
    if warm_up:
        began = perf_counter()
        work()
        first = perf_counter() - began
    for _ in range(repeats):
        began = perf_counter()
        for _ in range(calls):
            answer = work()
        seconds.append((perf_counter() - began) / calls)
    return Timing(answer, median(seconds), first)


def run_r(script: str, *arguments: object) -> list[str]:
    """The words that an R script in this folder prints."""
    if not shutil.which("Rscript"):
        sys.exit(f"The comparison needs R and its package msm. {_INSTALL}")
    command = ["Rscript", str(Path(__file__).with_name(script)), *map(str, arguments)]
    finished = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False)
    if finished.returncode:
        sys.exit(f"{script} failed. It needs R's package msm. {_INSTALL}")
    return finished.stdout.split()


def row(work: str, peer: str, ours: Timing, theirs: Timing, *, target: float, agree: bool, how: str) -> bool:
    """Print a line of the table of speed. `how` says in figures how well the answers agree."""
    ratio = theirs.seconds / ours.seconds
    met = bool(agree) and ratio >= target
    times = [duration(ours.seconds), duration(ours.first), duration(theirs.seconds)]
    ratios = [f"{ratio:,.{0 if ratio >= 20 else 1}f}×", f"{target:,g}×"]
    _line(_SPEED_COLUMNS, [work, peer, *times, *ratios, how if agree else f"DISAGREE: {how}"], met)
    return met


def in_child(prepare: Callable[..., Callable[[], Any]], *arguments: Any) -> Run:
    """Call `prepare(*arguments)` in a fresh process, and time the function that it returns.

    `prepare` stands at the top level of a script in this folder, and arguments and answer are plain JSON.
    The peak memory covers the whole process, with its imports and its data.
    """
    module = Path(prepare.__code__.co_filename).stem
    code = f"import harness, {module}; harness._serve({module}.{prepare.__name__})"
    paths = [str(Path(__file__).resolve().parent), *filter(None, [os.environ.get("PYTHONPATH")])]
    finished = subprocess.run(
        [sys.executable, "-c", code, json.dumps(arguments)],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(paths)},
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return Run(*json.loads(finished.stdout.splitlines()[-1]))


def scale_row(work: str, tenth: Run, full: Run, *, seconds: float | None, right: bool, how: str) -> bool:
    """Print a line of the table of scale. `how` says in figures that the answer at full size is right."""
    linear = full.seconds <= 10 * _GROWTH * tenth.seconds and full.memory <= 10 * tenth.memory
    met = bool(right) and linear and full.memory < MOST_MEMORY and full.seconds < (seconds or float("inf"))
    costs = [text for run in (tenth, full) for text in (duration(run.seconds), f"{run.memory / 1e6:,.0f} MB")]
    target = f"{f'{seconds:g} s, ' if seconds else ''}{MOST_MEMORY / 1e9:g} GB, linear"
    _line(_SCALE_COLUMNS, [work, *costs, target, how if right else f"WRONG: {how}"], met)
    return met


def finish(met: Iterable[bool]) -> None:
    if not all(list(met)):
        sys.exit("A target is missed, or answers disagree.")


def duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    size, unit = (1.0, "s") if seconds >= 1 else (1e-3, "ms") if seconds >= 1e-3 else (1e-6, "µs")
    return f"{float(f'{seconds / size:.3g}'):g} {unit}"


def _serve(prepare: Callable[..., Callable[[], Any]]) -> None:
    timing = timed(prepare(*json.loads(sys.argv[1])), repeats=1, warm_up=False)
    print(json.dumps([timing.answer, timing.seconds, _peak_memory()]))


def _peak_memory() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # Linux's ru_maxrss would include the parent's peak
        return 1024.0 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return float(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


def _line(columns: tuple[str, ...], cells: list[str], met: bool) -> None:
    if _headed[-1:] != [columns]:
        _headed.append(columns)
        print(f"\nPython {platform.python_version()} on {platform.machine()}, {os.cpu_count()} cores\n")
        print(f"| {' | '.join(columns)} |\n|{'---|' * len(columns)}")
    print(f"| {' | '.join(cells)} | {'yes' if met else 'NO'} |", flush=True)
