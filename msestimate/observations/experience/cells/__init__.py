"""Adding up stays into cells of events and exposure."""
