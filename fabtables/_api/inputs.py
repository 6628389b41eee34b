"""Reads and validates a command's main input, identically for the CLI, Python and R."""

from collections.abc import Collection
from typing import Any

from .._errors import InputError
from .._inference.corrected_inputs import check_correction_is_kept
from .._io.options import ReadOptions
from .._io.reader import read_single_input, read_source
from .._io.source import Source
from .._io.writer import Destination
from .._options.resolved_options import ResolvedOptions
from .._validation.type_conversion import detect_csv_style

SECONDARY_INPUTS = "domains", "standard", "reference", "population"


def read_input(
    data: Any,
    options: ResolvedOptions,
    headers: Collection[str],
    destination: Destination | None = None,
    *,
    allow_empty: bool = False,
) -> Source:
    """Read `data`, a path or a frame, using `headers` to locate its header row.

    A reading option that cannot apply to `data` is an error, unless a secondary input may need it.
    With `keep_style`, `destination` is given the delimiter and decimal mark of `data`.
    """
    has_secondary_input = any(map(options.has, SECONDARY_INPUTS))
    source = (read_source if has_secondary_input else read_single_input)(
        data, headers, options.make(ReadOptions.from_arguments)
    )
    if not source.row_count and not allow_empty:
        raise InputError(f"{source.name} has a header but no data rows.", code="no-data-rows")
    check_correction_is_kept(source, options)
    if destination and options.keep_style and not destination.dialect:
        destination.dialect = detect_csv_style(source)
    return source
