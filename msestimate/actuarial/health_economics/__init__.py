"""Yearly health costs, cost of illness and cost-effectiveness."""
