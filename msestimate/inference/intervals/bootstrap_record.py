"""How a bootstrap went."""

from dataclasses import dataclass, field

from msestimate.core.errors import counted, quoted

SUBJECTS, PARAMETRIC = "subjects", "parametric"
_TOLERATED = 0.01  # the share of failures that could hardly move a 95% interval
_FEW_UNITS = 20
_ENOUGH = 1000


@dataclass(frozen=True)
class Resamples:
    """How a bootstrap went. It holds plain JSON, and is saved with the fit."""

    kind: str  # "subjects" or "parametric"
    by: str | None  # the column whose groups were resampled
    seed: int
    asked: int
    failures: dict[str, int] = field(default_factory=dict)  # by reason. These give no draw.
    # By coefficient, the resamples in which it ran to minus infinity, as a rate of zero does, and to plus...
    limits: dict[str, list[int]] = field(default_factory=dict)
    undetermined: dict[str, int] = field(default_factory=dict)  # ...and those that said nothing of it

    @property
    def failed(self) -> int:
        """The number of resamples that gave no draw."""
        return sum(self.failures.values())

    @property
    def kept(self) -> int:
        """The number of refits that are the fit's draws."""
        return self.asked - self.failed

    def notes(self) -> list[str]:
        """What to say beside the fit."""
        drawn = "subjects" if self.by is None else f"the groups of {self.by!r}"
        source = "data simulated from the fit" if self.kind == PARAMETRIC else f"resamples of {drawn}"
        notes = [
            f"Intervals are percentiles of {counted(self.kept, 'refit')} to {source} (seed {self.seed}). "
            + (f"Another {self.failed:,} failed: {self.reasons()}." if self.failed else "None failed.")
        ]
        for side, end in enumerate(("minus", "plus")):
            if ran := {label: counts[side] for label, counts in self.limits.items() if counts[side]}:
                notes.append(f"Refits that ran to {end} infinity count as results: {_listed(ran)}.")
        if self.undetermined:
            notes.append(
                "Where a resample says nothing of a coefficient, it is drawn from the normal distribution: "
                f"{_listed(self.undetermined)}."
            )
        if self.kept < _ENOUGH:
            notes.append(f"With fewer than {_ENOUGH:,} refits, the ends of intervals are rough.")
        return notes

    def remarks(self) -> list[str]:
        """What to say beside every result."""
        said = []
        if self.failed > _TOLERATED * self.asked:
            said.append(
                f"{self.failed:,} of {self.asked:,} resamples failed, so the interval may be too narrow."
            )
        if self.limits:
            said.append(
                f"Some refits ran to infinity in {quoted(self.limits, most=3)}. A tiny or huge end of an "
                "interval then stands for zero or infinity."
            )
        return said

    def warnings(self, units: int | None) -> list[str]:
        """`units` is the number of people or groups that were resampled."""
        found = []
        if self.failed > _TOLERATED * self.asked:
            found.append(
                f"{self.failed:,} of {counted(self.asked, 'resample')} failed ({self.reasons()}). They are "
                "likely to be the extreme ones, so the intervals may be too narrow. Simplify the model, or "
                "use `sample`."
            )
        if units is not None and units < _FEW_UNITS:
            found.append(
                f"Resampling only {counted(units, 'subject' if self.by is None else 'group')} makes "
                "intervals too narrow. Use kind='parametric' or `sample`."
            )
        return found

    def reasons(self) -> str:
        """Why resamples failed, with the count for each reason."""
        return "; ".join(f"in {count:,}, {reason}" for reason, count in self.failures.items())


def _listed(counts: dict[str, int]) -> str:
    return ", ".join(f"{label!r} in {count:,}" for label, count in counts.items())
