"""The assignment of rows to sums, which `annotate`, `report` and `standardize` share."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ..._errors import InputError
from ..._inference.estimates import Covariate
from ..._inference.notes import Notes, add_note, create_empty_notes
from ..._io.cell_conversion import cast_to_string
from ..._io.source import Source
from ..._layout.dates import FILE_ORDER_FORMAT
from ..._layout.descriptor_columns import get_descriptor_columns
from ..._layout.layout import Layout
from ..._layout.totals import get_totals_to_drop
from ..._option_names import flag
from ..._types import Codes, Floats, Mask, Rows
from ..._validation.labels import factorize_rows
from .completeness import Parts, find_sums_with_absent_parts
from .options import AggregationOptions
from .parents import (
    check_disjoint_populations,
    check_duplicate_areas,
    check_undeclared_periods,
    read_parents,
)
from .windows import assign_windows

INCOMPLETE_NOTE = "incomplete: a part of this sum is missing or withheld"


@dataclass(frozen=True, kw_only=True)
class AggregationPlan:
    """The sums of a table's rows. The rows of a sum are its parts."""

    source: Source
    options: AggregationOptions
    codes: Codes  # each row's sum, or −1 if it is in none
    latest_rows: Rows  # each sum's part in its latest period
    has_absent_parts: Mask  # the sums with a part that has no row
    period_columns: Sequence[int] = ()  # the indices of the pooled columns
    window_labels: pa.Array | None = None  # each sum's label, which replaces those columns
    period_format: str | None = None  # the format of the sums' periods

    def __len__(self) -> int:
        return len(self.latest_rows)

    def sum_present_parts(self, values: Floats | Mask) -> Floats:
        """Sum `values`, whose first axis has one element per row."""
        sums = np.zeros((len(self) + 1, *values.shape[1:]))
        np.add.at(sums, self.codes, values)  # code −1 indexes the extra element
        return sums[:-1]

    def sum_parts(self, values: Floats) -> Floats:
        """Sum `values`. A sum is NaN if any part is NaN or absent."""
        sums = self.sum_present_parts(values)
        sums[self.has_absent_parts] = np.nan
        return sums

    def average_parts(self, values: Floats, weights: Floats) -> Floats:
        """Return the weighted average of the parts that have a weight, or their common value."""
        weights = np.nan_to_num(weights)
        with np.errstate(invalid="ignore"):
            averages = self.sum_present_parts(
                np.where(weights > 0, weights * values, 0)
            ) / self.sum_present_parts(weights)
        return np.where(self.find_varying_sums(values), averages, values[self.latest_rows])

    def average_covariate(self, covariate: Covariate, weights: Floats) -> Covariate:
        """Return a covariate's average in each sum. A category must be common to all the parts."""
        if covariate.categories is not None and self.find_varying_sums(covariate.values).any():
            raise InputError(
                f"{self.source.name}: {covariate.name!r} has categories that differ among the rows "
                f"that {self.options.mention} sums. Remove it from {flag.covariates}.",
                code="column-varies-within-sum",
            )
        return covariate._replace(values=self.average_parts(covariate.values, weights))

    def find_varying_sums(self, values: Floats | Codes) -> Mask:
        """Return a mask of the sums whose parts have different `values`."""
        common_values = values[self.latest_rows[self.codes]]
        is_different = (values != common_values) & ~(np.isnan(values) & np.isnan(common_values))
        return self.sum_present_parts(is_different) > 0

    def build_notes(self, is_missing: Mask) -> Notes:
        """Return a note for each sum with a part that is absent, or is in `is_missing`."""
        is_incomplete = self.has_absent_parts | (self.sum_present_parts(is_missing) > 0)
        return add_note(create_empty_notes(len(self)), is_incomplete, INCOMPLETE_NOTE)

    def read_label_column(self, column_index: int) -> pa.Array:
        """Return each sum's value in a column: its window, or the value of its latest part."""
        if column_index in self.period_columns:
            return self.window_labels
        column = self.source.read_column(column_index)
        if not pa.types.is_primitive(column.type):  # such as string views, which lack `take`
            column = cast_to_string(column)
        return column.take(self.latest_rows)

    def remove_merged_headers(self, headers: Sequence[str]) -> list[str]:
        """Return `headers` without the period columns that the first one absorbs."""
        return [
            header
            for header in headers
            if self.source.find_column(header) not in self.period_columns[1:]
        ]


def plan_aggregation(
    source: Source, layout: Layout, sizes: Floats, options: AggregationOptions, trust_input: bool
) -> AggregationPlan:
    """Assign the rows of `source` to sums, which are numbered in order of first appearance.

    Under `to`, totals are left out. Otherwise each total is pooled with itself in other periods.
    """
    groups, periods = layout.groups, layout.periods
    if layout.totals.is_confirmed.all():
        raise InputError(f"{source.name} has no areas to sum.", code="no-data-rows")
    period_positions = periods.columns if periods else ()
    series_codes, period_codes = (
        _factorize_groups(layout, positions)
        for positions in (set(range(len(groups.columns))) - set(period_positions), period_positions)
    )
    windows = None if options.pool is None else assign_windows(layout, options.pool)
    window_codes = windows.codes if windows else period_codes
    is_part = window_codes >= 0
    if options.to is not None:
        is_part &= ~get_totals_to_drop(source, layout.totals, sizes)
    parent_codes = None if options.to is None else read_parents(source, layout, options.to, is_part)
    area_codes = _identify_rows(source, layout) if periods else np.arange(len(is_part))
    target_codes = area_codes if parent_codes is None else parent_codes

    rows = np.flatnonzero(is_part)
    if windows and windows.label_format == FILE_ORDER_FORMAT:  # only the rows can give the order
        rows = rows[np.argsort(window_codes[rows], kind="stable")]
    series_targets, _ = factorize_rows([series_codes[rows], target_codes[rows]])
    sum_codes, first_parts = factorize_rows([series_targets, window_codes[rows]])
    codes = np.full(len(is_part), -1)
    codes[rows] = sum_codes
    latest_rows = rows[first_parts]
    if windows:
        order = np.lexsort((-windows.period_ranks[rows], sum_codes))
        latest_rows = rows[order[np.unique(sum_codes[order], return_index=True)[1]]]

    has_absent_parts = np.zeros(len(first_parts), bool)
    if not trust_input:
        if options.to is not None:
            check_undeclared_periods(source, layout, options.to)
            check_disjoint_populations(layout, codes, sizes)
            check_duplicate_areas(source, layout, codes, sizes)
        parts = Parts(rows, sum_codes, series_targets, area_codes[rows])
        has_absent_parts = find_sums_with_absent_parts(
            layout, parts, sizes, parent_codes, options.pool or 1
        )
    return AggregationPlan(
        source=source,
        options=options,
        codes=codes,
        latest_rows=latest_rows,
        has_absent_parts=has_absent_parts,
        period_columns=[
            source.require_column(groups.columns[position], flag.period)
            for position in (period_positions if windows else ())
        ],
        window_labels=windows and pa.array(windows.labels).take(windows.codes[latest_rows]),
        period_format=windows.label_format if windows else periods and periods.label_format,
    )


def _identify_rows(source: Source, layout: Layout) -> Codes:
    """Return each row's area. Totals that share a name, such as "All", are matched by all text."""
    area_codes = layout.require_area_codes()
    is_unmatched = layout.totals.is_confirmed & (np.bincount(area_codes)[area_codes] == 1)
    if not is_unmatched.any():
        return area_codes
    group_columns = [source.require_column(header, flag.by) for header in layout.groups.columns]
    text_keys = [
        column.keys + 1
        for column in get_descriptor_columns(source, group_columns)
        if column.is_mostly_alphabetic and not column.has_annotation_header
    ]
    text_codes, _ = factorize_rows([is_unmatched, *text_keys])
    row_codes, _ = factorize_rows([text_codes, layout.groups.codes])
    is_unmatched &= np.bincount(row_codes)[row_codes] == 1
    return np.where(is_unmatched, area_codes.max() + 1 + text_codes, area_codes)


def _factorize_groups(layout: Layout, positions: Sequence[int] | set[int]) -> Codes:
    """Return a code per row for its labels in the group columns at `positions`."""
    code_by_labels: dict[tuple[str, ...], int] = {}
    group_codes = [
        code_by_labels.setdefault(tuple(labels[index] for index in positions), len(code_by_labels))
        for labels in layout.groups.labels
    ]
    return np.array(group_codes)[layout.groups.codes]
