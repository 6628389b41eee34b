"""Detects stale metadata, such as a sidecar file that belongs to an overwritten table.

A sample of rows is recomputed from their own columns, using the stored settings. Metadata therefore
stays valid for any subset or order of the rows, and after their values are rounded.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np
from scipy import special

from .._errors import InputError
from .._io.source import Source
from .._log import record_warnings, suppress_logging
from .._measures import MEASURES
from .._measures.measure import DirectEstimates, Measure
from .._measures.prevalence import apply_accuracy
from .._stats.anchor import Anchor
from .._stats.methods import Procedure, TailTest
from .._stats.tails import S_CLIP
from .._types import Floats
from .._validation.area_inputs import AreaInputs
from . import columns
from .corrected_inputs import has_corrected_results
from .interval_resolver import IntervalResolver
from .metadata import ResultMetadata
from .options import LookupOptions
from .saved_inputs import build_column_options, read_saved_prior
from .stored_metadata import (
    StoredMetadata,
    apply_input_parsing,
    iter_intact_metadata,
    read_output_texts,
    read_unbounded_numbers,
)
from .verdicts import OVERALL_BENCHMARK

SAMPLE_SIZE = 500
# The tolerance for a confidence limit, as a fraction of the interval's width.
EXACT_TOLERANCE = 2e-4
APPROXIMATE_TOLERANCE = 0.02  # the tolerance for an interpolated or rounded limit
SPREADSHEET_ERROR = 2e-5  # relative: a spreadsheet saves 11 characters of each number
P_VALUE_MARGIN = 1.25  # within this factor of α, a p-value need not agree with a rounded limit
MAX_DECIMALS = 6
_CHECKED_COLUMNS = (
    columns.LOWER_COLUMN,
    columns.UPPER_COLUMN,
    columns.BENCHMARK_COLUMN,
    columns.P_COLUMN,
    columns.POSTERIOR_MEAN_COLUMN,
)


def find_valid_metadata(source: Source, suffix: str) -> StoredMetadata | None:
    """Return the metadata of the intervals with this suffix, unless it is missing or stale."""
    return next(iter_valid_metadata(source, suffix), None)


def iter_valid_metadata(source: Source, suffix: str | None = None) -> Iterator[StoredMetadata]:
    return (
        stored_metadata
        for stored_metadata in iter_intact_metadata(source, suffix)
        if _is_metadata_valid(stored_metadata, source)
    )


def _is_metadata_valid(stored_metadata: StoredMetadata, source: Source) -> bool:
    metadata, suffix = stored_metadata.metadata, stored_metadata.column_mapping.suffix
    key_column = columns.POSTERIOR_MEAN_COLUMN if metadata.method is None else columns.UPPER_COLUMN
    try:
        with record_warnings(), suppress_logging(), np.errstate(all="ignore"):
            key_values = read_unbounded_numbers(source, [key_column], suffix).get(key_column)
            if key_values is None:
                return False
            rows = np.flatnonzero(~np.isnan(key_values))
            if len(rows) > stored_metadata.record.get("intervals", len(rows)):
                return False
            is_sampled = np.zeros(source.row_count, bool)
            is_sampled[rows[:: len(rows) // SAMPLE_SIZE + 1]] = True
            return not len(rows) or _is_sample_consistent(
                stored_metadata, source.filter_rows(is_sampled)
            )
    except InputError:  # the columns are no longer numeric
        return False


def _is_sample_consistent(stored_metadata: StoredMetadata, sample: Source) -> bool:
    metadata, suffix = stored_metadata.metadata, stored_metadata.column_mapping.suffix
    numeric_columns = read_unbounded_numbers(sample, _CHECKED_COLUMNS, suffix)
    per = metadata.per or 1
    if metadata.method is None:  # a model's summary, with no intervals: only its unit is checked
        prior = read_saved_prior(sample, stored_metadata)
        ratios = (
            numeric_columns[columns.POSTERIOR_MEAN_COLUMN]
            / per
            / special.expit(prior.mu if prior else np.nan)
        )
        return not np.mean(np.abs(np.log10(ratios)) > 1) > 0.5
    if columns.LOWER_COLUMN not in numeric_columns:
        return False
    if has_corrected_results(sample, suffix) and metadata.accuracy.is_perfect:
        return False
    limits = np.array(
        [numeric_columns[columns.LOWER_COLUMN], numeric_columns[columns.UPPER_COLUMN]]
    )
    sources = read_output_texts(sample, suffix).get(
        columns.SOURCE_COLUMN, np.full(sample.row_count, "")
    )
    rounding_error = _detect_rounding_error(limits)
    is_exact = (sources == "exact") & (rounding_error == 0)
    tolerance = np.where(is_exact, EXACT_TOLERANCE, APPROXIMATE_TOLERANCE) * np.ptp(limits, axis=0)
    tolerance += rounding_error + SPREADSHEET_ERROR * np.abs(limits).max(axis=0) + 1e-9
    if not _are_verdicts_consistent(
        metadata, numeric_columns, limits, np.nan_to_num(tolerance, posinf=SPREADSHEET_ERROR)
    ):
        return False
    if metadata.measure not in MEASURES:  # a change's row lacks its underlying counts
        return True
    if not all(
        map(sample.has_column, build_column_options(stored_metadata).specified_headers.values())
    ):
        return True  # a column may have been renamed; the user must then specify it
    inner_limits, outer_limits = per * _bracket_limits(
        stored_metadata, sample, numeric_columns.get(columns.BENCHMARK_COLUMN)
    )
    outward_signs = np.array([[-1], [1]])
    is_too_short = outward_signs * (inner_limits - limits) > tolerance
    is_too_long = outward_signs * (limits - outer_limits) > tolerance
    return not ((is_too_short | is_too_long) & (sources != "nearest")).any()


def _detect_rounding_error(limits: Floats) -> float:
    """Return the unit of the last decimal place that the limits were rounded to, or else 0."""
    for decimals in range(MAX_DECIMALS + 1):
        if np.allclose(np.round(limits, decimals), limits, rtol=1e-13, atol=0):
            return 10.0**-decimals
    return 0.0


def _are_verdicts_consistent(
    metadata: ResultMetadata, numeric_columns: dict[str, Floats], limits: Floats, tolerance: Floats
) -> bool:
    """Return False if the benchmark column differs from the stored benchmark, or if a p-value shows
    that the intervals have a different confidence level."""
    if columns.BENCHMARK_COLUMN not in numeric_columns or metadata.level is None:
        return True
    benchmark, stored_benchmark = numeric_columns[columns.BENCHMARK_COLUMN], metadata.benchmark
    if stored_benchmark == OVERALL_BENCHMARK:
        overall_values = metadata.overall
        candidate_benchmarks = (
            list(overall_values.values()) if isinstance(overall_values, dict) else [overall_values]
        )
    else:
        candidate_benchmarks = [stored_benchmark] if isinstance(stored_benchmark, float) else []
    if candidate_benchmarks:
        distances = np.abs(benchmark[:, None] - np.array(candidate_benchmarks, float))
        if (np.fmin.reduce(distances, axis=1) > tolerance).any():
            return False
    if (
        columns.P_COLUMN not in numeric_columns
        or not metadata.is_anchored
        or metadata.test != "classical"
    ):
        return True
    is_excluded = (limits[0] - tolerance > benchmark) | (limits[1] + tolerance < benchmark)
    return not (
        is_excluded & (numeric_columns[columns.P_COLUMN] > P_VALUE_MARGIN * (1 - metadata.level))
    ).any()


def _bracket_limits(
    stored_metadata: StoredMetadata, sample: Source, benchmark: Floats | None
) -> Floats:
    """Return the innermost and outermost limits consistent with each row's columns, unscaled.

    They differ where a limit also depends on other rows, or on a dropped column. NaN means
    unbounded.
    """
    metadata, procedure = stored_metadata.metadata, stored_metadata.metadata.procedure_or_default
    measure = apply_accuracy(MEASURES[metadata.measure], metadata.accuracy)
    inputs = AreaInputs(
        apply_input_parsing(sample, stored_metadata.column_mapping),
        build_column_options(stored_metadata),
        with_prior=False,
    )
    batches = list(inputs)
    input_values = {
        name: np.concatenate([batch.values[name] for batch in batches])
        for name in batches[0].values
    }
    direct_estimates, prior = (
        measure.make_direct_estimates(input_values),
        read_saved_prior(sample, stored_metadata),
    )
    if len(direct_estimates.size) != sample.row_count:
        raise InputError(
            f"{sample.name} has intervals in rows that are not data.",
            code="intervals-in-non-data-rows",
        )

    is_bounded = np.concatenate([batch.is_valid for batch in batches]) & (direct_estimates.size > 0)
    is_bounded &= np.isfinite(direct_estimates.size + direct_estimates.estimate)
    if prior is not None:
        is_bounded &= np.isfinite(prior.mu) & (prior.tau2 > 0)
    brackets = np.full((2, 2, sample.row_count), np.nan)
    bounded_estimates = direct_estimates.take(is_bounded)
    if metadata.method not in (procedure.method, "z", "t"):  # the method uses other rows
        brackets[0][:, is_bounded] = bounded_estimates.estimate
    elif prior is None or bounded_estimates.df is not None:
        brackets[..., is_bounded] = _bracket_for_any_prior(measure, procedure, bounded_estimates)
    else:
        is_anchored = metadata.is_anchored and metadata.test == "classical"
        anchor = np.full(sample.row_count, np.nan)
        if is_anchored and benchmark is not None and metadata.benchmark != OVERALL_BENCHMARK:
            anchor = benchmark / (metadata.per or 1)
        fab_limits = measure.compute_intervals(
            procedure,
            bounded_estimates,
            prior.take(is_bounded),
            Anchor(anchor, anchor).take(is_bounded),
            IntervalResolver(procedure, LookupOptions()).resolve,
        ).limits
        # The anchor for an overall value or a flat prior moves a limit towards the classical one.
        classical_limits = (
            measure.compute_classical_intervals(procedure, bounded_estimates)
            if metadata.is_anchored
            else fab_limits
        )
        lower, upper = np.sort([fab_limits, classical_limits], axis=0).swapaxes(0, 1)
        brackets[..., is_bounded] = [[lower[1], upper[0]], [lower[0], upper[1]]]
    if metadata.rounding_base or metadata.basis in ("standardised", "published"):
        brackets[1] = np.nan  # such an interval may be widened further
    return brackets


def _bracket_for_any_prior(
    measure: Measure, procedure: Procedure, direct_estimates: DirectEstimates
) -> Floats:
    """Return the classical limits at the maximum and minimum tail probabilities of a FAB test."""

    def compute_limits(tail_share: float) -> Floats:
        level = 1 - 2 * procedure.alpha * tail_share
        return measure.compute_classical_intervals(
            dataclasses.replace(procedure, level=level), direct_estimates
        )

    if isinstance(procedure.test, TailTest):
        return np.array([compute_limits(1 - S_CLIP), compute_limits(S_CLIP)])
    # Lei and Si's methods can put all of α in one tail, which leaves no outer bound.
    inner_limits = compute_limits(1)
    return np.array([inner_limits, np.full_like(inner_limits, np.nan)])
