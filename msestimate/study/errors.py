"""The error for the mistakes in a study, and how each learns its place in the file."""

from collections.abc import Iterator
from contextlib import contextmanager

from msestimate.core.errors import DataError, ModelError


class StudyError(ValueError):
    """A study file, or the folder for its results, cannot be used. Each argument is one problem."""

    def __str__(self) -> str:
        if len(self.args) == 1:
            return str(self.args[0])
        numbered = (f"{number}. {problem}" for number, problem in enumerate(self.args, start=1))
        return "\n".join([f"There are {len(self.args)} problems.", *numbered])


@contextmanager
def within(place: str) -> Iterator[None]:
    """Put `place`, such as ``[models.constant]``, before the message of any mistake in the block."""
    try:
        yield
    except (StudyError, DataError, ModelError) as mistake:
        messages = mistake.args if isinstance(mistake, StudyError) else [mistake]
        raise StudyError(*(f"{place}: {text}" if place else str(text) for text in messages)) from mistake


class Problems:
    """Mistakes that wait until the rest has been looked at, so that all are told in one go."""

    def __init__(self) -> None:
        self._messages: dict[str, None] = {}

    def __bool__(self) -> bool:
        return bool(self._messages)

    def add(self, message: str) -> None:
        self._messages[message] = None

    @contextmanager
    def within(self, place: str = "") -> Iterator[None]:
        """A mistake ends the block, and is kept."""
        try:
            with within(place):
                yield
        except StudyError as mistake:
            self._messages |= dict.fromkeys(mistake.args)

    def tell(self) -> None:
        if self._messages:
            raise StudyError(*self._messages)
