"""A progress bar for a terminal or a notebook. Short work, and work whose output is a file, shows none."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rich.progress import Progress

PATIENCE = 2.0  # seconds before a bar appears
_REFRESH = 0.25

_inside: ContextVar[bool] = ContextVar("inside", default=False)


@contextmanager
def hidden() -> Iterator[None]:
    """Show no bar for work in this block, which is a part of something larger."""
    token = _inside.set(True)
    try:
        yield
    finally:
        _inside.reset(token)


@contextmanager
def track(total: int, label: str, *, show: bool = True) -> Iterator[Callable[..., None]]:
    """Give a function to call after each of `total` steps, or with a number of steps.

    Only the outermost of nested bars is shown, and it leaves no trace when the block ends.
    """
    display = _display() if show and not _inside.get() else None
    if display is None:
        yield lambda steps=1: None
        return
    bar, finished = _bar(), threading.Event()
    task = bar.add_task(label, total=total)

    def draw() -> None:
        if not finished.wait(PATIENCE):
            with display(bar) as refresh:
                while not finished.wait(_REFRESH):
                    refresh()

    # A thread of its own keeps the clock going through a long step.
    painter = threading.Thread(target=draw, daemon=True)
    painter.start()
    try:
        with hidden():
            yield lambda steps=1: bar.advance(task, steps)
    finally:
        finished.set()
        painter.join()


def _display() -> Any:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel"):
        return _in_notebook
    return _in_terminal if sys.stderr is not None and sys.stderr.isatty() else None


def _bar() -> "Progress":
    from rich import progress
    from rich.console import Console

    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
        speed_estimate_period=3600,
    )


@contextmanager
def _in_terminal(bar: "Progress") -> Iterator[Callable[[], None]]:
    with bar:
        yield bar.refresh


@contextmanager
def _in_notebook(bar: "Progress") -> Iterator[Callable[[], None]]:
    """Rich's own live display would need ipywidgets."""
    handle = import_module("IPython.display").display(bar.make_tasks_table(bar.tasks), display_id=True)
    try:
        yield lambda: handle.update(bar.make_tasks_table(bar.tasks))
    finally:
        handle.update({"text/plain": ""}, raw=True)
