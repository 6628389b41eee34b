"""Fold assignment and design matrices for the held-out fits."""

import functools

import numpy as np

from .._types import Codes, Floats

MAX_LEAVE_ONE_OUT_ROWS = 100
FOLD_COUNT = 10
MAX_TIED_FRACTION = 0.5  # the largest fraction of the rows that may share an identity


def assign_folds(row_count: int, identities: Codes | None = None) -> tuple[int, Codes]:
    """Return the number of folds, and each row's fold.

    `identities` number the rows in an order that depends neither on the file's order nor on the
    outcomes. Indistinguishable rows share a number, and so a fold, unless that would leave
    too few rows outside it.
    """
    if row_count <= MAX_LEAVE_ONE_OUT_ROWS:
        return row_count, _permute_indices(row_count)
    if identities is not None:
        _, ranks, tie_sizes = np.unique(identities, return_inverse=True, return_counts=True)
        if len(tie_sizes) >= FOLD_COUNT and tie_sizes.max() <= row_count * MAX_TIED_FRACTION:
            return FOLD_COUNT, _permute_indices(len(tie_sizes))[ranks] % FOLD_COUNT
    return FOLD_COUNT, _permute_indices(row_count) % FOLD_COUNT


@functools.lru_cache(maxsize=MAX_LEAVE_ONE_OUT_ROWS)
def _permute_indices(index_count: int) -> Codes:
    """Return a fixed permutation, so that no pattern in the rows' order correlates with the folds.

    RandomState's stream never changes between versions of numpy.
    """
    return np.random.RandomState(0).permutation(index_count)


def build_design_matrix(covariates: Floats) -> Floats:
    """Return an intercept, and the covariates standardised."""
    sd = covariates.std(axis=0)
    standardised_covariates = (covariates - covariates.mean(axis=0)) / np.where(sd > 0, sd, 1)
    return np.column_stack([np.ones(len(covariates)), standardised_covariates])
