"""Apply stored metadata to a saved result, and reject options that contradict it."""

import dataclasses

import numpy as np

from .._errors import InputError
from .._estimators.counts.estimates import read_benchmark
from .._inference.benchmark_tests import PEERS_TEST, get_benchmark_test
from .._inference.columns import BENCHMARK_COLUMN, EVENTS_COLUMN
from .._inference.covariates import read_covariate
from .._inference.estimates import Covariate, Estimates
from .._inference.metadata import are_headers_equal
from .._inference.result import Result
from .._inference.stored_metadata import StoredMetadata, read_output_column
from .._inference.verdicts import OVERALL_BENCHMARK, Benchmark
from .._io.options import parse_column_names
from .._io.source import Source, normalize_header
from .._option_names import flag
from .._types import Floats
from .._validation.area_inputs import AreaInputs
from .._validation.column_options import PRIOR_QUANTITIES, ColumnOptions, parse_covariate_term
from .options import LoadOptions


def resolve_column_options(
    stored_metadata: StoredMetadata,
    source: Source,
    column_options: ColumnOptions,
    load_options: LoadOptions,
) -> ColumnOptions:
    """Return the column options from which the intervals were computed.

    An option in `column_options` overrides a stored header only if a stored column is absent,
    as after a rename.
    """
    metadata, column_mapping = stored_metadata.metadata, stored_metadata.column_mapping
    stored_values = {"method": metadata.method, "level": metadata.level}
    for option, stored_value in (stored_values | dataclasses.asdict(metadata.accuracy)).items():
        requested_value = getattr(load_options, option)
        if requested_value not in (None, stored_value):
            raise _build_contradiction_error(
                source.name, f"its {option} is {stored_value}", flag[option](requested_value)
            )
    if column_options.percent and column_mapping.columns_per != 100:
        raise _build_contradiction_error(
            source.name, "its estimates are not in percent", flag.percent
        )

    headers = {
        name: header
        for name, header in column_mapping.columns.items()
        if name not in PRIOR_QUANTITIES
    }
    stored_headers = [normalize_header(header) for header in headers.values()]
    has_all_columns = all(source.find_column(header) is not None for header in headers.values())
    for quantity, header in column_options.specified_headers.items():
        if normalize_header(header) in stored_headers:
            continue
        if has_all_columns:
            stored_setting = f"its intervals come from {' and '.join(headers.values())}"
            raise _build_contradiction_error(source.name, stored_setting, flag[quantity](header))
        headers[quantity] = header

    group_columns = column_options.by or [
        header for header in metadata.by if source.find_column(header) is not None
    ]
    if (
        column_options.by
        and not metadata.is_benchmark_default
        and (
            metadata.benchmark == OVERALL_BENCHMARK
            or metadata.multiplicity == "group"
            or get_benchmark_test(metadata.test).prior_benchmark
        )
        and not are_headers_equal(column_options.by, metadata.by)
    ):
        grouping = f"within each {', '.join(metadata.by)}" if metadata.by else "all together"
        stored_setting = f"its areas were compared {grouping}"
        raise _build_contradiction_error(
            source.name, stored_setting, flag.by(",".join(column_options.by))
        )
    return ColumnOptions(
        **headers,  # type: ignore[arg-type]
        per=None if column_mapping.columns_per == 1 else column_mapping.columns_per,
        moe_level=column_mapping.moe_level,
        limits_level=column_mapping.limits_level,
        by=group_columns,
        period=column_options.period
        or [header for header in column_mapping.period if header in group_columns],
        period_format=column_options.period_format,
        key=column_options.key or _get_headers_if_present(column_mapping.key, source),
        label=column_options.label or _get_headers_if_present(column_mapping.label, source),
        noun=column_options.noun,
        totals=column_options.totals,
        trust_input=metadata.rounding_base is None,  # the counts were treated as exact
    )


def _get_headers_if_present(headers: str | None, source: Source) -> str | None:
    is_present = headers and (
        source.has_column(headers) or all(map(source.has_column, parse_column_names(headers)))
    )
    return headers if is_present else None


def restore_estimates(
    estimates: Estimates, stored_metadata: StoredMetadata, source: Source
) -> Estimates:
    """Return `estimates` with the metadata-only values, such as a survey's overall rate."""
    metadata, events = stored_metadata.metadata, estimates.events
    if stored_metadata.column_mapping.names and events is None:
        events = read_output_column(source, EVENTS_COLUMN)
    return dataclasses.replace(
        metadata.restore_provenance(metadata.restore_period_order(estimates)),
        events=events,
        prior_kind=metadata.prior or estimates.prior_kind,
        fit_sizes=metadata.restore_fit_sizes(estimates.groups),
    )


def read_covariates(stored_metadata: StoredMetadata, inputs: AreaInputs) -> list[Covariate]:
    """Return the priors' covariates whose columns are still in the table."""
    terms = stored_metadata.column_mapping.covariate_terms or stored_metadata.metadata.covariates
    present_terms = [
        term for term in terms if inputs.source.has_column(parse_covariate_term(term)[0])
    ]
    return [read_covariate(inputs.validator, term) for term in present_terms]


def restore_benchmark(
    result: Result,
    inputs: AreaInputs,
    stored_metadata: StoredMetadata,
    requested_benchmark: Benchmark | None,
    load_options: LoadOptions,
) -> Result:
    """Return `result` with the benchmark values against which its verdicts were computed."""
    assert result.verdicts is not None
    stored_benchmark = stored_metadata.metadata.benchmark
    benchmark_values = _get_benchmark_values(result, inputs, stored_metadata)
    benchmark_values = result.verdicts.benchmark if benchmark_values is None else benchmark_values
    for option in ("test", "multiplicity"):
        stored_value, requested_value = (
            getattr(stored_metadata.metadata, option),
            getattr(load_options, option),
        )
        # A test that defines its benchmark (peers) is checked below, through that benchmark.
        if (
            requested_value not in (None, stored_value)
            and not get_benchmark_test(requested_value).prior_benchmark
        ):
            stored_setting = f"the {option} of its verdicts is {stored_value}"
            raise _build_contradiction_error(
                inputs.source.name, stored_setting, flag[option](requested_value)
            )
    if requested_benchmark and not is_same_benchmark(
        requested_benchmark, stored_benchmark, benchmark_values
    ):
        labels = [
            value if isinstance(value, str) else f"{value:.10g}"
            for value in (stored_benchmark or "none", requested_benchmark.specification)
        ]
        stored_setting = f"its fab_versus comes from another benchmark, {labels[0]}"
        raise _build_contradiction_error(
            inputs.source.name, stored_setting, flag.benchmark(labels[1])
        )
    return dataclasses.replace(
        result, verdicts=result.verdicts._replace(benchmark=benchmark_values)
    )


def _get_benchmark_values(
    result: Result, inputs: AreaInputs, stored_metadata: StoredMetadata
) -> Floats | None:
    """Return each row's benchmark, or None if it requires a column that has been dropped."""
    metadata, estimates, source = stored_metadata.metadata, result.estimates, inputs.source
    specification = metadata.benchmark
    if prior_benchmark := get_benchmark_test(metadata.test).prior_benchmark:
        return prior_benchmark.compute_values(estimates)
    if specification == OVERALL_BENCHMARK:
        return (
            estimates.get_overall_benchmark()
            if are_headers_equal(estimates.groups.columns, metadata.by)
            else None
        )
    if (
        isinstance(specification, str)
        and not stored_metadata.column_mapping.names
        and source.has_column(specification)
    ):
        return read_benchmark(inputs, specification, None, estimates.measure, inputs.unit)
    return read_stored_benchmark(stored_metadata, source)


def read_stored_benchmark(stored_metadata: StoredMetadata, source: Source) -> Floats | None:
    """Return each row's unscaled benchmark if it was a number or an input column, else None."""
    specification, per = stored_metadata.metadata.benchmark, stored_metadata.metadata.per or 1
    if isinstance(specification, str) and specification not in (OVERALL_BENCHMARK, PEERS_TEST):
        benchmark_values = (
            read_output_column(source, BENCHMARK_COLUMN)
            if stored_metadata.column_mapping.names
            else None
        )
        return None if benchmark_values is None else benchmark_values / per
    return (
        None
        if isinstance(specification, str | None)
        else np.full(source.row_count, specification / per)
    )


def is_same_benchmark(
    requested_benchmark: Benchmark,
    stored_benchmark: str | float | None,
    benchmark_values: Floats | None,
) -> bool:
    """Return True if `requested_benchmark` equals the benchmark of the saved result.

    The tolerance accepts the overall rate as the CLI prints it, to 6 significant digits.
    """
    if isinstance(requested_benchmark.specification, str) and normalize_header(
        requested_benchmark.specification
    ) == normalize_header(stored_benchmark):
        return True
    return benchmark_values is not None and np.allclose(
        requested_benchmark.values, benchmark_values, 1e-5, 0, equal_nan=True
    )


def _build_contradiction_error(source_name: str, stored_setting: str, option: str) -> InputError:
    return InputError(
        f"according to the metadata of {source_name}, {stored_setting}, which {option} "
        "contradicts. Omit the option, or compute new intervals with it.",
        code="option-contradicts-metadata",
    )
