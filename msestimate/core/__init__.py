"""What every layer speaks: errors, states, `Estimate`, and how work is run and shown."""
