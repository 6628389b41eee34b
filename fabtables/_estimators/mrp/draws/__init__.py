"""Reads posterior draws, and matches their elements to the rows of a table."""
