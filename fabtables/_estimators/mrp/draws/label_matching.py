"""Match each row of a table to an element of the draws.

The precedence is: columns that both have, then the names or codes in the draws' indices, then row
order. If a column contradicts the row order, an error is raised.
"""

import functools
import itertools
from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa

from ...._errors import InputError, format_list
from ...._io.draws.elements import Draws, is_sequential_index
from ...._io.label_normalization import normalize_label
from ...._io.source import Source
from ...._log import log
from ...._option_names import flag
from ...._types import Codes
from ...._validation.labels import factorize_labels
from ...._validation.number_parser import NumberParser

ElementKeys = list[str]  # one normalized label per row or element
MATCH_BY_POSITION = "position"


class ElementMatcher:
    """Matches the rows of `source` to the elements of the draws.

    `count_columns` are excluded from matching. `domain_column` is the index of --domain.
    """

    def __init__(
        self, source: Source, count_columns: Collection[int] = (), domain_column: int | None = None
    ) -> None:
        self.source, self.count_columns, self.domain_column = source, count_columns, domain_column

    def has_labels(self, labels: Sequence[str]) -> bool:
        return bool(self._find_columns_containing(_normalize_keys(labels)))

    def match_by_labels(self, draws: Draws) -> Codes | None:
        """Return each row's element index by label, or None if only row order can match them."""
        shared_keys = self._get_shared_columns(draws)
        if shared_keys and len(set(zip(*shared_keys.values(), strict=True))) == len(draws.indices):
            header_text = format_list(
                self._get_header(column_index) for column_index in shared_keys
            )
            log.info(f"The draws are matched to the rows of {self.source.name} by {header_text}.")
            return self._join_keys(
                draws,
                [self._column_keys[column_index] for column_index in shared_keys],
                list(shared_keys.values()),
            )
        return self._match_by_indices(draws)

    def match_by_columns(self, draws: Draws, headers: Sequence[str]) -> Codes:
        """Return each row's element index, by joining on `headers`.

        If the draws lack any of these columns, each header is paired with one index of the
        variable.
        """
        columns = [
            self._read_column_keys(self.source.require_column(header, flag.match_by))
            for header in headers
        ]
        element_labels = [draws.get_column_labels(header) for header in headers]
        if None not in element_labels:
            return self._join_keys(
                draws, columns, [_normalize_keys(labels or ()) for labels in element_labels]
            )
        axes = _get_axis_keys(draws)
        if len(axes) != len(columns):
            raise InputError(
                f"{flag.match_by} needs a column for each index of {draws.format_element(0)}, or "
                f"`{MATCH_BY_POSITION}`.",
                code="index-count-mismatch",
            )
        return self._join_keys(draws, columns, axes)

    def require_consistent_labels(self, draws: Draws, element_indices: Codes) -> None:
        """Raise InputError if a shared column contradicts the match in `element_indices`."""
        for column_index, element_keys in self._get_shared_columns(draws).items():
            is_mismatch = np.array(element_keys, object)[element_indices] != np.array(
                self._column_keys[column_index], object
            )
            if is_mismatch.any():
                row_index = int(is_mismatch.argmax())
                raise InputError(
                    f"{self.source.format_location(row_index, column_index)}: by position this "
                    f"row is {draws.format_element(element_indices[row_index])}, which has a "
                    f"different {self._get_header(column_index)}. Add to the draws every column "
                    "that identifies the rows. If the order is correct, add "
                    f"{flag.match_by(MATCH_BY_POSITION)}.",
                    code="position-contradicts-labels",
                )

    def require_no_other_numbering(self, draws: Draws, element_indices: Codes) -> None:
        """Raise InputError if a column has the element numbers, but not in row order."""
        axes = [_compute_dense_ranks(axis) for axis in _get_axis_keys(draws)]
        sequential_columns = {
            column_index: _compute_dense_ranks(keys)
            for column_index, keys in self._column_keys.items()
            if is_sequential_index(keys)
        }
        candidate_columns = [
            [
                column_index
                for column_index in sequential_columns
                if set(sequential_columns[column_index]) == set(axis)
            ]
            for axis in axes
        ]
        positional_ranks = [np.array(axis)[element_indices].tolist() for axis in axes]
        for columns in itertools.islice(itertools.product(*candidate_columns), 100):
            column_ranks = [sequential_columns[column_index] for column_index in columns]
            identifies_rows = len(set(zip(*column_ranks, strict=True))) == len(element_indices)
            # The columns of two indices of equal length may be in either order.
            if identifies_rows and sorted(column_ranks) != sorted(positional_ranks):
                headers = [self._get_header(column_index) for column_index in columns]
                raise InputError(
                    f"{self.source.name}: {format_list(headers)} contains the element numbers of "
                    f"{draws.variable}, but not in row order. If it identifies each row's "
                    f"element, add {flag.match_by(','.join(headers))}. If the rows are in the "
                    f"order of the draws, add {flag.match_by(MATCH_BY_POSITION)}.",
                    code="ambiguous-element-order",
                )

    def _get_shared_columns(self, draws: Draws) -> dict[int, ElementKeys]:
        """Return the element keys for each column that the table also has, with common values.

        Sequential columns are included only if the label columns do not identify the elements.
        """
        shared_keys = {}
        for name, labels in draws.columns.items():
            column_index, keys = self.source.find_column(name), _normalize_keys(labels)
            if column_index in self._column_keys and not set(keys).isdisjoint(
                self._column_keys[column_index]
            ):
                shared_keys[column_index] = keys
        label_keys = {
            column_index: keys
            for column_index, keys in shared_keys.items()
            if not is_sequential_index(keys)
        }
        identifies_elements = label_keys and len(
            set(zip(*label_keys.values(), strict=True))
        ) == len(draws.indices)
        return label_keys if identifies_elements else shared_keys

    def _match_by_indices(self, draws: Draws) -> Codes | None:
        axes = _get_axis_keys(draws)
        labelled_axes = [
            axis_index
            for axis_index, axis in enumerate(axes)
            if len(set(axis)) > 1
            and (
                draws.has_coded_indices
                or not is_sequential_index(draws.get_axis_labels(axis_index))
            )
        ]
        if not labelled_axes:
            return self._match_by_element_column(len(draws.indices))
        joined_keys = _normalize_keys([",".join(index) for index in draws.indices])
        if self._find_columns_containing(joined_keys):  # the commas are part of the names
            axes, labelled_axes = [joined_keys], [0]

        row_keys_by_axis: dict[int, ElementKeys] = {}
        used_columns: list[int] = []
        for axis_index in labelled_axes:
            used_columns.append(self._select_axis_column(draws, axes[axis_index], used_columns))
            row_keys_by_axis[axis_index] = self._column_keys[used_columns[-1]]
        for axis_index, axis in enumerate(axes):
            if axis_index in labelled_axes or len(set(axis)) == 1:
                continue
            equal_columns = [
                column_index
                for column_index in self._find_columns_containing(axis)
                if set(self._column_keys[column_index]) == set(axis)
            ]
            if set(equal_columns) - set(used_columns):
                used_columns.append(
                    self._select_axis_column(
                        draws, axis, [*used_columns, *self._column_keys.keys() - equal_columns]
                    )
                )
                row_keys_by_axis[axis_index] = self._column_keys[used_columns[-1]]
            else:
                row_keys_by_axis[axis_index] = _number_occurrences(
                    list(row_keys_by_axis.values()), start=int("0" not in axis)
                )
        return self._join_keys(
            draws,
            list(row_keys_by_axis.values()),
            [axes[axis_index] for axis_index in row_keys_by_axis],
        )

    def _select_axis_column(
        self, draws: Draws, axis: ElementKeys, used_columns: Collection[int]
    ) -> int:
        """Return the column with the keys in `axis`, preferring `element`, then `domain_column`."""
        candidate_columns = [
            column_index
            for column_index in self._find_columns_containing(axis)
            if column_index not in used_columns
        ]
        if not candidate_columns:
            raise self._make_unmatched_error(draws, axis)
        for preferred_column in (self.source.find_column("element"), self.domain_column):
            if preferred_column in candidate_columns:
                return preferred_column
        conflicting_columns = [
            column_index
            for column_index in candidate_columns
            if self._column_keys[column_index] != self._column_keys[candidate_columns[0]]
        ]
        if conflicting_columns:
            headers = [
                self._get_header(column_index)
                for column_index in (candidate_columns[0], *conflicting_columns)
            ]
            raise InputError(
                f"{self.source.name}: each of {format_list(headers)} contains the labels of "
                f"{draws.format_element(0)} and the other elements, in different rows. Specify the "
                f"column for each index, as in {flag.match_by(headers[0])}.",
                code="ambiguous-index-columns",
            )
        return candidate_columns[0]

    def _join_keys(
        self, draws: Draws, row_keys: list[ElementKeys], element_keys: list[ElementKeys]
    ) -> Codes:
        element_by_key = {
            key: element_index for element_index, key in enumerate(zip(*element_keys, strict=True))
        }
        element_indices = np.array(
            [element_by_key.get(key, -1) for key in zip(*row_keys, strict=True)]
        )
        is_duplicate = np.ones(len(element_indices), bool)
        is_duplicate[np.unique(element_indices, return_index=True)[1]] = False
        is_unmatched = (element_indices < 0) | is_duplicate
        if is_unmatched.any():
            row_index = int(is_unmatched.argmax())
            error_detail = "no element" if element_indices[row_index] < 0 else "no other element"
            raise InputError(
                f"{self.source.format_location(row_index)}: {draws.variable} has {error_detail} "
                f"for {format_list(keys[row_index] for keys in row_keys)}. {flag.domains} needs "
                "one row per element: correct the name, or drop the row if the model has no such "
                "area or cell.",
                code="element-not-found",
            )
        if len(element_indices) < len(draws.indices):
            missing_elements = map(
                draws.format_element, np.setdiff1d(np.arange(len(draws.indices)), element_indices)
            )
            raise InputError(
                f"{self.source.name} has no row for {format_list(missing_elements, 5)}. Add them.",
                code="missing-element-rows",
            )
        return element_indices

    def _match_by_element_column(self, element_count: int) -> Codes | None:
        """Return each row's element index from the table's `element` column, as SQL does."""
        column_index = self.source.find_column("element")
        if column_index is None or self.source.row_count != element_count:
            return None
        element_numbers = (
            NumberParser(self.source, [column_index])
            .parse(self.source.read_column(column_index), column_index)
            .values
        )
        if not np.array_equal(np.sort(element_numbers), np.arange(1, element_count + 1)):
            raise InputError(
                f"{self.source.name}: column 'element' must contain each of 1 to "
                f"{element_count:,} once. Correct it, or add {flag.match_by(MATCH_BY_POSITION)} "
                "to match by row order.",
                code="invalid-element-column",
            )
        return element_numbers.astype(int) - 1

    def _find_columns_containing(self, keys: ElementKeys) -> list[int]:
        """Return the indices of the columns that contain all `keys`."""
        expected_keys = set(keys)
        return [
            column_index
            for column_index, column_keys in self._column_keys.items()
            if expected_keys and expected_keys <= set(column_keys)
        ]

    def _make_unmatched_error(self, draws: Draws, axis: ElementKeys) -> InputError:
        overlaps = {
            column_index: set(axis) & set(keys) for column_index, keys in self._column_keys.items()
        }
        best_column = max(overlaps, key=lambda column_index: len(overlaps[column_index]), default=0)
        matched_keys = overlaps.get(best_column, set())
        missing_elements = (
            draws.format_element(element_index)
            for element_index, key in enumerate(axis)
            if key not in matched_keys
        )
        error_detail = (
            f"column {self._get_header(best_column)!r} lacks"
            if matched_keys
            else "no column contains"
        )
        return InputError(
            f"{self.source.name}: the draws are indexed by name or code, and {error_detail} the "
            f"labels of {format_list(missing_elements, 5)}. Add their rows, or a column of their "
            "names or codes.",
            code="missing-element-rows",
        )

    def _get_header(self, column_index: int) -> str:
        return self.source.schema.names[column_index]

    def _read_column_keys(self, column_index: int) -> ElementKeys:
        codes, labels = factorize_labels(self.source.read_column(column_index), ())
        return np.array(_normalize_keys(labels), object)[codes].tolist()

    @functools.cached_property
    def _column_keys(self) -> dict[int, ElementKeys]:
        data_types = enumerate(self.source.schema.types)
        flat_columns = (
            column_index
            for column_index, data_type in data_types
            if not pa.types.is_nested(data_type)
        )
        return {
            column_index: self._read_column_keys(column_index)
            for column_index in flat_columns
            if column_index not in self.count_columns
        }


def _normalize_keys(labels: Collection[str]) -> ElementKeys:
    """Return the normalized keys by which `labels` are matched.

    R replaces spaces and punctuation in names with dots, so they are ignored unless two labels
    differ only in them.
    """
    keys = {label: normalize_label(label.strip()) for label in set(labels)}
    alphanumeric_keys = {
        key: "".join(filter(str.isalnum, key)) if any(map(str.isalpha, key)) else key
        for key in keys.values()
    }
    key_counts = Counter(alphanumeric_keys.values())
    return [
        alphanumeric_keys[key] if key_counts[alphanumeric_keys[key]] == 1 else key
        for key in map(keys.__getitem__, labels)
    ]


def _get_axis_keys(draws: Draws) -> list[ElementKeys]:
    """Return the element keys for each index of the variable."""
    index_lengths = {len(index) for index in draws.indices}
    if len(index_lengths) > 1:  # some names contain commas
        return [_normalize_keys([",".join(index) for index in draws.indices])]
    return [
        _normalize_keys(draws.get_axis_labels(axis_index))
        for axis_index in range(index_lengths.pop())
    ]


def _compute_dense_ranks(keys: ElementKeys) -> list[int]:
    """Return the zero-based dense rank of each key."""
    ranks = {key: rank for rank, key in enumerate(sorted(set(keys), key=lambda key: key.zfill(12)))}
    return [ranks[key] for key in keys]


def _number_occurrences(columns: list[ElementKeys], start: int) -> ElementKeys:
    """Number the rows within each group of equal keys from `start`, for a sequential index."""
    occurrence_counts: Counter[tuple[str, ...]] = Counter()
    occurrence_numbers = []
    for row_key in zip(*columns, strict=True):
        occurrence_numbers.append(str(start + occurrence_counts[row_key]))
        occurrence_counts[row_key] += 1
    return occurrence_numbers
