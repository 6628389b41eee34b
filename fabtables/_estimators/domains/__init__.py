"""Aggregation of input rows to one row per domain, for `survey` and `standardize`."""
