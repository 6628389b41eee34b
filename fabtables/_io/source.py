"""An input table that can be iterated in batches any number of times."""

import difflib
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from .._errors import InputError, format_list
from .._option_names import OptionMarker, flag
from .reshape_hints import get_reshape_hint
from .value_labels import ValueLabels

BATCH_ROWS = 131_072
COMMON_HEADERS: dict[str, str] = {
    flag.n: "total trials size sample_size pop population tests denominator k",
    flag.y: "positive successes cases events deaths count numerator x dc",
}


def normalize_header(header: object) -> str:
    """Normalize a header for comparison, ignoring case and extra whitespace."""
    return " ".join(str(header).replace("\ufeff", "").split()).casefold()


@dataclass(frozen=True)
class Source:
    name: str  # the name used in messages
    schema: pa.Schema
    row_count: int
    iter_batches: Callable[[], Iterator[pa.RecordBatch]]
    delimiter: str | None = None  # set for delimited text, whose cells are all strings
    decimal: str | None = None  # the decimal mark, if the user specified it
    encoding: str | None = None  # set for text files
    # By column index, the cells of a string column that the file stores as numbers, as a worksheet
    # does in a column with footnotes; NaN for the other cells. They are never reparsed from text.
    numeric_cells: Mapping[int, NDArray[np.float64]] = field(default_factory=dict)
    value_labels: Mapping[int, ValueLabels] = field(default_factory=dict)
    row_mask: NDArray[np.bool_] | None = None  # mask over the file's rows, if filtered
    excluded_counts: Mapping[str, int] = field(default_factory=dict)  # row count by reason
    missing_codes: tuple[str, ...] | None = None  # user-specified missing-value codes
    may_have_footer: bool = True  # False once footer detection has run
    zero_dash_columns: frozenset[int] = frozenset()  # indices of the columns where a dash is 0
    unfiltered_source: Source | None = None  # the source before any row filter

    @classmethod
    def from_table(cls, table: pa.Table, name: str) -> Source:
        return cls(name, table.schema, len(table), lambda: iter(table.to_batches(BATCH_ROWS)))

    def filter_rows(self, mask: NDArray[np.bool_], reason: str | None = None) -> Source:
        """Return the rows that `mask` selects. Messages still use their row numbers in the file.

        `reason` completes "3 left out ..." in `format_row_counts`, as in "by --where" or "as
        totals".
        """
        if mask.all():
            return self

        def iter_filtered_batches() -> Iterator[pa.RecordBatch]:
            for start, batch in self.enumerate_batches():
                batch_mask = mask[start : start + len(batch)]
                if batch_mask.any():
                    yield batch if batch_mask.all() else _filter_batch(batch, batch_mask)

        file_mask = np.ones(self.row_count, bool) if self.row_mask is None else self.row_mask.copy()
        file_mask[file_mask] = mask
        numeric_cells = {
            column_index: values[mask] for column_index, values in self.numeric_cells.items()
        }
        row_count, excluded_counts = int(mask.sum()), dict(self.excluded_counts)
        if reason:
            excluded_counts[reason] = excluded_counts.get(reason, 0) + self.row_count - row_count
        filtered_source = replace(
            self,
            row_count=row_count,
            iter_batches=iter_filtered_batches,
            numeric_cells=numeric_cells,
            row_mask=file_mask,
            excluded_counts=excluded_counts,
        )
        return replace(filtered_source, unfiltered_source=self.unfiltered)

    @property
    def unfiltered(self) -> Source:
        """Return the source before any row filter.

        The interpretation of a cell must not depend on which rows are selected.
        """
        return self.unfiltered_source or self

    def format_row_counts(self) -> str:
        """Format the row counts: "150 of 162 rows (left out: 9 by --where, 3 as totals)"."""
        if self.row_mask is None:
            return f"{self.row_count:,} row" if self.row_count == 1 else f"{self.row_count:,} rows"
        reasons = [f"{count:,} {reason}" for reason, count in self.excluded_counts.items()]
        if other_count := len(self.row_mask) - self.row_count - sum(self.excluded_counts.values()):
            reasons.append(f"{other_count:,} for other reasons")
        return f"{self.row_count:,} of {len(self.row_mask):,} rows (left out: {', '.join(reasons)})"

    def enumerate_batches(self) -> Iterator[tuple[int, pa.RecordBatch]]:
        """Yield (index of the first row, batch) pairs."""
        start = 0
        for batch in self.iter_batches():
            yield start, batch
            start += len(batch)

    def to_table(self) -> pa.Table:
        return pa.Table.from_batches(self.iter_batches(), self.schema)

    def read_column(self, column_index: int) -> pa.Array:
        chunks = [batch.column(column_index) for batch in self.iter_batches()]
        return pa.chunked_array(chunks, self.schema.types[column_index]).combine_chunks()

    def find_column(self, *headers: str) -> int | None:
        """Return the column index for the first of `headers` that exists, or None.

        An exact match takes precedence over one that differs in case or whitespace.
        """
        for header in headers:
            matching_indices = self._find_matching_columns(header)
            if len(matching_indices) > 1:
                column_numbers = [str(column_index + 1) for column_index in matching_indices]
                suffixed_headers = [
                    repr(f"{header}#{occurrence}")
                    for occurrence in range(1, len(matching_indices) + 1)
                ]
                raise InputError(
                    f"{self.name}: columns {' and '.join(column_numbers)} are "
                    f"{'both' if len(matching_indices) == 2 else 'all'} named {header!r}. "
                    f"Specify one as {' or '.join(suffixed_headers)}.",
                    code="ambiguous-column",
                )
            if not matching_indices and (
                suffix_match := re.fullmatch(r"(.*)#([1-9]\d*)", str(header), re.DOTALL)
            ):
                matching_indices = self._find_matching_columns(suffix_match[1])[
                    int(suffix_match[2]) - 1 :
                ]
            if matching_indices:
                return matching_indices[0]
        return None

    def _find_matching_columns(self, header: str) -> list[int]:
        column_names = self.schema.names
        exact_matches = [
            column_index for column_index, name in enumerate(column_names) if name == header
        ]
        return exact_matches or [
            column_index
            for column_index, name in enumerate(column_names)
            if normalize_header(name) == normalize_header(header)
        ]

    def has_column(self, header: str) -> bool:
        return self.find_column(header) is not None

    def require_column(self, header: str, option: str) -> int:
        column_index = self.find_column(header)
        if column_index is None:
            raise InputError(
                self.format_missing_column_error(header, option), code="column-not-found"
            )
        return column_index

    def format_missing_column_error(self, header: str, option: str) -> str:
        """Return the error message for a missing `header`, with a similar or common name."""
        common_headers = COMMON_HEADERS.get(option, "").split()
        header_by_normalized_name = {normalize_header(name): name for name in self.schema.names}
        suggestions = [name for name in common_headers if name in header_by_normalized_name]
        suggestions += difflib.get_close_matches(
            normalize_header(header), header_by_normalized_name, n=1
        )
        hint = f"Specify the correct column with {option}"
        if "+" in header and all(
            normalize_header(term) in header_by_normalized_name for term in header.split("+")
        ):
            hint = f"Separate the columns of {option} with commas"
        elif suggestions and isinstance(option, OptionMarker):
            hint += f", perhaps {option(header_by_normalized_name[suggestions[0]])}"
        headers = self.schema.names
        headers[:40] = map(self.get_header, range(len(headers[:40])))
        error_message = (
            f"{self.name} has no column {header!r}. Its columns are {format_list(headers, 40)}."
        )
        recipe_hint = get_reshape_hint(self.schema, next(self.iter_batches(), None), header)
        return f"{error_message} {hint}.{recipe_hint}"

    def get_header(self, column_index: int) -> str:
        """Return the name that `find_column` resolves to `column_index`.

        A duplicate header gets the suffix #1, #2, ...
        """
        column_names = self.schema.names
        if column_names.count(column_names[column_index]) == 1:
            return column_names[column_index]
        occurrence = self._find_matching_columns(column_names[column_index]).index(column_index) + 1
        return f"{column_names[column_index]}#{occurrence}"

    def get_row_numbers(self) -> NDArray[np.intp]:
        """Return each row's number in the file, where 1 is the first row below the header."""
        return 1 + (
            np.arange(self.row_count) if self.row_mask is None else np.flatnonzero(self.row_mask)
        )

    def get_row_number(self, row_index: int) -> int:
        return int(row_index + 1 if self.row_mask is None else self.get_row_numbers()[row_index])

    def format_location(self, row_index: int, column_index: int | None = None) -> str:
        """Format the location of a row or a cell for a message."""
        column_suffix = (
            "" if column_index is None else f", column {self.schema.names[column_index]!r}"
        )
        return f"{self.name}, row {self.get_row_number(row_index)}{column_suffix}"


def _filter_batch(batch: pa.RecordBatch, mask: NDArray[np.bool_]) -> pa.RecordBatch:
    try:
        return batch.filter(mask)
    except pa.ArrowNotImplementedError:  # polars' string views can only be sliced
        runs = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
        return pa.concat_batches([batch[start:stop] for start, stop in runs])
