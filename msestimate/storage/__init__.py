"""Opening a saved fit of any release."""
