"""The values of a whole contract: its benefits, premiums and expenses together."""
