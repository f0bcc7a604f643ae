"""Estimating any model, and judging the result. Nothing here names a family of models."""
