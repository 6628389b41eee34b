"""Published confidence limits: the sample size that they imply, and detection of their columns."""

import itertools
import re
from typing import NamedTuple

import numpy as np
from scipy import special

from .._io.source import Source
from .._option_names import flag
from .._types import Floats
from .number_parser import parse_first_rows

MAX_COLUMN_DISTANCE = 4  # the number of columns searched on each side of the estimate
SAMPLE_ROW_COUNT = 500
MIN_BRACKETED_SHARE = 0.9
LOG_SIZE_BRACKET = -20.0, 20.0  # the root-finding bracket for the log expected count
_CONFIDENCE_LEVEL_PATTERN = re.compile(r"(?<![\d.])(80|90|95|99|99[._,]?8)(\.0)?(?![\d.])")


def solve_wilson_size(p: Floats, width: Floats, z: float) -> Floats:
    """Return the n at which the Wilson (1927) interval for `p` has the given `width`.

    Unlike a size derived from a standard error, it is defined at p = 0. With u = z²/n the width is
    sqrt(u² + 4pqu)/(1 + u), which gives a quadratic in u.
    """
    squared_width = width**2
    linear_coefficient = 4 * p * (1 - p) - 2 * squared_width
    return (
        z**2
        * (
            linear_coefficient
            + np.sqrt(linear_coefficient**2 + 4 * (1 - squared_width) * squared_width)
        )
        / (2 * squared_width)
    )


def solve_expected_count(ratio: Floats, width: Floats, level: float) -> Floats:
    """Return the expected count at which the exact Poisson interval for `ratio` has `width`
    (Garwood, 1936), or NaN if there is none."""
    from scipy.optimize import elementwise  # slow to import, and rarely needed

    tail_probability = (1 - level) / 2

    def compute_log_width_ratio(log_size: Floats, ratio: Floats, width: Floats) -> Floats:
        events = ratio * np.exp(log_size)
        lower = np.where(events > 0, special.gammaincinv(events, tail_probability), 0)
        return (
            np.log((special.gammainccinv(events + 1, tail_probability) - lower) / width) - log_size
        )

    root = elementwise.find_root(compute_log_width_ratio, LOG_SIZE_BRACKET, args=(ratio, width))
    return np.where(root.success, np.exp(root.x), np.nan)


def parse_confidence_level(header: str) -> float | None:
    """Parse the confidence level from a header such as "Lower CI 99.8 limit"."""
    match = _CONFIDENCE_LEVEL_PATTERN.search(header)
    return None if match is None else float("0." + re.sub(r"\D", "", match[1]))


class LimitColumns(NamedTuple):
    """The indices of two columns detected as an estimate's confidence limits."""

    lower_index: int
    upper_index: int
    widths: Floats  # the interval widths of the first rows, in the estimate's unit

    def format_options(self, source: Source) -> str:
        lower_header, upper_header = (
            source.get_header(self.lower_index),
            source.get_header(self.upper_index),
        )
        return f"{flag.lower(lower_header)} {flag.upper(upper_header)}"


def find_limit_columns(source: Source, estimate_index: int) -> LimitColumns | None:
    """Return the nearest pair of columns, adjacent or on either side of the estimate, whose values
    bracket it roughly symmetrically."""
    candidate_indices = range(len(source.schema))[
        max(estimate_index - MAX_COLUMN_DISTANCE, 0) : estimate_index + MAX_COLUMN_DISTANCE + 1
    ]
    parsed_columns = {
        column_index: parse_first_rows(source, column_index, SAMPLE_ROW_COUNT)
        for column_index in candidate_indices
        if source.row_count
    }
    numeric_columns = {
        column_index: values
        for column_index, values in parsed_columns.items()
        if values is not None
    }
    if estimate_index not in numeric_columns:
        return None
    estimate = numeric_columns.pop(estimate_index)
    for index_pair in sorted(
        itertools.pairwise(numeric_columns), key=lambda indices: abs(indices[0] - estimate_index)
    ):
        for lower_index, upper_index in (index_pair, index_pair[::-1]):
            if _is_estimate_bracketed(
                numeric_columns[lower_index], estimate, numeric_columns[upper_index]
            ):
                return LimitColumns(
                    lower_index,
                    upper_index,
                    numeric_columns[upper_index] - numeric_columns[lower_index],
                )
    return None


def _is_estimate_bracketed(lower: Floats, estimate: Floats, upper: Floats) -> bool:
    """Return True if `lower` and `upper` bracket `estimate` roughly symmetrically.

    Confidence limits are strongly asymmetric only for the smallest counts.
    """
    is_finite = np.isfinite(lower + estimate + upper)
    lower_margins, upper_margins = (estimate - lower)[is_finite], (upper - estimate)[is_finite]
    if is_finite.sum() < max(3, np.isfinite(estimate).sum() / 2):
        return False
    is_symmetric = (
        (lower_margins <= 1.5 * upper_margins)
        & (upper_margins <= 2 * lower_margins)
        & (lower_margins > 0)
    )
    if (
        np.mean((lower_margins >= 0) & (upper_margins >= 0)) < MIN_BRACKETED_SHARE
        or is_symmetric.mean() < 0.7
    ):
        return False
    with np.errstate(all="ignore"):  # the midpoints must correlate with the estimates
        midpoints = (lower + upper)[is_finite][is_symmetric]
        return bool(np.corrcoef(midpoints, estimate[is_finite][is_symmetric])[0, 1] >= 0.95)
