"""Values that a file repeats across rows, such as a population for each cause of death."""

from collections.abc import Collection, Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from ..._errors import InputError
from ..._io.source import Source
from ..._log import log
from ..._option_names import flag
from ..._types import Codes, Floats, Mask
from ..._validation.labels import factorize_labels, factorize_rows

MAX_CANDIDATE_COLUMNS = 40  # the most columns that are tested as determinants of a value
# The maximum fraction of rows whose population equals another row's in the same cell by chance.
MAX_COINCIDENTAL_TIE_FRACTION = 0.1


class ConstantSets(NamedTuple):
    """Sets of rows, within each of which the non-missing values are equal."""

    codes: Codes  # each row's set
    column_indices: list[int]  # indices of the columns that distinguish the sets, besides the keys


def find_constant_sets(
    source: Source, values: Floats, key_codes: Codes, excluded_columns: Collection[int]
) -> ConstantSets | None:
    """Return the coarsest sets, defined by `key_codes` and other columns, in which `values` is
    constant.

    Return None if some rows differ only in `values`.
    """
    has_value = ~np.isnan(values)
    candidate_columns = [
        column_index
        for column_index in range(len(source.schema))
        if column_index not in excluded_columns
    ][:MAX_CANDIDATE_COLUMNS]
    codes_by_column = {
        column_index: factorize_labels(source.read_column(column_index), ())[0]
        for column_index in candidate_columns
    }

    def compute_set_codes(columns: Sequence[int]) -> Codes:
        return factorize_rows(
            [key_codes, *(codes_by_column[column_index] for column_index in columns)]
        )[0]

    def is_constant_within(columns: Sequence[int]) -> bool:
        set_codes = compute_set_codes(columns)[has_value]
        return _count_distinct_rows([set_codes, values[has_value]]) == _count_distinct_rows(
            [set_codes]
        )

    if is_constant_within([]):
        return ConstantSets(compute_set_codes([]), [])
    if not is_constant_within(candidate_columns):
        return None
    # A row number determines any value, so the columns that split the rows most are dropped first.
    required_columns = candidate_columns
    for dropped_column in sorted(
        candidate_columns,
        key=lambda column_index: -_count_distinct_rows([key_codes, codes_by_column[column_index]]),
    ):
        remaining_columns = [
            column_index for column_index in required_columns if column_index != dropped_column
        ]
        if is_constant_within(remaining_columns):
            required_columns = remaining_columns
    return ConstantSets(compute_set_codes(required_columns), required_columns)


def compute_set_maxima(set_codes: Codes, values: Floats) -> Floats:
    """Return the maximum of `values` in each set, or NaN if all are missing."""
    maxima = np.full(set_codes.max() + 1, np.nan)
    np.fmax.at(maxima, set_codes, values)
    return maxima


def deduplicate_values(values: Floats, set_codes: Codes) -> Floats:
    """Return each set's value on its first row, and 0 on its other rows."""
    _, first_rows = np.unique(set_codes, return_index=True)
    deduplicated_values = np.zeros(len(values))
    deduplicated_values[first_rows] = compute_set_maxima(set_codes, values)
    return deduplicated_values


def resolve_populations(
    source: Source,
    n: Floats,
    cell: Codes,
    excluded_columns: Collection[int],
    repeated_n: str | None,
) -> Floats:
    """Return each row's population, such that the values sum to their cell's population.

    A cell is the rows of one domain and age. Rows by sex are disjoint populations, which are
    summed; rows by cause of death repeat the same population.
    """
    row_counts = np.bincount(cell)
    if row_counts.max() == 1:
        return n
    tie_codes, _ = factorize_rows([cell, np.nan_to_num(n)])
    can_tie = (row_counts[cell] > 1) & (n > 0)
    is_tied = can_tie & (np.bincount(tie_codes)[tie_codes] > 1)
    message_prefix = f"{source.name}: up to {row_counts.max():,} rows are of one area and age"

    if repeated_n == "once":
        constant_sets = find_constant_sets(source, n, cell, excluded_columns)
        if constant_sets is None or np.bincount(constant_sets.codes).max() == 1:
            _raise_inconsistent_population(source, n, cell, is_tied)
        log.info(
            f"{message_prefix}. Their events are added, and each repeated population counts once."
        )
        return deduplicate_values(n, constant_sets.codes)

    if repeated_n is None and is_tied.sum() > MAX_COINCIDENTAL_TIE_FRACTION * can_tie.sum():
        constant_sets = find_constant_sets(source, n, cell, excluded_columns)
        is_explained = (
            constant_sets is not None and np.bincount(constant_sets.codes, n > 0).max() > 1
        )
        first_row, second_row = np.flatnonzero(tie_codes == tie_codes[is_tied.argmax()])[:2]
        example = (
            f"rows {source.get_row_number(first_row)} and {source.get_row_number(second_row)} "
            f"({n[first_row]:,.15g})"
        )
        hint = (
            "If they are the same people, as when deaths are listed by cause, give "
            f"{flag.repeated_n('once')}. If they are to be added, as for two sexes or years, give "
            f"{flag.repeated_n('add')}."
        )
        if is_explained or is_tied[can_tie].all():
            raise InputError(
                f"{message_prefix}, and they repeat its population, as in {example}. {hint}",
                code="repeated-population",
            )
        if is_tied[can_tie].mean() > 0.5:
            log.warning(
                f"{message_prefix}, and are added. Most repeat its people, as in {example}. {hint}"
            )
            return n
    log.info(f"{message_prefix}, and are added together.")
    return n


def _raise_inconsistent_population(
    source: Source, n: Floats, cell: Codes, is_tied: Mask
) -> NoReturn:
    maxima = compute_set_maxima(cell, n)
    differing_rows = np.flatnonzero(n < maxima[cell])
    # Prefer a row that ties with no other row.
    row_index = differing_rows[is_tied[differing_rows].argmin()]
    other_row = np.flatnonzero((cell == cell[row_index]) & (n == maxima[cell]))[0]
    raise InputError(
        f"{source.format_location(row_index)} has a population of {n[row_index]:,.15g}, but row "
        f"{source.get_row_number(other_row)}, of the same area and age, has {n[other_row]:,.15g}. "
        f"{flag.repeated_n('once')} requires equal values, unless a column such as sex "
        "distinguishes the rows. If they are the same population, correct the values. Specify "
        f"{flag.repeated_n('add')} only if they are different populations.",
        code="inconsistent-population",
    )


def _count_distinct_rows(columns: Sequence[np.ndarray]) -> int:
    """Count the distinct rows of `columns`."""
    return len(factorize_rows(columns)[1])
