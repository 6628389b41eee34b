"""Estimates and intervals for a table with one row per area."""
