"""The layout of a table, and its inference."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from .._errors import InputError, format_list
from .._io.source import Source
from .._log import warn_once
from .._option_names import flag
from .._options.noun import AREA_NOUN, Noun
from .._options.parsers import AUTO_TOTALS, TotalsOption
from .._types import Codes, Floats, Mask, Rows
from .._validation.labels import factorize_rows
from .._validation.levels import Levels
from .._validation.sum_search.amounts import AdditiveQuantities
from .._validation.sum_search.detection import search_for_totals
from .areas import Areas, find_code_column, identify_areas, join_totals_by_name
from .descriptor_columns import DescriptorColumn, get_descriptor_columns
from .grand_totals import find_grand_totals
from .groups import Groups
from .names import (
    AreaNames,
    build_area_names,
    complete_names,
    find_disambiguating_column,
    resolve_label_columns,
    select_name_columns,
)
from .periods import Periods, infer_periods
from .totals import DetectedTotals
from .totals_option import resolve_specified_totals

if TYPE_CHECKING:
    from .sum_constraints import SumConstraints


@dataclass(frozen=True)
class LayoutOptions:
    """The user-specified layout options."""

    key: str | None = None
    label: str | None = None
    period: Sequence[str] = ()
    totals: TotalsOption = AUTO_TOTALS
    noun: Noun = AREA_NOUN
    period_format: str | None = None


@dataclass(frozen=True, kw_only=True)
class Layout:
    source_name: str  # the input's name, for messages
    options: LayoutOptions
    groups: Groups
    names: AreaNames
    areas: Areas
    periods: Periods | None
    totals: DetectedTotals
    is_grand_total: Mask  # the totals that give their group's overall value, where pooling cannot
    # Finds the sum constraints, given the counts, n, and whether n is published. It is lazy because
    # the search is slow and rarely needed. None after `take`.
    find_sums: Callable[[Floats, Floats, bool], SumConstraints] | None = None
    # The layout as stored in the result metadata, keyed by labels.
    metadata_record: dict[str, Any] = field(default_factory=dict)

    def take(self, rows: Rows) -> Layout:
        return replace(
            self,
            groups=self.groups._replace(codes=self.groups.codes[rows]),
            names=self.names.take(rows),
            areas=self.areas.take(rows),
            totals=DetectedTotals._make(mask[rows] for mask in self.totals),
            is_grand_total=self.is_grand_total[rows],
            find_sums=None,
        )

    @property
    def repeats_areas(self) -> bool:
        """Return True if most areas occur in more than one group.

        A few duplicate names, such as Washington County in several states, do not count as repeats.
        """
        codes, is_area = self.areas.codes, ~self.totals.is_confirmed
        is_repeat = (np.bincount(codes)[codes] > 1) | self.areas.is_ambiguous
        return bool(2 * is_repeat[is_area].sum() > is_area.sum())

    def require_area_codes(self) -> Codes:
        """Return each row's area code, for operations that join an area's rows across groups.

        Ambiguous rows raise InputError. If they also share a key, no better column can be
        specified, so they are not joined and a warning is logged.
        """
        is_ambiguous, names = self.areas.is_ambiguous, self.names
        if (
            is_ambiguous.any()
            and names.keys is not None
            and 2 * is_ambiguous.sum() <= len(is_ambiguous)
        ):
            warn_once(
                f"{self.source_name}: rows of one group share both their name and their "
                f"{names.key_heading}, and so are not followed over time: "
                f"{format_list(dict.fromkeys(names.labels[is_ambiguous]), 5)}."
            )
        elif is_ambiguous.any():
            name = self.names.labels[self.areas.is_ambiguous.argmax()]
            raise InputError(
                f"{self.source_name}: several rows of one {' and '.join(self.groups.columns)} have "
                f"the label {name!r}, so the rows cannot be matched across groups. If the rows are "
                f"different areas, specify a code column with {flag.key}, or the disambiguating "
                f"columns with {flag.label}. If the rows are categories of one area, such as "
                f"sexes, add the category column to {flag.by}, or filter with {flag.where}.",
                code="ambiguous-area-label",
            )
        return self.areas.codes


def infer_layout(
    source: Source,
    row_values: AdditiveQuantities,
    numeric_columns: Collection[int],
    by: Sequence[Levels],
    options: LayoutOptions,
    *,
    are_published: bool = False,
    totals: DetectedTotals | None = None,
) -> Layout:
    """Infer the layout of a table with one row per area and group.

    `numeric_columns` are the source columns of `row_values`. Totals are detected unless `totals` is
    passed or `options.totals` disables detection.
    """
    groups, used_columns = (
        Groups.from_levels(by, np.arange(source.row_count)),
        {*numeric_columns, *(levels.column_index for levels in by)},
    )
    search = None
    if totals is None:
        totals = DetectedTotals.from_confirmed(resolve_specified_totals(source, options.totals))
        if options.totals.is_detection_enabled:
            search = search_for_totals(
                source, row_values, used_columns, groups.codes, totals.is_confirmed
            )
            totals = DetectedTotals.from_search(search)
    descriptors = get_descriptor_columns(source, used_columns)
    first_numeric_index = min(numeric_columns, default=len(source.schema))
    names, areas = identify_rows(
        source, descriptors, first_numeric_index, groups, totals.is_confirmed, options
    )

    def find_sums(counts: Floats, n: Floats, is_n_published: bool) -> SumConstraints:
        from .sum_constraints import RowStructure, find_sum_constraints  # loads scipy's optimizers

        # Disclosure control needs every derivable sum, regardless of --totals.
        sum_search = search if search and search.has_all_sums else None
        if by and not layout.repeats_areas:  # a region's parts may then be in another group
            sum_search = search_for_totals(
                source, row_values, numeric_columns, 0 * groups.codes, layout.totals.is_confirmed
            )
        sum_search = sum_search or search_for_totals(
            source, row_values, used_columns, groups.codes, layout.totals.is_confirmed
        )
        label_columns = [
            column
            for column in descriptors
            if column.column_index < first_numeric_index or not column.has_numbers
        ]
        area_codes = layout.require_area_codes() if layout.repeats_areas else layout.areas.codes
        structure = RowStructure(
            groups, layout.periods, area_codes, names.labels, layout.repeats_areas
        )
        return find_sum_constraints(structure, sum_search, label_columns, counts, n, is_n_published)

    layout = Layout(
        source_name=source.name,
        options=options,
        groups=groups,
        names=names,
        areas=areas,
        periods=infer_periods(groups.columns, groups.labels, options.period, options.period_format),
        totals=totals,
        is_grand_total=find_grand_totals(totals, row_values, groups, are_published),
        find_sums=find_sums,
    )
    # Rows with duplicate names, such as counties in different states, are separate areas.
    if layout.periods is None and not layout.repeats_areas:
        separate_areas = areas._replace(
            codes=np.arange(source.row_count), is_ambiguous=areas.is_ambiguous & False
        )
        layout = replace(layout, areas=separate_areas)
    return layout


def build_domain_layout(
    names: pa.Table,
    source_name: str,
    groups: Groups,
    period: Sequence[str],
    period_format: str | None = None,
) -> Layout:
    """Build the layout of areas that a command computed, which the columns of `names` identify."""
    source, all_false_mask = Source.from_table(names, source_name), np.zeros(len(names), bool)
    columns = [
        DescriptorColumn(source, column_index)
        for column_index, name in enumerate(names.column_names)
        if name not in groups.columns
    ]
    codes, _ = factorize_rows([0 * groups.codes, *(column.codes for column in columns)])
    return Layout(
        source_name=source_name,
        options=LayoutOptions(period=period, period_format=period_format),
        groups=groups,
        names=replace(build_area_names(source, columns, AREA_NOUN), are_specified=True),
        areas=Areas(
            codes, all_false_mask, tuple(column.header for column in columns), are_specified=True
        ),
        periods=infer_periods(groups.columns, groups.labels, period, period_format),
        totals=DetectedTotals.from_confirmed(all_false_mask),
        is_grand_total=all_false_mask,
    )


def identify_rows(
    source: Source,
    descriptors: list[DescriptorColumn],
    first_numeric_index: int,
    groups: Groups,
    is_total: Mask,
    options: LayoutOptions,
) -> tuple[AreaNames, Areas]:
    """Return each row's name and area."""
    key = (
        DescriptorColumn(source, source.require_column(options.key, flag.key))
        if options.key
        else None
    )
    leading_columns = [
        column for column in descriptors if column.column_index < first_numeric_index
    ]
    candidate_columns = leading_columns or [
        column for column in descriptors if not column.has_numbers
    ]
    if options.label:
        column_by_index = {column.column_index: column for column in descriptors}
        name_columns = [
            column_by_index.get(column.column_index, column)
            for column in resolve_label_columns(source, options.label)
        ]
    else:
        name_columns = select_name_columns(
            descriptors, candidate_columns, groups.codes, ~is_total, key
        )
    names = replace(
        build_area_names(source, name_columns, options.noun),
        are_specified=bool(options.label),
    )

    other_columns = [
        column
        for column in descriptors
        if (column in candidate_columns and not column.has_fractions)
        or column.has_code_header
        or column.is_mostly_alphabetic
    ]
    if groups.columns:
        for column in name_columns:
            if column.is_mostly_alphabetic:
                column.merge_spellings(groups.codes)
        areas, disambiguating_column = identify_areas(
            name_columns, other_columns, key, groups.codes, ~is_total
        )
    else:
        headers = (source.get_header(key.column_index),) if key else names.columns
        areas = Areas(
            np.arange(source.row_count), np.zeros(source.row_count, bool), headers, bool(key)
        )
        codes = (
            factorize_rows([column.codes for column in name_columns])[0]
            if name_columns
            else areas.codes
        )
        disambiguating_column = find_disambiguating_column(codes, ~is_total, other_columns)
    if key_column := key or disambiguating_column:
        names = replace(
            names,
            key_heading=key_column.header,
            keys=key_column.labels,
            keys_are_specified=bool(key),
        )
    unnamed_columns = [column for column in other_columns if column not in name_columns]
    if key is None and (code_column := find_code_column(areas, unnamed_columns, groups.codes)):
        names = replace(names, code_heading=code_column.header, codes=code_column.labels)
    names = complete_names(names, name_columns, unnamed_columns, groups.codes, is_total)
    if groups.columns and name_columns and is_total.any():
        areas = join_totals_by_name(areas, names.labels, groups.codes, is_total)
    return names, areas
