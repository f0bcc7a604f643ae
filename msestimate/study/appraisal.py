"""How well a study's models fit: the checks of each, and their comparison. Neither can sink a run."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

import pandas as pd

from msestimate.actuarial.estimate import Estimate
from msestimate.errors import DataError, ModelError, quoted
from msestimate.inference.comparison.folds import cross_validate
from msestimate.inference.comparison.table import compare
from msestimate.report import figures
from msestimate.report.findings import Answer, Comparison, ModelFindings, Refusal, Result, SideBySide, Verdict
from msestimate.report.wording import expectancy_name, total_of
from msestimate.study.asking import Asker
from msestimate.study.models import Model
from msestimate.study.plan import Study

T = TypeVar("T")

_MOST_PLOTS = 12  # of observed rates, one for each transition


def checks_of(
    model: Model, found: ModelFindings, asker: Asker
) -> tuple[tuple[Verdict, ...], tuple[Result, ...]]:
    """The verdicts, and the observed rates beside the model's."""
    assert model.check is not None
    answers = [_renamed(it, title) for title, it in _headlines(found).items() if _has_draws(it)]
    with asker.doubts.about(asker.place):
        checks = _attempt(partial(found.fit.check, model.data, results=answers, **model.check))
    if isinstance(checks, Refusal):
        asker.doubts.add(asker.place, f"The checks of fit could not be made. {checks.reason}")
        return (Verdict("Every check", "not run", checks.reason),), ()
    made = [_verdict(check) for check in checks.values()]
    made.sort(key=lambda verdict: verdict.outcome != "failed")
    made += [Verdict(_capital(name), "not run", reason) for name, reason in checks.skipped.items()]
    return tuple(made), tuple(_against_observed(checks))


def _verdict(check: Any) -> Verdict:
    image = _attempt(partial(figures.drawn, check.plot))
    return Verdict(
        _capital(check.name),
        "passed" if check.ok else "failed",
        " ".join(filter(None, (check.message, check.advice))),
        check.table,
        "" if isinstance(image, Refusal) else image,
        check.about,
    )


def _against_observed(checks: Mapping[str, Any]) -> Iterator[Result]:
    yield from ()


def comparison_of(
    study: Study,
    models: Sequence[ModelFindings],
    asker: Asker,
    announce: Callable[[str], None],
    **effort: Any,
) -> Comparison:
    """`effort` has the executor and whether to show progress."""
    if study.compare is None and study.cross_validate is None:
        return Comparison()
    fits = {it.name: it.fit for it in models}
    groups, rankings, notes = study.rivals, [], []
    ways: list[tuple[str, Callable[..., pd.DataFrame]]] = []
    if study.compare is not None:
        ways.append(("Comparing", partial(compare, **study.compare)))
    if study.cross_validate is not None:
        ways.append(("Cross-validating", partial(cross_validate, **study.cross_validate, **effort)))
    for names in groups:
        for doing, rank in ways:
            announce(f"{doing} models {', '.join(names)}.")
            with asker.doubts.about("The comparison"):
                ranking = _attempt(partial(rank, {name: fits[name] for name in names}))
            if isinstance(ranking, Refusal):
                notes.append(f"{doing} models {quoted(names)} was not possible. {ranking.reason}")
                if doing != "Comparing" or study.compare:  # the study asked for it
                    asker.doubts.add("The comparison", notes[-1])
            else:
                rankings.append(ranking)
    fitted = [name for name, model in study.models.items() if model.is_estimated]
    if len(fitted) > 1 and groups != [fitted]:
        notes.append("Only models that are fitted to the same data, by the same method, are ranked together.")
    return Comparison(tuple(rankings), tuple(_side_by_side(models, rankings)), tuple(notes))


def _side_by_side(models: Sequence[ModelFindings], rankings: list[pd.DataFrame]) -> Iterator[SideBySide]:
    # Weights from tables of different models would not add up to one.
    weights = rankings[-1]["weight"].to_dict() if len({frozenset(it.index) for it in rankings}) == 1 else {}
    by_title: dict[str, dict[str, Answer]] = {}
    for model in (model for model in models if model.fit.method != "prior"):
        for title, answer in _headlines(model).items():
            by_title.setdefault(title, {})[model.name] = answer
    for title, answers in by_title.items():
        if len(answers) > 1:
            yield SideBySide(title, answers, weights)


def _headlines(model: ModelFindings) -> dict[str, Answer]:
    """The life expectancy of each life, and the premium of each contract, or else its present value."""
    found: dict[str, Answer] = {}
    for life in model.lives:
        found[f"{expectancy_name(life)} of {life.name}, in years"] = total_of(life.expectancy)
        for it in life.valuations:
            if it.premium is None:
                found[f"Present value of {it.name} on {life.name}"] = it.present_value
            else:
                found[f"Net premium for {it.name} on {life.name}, a year"] = it.premium
    return found


def _has_draws(answer: Answer) -> bool:
    return isinstance(answer, Estimate) and not answer.ensemble.certain


def _renamed(answer: Any, name: str) -> Estimate:
    return Estimate(answer.values, answer.ensemble, name=name, coords=answer.coords)


def _capital(name: str) -> str:
    return name[:1].upper() + name[1:]


def _attempt(work: Callable[[], T]) -> T | Refusal:
    """The answers stand without these extras, so even a fault of our own is told instead of raised."""
    try:
        return work()
    except (ModelError, DataError) as reason:
        return Refusal(str(reason))
    except Exception as fault:
        return Refusal(f"It failed with {fault!r}.")
