"""Exact coverage, and simulation studies with known truth."""
