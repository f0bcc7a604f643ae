"""Moved to `infinite_results`."""

from msestimate.actuarial.engines.occupancy.infinite_results import in_draws

__all__ = ["in_draws"]
