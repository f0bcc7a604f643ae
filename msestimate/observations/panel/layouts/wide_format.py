"""Wide data: a row for each subject, and a column for each wave of a survey."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.errors import DataError
from msestimate.observations.panel.layouts.reshaping import STATE, LongTable, SourceTable


def check_waves(states: Any, times: Any, varying: Any) -> None:
    def count(given: Any) -> int:
        return len(given) if isinstance(given, list | tuple | range | np.ndarray | pd.Index) else -1

    if count(states) < 1 or len(set(map(str, states))) < len(states):
        raise DataError("`states` must list a column for each wave, as ['health_2018', 'health_2020'].")
    if varying is not None and not isinstance(varying, Mapping):
        raise DataError("`varying` must be a dict such as {'bmi': ['bmi_2018', 'bmi_2020']}.")
    for argument, given in {"`times`": times, **{repr(k): v for k, v in (varying or {}).items()}}.items():
        if count(given) != len(states):
            raise DataError(f"{argument} must be a list with an entry for each of the {len(states)} waves.")


def from_waves(
    data: SourceTable,
    states: Sequence[str],
    times: Sequence[object],
    varying: Mapping[str, Sequence[str]],
    death: tuple[str, Any] | None,
    keep_first: bool,
) -> LongTable:
    """`death` is a column of times with its state. `keep_first` keeps the wave that `entry_age` refers to."""
    data.refuse_repeated_subjects()
    n, table = len(data), data.table
    waves = [table.column(name, "states") for name in states]
    wave_times = np.concatenate([data.times(given, "times") for given in times])
    state = pd.concat([wave.astype(object) for wave in waves], ignore_index=True)
    written = pd.concat([table.as_written(wave).astype(object) for wave in waves], ignore_index=True)
    own = {str(name): _stacked([table.column(c, "varying") for c in each]) for name, each in varying.items()}
    stated = (state.notna() & (state.astype(str).str.strip() != "")).to_numpy()
    # A wave without a state may still update every covariate, or hold a word such as NA that is a state.
    useful = (
        np.all([values.notna() for values in own.values()], axis=0) if own else written.notna().to_numpy()
    )
    kept = stated | (~np.isnan(wave_times) & (useful | (keep_first & (np.arange(len(wave_times)) < n))))
    data.note(~kept, "Skipped {} with no state.", "visit")
    rows, own = np.tile(np.arange(n), len(waves))[kept], {name: own[name][kept] for name in own}
    wave_times, state, written = wave_times[kept], state[kept], written[kept]
    if death is not None:
        died = data.times(death[0], "death")
        dead = np.flatnonzero(~np.isnan(died))
        rows, wave_times = np.append(rows, dead), np.append(wave_times, died[dead])
        state, written = (
            pd.concat([s, pd.Series([death[1]] * len(dead), dtype=object)]) for s in (state, written)
        )
    own = {
        name: s.reset_index(drop=True).reindex(range(len(rows))) for name, s in (own | {STATE: state}).items()
    }
    long = data.to_long(rows, wave_times, own)
    if written.notna().sum() == state.notna().sum():
        return long
    original_text = {**long.table.original_text, STATE: written.reset_index(drop=True)}
    return replace(long, table=replace(long.table, original_text=original_text))


def _stacked(parts: list[pd.Series]) -> pd.Series:
    """One column under another. A wave that is wholly empty does not affect the type."""
    given = {i: part for i, part in enumerate(parts) if part.notna().any()} or {0: parts[0]}
    n = len(parts[0])
    return pd.concat([part.set_axis(range(i * n, i * n + n)) for i, part in given.items()]).reindex(
        range(n * len(parts))
    )
