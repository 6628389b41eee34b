"""The input estimates of a contrast or trend: from raw data, or from any command's output."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ..._inference.estimates import Estimates
from ..._inference.fay_feuer import restore_upper_correction
from ..._inference.options import AnalysisOptions
from ..._inference.stored_metadata import (
    StoredMetadata,
    apply_input_parsing,
    iter_intact_metadata,
    read_stored_totals,
)
from ..._io.options import ReadOptions
from ..._io.source import Source, normalize_header
from ..._layout.groups import Groups
from ..._layout.period_detection import is_time_header
from ..._layout.periods import infer_periods
from ..._log import log, record_warnings, suppress_logging
from ..._measures import MEASURES
from ..._measures.measure import Prior
from ..._option_names import flag
from ..._options.resolved_options import ResolvedOptions
from ..._stats.valid_ranges import compute_tau2
from ..._types import Labels
from ..._validation.area_inputs import AreaInputs
from ..._validation.column_options import PRIOR_QUANTITIES, ColumnOptions, parse_float_or_none
from ..._validation.column_validator import ColumnRole
from ..._validation.levels import Levels, compute_group_codes
from ..._validation.row_filters import apply_row_filter
from ..counts.estimates import build_estimates
from ..counts.input_selection import apply_preset, validate_inputs

MIN_DISTINCT_FRACTION = 0.75  # of the rows; a few areas or totals may share a name


class ChangeInputs(NamedTuple):
    estimates: Estimates
    inputs: AreaInputs
    across_indices: list[int]  # indices of the compared columns among the group columns
    per: float  # the multiplier of the output's estimates
    area_labels: Labels | None = None  # each row's label, if the compared columns identify areas


def read_change_inputs(
    source: Source, options: ResolvedOptions, across_headers: Sequence[str], are_periods: bool
) -> ChangeInputs:
    read_options = options.make(ReadOptions.from_arguments)
    requested_options = options.make(ColumnOptions)
    stored_metadata = _find_applicable_metadata(source, requested_options)
    if stored_metadata:
        source, requested_options = (
            apply_input_parsing(source, stored_metadata.column_mapping),
            _apply_stored_columns(stored_metadata, source, requested_options),
        )
    source = apply_row_filter(source, read_options.where)
    headers_by_index, across_by_index = (
        {
            source.require_column(
                header, options.get_mention_for_column(header, "across", "period", "by")
            ): header
            for header in headers
        }
        for headers in (requested_options.by, across_headers)
    )
    are_periods |= options.period_format is not None and not requested_options.by
    area_labels = (
        None if are_periods else _read_area_labels(source, across_by_index, headers_by_index)
    )
    if area_labels is None:
        headers_by_index |= across_by_index
    period_headers = list(across_headers) if are_periods else requested_options.period
    # A prior in the file applies to its estimates, not to their change.
    has_given_prior = bool(requested_options.specified_prior)
    if requested_options.prior == "given" and not has_given_prior:
        raise InputError(
            f"{flag.prior('given')} requires the prior of the change: specify {flag.mu}, "
            f"and {flag.tau} or {flag.tau2}.",
            code="incomplete-prior",
        )
    prior_kind = "moments" if requested_options.prior == "moments" else "held-out"
    column_options = dataclasses.replace(
        requested_options,
        by=list(headers_by_index.values()),
        period=period_headers,
        prior=prior_kind,
        mu=None,
        tau2=None,
        tau=None,
    )
    if stored_metadata:
        inputs = AreaInputs(source, column_options, with_prior=False)
    else:
        column_options = apply_preset(source, column_options)
        inputs = validate_inputs(source, column_options)

    totals = (
        stored_metadata
        and column_options.totals.is_default
        and read_stored_totals(
            inputs.source, stored_metadata, stored_metadata.column_mapping.suffix
        )
    )
    estimates = build_estimates(inputs, column_options, totals or None)
    alpha = AnalysisOptions.from_options(options, "recommended").procedure.alpha
    estimates = restore_upper_correction(estimates, inputs.source, alpha)
    if stored_metadata:
        estimates = _restore_provenance(estimates, stored_metadata)
    if has_given_prior:
        estimates = dataclasses.replace(
            estimates, prior=_read_given_prior(inputs, requested_options), prior_kind="given"
        )
    across_indices = [
        list(headers_by_index).index(index) for index in across_by_index if area_labels is None
    ]
    per = options.per or (stored_metadata.metadata.per if stored_metadata else None) or 1
    return ChangeInputs(estimates, inputs, across_indices, per, area_labels)


def _read_area_labels(
    source: Source, across_columns: Collection[int], group_columns: Collection[int]
) -> Labels | None:
    """Return each row's label in `across_columns`, or None unless they identify areas.

    They do if they are not periods, and distinguish most of the rows within each group.
    """
    if not set(across_columns).isdisjoint(group_columns):
        return None
    with record_warnings(), suppress_logging():  # the layout reads the columns again
        across_levels, group_levels = (
            [Levels(source, index, ()) for index in indices]
            for indices in (across_columns, group_columns)
        )
    codes = compute_group_codes([*across_levels, *group_levels], source.row_count)
    if codes.max(initial=-1) + 1 <= MIN_DISTINCT_FRACTION * source.row_count:
        return None
    areas = Groups.from_levels(across_levels, np.arange(source.row_count))
    # An area's code may resemble a year, as 2013 does in Alaska.
    are_codes = all(map(str.isdecimal, areas.names)) and not any(map(is_time_header, areas.columns))
    if not are_codes and infer_periods(areas.columns, areas.labels):
        return None
    return np.array(areas.names, object)[areas.codes]


def _find_applicable_metadata(
    source: Source, requested_options: ColumnOptions
) -> StoredMetadata | None:
    """Return the stored metadata that identifies the estimate columns, or None if there is none
    or `requested_options` overrides it."""
    stored_metadata = next(iter_intact_metadata(source, None), None)
    if stored_metadata and stored_metadata.metadata.measure not in MEASURES:
        raise InputError(
            f"{source.name} already contains changes. Pass the table from which they were "
            "computed.",
            code="input-holds-changes",
        )
    if stored_metadata is None:
        return None
    stored_columns = stored_metadata.column_mapping.columns
    is_consistent = all(
        normalize_header(stored_columns.get(name)) == normalize_header(header)
        for name, header in requested_options.specified_headers.items()
    )
    return (
        stored_metadata
        if is_consistent and stored_columns and all(map(source.has_column, stored_columns.values()))
        else None
    )


def _apply_stored_columns(
    stored_metadata: StoredMetadata, source: Source, requested_options: ColumnOptions
) -> ColumnOptions:
    """Return `requested_options`, updated with the estimate columns of a saved table.

    The saved table's groups are kept, whether or not the user specifies them again.
    """
    column_mapping = stored_metadata.column_mapping
    headers = {
        name: header
        for name, header in column_mapping.columns.items()
        if name not in PRIOR_QUANTITIES
    }
    return dataclasses.replace(
        requested_options,
        **headers,  # type: ignore[arg-type]
        per=None if column_mapping.columns_per == 1 else column_mapping.columns_per,
        percent=False,
        moe_level=column_mapping.moe_level,
        limits_level=column_mapping.limits_level,
        by=[*filter(source.has_column, stored_metadata.metadata.by), *requested_options.by],
        key=requested_options.key or column_mapping.key,
        label=requested_options.label or column_mapping.label,
    )


def _restore_provenance(estimates: Estimates, stored_metadata: StoredMetadata) -> Estimates:
    metadata = stored_metadata.metadata
    for warning in metadata.warnings or ():
        log.warning(f"When {estimates.source_name} was made: {warning}")
    return metadata.restore_provenance(metadata.restore_period_order(estimates))


def _read_given_prior(inputs: AreaInputs, requested_options: ColumnOptions) -> Prior:
    if requested_options.mu is None or len(requested_options.specified_prior) != 2:
        raise InputError(
            f"a given prior needs {flag.mu}, and one of {flag.tau} and {flag.tau2}.",
            code="incomplete-prior",
        )
    prior_values = {}
    for name in requested_options.specified_prior:
        specified_value = getattr(requested_options, name)
        constant_value = (
            None
            if isinstance(specified_value, str) and inputs.source.has_column(specified_value)
            else parse_float_or_none(specified_value)
        )
        if constant_value is None:
            prior_values[name] = inputs.validator.with_roles(
                {name: ColumnRole("number", specified_value, flag[name])}
            ).read_values(name, allow_missing=True)
        else:
            prior_values[name] = np.full(inputs.source.row_count, constant_value)
    return Prior(prior_values["mu"], compute_tau2(prior_values))
