"""The parent areas of `--to`: every area has exactly one."""

import numpy as np

from ..._errors import InputError, format_list
from ..._io.source import Source
from ..._layout.descriptor_columns import DescriptorColumn
from ..._layout.layout import Layout
from ..._layout.period_detection import detect_period_columns, is_time_header
from ..._option_names import flag
from ..._types import Codes, Floats, Mask, Rows
from ..._validation.labels import MISSING_LABELS, factorize_rows
from ..._validation.levels import Levels

# This many names that recur under different parents show that names are unique only within one.
MIN_RECURRING_NAMES = 3
MIN_SHARED_SIZE_FRACTION = 0.9
MIN_UNIQUE_NAME_FRACTION = 0.9


def read_parents(source: Source, layout: Layout, header: str, is_part: Mask) -> Codes:
    """Return each row's parent. Raise InputError if an area in `is_part` has none, or several."""
    parents = Levels(source, source.require_column(header, flag.to), MISSING_LABELS)
    if parents.name in layout.groups.columns:
        raise InputError(
            f"{flag.to(header)} would leave one area in each group. Remove {parents.name!r} from "
            f"{flag.by} and {flag.period}.",
            code="conflicting-options",
        )
    rows = np.flatnonzero(is_part)
    if len(orphan_rows := rows[parents.codes[rows] < 0]):
        names = dict.fromkeys(layout.names.labels[orphan_rows])
        raise InputError(
            f"{source.name}: {format_list(names, 5)} {'has' if len(names) == 1 else 'have'} no "
            f"{parents.name}, which {flag.to} requires of every area. Fill it in, specify a total "
            f"with {flag.totals}, or exclude the rows with {flag.where}. If NA is a name, give "
            f"{flag.missing('')}.",
            code="area-without-parent",
        )
    if len(conflicting_rows := _find_area_with_several_parents(source, layout, parents, rows)):
        parent_labels = dict.fromkeys(parents.get_row_labels()[conflicting_rows])
        raise InputError(
            f"{source.name}: {layout.names.labels[conflicting_rows[0]]!r} has more than one "
            f"{parents.name}: {format_list(parent_labels)}. {flag.to} requires one for each area. "
            f"If these are different areas, add {parents.name!r} to the columns of {flag.label}, "
            f"or give {flag.key} a column of codes.",
            code="area-with-several-parents",
        )
    return parents.codes


def _find_area_with_several_parents(
    source: Source, layout: Layout, parents: Levels, rows: Rows
) -> Rows:
    """Return the rows of the first area that has several parents; empty if there is none."""
    # The layout splits an area whose parent changes, so the parent does not identify areas here,
    # unless it is part of their names.
    keys = [
        DescriptorColumn(source, source.require_column(header, flag.key)).keys[rows] + 1
        for header in layout.areas.columns
        if header != parents.name or header in layout.names.columns
    ]
    if not keys:
        return rows[:0]
    area_codes, parent_codes = factorize_rows(keys)[0], parents.codes[rows]
    is_conflicting = find_varying_rows(parent_codes, area_codes) & np.any(keys, axis=0)
    is_recurring = find_varying_rows(
        parent_codes, factorize_rows([area_codes, layout.groups.codes[rows]])[0]
    )
    recurring_areas = np.unique(area_codes[is_recurring])
    if len(recurring_areas) >= MIN_RECURRING_NAMES and not layout.areas.are_specified:
        is_conflicting &= ~np.isin(area_codes, recurring_areas)
    return rows[is_conflicting & (area_codes == area_codes[is_conflicting.argmax()])]


def find_varying_rows(values: Codes, set_codes: Codes) -> Mask:
    """Return a mask of the rows whose set has more than one distinct value."""
    _, first_rows = factorize_rows([set_codes, values + 1])
    return np.bincount(set_codes[first_rows])[set_codes] > 1


def check_undeclared_periods(source: Source, layout: Layout, parent_header: str) -> None:
    """Raise InputError if a column of periods distinguishes the rows of one area."""
    parent_index = source.find_column(parent_header)
    headers = [name for name in layout.areas.columns if source.find_column(name) != parent_index]
    for header in filter(is_time_header, headers if len(headers) > 1 else ()):
        periods = Levels(source, source.require_column(header, flag.key), MISSING_LABELS)
        if detect_period_columns([header], [list(periods.labels)]):
            raise InputError(
                f"{source.name} has a row for each area in each {header}, so {flag.to} would also "
                f"sum the periods. Add {flag.period(header)}, and {flag.pool} to sum them too.",
                code="option-requires-option",
            )


def check_duplicate_areas(source: Source, layout: Layout, sum_codes: Codes, sizes: Floats) -> None:
    """Raise InputError if two parts of a sum have one name and size, and most names are unique."""
    rows = np.flatnonzero((sum_codes >= 0) & (sizes > 0))
    names = layout.names
    name_codes, distinct_names = factorize_rows(
        [
            codes[rows]
            for codes in (sum_codes, layout.groups.codes, names.labels, names.keys)
            if codes is not None
        ]
    )
    if len(distinct_names) < MIN_UNIQUE_NAME_FRACTION * len(rows):
        return
    row_codes, first_rows = factorize_rows([name_codes, sizes[rows]])
    if len(duplicate_rows := rows[first_rows[row_codes] != np.arange(len(rows))]):
        raise InputError(
            f"{source.format_location(duplicate_rows[0])} repeats the name and size of "
            f"{names.labels[duplicate_rows[0]]!r}, which {flag.to} would count twice. Delete the "
            f"row, or if it is a different area, add {flag.trust_input}.",
            code="duplicate-domain",
        )


def check_disjoint_populations(layout: Layout, sum_codes: Codes, sizes: Floats) -> None:
    """Raise InputError if the parts of a sum repeat one population, as rows by cause do.

    Equal quotas are distinguished from that by recurring under different parents.
    """
    rows = np.flatnonzero((sum_codes >= 0) & (sizes > 0))
    if not len(rows):
        return
    size_codes, distinct_sizes = factorize_rows([layout.groups.codes[rows], sizes[rows]])
    tie_codes, tie_sets = factorize_rows([size_codes, sum_codes[rows]])
    is_tied = np.bincount(tie_codes)[tie_codes] > 1
    if min(is_tied.mean(), len(distinct_sizes) / len(tie_sets)) >= MIN_SHARED_SIZE_FRACTION:
        tied_rows = rows[tie_codes == tie_codes[is_tied.argmax()]]
        raise InputError(
            f"{layout.source_name}: the rows that {flag.to} would sum have equal sizes, as "
            f"{format_list(layout.names.labels[tied_rows[:2]])} do. If they count the same people, "
            f"as rows by cause do, add the cause's column to {flag.by}, or select one with "
            f"{flag.where}. If they are different people, add {flag.trust_input}.",
            code="repeated-population",
        )
