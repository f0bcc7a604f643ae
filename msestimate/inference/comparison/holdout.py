"""Scoring fits on data that came after their own."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.errors import ModelError, counted, quoted, warn
from msestimate.inference.comparison.comparability import (
    Estimated,
    estimated,
    named_fits,
    provenance_of,
    warn_of_unconverged,
    why_different,
)
from msestimate.inference.comparison.pointwise import (
    Terms,
    affordable_draws,
    averaged,
    evaluated,
    is_left_open,
    terms_of,
)
from msestimate.inference.comparison.ranking import described, ranked, reading_notes
from msestimate.inference.comparison.units import Partition, columns_of
from msestimate.models.multistate.likelihood.source_data import members_of
from msestimate.observations.digests import cell_hashes, hashed, name_hashes, subject_hashes
from msestimate.observations.panel.panel import Panel
from msestimate.observations.subsets import sources_of

_NOT_BY_CHANCE = 20  # intervals or cells that all agree
_NOTHING_NEW = (
    "`test` holds data that {} was fitted to, which would flatter it. Pass data that it has not seen."
)


@dataclass(frozen=True)
class _Spans:
    """The intervals between a panel's states, as hashes."""

    member: Ints
    subject: Ints
    when: Ints
    what: Ints  # with the states
    begin: Floats
    end: Floats

    @classmethod
    def of(cls, panel: Panel) -> "_Spans":
        earlier, later = panel._records.steps()
        subject, states = subject_hashes(panel, earlier.row), name_hashes(panel._coding.codes)
        when = hashed(subject, earlier.time, later.time)
        what = hashed(when, states[earlier.code], states[later.code])
        return cls(members_of(panel, earlier.row), subject, when, what, earlier.time, later.time)


def score_later(fits: object, test: object, data: object, by: object) -> pd.DataFrame:
    found = {name: estimated(fit, repr(name)) for name, fit in named_fits(fits, least=1).items()}
    warn_of_unconverged(found)
    partition = Partition.of(test, by, columns_of(found.values()))
    terms = {name: terms_of(fit, partition, "later") for name, fit in found.items()}
    scores, news = {}, []
    for name, fit in found.items():
        first = next(iter(found))
        if reason := why_different(terms[first].provenance, terms[name].provenance):
            raise ModelError(f"{first!r} and {name!r} do not read the same observations in `test`. {reason}")
        own = data if data is not None else fit._origin and fit._origin.data
        scores[name], new = _scores(name, fit, partition, terms[name], own)
        news.append(new)
    if any((new != news[0]).any() for new in news):
        raise ModelError(
            "The fits have seen different parts of `test`. Pass only what none of them has seen."
        )
    if left_open := [name for name, fit in found.items() if is_left_open(fit)]:
        warn(
            f"{quoted(left_open)} has rates at zero or coefficients that its data left open, so its score "
            "may depend on where the optimiser stopped. Simplify the model, or use `sample`."
        )
    used = news[0] & np.any([one.used for one in terms.values()], axis=0)
    table = ranked({name: row[used] for name, row in scores.items()}, partition.copies[used])
    table["converged"] = [found[name].converged for name in table.index]
    how = f"Each {partition.noun} of the later data is scored. The weights are stacking weights."
    return described(table, "test", [how, *reading_notes(table)])


def _scores(
    name: str, fit: Estimated, partition: Partition, terms: Terms, own: object
) -> tuple[Floats, Flags]:
    """Each unit's log predictive density given what the fit saw of it, and whether it has anything new."""
    if not why_different(provenance_of(fit), terms.provenance):
        raise ModelError(_NOTHING_NEW.format(repr(name)))
    draws, new = affordable_draws(fit, terms), np.zeros(len(partition), dtype=bool)
    values, fitted = evaluated(terms, draws), [] if own is None else sources_of(own)
    for source, units in zip(partition.sources, partition.of_members, strict=True):
        past = _past(name, fit, source, fitted)
        if past is None:
            new[units] = True
            continue
        panel, members, longer = past
        before = Partition([panel], partition.names, [units[members]], partition.copies, partition.noun)
        values -= evaluated(terms_of(fit, before, "later"), draws)
        new[units[longer]] = True
    if not new.any():
        raise ModelError(_NOTHING_NEW.format(repr(name)))
    return averaged(values), new


def _past(name: str, fit: Estimated, source: Any, fitted: list[Any]) -> tuple[Panel, Ints, Ints] | None:
    """If a panel continues fitted histories: those, their subjects in it, and those with new visits."""
    for earlier in (one for one in fitted if type(one) is type(source)):
        if not isinstance(source, Panel):
            old, later = cell_hashes(earlier)[1], cell_hashes(source)[1]
            if len(np.unique(old)) >= _NOT_BY_CHANCE and np.isin(old, later).all():
                raise ModelError(_NOTHING_NEW.format(repr(name)))
            continue
        old_spans, spans = _Spans.of(earlier), _Spans.of(source)
        again = np.isin(old_spans.subject, spans.subject)
        if again.any() and np.isin(old_spans.what[again], spans.what).all():
            members, first = np.unique(old_spans.member[again], return_index=True)
            here = spans.member[_positions(old_spans.subject[again][first], spans.subject)]
            return earlier._taken(members), here, spans.member[~np.isin(spans.what, old_spans.what)]
        if again.any() and not source._dated:
            _warn_of_overlap(name, fit, old_spans, spans)
    return None


def _warn_of_overlap(name: str, fit: Estimated, old: _Spans, spans: _Spans) -> None:
    repeated = np.isin(spans.when, old.when)
    last_seen = pd.Series(old.end).groupby(old.subject).max().reindex(spans.subject).to_numpy()
    if repeated.sum() >= _NOT_BY_CHANCE and np.isin(spans.what[repeated], old.what).all():
        warn(
            f"{name!r} was fitted to {counted(int(repeated.sum()), 'interval')} of `test`, which flatters "
            "it. Pass whole histories, or only the rows from each subject's last fitted visit on."
        )
    elif provenance_of(fit).subject_columns and (spans.begin < last_seen - 1e-9).any():
        warn(
            f"Subjects in `test` have the names of some that {name!r} saw, but other histories. They are "
            "scored with those subjects' frailties. If they are other people, give them other names."
        )


def _positions(wanted: Ints, among: Ints) -> Ints:
    distinct, first = np.unique(among, return_index=True)
    return np.asarray(first[np.searchsorted(distinct, wanted)])
