"""Weighted sums of the cells' rates in every draw, without materializing all the rates."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from ..._stats.compilation import entry_point
from ..._types import Codes, Floats
from ..._validation.labels import factorize_rows
from .posterior import Posterior, build_design_matrix

WeightedSums = Callable[[sparse.csr_array], Floats]  # maps rows × cells to rows × draws
CELL_BATCH_SIZE = 1024
MAX_EXPONENT = 300  # keeps the product of two odds finite


def make_weighted_sums(rates: Floats) -> WeightedSums:
    """Return a function that computes weighted sums of `rates`, which is cells × draws."""

    def compute_weighted_sums(weights: sparse.csr_array) -> Floats:
        sums = np.zeros((weights.shape[0], rates.shape[1]))
        for cells, block in _iter_cell_batches(weights):
            rows = np.unique(block.indices)
            sums[rows] += block.tocsr()[rows] @ rates[cells]
        return sums

    return compute_weighted_sums


class Predictions:
    """The cells' rates, in factored form.

    A cell's logit is a term for its unit (its domain in its group) plus a term for its profile,
    such as women of 65 or over. Units share their profiles, so each cell and draw costs a
    multiplication instead of an exponential.
    """

    def __init__(self, posterior: Posterior) -> None:
        survey = posterior.survey
        self.posterior, self.unit = posterior, survey.unit.codes
        self.unit_cells = np.zeros(len(survey.unit.labels), np.intp)
        self.unit_cells[self.unit] = np.arange(len(self.unit))

        design, reference_cell = build_design_matrix(survey), self.unit_cells[self.unit]
        varies_within_unit = np.asarray((design != design[reference_cell]).sum(axis=0)) > 0
        terms = [*survey.fixed_design.T, *(factor.codes for factor in survey.varying_factors)]
        within_unit_terms = [term for term in terms if (term != term[reference_cell]).any()]
        self.profile, profile_cells = factorize_rows([np.zeros_like(self.unit), *within_unit_terms])
        self.profile_design = design[profile_cells] @ sparse.diags_array(
            varies_within_unit.astype(float)
        )
        self.unit_design = design[self.unit_cells] @ sparse.diags_array(1.0 - varies_within_unit)

    def compute_weighted_sums(self, weights: sparse.csr_array) -> Floats:
        coefficients = self.posterior.coefficients
        sums = np.zeros((weights.shape[0], coefficients.shape[1]))
        for cells, block in _iter_cell_batches(weights):
            distinct_profiles, profile_indices = np.unique(self.profile[cells], return_inverse=True)
            distinct_units, unit_indices = np.unique(self.unit[cells], return_inverse=True)
            effects = self.posterior.get_local_effects(self.unit_cells[distinct_units])
            _add_rates(
                _compute_inverse_odds(self.profile_design[distinct_profiles] @ coefficients),
                _compute_inverse_odds(self.unit_design[distinct_units] @ coefficients + effects),
                profile_indices,
                unit_indices,
                block.indptr.astype(np.intp),
                block.indices.astype(np.intp),
                block.data,
                sums,
            )
        return sums


def _iter_cell_batches(weights: sparse.csr_array) -> Iterator[tuple[Codes, sparse.csc_array]]:
    """Yield batches of the cells with nonzero weight, with their columns of `weights`."""
    cells, column_indices = np.unique(weights.indices, return_inverse=True)
    shape = weights.shape[0], len(cells)
    csc_weights = sparse.csr_array((weights.data, column_indices, weights.indptr), shape).tocsc()
    for start in range(0, len(cells), CELL_BATCH_SIZE):
        batch = slice(start, start + CELL_BATCH_SIZE)
        yield cells[batch], csc_weights[:, batch]


def _compute_inverse_odds(logits: Floats) -> Floats:
    return np.exp(-np.clip(logits, -MAX_EXPONENT, MAX_EXPONENT))


@entry_point
def _add_rates(
    profile_inverse_odds: Floats,
    unit_inverse_odds: Floats,
    profile: Codes,
    unit: Codes,
    indptr: Codes,
    row_indices: Codes,
    weights: Floats,
    sums: Floats,
) -> None:
    """Add each cell's weighted rates to `sums`.

    `indptr`, `row_indices` and `weights` are a CSC matrix with one column per cell.
    """
    rates = np.empty(sums.shape[1])
    for cell in range(len(profile)):
        profile_factor, unit_factor = (
            profile_inverse_odds[profile[cell]],
            unit_inverse_odds[unit[cell]],
        )
        for draw in range(len(rates)):
            rates[draw] = 1 / (1 + profile_factor[draw] * unit_factor[draw])
        for entry in range(indptr[cell], indptr[cell + 1]):
            row, weight = sums[row_indices[entry]], weights[entry]
            for draw in range(len(rates)):
                row[draw] += weight * rates[draw]
