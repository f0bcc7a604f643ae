"""A multi-state fit's log-likelihood by subject, cell or group."""
