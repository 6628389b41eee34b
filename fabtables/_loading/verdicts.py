"""Restore the verdicts of a saved table, or compute new ones."""

from dataclasses import replace

import numpy as np

from .._errors import InputError
from .._estimators.counts.estimates import read_benchmark
from .._estimators.counts.overall import format_average_hint
from .._inference.analysis import add_pooled_sd
from .._inference.benchmark_tests import FAB_TEST, get_benchmark_test
from .._inference.columns import BENCHMARK_COLUMN
from .._inference.metadata import are_headers_equal
from .._inference.options import require_tail_method
from .._inference.result import Result
from .._inference.stored_metadata import StoredMetadata
from .._inference.verdicts import (
    INTERVAL_TEST,
    OVERALL_BENCHMARK,
    Benchmark,
    derive_verdicts_from_intervals,
    reconcile_with_intervals,
    run_benchmark_test,
)
from .._log import log
from .._option_names import flag
from .._stats.methods import Procedure
from .._validation.area_inputs import AreaInputs
from .._validation.column_options import ColumnOptions
from . import inferred_settings, stored_settings
from .options import LoadOptions
from .reanalysis import reanalyse_result


def restore_verdicts(
    result: Result,
    inputs: AreaInputs,
    requested_benchmark: Benchmark | None,
    load_options: LoadOptions,
    stored_metadata: StoredMetadata | None,
) -> Result:
    """Attach the benchmark and test to the table's saved verdicts, where they are known.

    Verdicts against a default benchmark are replaced if the user requests another comparison.
    """
    assert result.verdicts is not None
    metadata, saved_benchmark = result.metadata, result.verdicts.benchmark
    may_be_default = (
        metadata.is_benchmark_default if stored_metadata else saved_benchmark is not None
    )
    if may_be_default and _is_other_comparison_requested(
        result, requested_benchmark, load_options, has_stored_metadata=bool(stored_metadata)
    ):
        return (
            _recompute_verdicts(result, requested_benchmark, load_options)
            if stored_metadata
            else replace(result, verdicts=None)
        )
    if stored_metadata:
        result = stored_settings.restore_benchmark(
            result, inputs, stored_metadata, requested_benchmark, load_options
        )
    else:
        requested_benchmark = requested_benchmark or _identify_saved_benchmark(result)
        result = inferred_settings.attach_benchmark(
            inferred_settings.infer_test(result, load_options), requested_benchmark
        )
    assert result.verdicts is not None
    if not stored_metadata and saved_benchmark is None and load_options.test is None:
        return result  # the test may have been among peers
    verdicts = reconcile_with_intervals(result.verdicts, result.limits, result.metadata.test)
    return replace(result, verdicts=verdicts)


def _is_other_comparison_requested(
    result: Result,
    requested_benchmark: Benchmark | None,
    load_options: LoadOptions,
    has_stored_metadata: bool,
) -> bool:
    assert result.verdicts is not None
    metadata, saved_benchmark = result.metadata, result.verdicts.benchmark
    overall_values = result.estimates.overall_values
    if (
        not has_stored_metadata
        and requested_benchmark
        and requested_benchmark.specification == OVERALL_BENCHMARK
        and overall_values
        and overall_values.is_average
    ):
        return False  # the saved benchmark approximates the overall value better than an average
    is_tested = ~np.isnan(result.verdicts.side)
    if requested_benchmark and saved_benchmark is not None:  # the column is null in untested rows
        saved_benchmark = np.where(is_tested, saved_benchmark, requested_benchmark.values)
    if requested_benchmark and not stored_settings.is_same_benchmark(
        requested_benchmark, metadata.benchmark, saved_benchmark
    ):
        return has_stored_metadata or not get_benchmark_test(load_options.test).prior_benchmark
    return has_stored_metadata and (
        load_options.test not in (None, metadata.test)
        or load_options.multiplicity not in (None, metadata.multiplicity)
        or not are_headers_equal(result.estimates.groups.columns, metadata.by)
    )


def _recompute_verdicts(
    saved_result: Result, requested_benchmark: Benchmark | None, load_options: LoadOptions
) -> Result:
    """Recompute the intervals and verdicts for another benchmark or test, with the saved priors.

    If the priors are unavailable, keep the intervals and drop the verdicts.
    """
    metadata, estimates = saved_result.metadata, saved_result.estimates
    if estimates.prior is None or saved_result.verdicts is None:
        return replace(saved_result, verdicts=None)
    log.info("The intervals and verdicts are recomputed for the requested comparison.")
    metadata = replace(
        metadata,
        benchmark=requested_benchmark.specification if requested_benchmark else metadata.benchmark,
        test=load_options.test or metadata.test,
        multiplicity=load_options.multiplicity or metadata.multiplicity,
        by=estimates.groups.columns,
    )
    if metadata.test == FAB_TEST:
        require_tail_method(metadata.procedure_or_default)
    verdicts = (
        saved_result.verdicts._replace(benchmark=requested_benchmark.values)
        if requested_benchmark
        else saved_result.verdicts
    )
    metadata = replace(metadata, is_anchored=metadata.is_anchored and metadata.test != FAB_TEST)
    return reanalyse_result(
        replace(saved_result, metadata=metadata, verdicts=verdicts), estimates, False
    )


def _identify_saved_benchmark(result: Result) -> Benchmark | None:
    """Return the benchmark in `fab_benchmark`, identified as the overall value if equal."""
    assert result.verdicts is not None
    benchmark_values, overall_values = (
        result.verdicts.benchmark,
        result.estimates.get_overall_benchmark(),
    )
    if benchmark_values is None or np.isnan(benchmark_values).all():
        return None
    valid_values = benchmark_values[~np.isnan(benchmark_values)]
    is_average = result.estimates.overall_values and result.estimates.overall_values.is_average
    if not is_average and np.allclose(
        valid_values, overall_values[~np.isnan(benchmark_values)], 1e-5, 0
    ):
        return Benchmark(OVERALL_BENCHMARK, overall_values)
    if np.ptp(valid_values) == 0:
        return Benchmark(
            valid_values[0] * (result.metadata.per or 1),
            np.full(len(benchmark_values), valid_values[0]),
        )
    return Benchmark(BENCHMARK_COLUMN, benchmark_values)


def add_verdicts(
    result: Result,
    inputs: AreaInputs,
    requested_benchmark: Benchmark | None,
    load_options: LoadOptions,
) -> Result:
    """Add verdicts against the `requested_benchmark` benchmark, or else the default one.

    Unless a test or multiplicity is specified, they are derived from the intervals.
    """
    estimates = result.estimates
    null_value, per = estimates.measure.null_value, result.metadata.per or 1
    if requested_benchmark is None and null_value is not None:
        requested_benchmark = Benchmark(null_value * per, np.full(len(estimates), null_value))
    benchmark, benchmark_values = requested_benchmark or (
        OVERALL_BENCHMARK,
        estimates.get_overall_benchmark(),
    )
    if benchmark == OVERALL_BENCHMARK:  # disclosure control may round or suppress the overall value
        benchmark_values = estimates.get_overall_benchmark()
    if (
        benchmark == OVERALL_BENCHMARK
        and estimates.overall_values
        and estimates.overall_values.is_average
    ):
        log.warning(
            f"{estimates.source_name} does not hold the overall {estimates.measure.noun}, so the "
            "areas are compared with their average, weighted by size. "
            + format_average_hint(estimates, inputs)
        )

    if load_options.test or load_options.multiplicity:
        test, multiplicity = load_options.test or FAB_TEST, load_options.multiplicity or "group"
        test_estimates = replace(add_pooled_sd(estimates), benchmark=benchmark_values)
        rows = ~np.isnan(result.limits[0])
        verdicts = run_benchmark_test(
            test_estimates,
            rows,
            result.limits,
            _get_test_procedure(result, test),
            test,
            multiplicity,
        )
    else:
        test, multiplicity, verdicts = (
            INTERVAL_TEST,
            "none",
            derive_verdicts_from_intervals(result.limits, benchmark_values),
        )
    metadata = replace(
        result.metadata,
        benchmark=benchmark,
        test=test,
        multiplicity=multiplicity,
        is_anchored=False,
    )
    return replace(result, verdicts=verdicts, metadata=metadata)


def _get_test_procedure(result: Result, test: str) -> Procedure:
    metadata, estimates = result.metadata, result.estimates
    if metadata.per is None:
        raise InputError(
            f"a test needs the unit of {estimates.source_name}: give {flag.per}.",
            code="unknown-unit",
        )
    if get_benchmark_test(test).needs_priors and estimates.prior is None:
        raise InputError(
            f"test {test!r} requires each area's prior, which {estimates.source_name} does not "
            f"record. Pass {flag.benchmark} to the command that wrote it, or specify "
            f"{flag.test('classical')}.",
            code="unknown-priors",
        )
    if test == FAB_TEST:
        require_tail_method(metadata.procedure_or_default)
    return metadata.procedure_or_default


def resolve_requested_benchmark(
    result: Result, inputs: AreaInputs, column_options: ColumnOptions, load_options: LoadOptions
) -> Benchmark | None:
    """Return the requested benchmark, or None.

    A numeric benchmark is on the scale that the user specifies, or else on the file's.
    """
    per, estimates = result.metadata.per or 1, result.estimates
    if load_options.benchmark is None:
        return None
    if load_options.benchmark == OVERALL_BENCHMARK:
        return Benchmark(OVERALL_BENCHMARK, estimates.get_overall_benchmark())
    if load_options.test and get_benchmark_test(load_options.test).prior_benchmark:
        return Benchmark(load_options.test, np.full(len(estimates), np.nan))
    is_column = isinstance(load_options.benchmark, str)
    unit = inputs.unit if column_options.percent or is_column else column_options.per or per
    benchmark_values = read_benchmark(
        inputs, load_options.benchmark, load_options.test, estimates.measure, unit
    )
    assert benchmark_values is not None
    return Benchmark(
        load_options.benchmark if is_column else benchmark_values[0] * per, benchmark_values
    )
