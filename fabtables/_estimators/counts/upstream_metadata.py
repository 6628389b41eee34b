"""The metadata that `annotate` inherits when its input is the output of an upstream command."""

import dataclasses
from collections.abc import Mapping

from ..._errors import InputError
from ..._inference.columns import (
    BENCHMARK_COLUMN,
    CLASSICAL_COLUMNS,
    ESTIMATE_COLUMN,
    LOWER_COLUMN,
    NOTE_COLUMN,
    P_COLUMN,
    POSTERIOR_MEAN_COLUMN,
    Q_COLUMN,
    RANK_COLUMNS,
    SOURCE_COLUMN,
    UPPER_COLUMN,
    VERSUS_COLUMN,
)
from ..._inference.consistency import iter_valid_metadata
from ..._inference.estimates import Estimates
from ..._inference.metadata import ResultMetadata
from ..._inference.stored_metadata import StoredMetadata
from ..._io.source import Source, normalize_header
from ..._log import log
from ..._measures import MEASURES
from ..._option_names import flag
from ..._validation.column_options import ColumnOptions

_REPLACED_COLUMNS = (
    LOWER_COLUMN,
    UPPER_COLUMN,
    SOURCE_COLUMN,
    NOTE_COLUMN,
    *CLASSICAL_COLUMNS,
    BENCHMARK_COLUMN,
    P_COLUMN,
    Q_COLUMN,
    VERSUS_COLUMN,
    *RANK_COLUMNS,
)


def find_upstream_metadata(source: Source, column_options: ColumnOptions) -> StoredMetadata | None:
    """Return the metadata of the command that computed the input's estimates, if any."""
    if (
        column_options.y
        or column_options.mean
        or normalize_header(column_options.estimate or ESTIMATE_COLUMN) != ESTIMATE_COLUMN
    ):
        return None
    candidates = (
        stored_metadata
        for stored_metadata in iter_valid_metadata(source)
        if stored_metadata.column_mapping.names
    )
    return next(candidates, None)


def drop_model_intervals(source: Source, suffix: str) -> Source:
    """Drop the interval and verdict columns of `fit` or `summarize`, which `annotate` replaces.

    Any other source is returned unchanged.
    """
    if not all(
        map(source.has_column, (POSTERIOR_MEAN_COLUMN, "prior_kind", LOWER_COLUMN + suffix))
    ):
        return source
    replaced_headers = {normalize_header(name + suffix) for name in _REPLACED_COLUMNS}
    retained_indices = [
        i
        for i, name in enumerate(source.schema.names)
        if normalize_header(name) not in replaced_headers
    ]

    def reindex[T](by_column: Mapping[int, T]) -> dict[int, T]:
        return {
            new_index: by_column[old_index]
            for new_index, old_index in enumerate(retained_indices)
            if old_index in by_column
        }

    return dataclasses.replace(
        source,
        schema=source.schema.empty_table().select(retained_indices).schema,
        iter_batches=lambda: (batch.select(retained_indices) for batch in source.iter_batches()),
        numeric_cells=reindex(source.numeric_cells),
        value_labels=reindex(source.value_labels),
        unfiltered_source=source.unfiltered_source
        and drop_model_intervals(source.unfiltered_source, suffix),
    )


def inherit_upstream_settings(
    stored_metadata: StoredMetadata, source: Source, column_options: ColumnOptions
) -> ColumnOptions:
    """Return `column_options` with the scale in `stored_metadata`, and log its warnings again."""
    measure = stored_metadata.metadata.measure
    if measure not in MEASURES:
        raise InputError(
            f"{source.name} contains changes with intervals. To recompute them with other options, "
            "run contrast or trend again.",
            code="input-holds-changes",
        )
    if measure != column_options.form.measure:
        original_options = " ".join(
            flag[name](header) for name, header in stored_metadata.column_mapping.columns.items()
        )
        raise InputError(
            f"according to its metadata, the estimates of {source.name} are {measure}s, but these "
            f"options are for {column_options.form.measure}s. It was computed with "
            f"{original_options}.",
            code="measure-contradicts-metadata",
        )
    per = stored_metadata.column_mapping.columns_per
    specified_per = 100 if column_options.percent else column_options.per
    if specified_per not in (None, per):
        raise InputError(
            f"according to its metadata, the estimates of {source.name} are per {per:,.15g}. "
            f"Omit {flag.percent if column_options.percent else flag.per}.",
            code="unit-contradicts-metadata",
        )
    for warning in stored_metadata.metadata.warnings or ():
        log.warning(f"When {source.name} was made: {warning}")
    return (
        dataclasses.replace(column_options, per=per)
        if specified_per is None and per != 1
        else column_options
    )


def restore_provenance(
    estimates: Estimates, stored_metadata: StoredMetadata, column_options: ColumnOptions
) -> Estimates:
    """Restore the input kind and overall values of `estimates`, and any retained prior's kind."""
    metadata = stored_metadata.metadata
    keeps_prior = _is_prior_retained(column_options)
    return dataclasses.replace(
        metadata.restore_provenance(estimates),
        prior_kind=(keeps_prior and metadata.prior) or estimates.prior_kind,
        fit_sizes=metadata.restore_fit_sizes(estimates.groups) if keeps_prior else None,
    )


def merge_upstream_metadata(
    metadata: ResultMetadata, stored_metadata: StoredMetadata, column_options: ColumnOptions
) -> ResultMetadata:
    upstream_metadata = stored_metadata.metadata
    return dataclasses.replace(
        metadata,
        model_level=upstream_metadata.model_level,
        coefficients=upstream_metadata.coefficients
        if _is_prior_retained(column_options)
        else metadata.coefficients,
        where=[*upstream_metadata.where, *metadata.where],
        covariates=upstream_metadata.covariates
        if _is_prior_retained(column_options)
        else metadata.covariates,
    )


def _is_prior_retained(column_options: ColumnOptions) -> bool:
    return not column_options.is_held_out and not column_options.specified_prior
