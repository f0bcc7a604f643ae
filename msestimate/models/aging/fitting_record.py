"""What an aging fit adds to the record of any fit."""

from dataclasses import dataclass, field

from msestimate.inference.fitting_record import Record


@dataclass(frozen=True)
class AgingRecord(Record):
    method: str = "known"
    estimated: int = 0  # parameters, for the AIC
    caveats: tuple[str, ...] = ()  # notes of the fit and of every result
    ages: tuple[float, float] | None = None  # the range of the data
    levels: tuple[str, ...] = ("",)  # of the groups
    dispersion: float = 1.0  # a cell's variance over its mean, as the intervals have it
    # By parameter, its status and any that it trades off against.
    statuses: dict[str, list[str]] = field(default_factory=dict)


def label_of(name: str, level: str) -> str:
    """``exponent``, or ``exponent[1911]`` for a group."""
    return f"{name}[{level}]" if level else name
