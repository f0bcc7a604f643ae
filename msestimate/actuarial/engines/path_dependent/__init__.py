"""Values by simulation, for terms that depend on the path and for distributions under durations."""
