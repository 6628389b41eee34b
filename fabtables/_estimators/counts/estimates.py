"""Build `Estimates` from a file with one row per area, of counts or published estimates."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from ..._inference.columns import N_EFF_COLUMN
from ..._inference.covariates import check_covariates_for_leakage, read_covariate
from ..._inference.estimates import Estimates, InputKind
from ..._inference.notes import create_empty_notes
from ..._inference.publisher_rounding import allow_for_rounding
from ..._inference.verdicts import resolve_specified_benchmark
from ..._io.source import normalize_header
from ..._layout.groups import Groups
from ..._layout.invariants import check_layout
from ..._layout.layout import LayoutOptions, infer_layout
from ..._layout.summary import log_layout
from ..._layout.totals import DetectedTotals
from ..._log import suppress_logging
from ..._measures import MEASURES
from ..._measures.measure import DirectEstimates, Measure, Prior
from ..._option_names import flag
from ..._presets import get_preset
from ..._stats.valid_ranges import compute_tau2, get_size
from ..._types import Floats
from ..._validation.area_inputs import AreaInputs, InputBatch
from ..._validation.column_options import PUBLISHED_PRECISION, ColumnOptions
from ..._validation.column_validator import ColumnRole
from ..._validation.sum_search.amounts import AdditiveQuantities
from .covering_totals import find_covering_totals
from .overall import compute_overall_values
from .rounded_sums import allow_for_rounded_parts, has_rounded_parts


def build_batch_estimates(inputs: AreaInputs, input_batch: InputBatch) -> Estimates:
    """Return the estimates of one batch, without the fields that depend on other batches."""
    measure, quantities, row_count = (
        MEASURES[inputs.measure],
        input_batch.values,
        len(input_batch.is_valid),
    )
    direct_estimates = measure.make_direct_estimates(quantities)
    # Adding 0 turns −0 into 0.
    direct_estimates = direct_estimates._replace(
        estimate=np.where(input_batch.is_valid, direct_estimates.estimate + 0.0, np.nan)
    )
    n = get_size(quantities)
    has_notes = input_batch.first_invalid_cell or input_batch.has_notes
    has_prior = "mu" in quantities
    return Estimates(
        source_name=inputs.source.name,
        measure=measure,
        input_kind=get_input_kind(inputs),
        direct_estimates=direct_estimates,
        n=np.where(np.isfinite(n) & (n >= 0), n, np.nan),
        notes=pa.array(input_batch.note, pa.string())
        if has_notes
        else create_empty_notes(row_count),
        groups=Groups.from_area_count(row_count),
        n_is_effective=_is_n_effective(inputs),
        events=np.where(np.isfinite(quantities["y"]), quantities["y"], np.nan)
        if "y" in quantities
        else None,
        prior=Prior(quantities["mu"] + 0.0, compute_tau2(quantities)) if has_prior else None,
        prior_kind="given" if has_prior else "held-out",
        margins=input_batch.margins,
        is_controlled=np.zeros(row_count, bool)
        if input_batch.is_controlled is None
        else input_batch.is_controlled,
    )


def build_estimates(
    inputs: AreaInputs,
    column_options: ColumnOptions,
    totals: DetectedTotals | None = None,
    is_layout_checked: bool = True,
) -> Estimates:
    """Return the estimates of all rows, with their layout, covariates and overall values.

    Totals are detected unless `totals` is passed. If `is_layout_checked`, a layout that violates an
    invariant raises InputError.
    """
    estimates = _concatenate_estimates(
        [build_batch_estimates(inputs, batch) for batch in inputs.iter_batches_or_empty()]
    )
    group_levels = [
        inputs.validator.read_levels(header, flag.by, missing_labels=())
        for header in column_options.by
    ]
    additive_quantities, layout_options = (
        _build_additive_quantities(estimates),
        build_layout_options(column_options),
    )
    layout = infer_layout(
        inputs.source,
        additive_quantities,
        inputs.column_indices.values(),
        group_levels,
        layout_options,
        are_published=estimates.input_kind == "published",
        totals=totals,
    )
    if is_layout_checked:
        check_layout(layout, inputs.source, additive_quantities)
    estimates = dataclasses.replace(
        estimates,
        groups=layout.groups,
        layout=log_layout(layout, inputs.source, additive_quantities.n, _describe_size(estimates)),
        covariates=[read_covariate(inputs.validator, term) for term in column_options.covariates],
        prior_kind="moments" if column_options.prior == "moments" else estimates.prior_kind,
    )
    if not column_options.trust_input:
        check_covariates_for_leakage(estimates)
    if has_rounded_parts(inputs.source):
        estimates = allow_for_rounded_parts(estimates, inputs.source)
    elif is_rounding_detection_enabled(column_options):
        estimates = allow_for_rounding(estimates)
    is_covering_total = find_covering_totals(
        estimates, inputs.source, list(inputs.column_indices.values())
    )
    estimates = dataclasses.replace(estimates, is_covering_total=is_covering_total)
    return dataclasses.replace(estimates, overall_values=compute_overall_values(estimates))


def is_rounding_detection_enabled(column_options: ColumnOptions) -> bool:
    return get_preset(column_options.preset).detects_rounding and not column_options.trust_input


def starts_with_rounded_counts(inputs: AreaInputs, column_options: ColumnOptions) -> bool:
    """Return True if the first batch's counts are rounded. Such a file cannot be streamed."""
    if has_rounded_parts(inputs.source):
        return True
    if not is_rounding_detection_enabled(column_options):
        return False
    first_batch = build_batch_estimates(inputs, next(inputs.iter_batches_or_empty()))
    with suppress_logging():
        return allow_for_rounding(first_batch).rounding_base is not None


def read_benchmark(
    inputs: AreaInputs,
    specification: str | float | None,
    test: str | None,
    measure: Measure,
    per: float,
) -> Floats | None:
    """Return each row's benchmark, if `specification` is a column or a number scaled by `per`."""

    def read_column(header: str) -> Floats:
        validator = inputs.validator.with_roles(
            {"benchmark": ColumnRole("number", header, flag.benchmark)}
        )
        cells = inputs.source.read_column(validator.column_indices["benchmark"])
        return inputs.to_proportions(validator.read_values("benchmark", allow_missing=True), cells)

    return resolve_specified_benchmark(
        specification, test, measure, per, inputs.source.row_count, read_column
    )


def get_input_kind(inputs: AreaInputs) -> InputKind:
    if inputs.column_indices.keys() & PUBLISHED_PRECISION:
        return "published"
    if "sd" in inputs.column_indices:
        return "samples"
    is_counted = "y" in inputs.column_indices and "n_eff" not in inputs.column_indices
    return "counts" if is_counted else "given"


def build_layout_options(column_options: ColumnOptions) -> LayoutOptions:
    return LayoutOptions(
        column_options.key,
        column_options.label,
        column_options.period,
        column_options.totals,
        column_options.noun,
        column_options.period_format,
    )


def _build_additive_quantities(estimates: Estimates) -> AdditiveQuantities:
    direct_estimates = estimates.direct_estimates
    n = estimates.get_sizes()
    y = n * direct_estimates.estimate
    if estimates.events is not None:  # events of unknown residence, for example, have no n
        y = np.where(np.isnan(n), estimates.events, y)
    return AdditiveQuantities(n, y, se=direct_estimates.se, n_is_effective=estimates.n_is_effective)


def _describe_size(estimates: Estimates) -> str:
    if estimates.n_is_effective:
        return "all the precision"
    size_label = estimates.measure.labels.size_heading
    return (
        "the sum of n"
        if size_label == "n"
        else f"all the {estimates.measure.labels.weighting_description}"
    )


def _is_n_effective(inputs: AreaInputs) -> bool:
    if get_input_kind(inputs) == "published":
        return True
    return "n" in inputs.column_indices and normalize_header(inputs.get_header("n")).startswith(
        N_EFF_COLUMN
    )


def _concatenate_estimates(batches: list[Estimates]) -> Estimates:
    def concatenate_field(parts: Sequence[Any]) -> Any:
        """Concatenate one field's arrays, or return None if this input form lacks the field."""
        return None if parts[0] is None else np.concatenate(parts)

    first_batch, row_count = batches[0], sum(map(len, batches))
    direct_fields = zip(*(batch.direct_estimates for batch in batches), strict=True)
    prior_fields = zip(*(batch.prior for batch in batches if batch.prior), strict=True)
    return dataclasses.replace(
        first_batch,
        direct_estimates=DirectEstimates(*map(concatenate_field, direct_fields)),
        n=np.concatenate([batch.n for batch in batches]),
        notes=pa.concat_arrays([batch.notes for batch in batches]),
        groups=Groups.from_area_count(row_count),
        prior=first_batch.prior and Prior(*map(concatenate_field, prior_fields)),
        events=concatenate_field([batch.events for batch in batches]),
        is_controlled=concatenate_field([batch.is_controlled for batch in batches]),
        margins=concatenate_field([batch.margins for batch in batches]),
    )
