"""The formula language: terms, splines, bands, expressions and random effects."""
