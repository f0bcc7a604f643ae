"""How well a study's models fit: the checks of each, and their comparison. A failure here stops no run."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from msestimate.core.errors import DataError, ModelError, quoted
from msestimate.core.estimate import Estimate, readable
from msestimate.inference.comparison.compare import compare
from msestimate.inference.comparison.cross_validation import cross_validate
from msestimate.inference.diagnostics.checks.prior_sensitivity import SENSITIVE
from msestimate.inference.diagnostics.results import Check, Checks
from msestimate.plotting.fitted_and_observed import plot_observed_rates
from msestimate.plotting.svg import image_of
from msestimate.report.findings import (
    Answer,
    CheckOutcome,
    Comparison,
    ModelFindings,
    Projection,
    Refusal,
    Result,
    SideBySide,
    Valuation,
)
from msestimate.report.text.sentences import expectancy_name, premium_basis, total_of
from msestimate.study.analysis.answers import Asker
from msestimate.study.file.models import Model
from msestimate.study.file.plan import Study

T = TypeVar("T")

_ALWAYS_DRAWN = ("prevalence", "survival", "occupancy", "residuals", "life table")  # the rest, if they fail
_COUNTS = ["observed", "expected", "lower", "upper"]
_MOST_PLOTS = 8  # of observed rates, one for each state that is left
_BETWEEN_VISITS = (
    "A transition is counted from one observation to the next, so it may hide others. These figures check "
    "the rates, and differ from them."
)


def with_checks(model: Model, found: ModelFindings, asker: Asker) -> ModelFindings:
    """The findings with each check's outcome, and with the observed rates beside the model's."""
    assert model.check is not None
    with asker.log.about(asker.place):
        checks = _attempt(partial(found.fit.check, model.data, results=_as_one(found), **model.check))
    if isinstance(checks, Refusal):
        asker.log.add(asker.place, f"The checks of fit could not be made. {checks.reason}")
        return replace(found, checks=(CheckOutcome("every check", "not run", checks.reason),))
    outcomes = [_outcome(check) for check in sorted(checks.values(), key=lambda check: check.ok)]
    outcomes += [CheckOutcome(name, "not run", reason) for name, reason in checks.skipped.items()]
    observed = () if found.curve else _attempt(lambda: tuple(_against_observed(checks)))
    if isinstance(observed, Refusal):
        observed = (Result("", "", "The observed rates", observed),)
    if "priors" in checks:
        found = replace(
            found, lives=tuple(_with_cautions(life, checks["priors"].table) for life in found.lives)
        )
    return replace(found, checks=tuple(outcomes), check_notes=checks.notes, observed_rates=observed)


def _with_cautions(life: Projection, sensitivities: pd.DataFrame) -> Projection:
    """Each price that depends strongly on the priors says so, wherever the report gives it."""
    cautions = {
        row.result: f"It depends strongly on the priors. It would be {readable(row.weaker)} with priors "
        f"of half the weight, and {readable(row.stronger)} with twice."
        for row in sensitivities[sensitivities["sensitivity"] >= SENSITIVE].itertuples()
    }
    valuations = (
        replace(it, prior_caution=cautions.get(_price_title(life, it), "")) for it in life.valuations
    )
    return replace(life, valuations=tuple(valuations))


def _price_title(life: Projection, valuation: Valuation) -> str:
    if valuation.premium is None:
        return f"Present value of {valuation.name} on {life.name}"
    return f"{premium_basis(valuation).title()} premium for {valuation.name} on {life.name} (a year)"


def _as_one(found: ModelFindings) -> list[Estimate]:
    """The headlines in one table, so that they share one check of the priors and one of the draws."""
    known = {title: it for title, it in _headlines(found).items() if isinstance(it, Estimate)}
    known = {title: it for title, it in known.items() if np.isfinite(it.values).all()}
    if not known:
        return []
    values, ensemble = np.stack([it.values for it in known.values()], 1), next(iter(known.values())).ensemble
    return [Estimate(values, ensemble, name="", coords={"result": list(known)})]


def _outcome(check: Check) -> CheckOutcome:
    def plot(ax: Any) -> None:
        check.plot(ax).set_title("", loc="left")

    image = _attempt(partial(image_of, plot)) if not check.ok or check.name.startswith(_ALWAYS_DRAWN) else ""
    outcome: Any = "passed" if check.ok else "failed"
    image = "" if isinstance(image, Refusal) else image
    return CheckOutcome(check.name, outcome, check.message, check.advice, check.about, check.table, image)


def _against_observed(checks: Checks) -> Iterator[Result]:
    """For each source: by age, or else by time, or else over all its cells."""
    by_source: dict[str, dict[str, Check]] = {}
    for title, check in checks.items():
        name, mark, number = title.partition(" (source")
        by_source.setdefault(mark + number, {})[name] = check
    for ending, own in by_source.items():
        notes = (_BETWEEN_VISITS,) if "goodness of fit" in own else ()
        by_clock = [
            (own[name], clock) for clock in ("age", "time") for name in own if name.endswith(f"s by {clock}")
        ]
        pooled = [(own[name], None) for name in ("residuals", "goodness of fit") if name in own]
        for check, clock in [*by_clock, *pooled][:1]:
            rates = _observed_rates(check.table, clock)
            yield Result(
                "", "", f"Observed and expected transitions for each person-year{ending}", rates, notes=notes
            )
            yield from _by_origin(rates, ending) if clock else ()


def _observed_rates(counts: pd.DataFrame, clock: str | None) -> pd.DataFrame:
    """Counts over exposure, by transition and band of the clock. Without a clock they have no range."""
    if clock is None:
        table = counts.groupby("transition", sort=False)[["exposure", "observed", "expected"]].sum()
    else:
        table = counts.set_index(["transition", clock])[["start", "end", "exposure", *_COUNTS]]
    table = table[table["exposure"] > 0]
    rates = {name: table[name] / table["exposure"] for name in _COUNTS if name in table}
    return table.assign(events=table["observed"], **rates)


def _by_origin(rates: pd.DataFrame, ending: str) -> Iterator[Result]:
    origins = rates.index.get_level_values("transition").str.partition(" -> ", expand=False).str[0]
    for origin in origins.unique()[:_MOST_PLOTS]:
        title = (
            f"Transitions out of {origin}{ending}. The line is what the model expects of the same people. If "
            "it is right, 19 points in 20 lie in the band."
        )
        yield Result("", "", title, image=image_of(partial(plot_observed_rates, rates[origins == origin])))


def comparison_of(
    study: Study,
    models: Sequence[ModelFindings],
    asker: Asker,
    announce: Callable[[str], None],
    **options: Any,
) -> Comparison:
    """`options` has the executor and whether to show progress."""
    if study.compare is None and study.cross_validate is None:
        return Comparison()
    fits = {it.name: it.fit for it in models}
    groups, rankings, notes = study.comparable_models, [], []
    ways: list[tuple[str, Callable[..., pd.DataFrame]]] = []
    if study.compare is not None:
        ways.append(("Comparing", partial(compare, **study.compare)))
    if study.cross_validate is not None:
        ways.append(("Cross-validating", partial(cross_validate, **study.cross_validate, **options)))
    for names in groups:
        for doing, rank in ways:
            announce(f"{doing} models {', '.join(names)}.")
            with asker.log.about("The comparison"):
                ranking = _attempt(partial(rank, {name: fits[name] for name in names}))
            if isinstance(ranking, Refusal):
                notes.append(f"{doing} models {quoted(names)} was not possible. {ranking.reason}")
                if doing != "Comparing" or study.compare:  # the study asked for it
                    asker.log.add("The comparison", notes[-1])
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
        found[f"{expectancy_name(life)} of {life.name} (years)"] = total_of(life.expectancy)
        for it in life.valuations:
            found[_price_title(life, it)] = it.present_value if it.premium is None else it.premium
    return found


def _attempt(work: Callable[[], T]) -> T | Refusal:
    """The answers stand without these extras, so even a fault of our own is told instead of raised."""
    try:
        return work()
    except (ModelError, DataError) as reason:
        return Refusal(str(reason))
    except Exception as fault:
        return Refusal(f"It failed with {fault!r}.")
