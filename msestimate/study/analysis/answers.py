"""Put questions to an object, and keep the answers, warnings and refusals that come back."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, TypeVar

from msestimate.actuarial.life.lives import Lives, names_of
from msestimate.core.errors import ModelError
from msestimate.core.estimate import Estimate
from msestimate.plotting.svg import image_of
from msestimate.report.findings import Refusal, Result
from msestimate.study.file.python_arguments import Ask, called
from msestimate.study.warning_log import WarningLog

T = TypeVar("T")

TOP = Result("", "", "")


class RestsOnRefusalError(ModelError):
    """A result needs another, whose fault has been told already."""


@dataclass(frozen=True)
class Asker:
    """Asks about one place in a study."""

    is_dry_run: ClassVar[bool] = False  # if so, only what the study spells out is asked

    log: WarningLog
    place: str

    def about(self, part: str, table: str = "") -> "Asker":
        """A narrower place: `part` in words, and its `table` in the study file."""
        return replace(self, place=f"{self.place}, {part}" if self.place else part[0].upper() + part[1:])

    def ask(self, what: str, question: Callable[[], T]) -> T | Refusal:
        # `check_study` has found the user's mistakes by now, so an error here is about the fitted rates.
        try:
            with self.log.about(self.place):
                return question()
        except ModelError as reason:
            self.log.add(self.place, f"Refused to give {what}. {reason}")
            return Refusal(str(reason))

    def unasked(self, question: Callable[[], T]) -> T | Refusal:
        """For a figure that the study did not ask for. Its refusal stands in its place, and is no warning."""
        try:
            with self.log.about(self.place):
                return question()
        except ModelError as reason:
            return Refusal(str(reason))

    def ask_of(self, subject: Any, what: str, question: Callable[[Any], T]) -> T | Refusal:
        """Whatever rests on a refusal is refused too, with no second warning."""
        return subject if isinstance(subject, Refusal) else self.ask(what, partial(question, subject))


def answers(
    subject: Any, asks: Iterable[Ask], asker: Asker, within: Result = TOP, **context: Any
) -> Iterator[Result]:
    """A result for each question, and for each question about its answer. `within` opens their names."""
    for ask in asks:
        is_plot = "ax" in ask.question.parameters
        if asker.is_dry_run and ask.default:
            continue
        result = _named(ask, within)
        what = f"`{' '.join(filter(None, (result.quantity, result.label.rstrip(':'))))}`"
        if isinstance(subject, Lives) and ask.question.then:
            for who, life in one_by_one(subject):
                yield from answers(life, [ask], asker.about(who.title), who, **context)
        elif is_plot:
            image = asker.ask_of(subject, what, partial(_drawn, ask, context))
            yield replace(result, image=image) if isinstance(image, str) else result
        else:
            found = asker.ask_of(subject, what, partial(called, ask, context))
            if ask.question.then and not isinstance(found, Refusal):
                yield from answers(found, ask.then, asker, result, **context)
            else:
                notes = () if isinstance(subject, Estimate) else getattr(subject, "notes", ())
                yield replace(result, answer=found, notes=notes if within.quantity else ())


def one_by_one(lives: Any) -> list[tuple[Result, Any]]:
    """Each of many lives, with what opens the names of its results."""
    if not isinstance(lives, Lives):
        return [(TOP, lives)]
    names = names_of(lives.coords)
    return [(Result("", f"{who}:", f"For {who}"), life) for who, life in zip(names, lives, strict=True)]


def _drawn(ask: Ask, context: Mapping[str, Any], subject: Any) -> str:
    return image_of(lambda ax: called(ask, {**context, "ax": ax}, subject))


def _named(ask: Ask, within: Result) -> Result:
    """The outermost question is the quantity, and those about its answer join the label."""
    question = ask.question
    name = question.quantity if within.quantity else ""
    label = " ".join(filter(None, (within.label, name, ask.label and f"{ask.label}:")))
    title = f"{question.title} ({ask.label})" if ask.label else question.title
    return Result(
        quantity=within.quantity or question.quantity,
        label=label,
        title=(", " if within.quantity else ": ").join(filter(None, (within.title, title))),
        headline=question.headline,
        export=question.export,
    )
