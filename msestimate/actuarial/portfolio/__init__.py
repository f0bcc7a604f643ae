"""Many policies that share the draws of one fit."""
