"""`fabtables.describe`, and `fabtables info` of a file."""

import os
from typing import Any

import pyarrow as pa

from .._errors import InputError, format_list
from .._inference.columns import UPPER_COLUMN
from .._inference.consistency import find_valid_metadata
from .._inference.stored_metadata import has_metadata
from .._io.metadata_storage import (
    format_record_rows,
    get_schema_records,
    get_sidecar_path,
    is_sidecar,
)
from .._io.options import ReadOptions
from .._io.reader import read_single_input
from .._option_names import flag
from .._options.choices import DecimalMark
from .._options.keywords import public_api
from .._options.resolved_options import ResolvedOptions


@public_api("info")
def describe(
    frame_or_path: Any,
    suffix: str = "",
    *,
    sheet: str | None = None,
    skip: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: DecimalMark | None = None,
) -> dict[str, Any] | None:
    """Return the metadata of a table of intervals.

    Every output has metadata, except a polars frame and text on standard output, which cannot
    store it. It holds the run's settings and summaries, and stays valid if rows are filtered or
    sorted, or their numbers rounded. It is stale, and ignored, if a sample of the rows, recomputed
    under its settings, does not reproduce their intervals.

    Parameters
    ----------
    frame_or_path : path, Arrow table or pandas DataFrame
        The output of `annotate`, `survey`, `standardize`, `fit` or `summarize`.
    suffix : str
        The suffix that `annotate` was given, if any.

    Returns
    -------
    dict or None
        None if the metadata is missing or stale. The keys include
        `measure`, `method`, `level`, `per`, `benchmark`, `overall` (the overall value, if it was
        computed), `warnings`, `coefficients` (a list of dicts, for a fit or a prior with
        covariates), and `version` (of the metadata format).

    Examples
    --------
    >>> import fabtables
    >>> rows = fabtables.annotate({"n": [100], "y": [10]}, mu=-2, tau=1, level=0.8, per=100)
    >>> metadata = describe(rows)
    >>> metadata["measure"], metadata["method"], metadata["level"], metadata["per"]
    ('proportion', 'clopper-pearson', 0.8, 100.0)
    """
    read_options = ResolvedOptions("info", locals()).make(ReadOptions.from_arguments)
    stored_metadata = find_valid_metadata(
        read_single_input(frame_or_path, [UPPER_COLUMN + suffix], read_options), suffix
    )
    return None if stored_metadata is None else stored_metadata.record


def build_metadata_table(
    path: str | os.PathLike[str], suffix: str, read_options: ReadOptions
) -> pa.Table:
    """Return the metadata as (name, value) rows, or raise an error that says why there is none."""
    source = read_single_input(path, [UPPER_COLUMN + suffix], read_options)
    if stored_metadata := find_valid_metadata(source, suffix):
        names, values = zip(*format_record_rows(stored_metadata.record), strict=True)
        return pa.table({"name": names, "value": values})
    if has_metadata(source, suffix):
        raise InputError(
            f"the metadata of {source.name} no longer fits its numbers: one of them has been "
            "modified. Rerun the command that wrote the file.",
            code="stale-metadata",
        )
    if suffixes := [record.get("suffix") for record in get_schema_records(source.schema)]:
        raise InputError(
            f"{source.name} has metadata for {flag.suffix} {format_list(suffixes)} only.",
            code="suffix-not-found",
        )
    sidecar_path = get_sidecar_path(path)
    if is_sidecar(sidecar_path):
        raise InputError(
            f"the metadata of {source.name} cannot be read: {sidecar_path.name} is truncated or "
            "corrupt. Rerun the command that wrote the file.",
            code="metadata-not-found",
        )
    raise InputError(
        f"{source.name} has no metadata. A text file's metadata is in its sidecar file, "
        f"{sidecar_path.name}, which must be in the same directory.",
        code="metadata-not-found",
    )
