"""The numerical methods of valuation."""
