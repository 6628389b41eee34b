"""Match draws to a table by row order, and validate that order against the counts."""

import numpy as np

from ...._errors import InputError
from ...._io.draws.elements import Draws, argsort_indices
from ...._io.source import Source
from ...._log import log
from ...._measures.accuracy import Accuracy
from ...._option_names import flag
from ...._types import Codes, Floats
from .label_matching import MATCH_BY_POSITION

WARNING_Z_THRESHOLD, ERROR_Z_THRESHOLD = 3, 5  # z thresholds, in standard errors


def match_by_position(source: Source, draws: Draws, order: str) -> Codes:
    """Return each row's element index.

    `order` is "columns" for a matrix in column-major order, or "rows" for row-major order.
    """
    indices = draws.indices
    if source.row_count != len(indices):
        raise InputError(
            f"{source.name} has {source.row_count:,} rows, but {draws.variable} has "
            f"{len(indices):,} elements. {flag.domains} needs one row per element, in order.",
            code="element-count-mismatch",
        )
    if order == "rows" and all(part.isdecimal() for index in indices for part in index):
        indices = [index[::-1] for index in indices]
    return np.array(argsort_indices(indices))


def check_order_against_counts(
    source: Source, draws: Draws, order: str, n: Floats, y: Floats, accuracy: Accuracy
) -> None:
    """Raise InputError if the posterior means contradict `y` and `n`, and another order fits.

    If no order fits, or the evidence is weak, the model may only fit poorly, so log a warning
    instead.
    """
    means = accuracy.to_apparent(draws.values.mean(axis=0))
    row_means = means[match_by_position(source, draws, order)]
    if not _is_inconsistent_with_counts(row_means, n, y, WARNING_Z_THRESHOLD):
        return
    error_message = f"draws of {draws.variable} contradict the counts in {source.name}"
    other_order = "rows" if order == "columns" else "columns"
    if not _is_inconsistent_with_counts(
        means[match_by_position(source, draws, other_order)], n, y, WARNING_Z_THRESHOLD
    ):
        hint = f"They match in order of {other_order}: add {flag.element_order(other_order)}."
    else:
        hint = "Put the rows in the draws' order, or add a column `element` that numbers them."
        ascending_rows = np.argsort((y + 0.5) / (n + 1))
        is_sorted_order_consistent = not _is_inconsistent_with_counts(
            np.sort(means), n[ascending_rows], y[ascending_rows], WARNING_Z_THRESHOLD
        )
        if not (
            is_sorted_order_consistent
            and _is_inconsistent_with_counts(row_means, n, y, ERROR_Z_THRESHOLD)
        ):
            log.warning(f"The {error_message}, whose rows are matched to them by position. {hint}")
            return
    raise InputError(
        f"the {error_message}, whose rows would be matched to them by position. {hint} If the "
        f"order is correct, add {flag.match_by(MATCH_BY_POSITION)}.",
        code="unverified-row-order",
    )


def _is_inconsistent_with_counts(p: Floats, n: Floats, y: Floats, z_threshold: float) -> bool:
    """Return True if the counts show that the rows are in the wrong order.

    In the correct order, the slope of the observed rates on the fitted rates `p` is 1 or more. In a
    wrong order the slope is near 0, or there are extreme outliers in both directions.
    """
    if not n.any():
        return False
    centred_rates, residuals = p - n @ p / n.sum(), y - n * p
    variances = n * np.maximum(p * (1 - p), 1e-4)
    score = residuals @ centred_rates
    has_low_slope = score < -0.5 * (n @ centred_rates**2) and score < -z_threshold * np.sqrt(
        variances @ centred_rates**2
    )
    is_outlier = (residuals**2 > 36 * variances) & (np.abs(residuals) > 0.25 * n)
    return bool(has_low_slope or len(set(np.sign(residuals[is_outlier]))) > 1)
