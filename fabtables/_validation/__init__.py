"""Validation of input columns: a command specifies roles and gets validated, typed columns."""
