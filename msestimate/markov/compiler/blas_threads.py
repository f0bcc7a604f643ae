"""Limiting BLAS to one thread.

The matrices here are small or thin, so BLAS threads only compete with the sampler's chains or with the
threads that share out draws, and their number could change the last digits of a seeded result.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  (its own BLAS must be loaded before the libraries are listed)
from threadpoolctl import ThreadpoolController


class _Limit:
    """The limit holds for the whole process, so the first thread to need it sets it and the last lifts it."""

    def __init__(self) -> None:
        self._lock, self._users, self._held = threading.Lock(), 0, ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._held.enter_context(_libraries().limit(limits=1, user_api="blas"))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._held.close()

    def after_fork(self) -> None:
        """A thread that held the lock does not exist in the child."""
        self._lock = threading.Lock()


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


one_blas_thread = _Limit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=one_blas_thread.after_fork)
