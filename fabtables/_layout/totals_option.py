"""Conversion between `--totals` values and row masks, in both directions."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from .._errors import InputError
from .._io.options import Condition
from .._io.source import Source, normalize_header
from .._option_names import flag
from .._options.parsers import TotalsOption
from .._types import Codes, Labels, Mask
from .._validation.labels import factorize_labels
from .._validation.number_parser import is_mostly_numeric
from .._validation.row_filters import compile_wildcard, match_any_condition
from .._validation.sum_search.label_hints import is_code_header

MAX_CONDITIONS = 8  # the number of conditions in a message's hint
MAX_LABEL_COLUMNS = 40  # the number of columns searched for labels


def resolve_specified_totals(source: Source, totals_option: TotalsOption) -> Mask:
    """Return the mask of the rows that `totals_option` selects as totals.

    Row numbers refer to the file, regardless of the rows that `--where` excludes.
    """
    row_numbers = source.get_row_numbers()
    for row_number in (
        row_number for row_number in totals_option.row_numbers if row_number not in row_numbers
    ):
        message = f"{source.name} has no row {row_number}. Row 1 is the first data row"
        if source.row_mask is not None and 1 <= row_number <= len(source.row_mask):
            message = (
                f"row {row_number} of {source.name} is not among the selected "
                f"{source.format_row_counts()}"
            )
        raise InputError(
            f"{flag.totals}: {message}. To select a row by label, use COL=VALUE.",
            code="total-row-not-found",
        )
    is_total = np.isin(row_numbers, list(totals_option.row_numbers)) | match_any_condition(
        source, totals_option.conditions, flag.totals
    )
    if totals_option.conditions and is_total.all():
        raise InputError(
            f"{flag.totals} matches every row of {source.name}. Specify only the total rows.",
            code="all-rows-are-totals",
        )
    return is_total


def match_totals_leniently(source: Source, conditions: Sequence[Condition]) -> Mask:
    """Return the rows of a second file that match `conditions`, ignoring conditions with no
    match."""
    is_total = np.zeros(source.row_count, bool)
    for condition in conditions:
        with contextlib.suppress(InputError):
            is_total |= match_any_condition(source, [condition], flag.totals)
    return is_total


def format_totals_option(
    source: Source,
    is_total: Mask,
    is_confirmed: Mask | None = None,
    max_conditions: int = MAX_CONDITIONS,
) -> str:
    """Format the `--totals` option that selects `is_total` in addition to `is_confirmed`.

    If `is_confirmed` is None, the option selects `is_total` as the only totals. If it needs more
    than `max_conditions` conditions, return a placeholder.
    """
    if not is_total.any():
        return flag.totals("none")
    if not (conditions := find_selecting_conditions(source, is_total)):
        # Suggest the column whose labels overlap least between `is_total` and the other rows.
        overlap_by_column = {
            column_index: np.isin(codes[~is_total], codes[is_total]).mean()
            for column_index, codes, _ in iter_label_columns(source)
        }
        if overlap_by_column:
            return format_totals_placeholder(
                source.get_header(min(overlap_by_column, key=overlap_by_column.__getitem__))
            )
        # Row numbers are needed only for a file without label columns.
        row_numbers = source.get_row_numbers()[
            is_total if is_confirmed is None else is_total | is_confirmed
        ]
        return flag.totals(
            ",".join(map(str, row_numbers)) if len(row_numbers) <= max_conditions else "ROWS"
        )
    if len(conditions) > max_conditions:
        return format_totals_placeholder(conditions[0].column)
    return flag.totals(*["none"] * (is_confirmed is None), *conditions)


def format_totals_placeholder(header: str) -> str:
    return flag.totals(f"{header}=VALUE")


def find_selecting_conditions(source: Source, is_total: Mask) -> list[Condition]:
    """Return the shortest list of conditions whose disjunction selects exactly `is_total`."""
    return min(_generate_condition_lists(source, is_total), key=len, default=[])


def iter_label_columns(source: Source) -> Iterator[tuple[int, Codes, Labels]]:
    """Yield the text columns, then the numeric columns that are first or have a code's header."""
    numeric_columns = []
    for column_index, data_type in enumerate(source.schema.types[:MAX_LABEL_COLUMNS]):
        header = source.get_header(column_index)
        if not pa.types.is_nested(data_type) and header.strip() and not header.startswith("fab_"):
            codes, labels = factorize_labels(source.read_column(column_index), ())
            if not is_mostly_numeric(pa.array(labels, pa.string())):
                yield column_index, codes, labels
            elif is_code_header(header) or (
                column_index == 0 and normalize_header(header) not in ("n", "y")
            ):
                numeric_columns.append((column_index, codes, labels))
    yield from numeric_columns


def _generate_condition_lists(source: Source, is_total: Mask) -> Iterator[list[Condition]]:
    """Yield lists of conditions, each of which selects exactly `is_total`."""
    combined_conditions, is_uncovered = [], is_total.copy()
    columns = list(iter_label_columns(source))
    # For each column, the labels that occur only in `is_total`. Blank labels are tried last.
    exclusive_masks = [np.bincount(codes, ~is_total) == 0 for _, codes, _ in columns]
    for (column_index, codes, labels), is_selected in sorted(
        zip(columns, exclusive_masks, strict=True), key=lambda entry: "" in entry[0][2][entry[1]]
    ):
        if np.array_equal(is_selected[codes], is_total):
            yield from _generate_column_conditions(
                source.get_header(column_index), labels, is_selected
            )
        required_codes = np.unique(codes[is_uncovered & is_selected[codes]])
        combined_conditions += [
            Condition(source.get_header(column_index), label) for label in labels[required_codes]
        ]
        is_uncovered &= ~is_selected[codes]
    if not is_uncovered.any():
        yield combined_conditions


def _generate_column_conditions(
    header: str, labels: Labels, is_selected: Mask
) -> Iterator[list[Condition]]:
    selected_labels, other_labels = labels[is_selected].tolist(), labels[~is_selected].tolist()
    yield [Condition(header, label) for label in selected_labels]
    if len(other_labels) <= MAX_CONDITIONS:
        yield [Condition(header, label, is_negated=True) for label in other_labels]
    prefix, suffix = (
        _find_common_prefix(selected_labels),
        _find_common_prefix([label[::-1] for label in selected_labels])[::-1],
    )
    for pattern in (f"*{suffix}", f"{prefix}*"):
        if np.array_equal(compile_wildcard(pattern)(labels), is_selected):
            yield [Condition(header, pattern)]


def _find_common_prefix(labels: list[str]) -> str:
    pairs = zip(min(labels), max(labels), strict=False)
    return "".join(
        character for character, _ in itertools.takewhile(lambda pair: pair[0] == pair[1], pairs)
    )
