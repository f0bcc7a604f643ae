"""Phase-type distributions, general and Coxian."""
