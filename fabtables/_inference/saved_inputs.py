"""Reads the input columns of a saved table, using the column mapping in its metadata."""

import numpy as np

from .._io.source import Source
from .._measures.measure import Prior
from .._stats.valid_ranges import compute_tau2
from .._validation.column_options import PRIOR_QUANTITIES, ColumnOptions
from .._validation.column_validator import ColumnRole, ColumnValidator
from . import columns
from .model_estimates import ModelEstimates
from .stored_metadata import (
    StoredMetadata,
    apply_input_parsing,
    apply_output_parsing,
    read_output_numbers,
)


def build_column_options(stored_metadata: StoredMetadata) -> ColumnOptions:
    """Return the columns of the estimates and their precision, with their units."""
    column_mapping = stored_metadata.column_mapping
    headers = {
        name: header
        for name, header in column_mapping.columns.items()
        if name not in PRIOR_QUANTITIES
    }
    return ColumnOptions(
        **headers,  # type: ignore[arg-type]
        per=None if column_mapping.columns_per == 1 else column_mapping.columns_per,
        moe_level=column_mapping.moe_level,
        limits_level=column_mapping.limits_level,
    )


def read_model_estimates(
    source: Source, stored_metadata: StoredMetadata | None, per: float
) -> ModelEstimates | None:
    """Return the estimates of `fit` or `summarize`, or None if `source` is not their output.

    `annotate --compare` writes the same columns, so without metadata `observed_share` identifies
    a model's output.
    """
    metadata = stored_metadata and stored_metadata.metadata
    names = columns.POSTERIOR_MEAN_COLUMN, *columns.CREDIBLE_COLUMNS
    is_modelled = source.has_column(columns.OBSERVED_SHARE_COLUMN) or (
        metadata is not None and metadata.basis == "modelled"
    )
    if not is_modelled or not all(map(source.has_column, names)):
        return None
    values = np.array([*read_output_numbers(source, names).values()]) / per
    return ModelEstimates(values[0], values[1:], metadata.model_level if metadata else None)


def read_saved_prior(source: Source, stored_metadata: StoredMetadata) -> Prior | None:
    """Return the priors, or None if the table no longer has their columns."""
    column_mapping, is_given = (
        stored_metadata.column_mapping,
        stored_metadata.metadata.prior == "given",
    )
    headers = {
        name: column_mapping.columns[name]
        for name in PRIOR_QUANTITIES
        if name in column_mapping.columns
    }
    if not headers and not column_mapping.constants and not is_given:
        headers = {name: name + column_mapping.suffix for name in Prior._fields}
    if len(headers) + len(column_mapping.constants) < 2 or not all(
        map(source.has_column, headers.values())
    ):
        return None
    source = (
        apply_input_parsing(source, column_mapping) if is_given else apply_output_parsing(source)
    )
    validator = ColumnValidator(
        source, {name: ColumnRole("number", header, name) for name, header in headers.items()}
    )
    batches = [numbers for _, _, numbers in validator.iter_batches()] if headers else []
    values = {name: np.concatenate([batch[name] for batch in batches]) for name in headers}
    values |= {
        name: np.full(source.row_count, value) for name, value in column_mapping.constants.items()
    }
    return Prior(values["mu"], compute_tau2(values)) if "mu" in values else None
