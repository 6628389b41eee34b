"""Estimators: each subpackage turns one kind of input into `Estimates`."""
