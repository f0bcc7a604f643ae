"""Which column is which, in a table with one row for each person and the times of their events."""

from itertools import combinations

import pandas as pd

from msestimate.study.drafting.column_headings import Guesses, named, words

_ROLES = {2: ("entry", "end"), 3: ("entry", "onset", "end"), 4: ("entry", "last_healthy", "onset", "end")}
_MEANINGS = {
    "entry": "the start of follow-up",
    "last_healthy": "the last visit without the illness",
    "onset": "the onset, or the first visit with the illness",
    "death": "the time of death",
    "end": "death or the last news",
    "birth": "the date of birth",
}
_TRUTHS = {"1": True, "0": False, "true": True, "false": False, "yes": True, "no": False}
_NO_STATE = {"ill", "fell", "event", "status", "flag", "id", "healthy", "dead"}  # words that name no illness
_MOST_TIMES = 12  # columns among which an order is sought
_NEARLY_ALL = 0.98  # of rows: a few faulty ones are for the reader to name
_RELATED = 0.2  # the least correlation of two times, without which a covariate could pass for one


def guess_event_times(frame: pd.DataFrame) -> Guesses | None:
    """The keys of `Panel.from_events`, or None if the table has no such times."""
    subject = named(frame, ["subject"]).get("subject")
    if subject and not frame[subject].is_unique:
        return None
    others = [name for name in frame.columns if name != subject]
    flags = {name: flag for name in others if (flag := _as_flag(frame[name])) is not None}
    times = pd.DataFrame({name: _as_times(frame[name]) for name in others if name not in flags})
    found, how = named(times, _MEANINGS), "by its heading"
    if "entry" not in found or not {"end", "death"} & set(found):
        found, how = _in_order(times.dropna(axis=1, how="all")), "by the order of the times"
    died = named(pd.DataFrame(flags), ["died"]).get("died")
    if not found or not (died or {"onset", "death"} & set(found)):
        return None
    guesses = Guesses()
    guesses.add("kind", "events", "a row for each person, with the times of what happened")
    if subject:
        guesses.add("subject", subject, "by its heading")
    for role in (role for role in _MEANINGS if role in found):
        guesses.add(role, found[role], f"{_MEANINGS[role]}, {how}")
    if died:
        guesses.add("died", died, "marks those who died, by its heading")
    ill = _marks_onset(times, found, {name: flags[name] for name in flags if name != died})
    if ill:
        guesses.add("fell_ill", ill, "marks those with an onset, since it agrees with the times")
        if words(ill) and not set(words(ill)) & _NO_STATE:
            guesses.add("states", ["healthy", " ".join(words(ill)), "dead"], "names for the three states")
    return guesses


def _as_flag(column: pd.Series) -> pd.Series | None:
    flag = column.astype(str).str.casefold().str.removesuffix(".0").map(_TRUTHS)
    return flag.astype(bool) if flag.notna().all() else None


def _as_times(column: pd.Series) -> pd.Series:
    """Numbers as they are, dates as days, and anything else as missing."""
    if pd.api.types.is_numeric_dtype(column):
        return column.astype(float)
    dates = pd.to_datetime(column, errors="coerce", format="ISO8601", utc=True)
    return (dates - pd.Timestamp(0, tz="UTC")).dt.days.astype(float)


def _in_order(times: pd.DataFrame) -> dict[str, str]:
    """The longest run of columns that follow each other in every row."""
    varied = [name for name in times.columns if times[name].nunique() > 2][:_MOST_TIMES]
    follows = {(a, b) for a in varied for b in varied if a != b and _follows(times[a], times[b])}
    ranked = sorted(varied, key=lambda name: sum(later == name for _, later in follows))
    for length in sorted(_ROLES, reverse=True):
        for run in combinations(ranked, length):
            whole = times[[run[0], run[-1]]].notna().mean().min() >= _NEARLY_ALL
            if whole and set(combinations(run, 2)) <= follows:
                return dict(zip(_ROLES[length], run, strict=True))
    return {}


def _follows(earlier: pd.Series, later: pd.Series) -> bool:
    both = pd.DataFrame({"earlier": earlier, "later": later}).dropna()
    gaps = both["later"] - both["earlier"]
    if both.nunique().min() < 2 or (gaps >= 0).mean() < _NEARLY_ALL or not (gaps > 0).any():
        return False
    return bool(both["earlier"].corr(both["later"]) >= _RELATED)


def _marks_onset(times: pd.DataFrame, found: dict[str, str], flags: dict[str, pd.Series]) -> str | None:
    """Where everyone has an onset, the healthy have the last healthy visit or the end in its place."""
    if "onset" not in found or times[found["onset"]].isna().any():
        return None
    fillers = times[[found[role] for role in ("last_healthy", "end") if role in found]]
    own = fillers.ne(times[found["onset"]], axis=0)
    for name, flag in flags.items():
        if any((own[filler] == flag).mean() >= 0.9 for filler in own) or own.all(axis=1).equals(flag):
            return name
    return None
