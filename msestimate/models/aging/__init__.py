"""`PhaseTypeAging`: aging as a walk through physiological states."""
