"""The tables that an experience study reports."""
