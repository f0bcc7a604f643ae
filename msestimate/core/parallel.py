"""Running independent tasks in a loop, on an executor or on a Dask cluster, with the same outcome.

Results, warnings and the first error all come back in the order of the tasks. A task that needs random
numbers takes them from `task_rng`, so nothing depends on which worker ran it.
"""

import concurrent.futures
import os
import pickle
import signal
import sys
import threading
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, TypeAlias, TypeVar

import numpy as np

from msestimate.core.errors import ModelError, collected_warnings, warn
from msestimate.core.progress import hidden, track

Executor: TypeAlias = Any  # None, a `concurrent.futures.Executor` or a Dask `Client`
Task = TypeVar("Task")
Result = TypeVar("Result")

_RUN = uuid.uuid4()  # with the process's number, it tells this process from those of other machines
_foreign: ContextVar[list[tuple[Any, ...]] | None] = ContextVar("foreign", default=None)


def task_rng(seed: int, *task: int) -> np.random.Generator:
    """The random numbers of one task, independent of every other task's."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=task))


def run_all(
    function: Callable[[Task], Result],
    tasks: Iterable[Task],
    *,
    executor: Executor = None,
    progress: bool = False,
    label: str = "",
    then: Callable[[Result], object] | None = None,
) -> list[Result]:
    """``[function(task) for task in tasks]``, wherever `executor` says.

    What all tasks share belongs in `function`, as by `functools.partial`, since it is packed only once.
    An error or Ctrl-C cancels the tasks that have not begun. `then` is called here with each result in turn.
    """
    check_executor(executor)
    listed, results = list(tasks), []
    with _started(function, listed, executor) as each, track(len(listed), label, show=progress) as advance:
        for result in each:
            results.append(result)
            if then is not None:
                then(result)
            advance()
    return results


def check_executor(executor: object) -> None:
    if not (executor is None or isinstance(executor, concurrent.futures.Executor) or _is_dask(executor)):
        raise ModelError(
            "`executor` must be a concurrent.futures executor, such as ProcessPoolExecutor(4), or a Dask "
            f"Client, not {executor!r}. For a scheduler's address, pass distributed.Client(address)."
        )


@contextmanager
def connected(address: str | None, *, timeout: float = 30) -> Iterator[Executor]:
    """A client of the Dask scheduler at this address, or None for no address. The cluster is left running."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ModelError("A scheduler needs Dask. Install it with: pip install 'msestimate[dask]'") from None
    try:
        client = Client(address, timeout=timeout, set_as_default=False)
    except (OSError, ValueError) as fault:
        raise ModelError(
            f"No Dask scheduler answers at {address!r} ({fault}). Start one with `dask scheduler`, and give "
            "the address that it prints, or leave the scheduler out to run on this machine."
        ) from None
    try:
        try:
            client.wait_for_workers(1, timeout=timeout)
        except TimeoutError:
            raise ModelError(
                f"The scheduler at {address!r} has no workers. Start one with `dask worker {address}`."
            ) from None
        yield client
    finally:
        client.close()


def _is_dask(executor: object) -> bool:
    return "distributed" in sys.modules and isinstance(executor, sys.modules["distributed"].Client)


@contextmanager
def _started(function: Callable[[Any], Any], tasks: Sequence[Any], executor: Executor) -> Iterator[Any]:
    """The results, as they become ready in order."""
    if executor is None:
        yield (function(task) for task in tasks)
        return
    job: Any = _Parcel(function)
    options, futures = {}, []
    if _is_dask(executor):
        # A task carries the function to the cluster once. Unlike scattered data, it outlives a lost worker.
        options = {"pure": False}
        job = executor.submit(_same, job, **options)
    try:
        with _uninterrupted():
            for task in tasks:
                futures.append(executor.submit(_attempt, job, _Parcel(task), _process(), **options))
        yield (future.result().content.delivered() for future in futures)
    finally:
        if _is_dask(executor):
            executor.cancel([*futures, job])
        else:
            concurrent.futures.wait([future for future in reversed(futures) if not future.cancel()])


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C to the end of the block. Inside `submit`, it could leave a task beyond recall."""
    usual, owner, pressed = signal.getsignal(signal.SIGINT), os.getpid(), []
    if threading.current_thread() is not threading.main_thread() or not callable(usual):
        yield
        return

    def note(*given: Any) -> None:
        if os.getpid() != owner:  # a worker that was forked in the block
            usual(*given)
        pressed.append(given)

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
    if pressed:
        usual(*pressed[0])


class _Parcel:
    """It crosses to another process by cloudpickle, which also carries closures and lambdas."""

    def __init__(self, content: Any) -> None:
        self.content = content

    @cached_property
    def content(self) -> Any:
        return pickle.loads(self._packed)

    @cached_property
    def _packed(self) -> bytes:
        import cloudpickle

        return bytes(cloudpickle.dumps(self.content))

    def __getstate__(self) -> dict[str, bytes]:
        return {"_packed": self._packed}


@dataclass(frozen=True)
class _Outcome:
    result: Any
    fit_warnings: list[str]  # the `FitWarning`s
    foreign: list[tuple[Any, ...]]  # other warnings, each with its class, file and line

    def delivered(self) -> Any:
        for message in self.fit_warnings:
            warn(message)
        for warning in self.foreign:
            warnings.warn_explicit(*warning)
        return self.result


def _same(parcel: _Parcel) -> _Parcel:
    return parcel


def _process() -> tuple[uuid.UUID, int]:
    return _RUN, os.getpid()


def _attempt(job: _Parcel, task: _Parcel, caller: tuple[uuid.UUID, int]) -> _Parcel:
    if _process() != caller:
        _divert_warnings()
    foreign: list[tuple[Any, ...]] = []
    token = _foreign.set(foreign)
    try:
        with collected_warnings() as fit_warnings, hidden():
            return _Parcel(_Outcome(job.content(task.content), fit_warnings, foreign))
    finally:
        _foreign.reset(token)


@cache
def _divert_warnings() -> None:
    """In a worker's process, send other libraries' warnings to the task that met them.

    It is done once and for all, since `catch_warnings` would mix up tasks that share the process.
    """
    usual = warnings.showwarning

    def show(
        message: Any, category: Any, filename: str, lineno: int, file: Any = None, line: Any = None
    ) -> None:
        if (foreign := _foreign.get()) is None:
            usual(message, category, filename, lineno, file, line)
        else:
            foreign.append((str(message), category, filename, lineno))

    warnings.showwarning = show
