"""Keeping linear algebra on one thread.

The matrices here are small or thin, so BLAS threads only compete with the sampler's chains, and their number
could change the last digits of a seeded result.
"""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (its own BLAS must be loaded before the libraries are listed)
from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    return _libraries().limit(limits=1, user_api="blas")
