"""Total rows: rows that are the sum of other rows.

A total would leak each part's data into that part's prior, and a command that sums rows would count
the parts twice. `sum_search` detects totals; this module combines its result with `--totals` and
reports it.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from .._io.source import Source
from .._log import log
from .._option_names import flag
from .._options.parsers import AUTO_TOTALS, TotalsOption
from .._types import Floats, Mask
from .._validation.levels import Levels, compute_group_codes
from .._validation.sum_search.amounts import AdditiveQuantities
from .._validation.sum_search.detection import search_for_totals
from .._validation.sum_search.evidence import CONFIRMED, POSSIBLE
from .._validation.sum_search.search import TotalSearch
from .invariant_errors import build_totals_error, format_rows
from .totals_option import format_totals_option, resolve_specified_totals


class DetectedTotals(NamedTuple):
    """Masks of the rows that are totals of other rows."""

    is_confirmed: Mask  # totals specified by the user, or confirmed by the data
    is_possible: Mask  # rows that may be either a total or an area

    @classmethod
    def from_confirmed(cls, is_confirmed: Mask) -> DetectedTotals:
        return cls(is_confirmed, np.zeros(len(is_confirmed), bool))

    @classmethod
    def from_search(cls, search: TotalSearch) -> DetectedTotals:
        return cls(search.grades == CONFIRMED, search.grades == POSSIBLE).with_specified_totals(
            search.is_specified_total
        )

    def with_specified_totals(self, is_specified: Mask) -> DetectedTotals:
        return DetectedTotals(self.is_confirmed | is_specified, self.is_possible & ~is_specified)


def find_totals(
    source: Source,
    n: Floats,
    y: Floats | None,
    numeric_columns: Collection[int],
    totals_option: TotalsOption = AUTO_TOTALS,
    by: Sequence[Levels] = (),
) -> DetectedTotals:
    """Return the `totals_option` totals and the totals detected in `source`.

    `n` is each row's size, `y` its event count, and `numeric_columns` their column indices. Each
    group of `by` is searched separately.
    """
    is_specified = resolve_specified_totals(source, totals_option)
    if not totals_option.is_detection_enabled:
        return DetectedTotals.from_confirmed(is_specified)
    row_values, used_columns = (
        AdditiveQuantities(n, y),
        {*numeric_columns, *(levels.column_index for levels in by)},
    )
    return DetectedTotals.from_search(
        search_for_totals(
            source,
            row_values,
            used_columns,
            compute_group_codes(by, source.row_count),
            is_specified,
        )
    )


def get_totals_to_drop(
    source: Source,
    totals: DetectedTotals,
    sizes: Floats | None = None,
    can_be_specified: bool = True,
) -> Mask:
    """Return the mask of confirmed totals, for a command that sums rows.

    A possible total raises InputError, because neither keeping nor dropping it is safe. The error
    gives shares of `sizes`, each row's n. If `can_be_specified` is false, `--totals` refers to
    another file.
    """
    if totals.is_possible.any():
        raise build_totals_error(source, *totals, sizes, can_be_specified)
    if totals.is_confirmed.any():
        log.info(
            f"{source.name}: left out as totals of other rows: "
            f"{format_rows(source, totals.is_confirmed)} "
            f"({format_totals_option(source, totals.is_confirmed, totals.is_confirmed, 2)}, or "
            f"{flag.totals('none')})."
        )
    return totals.is_confirmed
