"""Counting processes of observed transitions: what a model expects of them, and what they estimate."""
