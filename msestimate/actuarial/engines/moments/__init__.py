"""Moments of present values in continuous time, by Thiele's equations."""
