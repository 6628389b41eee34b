"""Groups that could be shares of one n, such as the answers to one question.

Their estimates are negatively correlated, so their contrast needs the multinomial variance. That
variance is also valid, though conservative, if the groups are independent.
"""

import numpy as np

from ..._inference.estimates import Estimates
from ..._layout.groups import Groups
from ..._measures.changes.change import Components
from ..._types import Codes, Floats, Mask, Rows

MIN_EQUAL_N_FRACTION = 0.5  # of the areas; below this fraction, equal n is a coincidence
MIN_PARTITION_FRACTION = 0.9  # the fraction of areas whose estimates sum to 1, if n differs
SUM_TOLERANCE = 0.015  # published percentages are rounded


def find_shared_rows(
    estimates: Estimates, row_matrix: Rows, components: Components, groups: Groups, strata: Codes
) -> Mask:
    """Return a mask of the rows of `row_matrix` whose two proportions could be shares of one n.

    `strata` has a code for each input group, from its labels in the columns that are not compared.
    """
    if not estimates.measure.has_trials or estimates.input_kind == "standardised":
        return np.zeros(len(row_matrix), bool)
    n, proportion_sums = estimates.n[row_matrix], components.estimate.sum(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        rounding_error = np.nan_to_num(2 * (estimates.rounding_base or 0) / n[:, 0])
    may_share_denominator = proportion_sums <= 1 + SUM_TOLERANCE + rounding_error
    has_equal_n = may_share_denominator & np.isclose(n[:, 0], n[:, 1], rtol=1e-9)

    # Estimates that are published with errors have no n, but all of an area's shares sum to 1.
    cell_codes = (
        estimates.required_layout.require_area_codes() * (strata.max() + 1)
        + strata[estimates.groups.codes]
    )
    cell_codes = np.unique(cell_codes, return_inverse=True)[1]
    cell_sums = np.bincount(cell_codes, np.nan_to_num(estimates.direct_estimates.estimate))[
        cell_codes[row_matrix[:, 1]]
    ]
    is_partition = (np.abs(cell_sums - 1) <= SUM_TOLERANCE) & (estimates.input_kind != "counts")

    def compute_share(mask: Mask) -> Floats:
        return groups.compute_averages(
            mask.astype(float), np.isfinite(proportion_sums).astype(float)
        )[groups.codes]

    return may_share_denominator & (
        (compute_share(has_equal_n) >= MIN_EQUAL_N_FRACTION)
        | (compute_share(is_partition) >= MIN_PARTITION_FRACTION)
    )
