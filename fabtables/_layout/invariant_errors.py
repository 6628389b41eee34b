"""The errors for a layout that violates an invariant: the evidence, and the option to paste."""

import numpy as np

from .._errors import InputError
from .._io.source import Source
from .._option_names import flag
from .._types import Codes, Floats, Labels, Mask
from .totals_option import (
    find_selecting_conditions,
    format_totals_placeholder,
    iter_label_columns,
)

MAX_LISTED_VALUES = 10
MAX_LABEL_LENGTH = 60
MAX_PASTED_CONDITIONS = 40
MIN_EXPLAINED_VARIANCE = 0.3  # the share of the variance of log n that a level column explains


def build_totals_error(
    source: Source,
    is_confirmed: Mask,
    is_possible: Mask,
    sizes: Floats | None,
    can_be_specified: bool = True,
) -> InputError:
    """Return the error for the rows in `is_possible`, which may be either totals or areas.

    If `can_be_specified` is false, `--totals` refers to another file.
    """
    is_total = is_confirmed | is_possible
    if is_total.all():
        has_level = is_confirmed.sum() > MAX_LISTED_VALUES
        evidence = _format_shares(source, is_confirmed if has_level else None, sizes)
        problem = (
            f"{source.name}: the areas add up to more than the row that seems to be their total. "
            "Some may be totals too, or may overlap, but no column identifies those."
        )
        hint = (
            f"Name every total with {format_totals_placeholder('COL')}, or keep one level with "
            f"{flag.where}. If the other rows are all areas, give "
            f"{_format_only_totals(source, is_confirmed)}."
        )
    else:
        evidence = _format_shares(source, is_total, sizes)
        problem = f"{describe_possible_totals(source, is_possible)} A total would be counted twice."
        hint = format_totals_hint(source, is_confirmed, is_possible)
        hint += f" To analyse one level only, use {flag.where}."
    if not can_be_specified:
        hint = f"If so, delete the totals from this file. If not, give {flag.totals('none')}."
    return InputError(
        "\n".join([problem, *evidence, hint]),
        code="areas-exceed-total" if is_total.all() else "suspected-total-row",
    )


def build_unnamed_area_error(
    source: Source, header: str, is_confirmed: Mask, is_unnamed: Mask, sizes: Floats
) -> InputError:
    evidence = _format_shares(source, is_confirmed | is_unnamed, sizes)
    problem = (
        f"{source.name}: {format_rows(source, is_unnamed)} would be counted as an area, but "
        f"{header!r} gives no name and no column gives a code. A row without a name is often a "
        "total."
    )
    hint = (
        f"If so, give {_format_only_totals(source, is_confirmed | is_unnamed)}. If not, give "
        f"{_format_only_totals(source, is_confirmed)}. If other columns name the areas, give them "
        f"to {flag.label}."
    )
    return InputError("\n".join([problem, *evidence, hint]), code="unnamed-area")


def describe_possible_totals(source: Source, is_possible: Mask) -> str:
    noun = "the total" if is_possible.sum() == 1 else "totals"
    rows_text = format_rows(source, is_possible)
    return f"{source.name}: {rows_text} may be {noun} of other rows, but the sums do not prove it."


def format_totals_hint(source: Source, is_confirmed: Mask, is_possible: Mask) -> str:
    """Format the options for both readings of the rows in `is_possible`."""
    is_total = is_confirmed | is_possible
    condition_lists = [find_selecting_conditions(source, mask) for mask in (is_total, is_possible)]
    conditions = min(filter(None, condition_lists), key=len, default=[])
    option = (
        flag.totals(*conditions)
        if 0 < len(conditions) <= MAX_PASTED_CONDITIONS
        else _format_only_totals(source, is_total)
    )
    return f"If so, give {option}. If not, give {_format_only_totals(source, is_confirmed)}."


def format_rows(source: Source, is_selected: Mask) -> str:
    suffix = f" and {is_selected.sum() - 1:,} more" if is_selected.sum() > 1 else ""
    return f"row {source.get_row_number(int(is_selected.argmax()))}{suffix}"


def _format_only_totals(source: Source, is_total: Mask) -> str:
    """Format the option that makes `is_total` the only totals, by row number if no label does."""
    if not is_total.any():
        return flag.totals("none")
    if 0 < len(conditions := find_selecting_conditions(source, is_total)) <= MAX_PASTED_CONDITIONS:
        return flag.totals("none", *conditions)
    if is_total.sum() <= MAX_PASTED_CONDITIONS:
        return flag.totals(",".join(map(str, source.get_row_numbers()[is_total])))
    return f"{flag.totals('none', 'COL=VALUE')} with the totals' labels"


def _format_shares(source: Source, is_total: Mask | None, sizes: Floats | None) -> list[str]:
    """Return the lines that give each value's share of `sizes`, in the column that seems to
    separate the levels. `is_total` is None if the totals are unknown."""
    weights = np.ones(source.row_count) if sizes is None else np.nan_to_num(sizes, posinf=0)
    columns = list(iter_label_columns(source))
    if not columns or not weights.sum():
        return []

    def score_column(column: tuple[int, Codes, Labels]) -> tuple[float, bool, int]:
        _, codes, labels = column
        if is_total is not None:
            return (
                _compute_residual_variance(codes, is_total.astype(float)),
                labels[-1].isdigit(),
                len(labels),
            )
        log_sizes = np.log1p(np.fmax(weights, 0))
        is_level = (
            len(labels) <= MAX_LISTED_VALUES
            and _compute_residual_variance(codes, log_sizes)
            < (1 - MIN_EXPLAINED_VARIANCE) * log_sizes.var()
        )
        return -float(is_level), labels[-1].isdigit(), -len(labels)

    column_index, codes, labels = min(columns, key=score_column)
    shares, row_counts = np.bincount(codes, weights) / weights.sum(), np.bincount(codes)
    header, order = source.get_header(column_index), np.argsort(-shares, kind="stable")
    texts = [labels[code][:MAX_LABEL_LENGTH] or "(blank)" for code in order[:MAX_LISTED_VALUES]]
    lines = [
        f"  {text:{max(map(len, texts))}}  {shares[code]:6.1%} in {row_counts[code]:,} "
        f"row{'s' * int(row_counts[code] != 1)}"
        for text, code in zip(texts, order, strict=False)
    ]
    if len(order) > len(texts):
        lines.append(f"  and {len(order) - len(texts):,} more values")
    quantity = "the rows" if sizes is None else "n"
    title = f"Column {header!r} seems to separate the levels. Each value's share of {quantity}:"
    return [title, *lines]


def _compute_residual_variance(codes: Codes, values: Floats) -> float:
    means = np.bincount(codes, values) / np.bincount(codes)
    return float(np.mean((values - means[codes]) ** 2))
