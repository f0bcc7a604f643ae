"""Gather the warnings of a run, so that they reach the report and not only the screen."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from msestimate.core.errors import FitWarning


class WarningLog:
    """Warnings in order. One that recurs is said once, with every place that it concerns."""

    def __init__(self) -> None:
        self._places: dict[str, list[str]] = {}

    @property
    def messages(self) -> tuple[str, ...]:
        """The warnings without their places."""
        return tuple(self._places)

    def add(self, place: str, message: str) -> None:
        places = self._places.setdefault(message, [])
        # What was said of a model holds for its lives and their contracts too.
        if not any(f"{place}, ".startswith(f"{wider}, ") for wider in places):
            places.append(place)

    @contextmanager
    def about(self, place: str) -> Iterator[None]:
        """Keep each `FitWarning` of the block. Other warnings take their usual course."""
        with warnings.catch_warnings():
            show = warnings.showwarning

            def keep(message: Any, category: type[Warning], *where: Any) -> None:
                if issubclass(category, FitWarning):
                    self.add(place, str(message))
                else:
                    show(message, category, *where)

            warnings.simplefilter("always", FitWarning)
            warnings.showwarning = keep  # type: ignore[assignment]
            yield

    def __iter__(self) -> Iterator[str]:
        return (f"{'; '.join(places)}: {message}" for message, places in self._places.items())
