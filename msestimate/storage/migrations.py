"""Bringing the contents of a saved fit from an earlier format to the present one."""

from collections.abc import Callable

from msestimate.inference.fit.saving import FORMAT, Datasets, Description
from msestimate.observations.declared_clocks import FROZEN_DURATION


def migrate(header: Description, groups: Datasets, written_in: int) -> None:
    """Change the contents of one fit in place, a format at a time."""
    for number in range(written_in, FORMAT):
        _TO_THE_NEXT[number](header, groups)


def _from_format_1(header: Description, groups: Datasets) -> None:
    """It had neither random effects nor hidden states. Its records' missing fields take their defaults."""
    if "design" in header:
        header["design"] |= {"groups": {}, "centres": [], "openings": [[], []]}
    if "default_prior" in groups:
        groups["normal_prior"] = groups.pop("default_prior")


def _from_format_2(header: Description, groups: Datasets) -> None:
    """It had another name for the statuses of an aging model's parameters, and no duration was a clock."""
    if "design" in header and "duration" in header["design"]["variables"]:
        header["record"]["warnings"] = [*header["record"]["warnings"], FROZEN_DURATION]
    if "aging" in header:
        record = header["aging"]["record"]
        record["statuses"] = record.pop("verdicts")


_TO_THE_NEXT: dict[int, Callable[[Description, Datasets], None]] = {1: _from_format_1, 2: _from_format_2}
