"""Hold-out validation: scoring fits on test data that they were not fitted to."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.errors import ModelError, counted, quoted, warn
from msestimate.inference.comparison.comparability import (
    named_fits,
    pointwise_fits,
    provenance_of,
    warn_of_unconverged,
    why_different,
)
from msestimate.inference.comparison.elpd_ranking import described, ranked, reading_notes
from msestimate.inference.comparison.pointwise import (
    affordable_draws,
    evaluated,
    log_predictive_density,
    terms_of,
)
from msestimate.inference.comparison.protocols import AnyFit, PointwiseFit, UnitTerms
from msestimate.inference.comparison.validation_units import Partition, columns_of
from msestimate.inference.refitting import cells_for
from msestimate.observations.digests import cell_hashes, hashed, name_hashes, subject_hashes
from msestimate.observations.experience.as_cells import shares_days
from msestimate.observations.panel.panel import Panel
from msestimate.observations.subsets import sources_of

_MANY_MATCHES = 20  # so many intervals or cells that all agree are no coincidence
_NOTHING_NEW = (
    "`test` holds data that {} was fitted to, which would inflate its score. Pass data that it has not seen."
)


@dataclass(frozen=True)
class _Intervals:
    """The intervals between a panel's states, as hashes."""

    member: Ints  # the subject's position in the panel
    subject: Ints
    when: Ints  # of the subject and both times
    what: Ints  # of those and both states
    begin: Floats
    end: Floats

    @classmethod
    def of(cls, panel: Panel) -> "_Intervals":
        earlier, later = panel._records.steps()
        subject, states = subject_hashes(panel, earlier.row), name_hashes(panel._coding.codes)
        when = hashed(subject, earlier.time, later.time)
        what = hashed(when, states[earlier.code], states[later.code])
        return cls(panel._members_of(earlier.row), subject, when, what, earlier.time, later.time)


def score_later(fits: Mapping[str, AnyFit], test: object, data: object, by: object) -> pd.DataFrame:
    """The table of `cross_validate` with `test`."""
    found = pointwise_fits(named_fits(fits, least=1))
    warn_of_unconverged(found)
    partition = Partition.of(cells_for(found.values(), test, by), by, columns_of(found.values()))
    terms = {name: terms_of(fit, partition, "later") for name, fit in found.items()}
    scores, unseen = {}, []
    for name, fit in found.items():
        first = next(iter(found))
        if reason := why_different(terms[first].provenance, terms[name].provenance):
            raise ModelError(f"{first!r} and {name!r} do not read the same observations in `test`. {reason}")
        own = data if data is not None else fit._origin and fit._origin.data
        if any(shares_days(one, other) for one in sources_of(own) for other in sources_of(test)):
            raise ModelError(_NOTHING_NEW.format(repr(name)))
        scores[name], new = _scores(name, fit, partition, terms[name], own)
        unseen.append(new)
    if any((new != unseen[0]).any() for new in unseen):
        raise ModelError(
            "The fits have seen different parts of `test`. Pass only what none of them has seen."
        )
    if unidentified := [name for name, own in terms.items() if not own.identified]:
        warn(
            f"{quoted(unidentified)} has rates at zero or coefficients that its data do not identify, so its "
            "score may depend on where the optimiser stopped. Simplify the model, or use `sample`."
        )
    used = unseen[0] & np.any([one.used for one in terms.values()], axis=0)
    table = ranked({name: row[used] for name, row in scores.items()}, partition.copies[used])
    table["converged"] = [found[name].converged for name in table.index]
    how = f"Each {partition.noun} of the later data is scored. The weights are stacking weights."
    return described(table, "test", [how, *reading_notes(table)])


def _scores(
    name: str, fit: PointwiseFit, partition: Partition, terms: UnitTerms, own: object
) -> tuple[Floats, Flags]:
    """Each unit's log predictive density given what the fit saw of it, and whether it has anything new."""
    if not why_different(provenance_of(fit), terms.provenance):
        raise ModelError(_NOTHING_NEW.format(repr(name)))
    draws, new = affordable_draws(terms), np.zeros(len(partition), dtype=bool)
    values, fitted = evaluated(terms, draws), [] if own is None else sources_of(own)
    for source, units in zip(partition.sources, partition.of_members, strict=True):
        past = _fitted_histories(name, fit, source, fitted)
        if past is None:
            new[units] = True
            continue
        panel, members, longer = past
        before = Partition([panel], partition.names, [units[members]], partition.copies, partition.noun)
        values -= evaluated(terms_of(fit, before, "later"), draws)
        new[units[longer]] = True
    if not new.any():
        raise ModelError(_NOTHING_NEW.format(repr(name)))
    return log_predictive_density(values), new


def _fitted_histories(
    name: str, fit: PointwiseFit, source: Any, fitted: list[Any]
) -> tuple[Panel, Ints, Ints] | None:
    """If a panel continues fitted histories: those, their positions in it, and who has new visits."""
    for earlier in (one for one in fitted if type(one) is type(source)):
        if not isinstance(source, Panel):
            old, later = cell_hashes(earlier)[1], cell_hashes(source)[1]
            if len(np.unique(old)) >= _MANY_MATCHES and np.isin(old, later).all():
                raise ModelError(_NOTHING_NEW.format(repr(name)))
            continue
        old_intervals, intervals = _Intervals.of(earlier), _Intervals.of(source)
        recurring = np.isin(old_intervals.subject, intervals.subject)
        if recurring.any() and np.isin(old_intervals.what[recurring], intervals.what).all():
            members, first = np.unique(old_intervals.member[recurring], return_index=True)
            here = intervals.member[_positions(old_intervals.subject[recurring][first], intervals.subject)]
            return (
                earlier._taken(members),
                here,
                intervals.member[~np.isin(intervals.what, old_intervals.what)],
            )
        if recurring.any() and not source._dated:
            _warn_of_overlap(name, fit, old_intervals, intervals)
    return None


def _warn_of_overlap(name: str, fit: PointwiseFit, old: _Intervals, intervals: _Intervals) -> None:
    repeated = np.isin(intervals.when, old.when)
    last_seen = pd.Series(old.end).groupby(old.subject).max().reindex(intervals.subject).to_numpy()
    if repeated.sum() >= _MANY_MATCHES and np.isin(intervals.what[repeated], old.what).all():
        warn(
            f"{name!r} was fitted to {counted(int(repeated.sum()), 'interval')} of `test`, which inflates "
            "its score. Pass whole histories, or only the rows from each subject's last fitted visit on."
        )
    elif provenance_of(fit).subject_columns and (intervals.begin < last_seen - 1e-9).any():
        warn(
            f"Subjects in `test` have the names of some that {name!r} saw, but other histories. They are "
            "scored with those subjects' frailties. If they are other people, give them other names."
        )


def _positions(wanted: Ints, among: Ints) -> Ints:
    distinct, first = np.unique(among, return_index=True)
    return np.asarray(first[np.searchsorted(distinct, wanted)])
