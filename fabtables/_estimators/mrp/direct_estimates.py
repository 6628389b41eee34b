"""Direct estimates and effective sample sizes of areas."""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ..._types import Floats
from .poststratify import Areas, divide_or_nan

MAX_LOGIT = 30.0  # logits are clipped to this magnitude, since a draw may be exactly 0 or 1
BISECTION_STEPS = 50  # determines δ to 1e-13


class CellCounts(NamedTuple):
    """The population, respondent count and success count of each cell."""

    population: Floats
    n: Floats
    y: Floats


def compute_observed_estimates(areas: Areas, counts: CellCounts) -> dict[str, Floats]:
    """Return the sample mean, poststratified over the cells that have respondents."""
    population, n, y = counts
    observed_population = population * (n > 0)
    covered_population = areas.share @ observed_population
    respondent_weights = np.nan_to_num(divide_or_nan(observed_population, n))
    return {
        "n": areas.share @ n,
        "n_eff": np.nan_to_num(
            divide_or_nan(
                covered_population**2,
                areas.share.power(2) @ (observed_population * respondent_weights),
            )
        ),
        "estimate": np.minimum(
            divide_or_nan(areas.share @ (respondent_weights * y), covered_population), 1
        ),
        "observed_share": divide_or_nan(covered_population, areas.share @ population),
    }


def compute_assisted_estimates(
    areas: Areas, counts: CellCounts, logits: Floats, weights: Floats
) -> dict[str, Floats]:
    """Return the model-assisted estimates.

    The model gives the logits η of all of an area's cells, and the area's data give their common
    shift δ. With respondent weights u and population shares W:

    Σ u n expit(η + δ) = Σ u y,    estimate = Σ W expit(η + δ),    n_eff = (Σ u n)² / Σ u² n
    """
    population, n, y = counts
    logits = np.clip(logits, -MAX_LOGIT, MAX_LOGIT)
    trials, successes = areas.share @ (weights * n), areas.share @ (weights * y)
    weighted_trials = _get_nonzero_entries(areas.share @ sparse.diags_array(weights * n))
    shift, step_size = np.zeros(len(trials)), 4.0 * MAX_LOGIT
    for _ in range(BISECTION_STEPS):
        step_size /= 2
        shift += np.where(
            _sum_shifted_rates(weighted_trials, logits, shift) < successes, step_size, -step_size
        )
    estimate = _sum_shifted_rates(
        _get_nonzero_entries(areas.compute_weights(population)), logits, shift
    )
    boundary_cases = [trials == 0, successes == 0, successes == trials]
    return compute_observed_estimates(areas, counts) | {
        "n_eff": np.nan_to_num(divide_or_nan(trials**2, areas.share.power(2) @ (weights**2 * n))),
        "estimate": np.select(boundary_cases, [np.nan, 0, 1], np.minimum(estimate, 1)),
    }


def _get_nonzero_entries(matrix: sparse.csr_array) -> sparse.coo_array:
    matrix.eliminate_zeros()
    return matrix.tocoo()


def _sum_shifted_rates(weights: sparse.coo_array, logits: Floats, shift: Floats) -> np.ndarray:
    area, cell = weights.coords
    return np.bincount(area, weights.data * special.expit(logits[cell] + shift[area]), len(shift))
