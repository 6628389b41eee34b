"""Infer the settings of a saved table that has no metadata, from the options and the columns."""

import dataclasses

import numpy as np

from .._errors import InputError
from .._inference.benchmark_tests import CLASSICAL_TEST, get_benchmark_test
from .._inference.columns import (
    APPARENT_ESTIMATE_COLUMN,
    ESTIMATE_COLUMN,
    N_COLUMN,
    N_EFF_COLUMN,
    PREVALENCE_COLUMN,
)
from .._inference.corrected_inputs import has_corrected_results, is_corrected_model_output
from .._inference.estimates import Estimates
from .._inference.result import Result
from .._inference.stored_metadata import read_output_numbers
from .._inference.verdicts import OVERALL_BENCHMARK, UNKNOWN_MULTIPLICITY, Benchmark
from .._io.source import Source
from .._log import log
from .._option_names import flag
from .._stats.methods import MAX_LEVEL, MIN_LEVEL, Procedure
from .._types import Floats
from .._validation.area_inputs import AreaInputs
from .._validation.column_options import ColumnOptions
from .options import LoadOptions

_COMMON_UNITS = 1, 100, 1000, 10_000, 100_000, 1_000_000
_MAX_CHECKED_ROWS = 1000
_LIMIT_TOLERANCE = 0.02  # relative to the interval width, for interpolated or rounded limits


def infer_column_options(
    source: Source, column_options: ColumnOptions, suffix: str
) -> ColumnOptions:
    """Return `column_options`, adjusted to use any effective sample sizes in `source`, and any
    uncorrected estimates."""
    if is_corrected_model_output(source):
        column_options = dataclasses.replace(column_options, estimate=APPARENT_ESTIMATE_COLUMN)
    size_header = N_EFF_COLUMN + suffix
    if source.find_column(size_header) is None or column_options.form.measure != "proportion":
        return column_options
    adjusted_options = dataclasses.replace(
        column_options, se=None, moe=None, lower=None, upper=None
    )
    if column_options.n:
        return adjusted_options
    has_raw_size = source.find_column(N_COLUMN) is not None and not column_options.error
    return (
        dataclasses.replace(adjusted_options, n_eff=size_header)
        if has_raw_size
        else dataclasses.replace(adjusted_options, n=size_header)
    )


def infer_unit(
    inputs: AreaInputs, column_options: ColumnOptions, estimates: Estimates, limits: Floats
) -> float | None:
    """Return the scale (`per`) of the limits, or None if unknown. Event counts determine it."""
    if column_options.percent:
        return 1
    if "y" in inputs.column_indices:
        return _infer_unit_from_counts(estimates, limits, column_options.per)
    if inputs.measure != "proportion":
        return column_options.per or 1
    if column_options.per is None:
        log.info(
            f"{estimates.source_name} does not record the scale of its estimates: give {flag.per}."
        )
    else:
        _check_unit_matches_widths(estimates, limits, column_options.per)
    return column_options.per


def check_accuracy(source: Source, estimates: Estimates, per: float | None, suffix: str) -> None:
    """Raise an error unless the specified accuracy reproduces the table's corrected estimates."""
    options, is_perfect = (
        f"{flag.sensitivity} and {flag.specificity}",
        estimates.measure.accuracy.is_perfect,
    )
    if not has_corrected_results(source, suffix):
        if is_perfect:
            return
        raise InputError(
            f"the intervals of {source.name} are not corrected for an imperfect test. Pass "
            f"{options} to the command that wrote it.",
            code="option-contradicts-results",
        )
    header = ESTIMATE_COLUMN if is_corrected_model_output(source) else PREVALENCE_COLUMN + suffix
    saved_estimates = read_output_numbers(source, [header]).get(header, np.nan) / (per or np.nan)
    errors = np.abs(estimates.get_reported_estimates() - saved_estimates)
    tolerance = _LIMIT_TOLERANCE * estimates.direct_estimates.size**-0.5
    if is_perfect or per is None or (errors > tolerance).any():
        raise InputError(
            f"{source.name} holds true prevalence from an imperfect test, but has no metadata. "
            "Write it to a file, which keeps its settings, or run report with its "
            f"{flag.per}, {options}.",
            code="unknown-accuracy",
        )


def infer_test(result: Result, load_options: LoadOptions) -> Result:
    """Record the test and multiplicity of the table's verdicts, where they are known.

    Equal p-values and q-values imply that there was no multiplicity adjustment.
    """
    assert result.verdicts is not None
    p, q, multiplicity = result.verdicts.p, result.verdicts.q, load_options.multiplicity
    if p is not None and q is not None and np.count_nonzero(~np.isnan(p)) > 1:
        is_adjusted = not np.allclose(p, q, rtol=1e-6, atol=0, equal_nan=True)
        if multiplicity and is_adjusted == (multiplicity == "none"):
            raise InputError(
                f"{result.estimates.source_name}: its fab_p and fab_q contradict "
                f"{flag.multiplicity(multiplicity)}. Omit that option.",
                code="option-contradicts-results",
            )
        multiplicity = multiplicity or (UNKNOWN_MULTIPLICITY if is_adjusted else "none")
    metadata = dataclasses.replace(
        result.metadata, test=load_options.test, multiplicity=multiplicity
    )
    return dataclasses.replace(result, metadata=metadata)


def attach_benchmark(result: Result, requested_benchmark: Benchmark | None) -> Result:
    """Record `requested_benchmark` as the benchmark of the table's verdicts.

    Raise an error if the verdicts are inconsistent with it.
    """
    verdicts, overall_values = result.verdicts, result.estimates.overall_values
    assert verdicts is not None and overall_values is not None
    if requested_benchmark is None or (
        requested_benchmark.specification == OVERALL_BENCHMARK and overall_values.is_average
    ):
        return result
    metadata = dataclasses.replace(result.metadata, benchmark=requested_benchmark.specification)
    if get_benchmark_test(metadata.test).prior_benchmark:
        return dataclasses.replace(result, metadata=metadata)
    lower, upper = result.limits
    tolerance = _LIMIT_TOLERANCE * (upper - lower)
    if metadata.test == CLASSICAL_TEST:  # the classical test may disagree with the intervals
        lower, upper = (result.estimates.get_reported_estimates(),) * 2
    is_inconsistent = (verdicts.side > 0) & (requested_benchmark.values > lower + tolerance)
    is_inconsistent |= (verdicts.side < 0) & (requested_benchmark.values < upper - tolerance)
    if verdicts.p is not None and metadata.test != CLASSICAL_TEST:
        is_inside = verdicts.p > 1 - (metadata.level or 0.8)
        is_inconsistent |= is_inside & (
            (requested_benchmark.values < lower - tolerance)
            | (requested_benchmark.values > upper + tolerance)
        )
    if is_inconsistent.any():
        raise InputError(
            f"{result.estimates.source_name}: its fab_versus is inconsistent with the specified "
            f"benchmark. Specify the original {flag.benchmark}, {flag.test}, {flag.by} and "
            f"{flag.level}, or drop that column.",
            code="benchmark-contradicts-results",
        )
    return dataclasses.replace(
        result,
        verdicts=verdicts._replace(benchmark=requested_benchmark.values),
        metadata=metadata,
    )


def _infer_unit_from_counts(
    estimates: Estimates, limits: Floats, specified_per: float | None
) -> float | None:
    """Return the unique scale at which the most intervals contain their estimates."""
    reported_estimates = estimates.get_reported_estimates()
    rows = (reported_estimates > 0) & ~np.isnan(limits[0])
    if not rows.any():
        return specified_per
    estimate, (lower, upper) = reported_estimates[rows], limits[:, rows]
    containment_counts = {
        unit: np.count_nonzero((lower <= unit * estimate) & (unit * estimate <= upper))
        for unit in (specified_per or 1, *_COMMON_UNITS)
    }
    best_units = [
        unit
        for unit, count in containment_counts.items()
        if count == max(containment_counts.values())
    ]
    if specified_per in best_units or len(best_units) == 1 or not max(containment_counts.values()):
        return best_units[0]
    raise InputError(
        f"the scale of the intervals in {estimates.source_name} is ambiguous: "
        f"per {best_units[0]:,} and per {best_units[1]:,} both match its counts. "
        f"Specify {flag.per}.",
        code="ambiguous-unit",
    )


def _check_unit_matches_widths(estimates: Estimates, limits: Floats, per: float) -> None:
    """Raise an error if the interval widths at scale `per` are implausible at every confidence
    level.
    """
    rows = np.flatnonzero(~np.isnan(estimates.direct_estimates.estimate + limits[0]))[
        :_MAX_CHECKED_ROWS
    ]
    if not len(rows):
        return
    width, direct_estimates = (
        np.ptp(limits[:, rows], axis=0) / per,
        estimates.direct_estimates.take(rows),
    )
    min_widths, max_widths = (
        np.ptp(
            estimates.measure.compute_classical_intervals(
                Procedure.from_options("mid-p", None, level), direct_estimates
            ),
            axis=0,
        )
        for level in (MIN_LEVEL, MAX_LEVEL)
    )
    if np.mean(width < min_widths / 2) > 0.5 or np.mean(width > 2 * max_widths) > 0.5:
        raise InputError(
            f"the intervals of {estimates.source_name} cannot be per {per:,.15g}: their widths do "
            "not match their sample sizes at any level. The file has no metadata, so set "
            f"{flag.per} to the scale at which it was written, which is 1 for proportions.",
            code="unit-contradicts-results",
        )
