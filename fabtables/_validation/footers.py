"""Detection and removal of footnote rows below a table."""

import collections
import dataclasses
import itertools
import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from .._io.cell_conversion import cast_to_string
from .._io.source import Source, normalize_header

MAX_FOOTER_ROWS = 2000
_NUMBER_PATTERN = re.compile(r"[-+]?[\d.,]+")
# Footnote prefixes and suffixes, and the colon after a footnote heading.
_FOOTNOTE_PATTERNS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"^([-=_`]{2,}|[*#†‡©¹²³\[]|\(\w\))",
        r"^((source|(foot)?note|quelle|fuente|copyright)s?\b|page \d)",
        r"^(definitions?|glossary|legend|abbreviations|symbols)$",
        r":(\s|$|//)",
        r"^\(.*\)$",
        r"^(\S+\s+){3,}\S+\.$",
    )
]
# Words that are lowercase in place names, as in Lake of the Woods.
_NAME_PARTICLE_PATTERN = re.compile(
    r"of|the|and|on|upon|in|by|with|under|next|at|cum|de|del|des|du|da|do|dos|das|di|la|le|les|los"
    r"|las|el|en|et|y|e|sur|sous|aux?|an|am|im|der|den|dem|und|van|von|ob|bei|nad"
    r"|city|town|county|borough|village|township|parish|district"
)


def get_table_body(source: Source) -> Source:
    """Return `source` without its footer, and clear `may_have_footer`.

    Detection runs only once, because the last rows of a filtered source are not a footer.
    """
    if not source.may_have_footer:
        return source
    is_above_footer = np.ones(source.row_count, bool)
    is_above_footer[drop_footer(source).row_count :] = False
    body = source.filter_rows(is_above_footer, "as a footer")
    return dataclasses.replace(body, may_have_footer=False)


def drop_footer(source: Source) -> Source:
    """Return `source` without its footer rows.

    The footer is the trailing run of sparse rows, from the first whose text resembles a footnote
    and not the area names above it. A row with an area name and no counts is kept.
    """
    rows, sparse_rows = _iter_rows_reversed(source), []
    for cells in rows:
        if not (_is_sparse_row(cells) or _is_glossary_entry(cells, source.schema.names)):
            break
        sparse_rows.append(cells)
    else:
        return source
    if not sparse_rows:
        return source

    area_names = [row[0] for row in itertools.chain([cells], rows)]
    footnote_offsets = [
        offset for offset, row in enumerate(sparse_rows, 1) if _is_footnote(row, area_names)
    ]
    if not footnote_offsets:
        return source
    return source.filter_rows(
        np.arange(source.row_count) < source.row_count - max(footnote_offsets)
    )


def _is_sparse_row(cells: list[str]) -> bool:
    """Return True if a row has few enough non-empty cells to be a footnote.

    A number is allowed only as the first and only cell, which occurs when a footnote wraps.
    """
    non_empty_cells = [cell for cell in cells if cell]
    has_number = (
        any(map(_NUMBER_PATTERN.fullmatch, non_empty_cells)) and non_empty_cells != cells[:1]
    )
    return len(non_empty_cells) <= min(len(cells) // 2, 2) and not has_number


def _is_glossary_entry(cells: list[str], column_names: list[str]) -> bool:
    """Return True if a row has only a column's name and a sentence."""
    match [cell for cell in cells if cell]:
        case [term, definition] if " " in definition and definition.endswith("."):
            return normalize_header(term) in map(normalize_header, column_names)
    return False


def _is_footnote(cells: list[str], area_names: list[str]) -> bool:
    text = " ".join(cells).strip()
    for regex in _FOOTNOTE_PATTERNS:
        if regex.search(text) and not any(map(regex.search, area_names)):
            return True
    words = cells[0].split()
    tokenized_names = [name.split() for name in area_names if re.search(r"[^\W\d]", name)]
    if not tokenized_names:  # if all names are numeric codes, any phrase is a footnote
        return len(words) > 1
    is_prose = any(word.islower() and not _NAME_PARTICLE_PATTERN.fullmatch(word) for word in words)
    return is_prose and len(words) > max(map(len, tokenized_names)) + 2


def _iter_rows_reversed(source: Source) -> Iterator[list[str]]:
    """Yield the trailing rows in reverse order, lazily: most files need only the last."""
    last_batches: collections.deque[pa.RecordBatch] = collections.deque()
    for batch in source.iter_batches():
        last_batches.append(batch)
        if sum(map(len, last_batches)) - len(last_batches[0]) > MAX_FOOTER_ROWS:
            last_batches.popleft()
    for batch in reversed(last_batches):
        for rows in (batch[-1:], batch[:-1][-MAX_FOOTER_ROWS:]):
            columns = [cast_to_string(column).fill_null("").to_pylist() for column in rows.columns]
            for cells in reversed(list(zip(*columns, strict=True))):
                yield [cell.strip() for cell in cells]
