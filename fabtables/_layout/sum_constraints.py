"""The sum constraints among a table's counts: between a total and its parts, and between groups.

No search finds every constraint that a reader may know. So each constraint has a description for
the report, and the result lists what was not searched.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._types import Codes, Floats, Labels, Rows
from .._validation.labels import factorize, factorize_rows
from .._validation.sum_search.amounts import detect_rounding_unit
from .._validation.sum_search.search import TotalSearch
from .column_relations import CountMatrix, find_relations, is_search_exhaustive
from .descriptor_columns import DescriptorColumn
from .groups import Groups
from .periods import Periods

MAX_GRID_COLUMNS = 120  # the column limit per grid
MAX_SEARCHED_AREAS = 40  # the limit for the search among arbitrary subsets of areas
MAX_LISTED_PARTS = 6  # the number of parts in a constraint's description
# The expected false positives per search. A spurious constraint only suppresses a few more rows.
GROUP_FALSE_POSITIVES, AREA_FALSE_POSITIVES = 0.1, 0.005


class SumConstraint(NamedTuple):
    """The sum of the counts in the `left_rows` rows, usually one total, equals the sum in the
    `right_rows` rows."""

    left_rows: tuple[int, ...]
    right_rows: tuple[int, ...]


class SumConstraints(NamedTuple):
    count_constraints: dict[SumConstraint, str]  # each constraint's description (not unique)
    size_constraints: dict[
        SumConstraint, str
    ]  # sums that equal the n of each `left` row, not its count
    search_limitations: list[str]  # noun phrases for the sums that were not searched for


class RowStructure(NamedTuple):
    """The properties of a `Layout` that determine which sums are searched for."""

    groups: Groups
    periods: Periods | None
    area_codes: Codes
    area_names: Labels
    repeats_areas: bool


class _Grid(NamedTuple):
    """Source rows pivoted to a matrix: one matrix row per area, one column per level of
    `heading`."""

    rows: Rows
    matrix_rows: Codes
    column_codes: Codes
    heading: str
    column_names: Labels  # the name of each source row's matrix column
    may_be_additive: bool = True  # false for disjoint periods


def find_sum_constraints(
    structure: RowStructure,
    search: TotalSearch,
    descriptors: Sequence[DescriptorColumn],
    counts: Floats,
    n: Floats,
    is_n_published: bool,
) -> SumConstraints:
    """Return the constraints found by `search`, between groups, and among a small number of areas.

    If `is_n_published` is true, n is published as a count, so a sum of counts may also equal an n.
    """
    constraints = SumConstraints(
        dict(_iter_total_constraints(search, structure.area_names, counts, n)), {}, []
    )
    limitations = []
    for grid in _iter_group_grids(structure, descriptors):
        column_count = len(np.unique(grid.column_codes[grid.rows]))
        if column_count > MAX_GRID_COLUMNS and grid.may_be_additive:
            limitations.append(f"sums among the {column_count:,} groups of {grid.heading}")
        elif column_count <= MAX_GRID_COLUMNS:
            _search_grid(constraints, grid, counts, n, is_n_published, GROUP_FALSE_POSITIVES)
            if grid.may_be_additive and not is_search_exhaustive(column_count):
                limitations.append(
                    f"every sum of many of the {column_count} groups of {grid.heading}"
                )

    area_codes, all_rows = structure.area_codes, np.arange(len(counts))
    column_count = int(np.bincount(structure.groups.codes).max())
    if area_codes.max() < MAX_SEARCHED_AREAS and not search.sums:
        matrix_rows = structure.groups.codes if structure.repeats_areas else 0 * area_codes
        grid = _Grid(all_rows, matrix_rows, area_codes, "", structure.area_names)
        _search_grid(constraints, grid, counts, n, False, AREA_FALSE_POSITIVES)
    if not is_search_exhaustive(column_count) or search.sums:
        limitations.append(
            "every row that is the sum of scattered others, with no column to tie them"
        )
    if len(structure.groups.columns) > 1:
        limitations.append("totals whose parts are in another group")
    return constraints._replace(search_limitations=list(dict.fromkeys(limitations)))


def _iter_total_constraints(
    search: TotalSearch, names: Labels, counts: Floats, n: Floats
) -> Iterator[tuple[SumConstraint, str]]:
    for totals, parts, is_valid in search.sums:
        sides = [
            np.split(
                row_sets.rows,
                np.cumsum(np.bincount(row_sets.set_indices, minlength=row_sets.set_count)),
            )
            for row_sets in (totals, parts)
        ]
        for sum_index in np.flatnonzero(is_valid).tolist():
            left_indices, right_indices = sides[0][sum_index], sides[1][sum_index]
            if np.nansum(n[right_indices]) >= np.nansum(n[left_indices]) > 0:
                # The parts account for all of n, so drop rows without values, such as merged areas.
                right_indices = right_indices[
                    ~np.isnan(n[right_indices]) | ~np.isnan(counts[right_indices])
                ]
            constraint = SumConstraint(
                tuple(sorted(left_indices.tolist())), tuple(sorted(right_indices.tolist()))
            )
            yield (
                constraint,
                f"{_format_sum(sorted(names[left_indices]))}, as the sum of other rows",
            )


def _iter_group_grids(
    structure: RowStructure, descriptors: Sequence[DescriptorColumn]
) -> Iterator[_Grid]:
    groups, periods, all_rows = (
        structure.groups,
        structure.periods,
        np.arange(len(structure.area_codes)),
    )
    if structure.repeats_areas:
        area_codes, labels = structure.area_codes, np.array(groups.labels, object)
        are_disjoint = (
            periods is not None and periods.spans is not None and not periods.find_overlap()
        )
        are_disjoint = (
            are_disjoint
            and periods is not None
            and all(periods.get_period(group_labels) in periods.order for group_labels in labels)
        )
        period_columns = set(periods.columns) if periods and are_disjoint else set()
        names = np.array(groups.names, object)[groups.codes]
        may_be_additive = len(period_columns) < len(groups.columns)
        yield _Grid(
            all_rows, area_codes, groups.codes, " and ".join(groups.columns), names, may_be_additive
        )
        # With several group columns, each may be additive within strata of the other columns.
        for column_index in (
            set(range(len(groups.columns))) - period_columns if len(groups.columns) > 1 else ()
        ):
            strata = factorize_rows(list(np.delete(labels, column_index, axis=1).T))[0][
                groups.codes
            ]
            names = labels[groups.codes, column_index]
            grid = _Grid(
                all_rows,
                factorize_rows([area_codes, strata])[0],
                factorize(names),
                groups.columns[column_index],
                names,
            )
            yield grid
            yield from (
                grid._replace(rows=np.flatnonzero(strata == stratum))
                for stratum in range(strata.max() + 1)
            )

    # A column of causes or periods may not have been passed to --by.
    category_columns = [
        descriptor
        for descriptor in descriptors
        if 1 < len(descriptor.distinct_labels) < len(all_rows)
    ]
    for column in category_columns:
        max_code = column.codes.max()
        other_column_codes = [
            descriptor.codes
            for descriptor in category_columns
            if factorize_rows([column.codes, descriptor.codes])[0].max() > max_code
        ]
        for key_columns in [
            *([codes] for codes in other_column_codes),
            *[other_column_codes] * (len(other_column_codes) > 1),
        ]:
            matrix_rows, _ = factorize_rows([groups.codes, *key_columns])
            if factorize_rows([matrix_rows, column.codes])[0].max() + 1 == len(matrix_rows):
                if max_code < MAX_GRID_COLUMNS:
                    yield _Grid(all_rows, matrix_rows, column.codes, column.header, column.labels)
                break


def _search_grid(
    constraints: SumConstraints,
    grid: _Grid,
    counts: Floats,
    n: Floats,
    is_n_published: bool,
    max_false_positives: float,
) -> None:
    """Add the constraints that hold among the columns of `grid` to `constraints`."""
    matrix_rows, column_codes = (
        factorize(grid.matrix_rows[grid.rows]),
        factorize(grid.column_codes[grid.rows]),
    )
    row_matrix, column_count = (
        np.full((matrix_rows.max() + 1, column_codes.max() + 1), -1),
        int(column_codes.max()) + 1,
    )
    row_matrix[matrix_rows, column_codes] = grid.rows
    names = grid.column_names[row_matrix.max(axis=0)]
    row_matrix = row_matrix[np.count_nonzero(row_matrix >= 0, axis=1) > 1]
    if not len(row_matrix):
        return
    event_matrix, size_matrix = (_build_count_matrix(values, row_matrix) for values in (counts, n))
    # Columns that share their n have one code.
    denominator_codes = factorize(size_matrix.counts.sum(axis=0))

    relations, heading = [], grid.heading and f"{grid.heading}: "
    # An additive n is further evidence.
    if grid.may_be_additive and denominator_codes.max() + 1 == column_count:
        stacked_matrix = CountMatrix._make(
            map(np.concatenate, zip(event_matrix, size_matrix, strict=True))
        )
        relations += find_relations(stacked_matrix, column_count, max_false_positives)
    if grid.may_be_additive and grid.heading:
        relations += find_relations(event_matrix, column_count, max_false_positives)
    for left_indices, right_indices, is_satisfied in relations:
        description = " = ".join(
            _format_sum(names[list(side)]) for side in (left_indices, right_indices)
        )
        for cell_rows in row_matrix[
            is_satisfied[: len(row_matrix)] & (row_matrix[:, left_indices] >= 0).all(axis=1)
        ].tolist():
            parts = tuple(
                cell_rows[column_index]
                for column_index in right_indices
                if cell_rows[column_index] >= 0
            )
            constraints.count_constraints.setdefault(
                SumConstraint(
                    tuple(cell_rows[column_index] for column_index in left_indices), parts
                ),
                heading + description,
            )

    # One row's n may be the sum of other rows' counts, as in shares or the stages of a pathway.
    first_columns = np.unique(denominator_codes, return_index=True)[1]
    if (
        is_n_published
        and (size_matrix.counts[:, first_columns] <= event_matrix.counts.sum(axis=1)[:, None]).any()
    ):
        augmented_fields = (
            np.hstack([event_field, size_field[:, first_columns]])
            for event_field, size_field in zip(event_matrix[:3], size_matrix[:3], strict=True)
        )
        matrix = CountMatrix._make([*augmented_fields, event_matrix.rounding_unit])
        for left_indices, right_indices, is_satisfied in find_relations(
            matrix, column_count, max_false_positives
        ):
            if left_indices[0] >= column_count:
                shared_columns = np.flatnonzero(denominator_codes == left_indices[0] - column_count)
                description = (
                    f"the n of {names[shared_columns[0]]} = "
                    f"{_format_sum(names[list(right_indices)])}"
                )
                for cell_rows in row_matrix[is_satisfied]:
                    rows, parts = (
                        tuple(side[side >= 0].tolist())
                        for side in (cell_rows[shared_columns], cell_rows[list(right_indices)])
                    )
                    constraints.size_constraints.setdefault(
                        SumConstraint(rows, parts), heading + description
                    )


def _build_count_matrix(values: Floats, row_matrix: Rows) -> CountMatrix:
    cell_values = np.append(values, 0)[row_matrix]
    filled_values = np.nan_to_num(cell_values)
    # Counts derived from estimates have an error proportional to their size.
    unit = detect_rounding_unit(values) or 0.005 * filled_values.max(axis=1) + 1e-9
    return CountMatrix(
        filled_values,
        np.isnan(cell_values),
        row_matrix < 0,
        np.broadcast_to(unit, len(row_matrix)) + 0.0,
    )


def _format_sum(names: Sequence[str] | Labels) -> str:
    terms = [name or "(blank)" for name in names]
    if len(terms) > MAX_LISTED_PARTS:
        terms[MAX_LISTED_PARTS - 1 :] = [f"{len(terms) - MAX_LISTED_PARTS + 1:,} others"]
    return " + ".join(terms)
