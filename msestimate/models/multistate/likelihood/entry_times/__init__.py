"""The likelihood of durations that began between two visits, as an integral over the times of entry."""
