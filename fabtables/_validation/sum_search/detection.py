"""The entry point of the search for total rows."""

import contextlib
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from ..._errors import InputError
from ..._io.source import Source
from ..._types import Codes, Floats, Mask
from ..number_parser import NumberParser
from . import candidate_generation, label_hints
from .amounts import AdditiveQuantities
from .evidence import POSSIBLE
from .keyword_totals import check_keyword_totals
from .label_invariant import enforce_label_invariant
from .search import TotalSearch
from .search_space import SearchSpace
from .sum_invariant import enforce_sum_invariant

MAX_SIZE_CELLS = 1_000_000  # the number of cells tested as the denominators of published estimates
MAX_SAMPLE_ROWS = 1000
MAX_SIZE_COLUMNS = 5
WEIGHTED_MEAN_TOLERANCE = 0.02  # a population column is rarely the exact denominator


def search_for_totals(
    source: Source,
    quantities: AdditiveQuantities,
    used_columns: Collection[int],
    table_codes: Codes,
    is_specified_total: Mask,
) -> TotalSearch:
    """Search each table for totals, using `quantities` and the labels outside `used_columns`."""
    search = TotalSearch(is_specified_total)
    if source.row_count < 3:
        return search
    hints, label_columns = label_hints.read_label_hints(source, used_columns, table_codes)
    row_order = np.argsort(table_codes, kind="stable")
    space = SearchSpace(
        quantities,
        hints,
        table_codes,
        label_hints.build_groupings(table_codes, label_columns),
        row_order,
    )
    search.run(space, candidate_generation.generate_all_candidates)

    if quantities.n_is_effective:
        # Effective sizes are only approximately additive, but populations may be exactly additive.
        for weighted_quantities in _generate_reweighted_quantities(
            source, used_columns, quantities
        ):
            weighted_search = TotalSearch(is_specified_total)
            weighted_search.run(
                replace(space, quantities=weighted_quantities),
                candidate_generation.generate_group_totals,
            )
            precisions = quantities.n[weighted_search.grades > 0]
            if 2 * np.sum(precisions >= np.nanmedian(quantities.n)) > len(precisions):
                search.grades = np.maximum(search.grades, weighted_search.grades)
        # The sums are weak evidence, so a unique keyword marks a possible total.
        for keyword_mask in hints.keyword_masks:
            is_unique = (np.bincount(table_codes, keyword_mask) == 1) & (
                np.bincount(table_codes) >= 3
            )
            search.grades = np.maximum(
                search.grades, POSSIBLE * (keyword_mask & is_unique[table_codes])
            )
    elif quantities.has_y and quantities.is_count:
        search.search_by_events(space)
    enforce_label_invariant(search, space, label_columns)
    enforce_sum_invariant(search, space, label_columns)
    check_keyword_totals(search, space, label_columns)
    return search


def _generate_reweighted_quantities(
    source: Source, used_columns: Collection[int], quantities: AdditiveQuantities
) -> Iterator[AdditiveQuantities]:
    """Yield the estimates weighted by each unused column that may contain area populations."""
    if not quantities.has_y or not np.isfinite(quantities.n).any():
        return
    column_names, population_columns = source.schema.names, []
    unused_indices = sorted(
        set(range(len(column_names))) - set(used_columns), key=column_names.__getitem__
    )
    for column_index in unused_indices[: MAX_SIZE_CELLS // source.row_count]:
        with contextlib.suppress(InputError):  # an unused column must not fail a run
            parser = NumberParser(source, [column_index], [column_index])
            column = source.read_column(column_index)
            if len(column) > MAX_SAMPLE_ROWS:  # text is slow to parse, so first try a sample
                sample = column.take(np.linspace(0, len(column) - 1, MAX_SAMPLE_ROWS, dtype=int))
                if not np.isfinite(parser.parse(sample, column_index).values).any():
                    continue
            values = parser.parse(column, column_index).values
            finite_values = values[np.isfinite(values)]
            if (
                len(finite_values) > source.row_count / 2
                and finite_values.min() >= 0
                and np.median(finite_values) >= 20
            ):
                population_columns.append(values)

    def compute_similarity(sizes: Floats) -> float:
        size_vector, precisions = np.nan_to_num([sizes, quantities.n], posinf=0)
        return float(size_vector @ precisions / np.linalg.norm(size_vector))

    for sizes in sorted(population_columns, key=compute_similarity, reverse=True)[
        :MAX_SIZE_COLUMNS
    ]:
        yield AdditiveQuantities(
            sizes,
            sizes * quantities.y / quantities.n,
            se=quantities.se,
            rate_error=WEIGHTED_MEAN_TOLERANCE,
        )
