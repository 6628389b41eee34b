"""The role of each row of a table: its area, its period, or a total of other rows.

A `Layout` is inferred once, before the analysis, and logged. Priors, overall values, suppression
and plots only read it.
"""
