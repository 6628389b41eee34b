"""`fabtables.report`, which writes a self-contained HTML report."""

import dataclasses
import inspect
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._disclosure import filter_publishable_warnings
from .._errors import InputError
from .._estimators.aggregation.options import AggregationOptions, resolve_input_options
from .._estimators.counts.annotation import Annotation
from .._inference.benchmark_tests import FAB_TEST
from .._inference.corrected_inputs import check_correction_is_kept
from .._inference.options import AnalysisOptions
from .._inference.result import Result
from .._io.options import MissingArgument, ReadOptions, WhereArgument
from .._io.source import Source
from .._io.writer import Destination, check_output_path, write_atomically
from .._layout.groups import Groups
from .._loading.disclosure_control import apply_rule_to_input
from .._loading.options import LoadOptions
from .._loading.result_loader import has_intervals, load_result, read_rows
from .._loading.verdicts import add_verdicts
from .._log import get_recorded_warnings, log, suppress_logging
from .._option_names import flag
from .._options.choices import (
    DecimalMark,
    Fallback,
    HigherIs,
    MapQuantity,
    Multiplicity,
    PriorKind,
    ReliabilityRules,
    Suppress,
    TestName,
)
from .._options.keywords import public_api
from .._options.parsers import TotalsArgument
from .._options.resolved_options import ResolvedOptions
from .._plotting.options import MapOptions
from .._plotting.view import View
from .._presets import PresetName
from .._report import build_template_context, render_report
from .._report.analyst_section import strip_directories
from .._report.area_changes import add_changes
from .._report.table import build_public_table
from .._stats.methods import MethodName, Penalty, TailTest
from .._validation.column_options import ColumnOptions

_COMPUTATION_OPTIONS = (
    *("preset", "penalty", "prior", "mu", "tau2", "tau", "covariates"),
    *("tables", "fallback", "reliability", "strict", "trust_input", "save_intervals"),
)


@public_api("report")
def report(
    frame: Any,
    path: str | os.PathLike[str],
    *,
    label: str | None = None,
    title: str | None = None,
    noun: str | None = None,
    higher_is: HigherIs | None = None,
    shapes: Any = None,
    key: str | None = None,
    shapes_key: str | None = None,
    show: MapQuantity = "estimate",
    by: str | Sequence[str] | None = None,
    period: str | Sequence[str] | None = None,
    period_format: str | None = None,
    to: str | None = None,
    pool: int | None = None,
    where: WhereArgument = None,
    suppress: Suppress = None,
    round_to: int | None = None,
    benchmark: str | float | None = None,
    test: TestName | None = None,
    multiplicity: Multiplicity | None = None,
    ranks: bool = False,
    sensitivity: float | None = None,
    specificity: float | None = None,
    per: float | None = None,
    suffix: str = "",
    save_intervals: str | os.PathLike[str] | None = None,
    save_table: str | os.PathLike[str] | None = None,
    preset: PresetName = "recommended",
    method: MethodName | None = None,
    penalty: Penalty | None = None,
    level: float | None = None,
    n: str | None = None,
    y: str | None = None,
    estimate: str | None = None,
    se: str | None = None,
    moe: str | None = None,
    moe_level: float = 0.9,
    lower: str | None = None,
    upper: str | None = None,
    limits_level: float = 0.95,
    expected: str | None = None,
    exposure: str | None = None,
    ratio: str | None = None,
    mean: str | None = None,
    sd: str | None = None,
    percent: bool = False,
    missing: MissingArgument = None,
    sheet: str | None = None,
    skip: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: DecimalMark | None = None,
    prior: PriorKind | None = None,
    mu: str | float | None = None,
    tau2: str | float | None = None,
    tau: str | float | None = None,
    covariates: str | Sequence[str] | None = None,
    totals: TotalsArgument = "auto",
    reliability: ReliabilityRules | None = None,
    trust_input: bool = False,
    strict: bool = False,
    tables: str | os.PathLike[str] | None = None,
    tolerance: float = 0.01,
    fallback: Fallback = "exact",
) -> None:
    """Write an HTML report of the areas, as one self-contained file that opens offline.

    The report has a text summary, a map, a funnel plot, the ranked intervals and a table.

    Parameters
    ----------
    frame : path, pandas or polars DataFrame, Arrow table, or dict of columns
        The output of any command, which is shown unchanged and needs no keywords; or a table that
        `annotate` takes, whose intervals are then computed.
    path : path
        The page to write, ending in .html.
    preset, method, penalty, level : optional
        As for `annotate`. For a table of intervals without metadata, `method` and `level`
        specify how it was computed.
    per : float, optional
        The scale of the displayed values. By default it is chosen from their magnitude.

    Returns
    -------
    None

    Examples
    --------
    >>> from pathlib import Path
    >>> counts = {"area": list("ABCDEF"), "n": [200] * 6, "y": [18, 25, 21, 54, 19, 23]}
    >>> report(counts, "report.html", title="Screening")
    >>> "Most clearly higher: D." in Path("report.html").read_text("utf-8")
    True
    """
    arguments = locals()
    run_report(frame, Path(path), ResolvedOptions("report", arguments), _format_call(arguments))


def run_report(frame: Any, path: Path, options: ResolvedOptions, command: str) -> None:
    column_options, aggregation_options = resolve_input_options(options)
    load_options, read_options = (
        options.make(LoadOptions),
        options.make(ReadOptions.from_arguments),
    )
    input_paths = _filter_paths(frame, options.shapes)
    check_output_path(path, input_paths)
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(
            f"the report's path must end with .html; got {path}.",
            code="unknown-output-format",
        )
    intervals_destination, table_destination = (
        None if output_name is None else Destination(output_name, None, input_paths)
        for output_name in (options.save_intervals, options.save_table)
    )
    output_paths = [
        destination.path.resolve()
        for destination in (intervals_destination, table_destination)
        if destination and destination.path
    ]
    if len(set(output_paths)) < len(output_paths):
        raise InputError(
            f"{flag.save_intervals} and {flag.save_table} must be different files.",
            code="duplicate-output-path",
        )

    source, annotation = read_rows(frame, column_options, read_options), None
    if has_intervals(source, load_options.suffix) and not aggregation_options.is_active:
        options.reject_options(
            _COMPUTATION_OPTIONS,
            f"here: {source.name} already has intervals",
            f"Omit it, or specify {flag.suffix('_2')} to compute new ones",
        )
        result = load_result(source, column_options, load_options, read_options.where)
        if result.metadata.procedure is None:
            log.info(
                f"For the report to name the method and level, give {flag.method} and {flag.level}."
            )
    else:
        check_correction_is_kept(source, options)
        annotation, result = _compute_result(
            source, column_options, aggregation_options, load_options, options
        )

    view = View(
        add_changes(result), _select_display_unit(result, column_options.per), options.higher_is
    )
    context = build_template_context(view, options.make(MapOptions))  # a map may add warnings
    paths = [
        *input_paths,
        path,
        *_filter_paths(options.tables, options.save_intervals, options.save_table),
    ]
    html = render_report(
        context,
        title=options.title or _build_default_title(frame, source, result),
        has_custom_title=bool(options.title),
        command=strip_directories(command, paths),
        warnings=[strip_directories(warning, paths) for warning in _collect_warnings(result)],
    )
    if annotation and intervals_destination:
        if load_options.rule.is_active:
            log.info("The saved intervals are not protected: no value is suppressed or rounded.")
            with suppress_logging():
                annotation.analyse()
        intervals_destination.write(
            *annotation.stream_output(intervals_destination.is_typed),
            annotation.build_metadata_records,
        )
    if table_destination:
        table_destination.write_table(
            build_public_table(context["view"], is_for_spreadsheet=not table_destination.is_typed)
        )
    with write_atomically(path) as temporary_path:
        temporary_path.write_text(html, encoding="utf-8")
    log.info(f"The report is in {path}.")


def _collect_warnings(result: Result) -> list[str]:
    stored_warnings, disclosure = result.metadata.warnings or (), result.estimates.disclosure
    warnings = list(dict.fromkeys([*stored_warnings, *get_recorded_warnings()]))
    return (
        warnings if disclosure is None else filter_publishable_warnings(warnings, result.estimates)
    )


def _build_default_title(frame: Any, source: Source, result: Result) -> str:
    title = (
        f"{result.estimates.measure.noun.capitalize()}s by "
        f"{result.estimates.required_layout.names.noun.one}"
    )
    is_file = _filter_paths(frame) and str(frame) != "-"
    return f"{title}: {Path(source.name.removesuffix('.gz')).stem}" if is_file else title


def _compute_result(
    source: Source,
    column_options: ColumnOptions,
    aggregation_options: AggregationOptions,
    load_options: LoadOptions,
    options: ResolvedOptions,
) -> tuple[Annotation, Result]:
    analysis_options = dataclasses.replace(
        AnalysisOptions.from_options(options, column_options.preset), classical=True
    )
    can_test = (
        isinstance(analysis_options.procedure.test, TailTest)
        or analysis_options.test != FAB_TEST
        or load_options.multiplicity
    )
    # A report has a default benchmark even under the paper's preset.
    is_benchmark_default = analysis_options.benchmark is None and bool(can_test)
    analysis_options = dataclasses.replace(
        analysis_options, is_benchmark_default=is_benchmark_default
    )
    annotation = Annotation(
        source,
        column_options,
        analysis_options,
        aggregation_options=aggregation_options,
        strict=options.strict,
        suffix=load_options.suffix,
        is_for_report=True,
        should_analyse=not load_options.rule.is_active,
    )
    if load_options.rule.is_active:
        assert annotation.estimates is not None
        input_arguments = (
            annotation.estimates,
            source,
            annotation.column_options,
            () if annotation.sums else analysis_options.where,  # `source` has no row of a sum
        )
        annotation.analyse(
            apply_rule_to_input(
                *input_arguments, load_options.rule, annotation.analysis_options.per
            )
        )
    (log.warning if annotation.find_first_error() else log.info)(annotation.format_summary())
    result, inputs = annotation.result, annotation.inputs
    assert result is not None
    if np.isnan(result.limits).all() and not result.estimates.is_suppressed.any():
        reason = annotation.find_first_error() or "it has no rows"
        raise InputError(
            f"no row of {source.name} has an interval to show: {reason}.", code="no-valid-rows"
        )
    if result.verdicts is None and analysis_options.benchmark is None:  # the option is unset
        result = add_verdicts(result, inputs, None, load_options)
    return annotation, result


def _select_display_unit(result: Result, specified_per: float | None) -> float:
    """Return the display scale: `specified_per`, or else the result's.

    A scale of 1 is replaced by one that suits the magnitude of the values.
    """
    per = specified_per or result.metadata.per or 1
    if per > 1:
        return per
    estimates = result.estimates
    if estimates.measure.effect:
        typical_value = float(np.nanmedian(np.ptp(result.limits, axis=0)))
        return estimates.measure.choose_display_per(10 * typical_value)  # about 10 interval widths
    weights = np.where(estimates.is_total, 0, np.nan_to_num(estimates.n))
    typical_value = Groups.from_area_count(len(estimates)).compute_averages(
        estimates.get_reported_estimates(), weights
    )[0]
    return estimates.measure.choose_display_per(typical_value)


def _filter_paths(*inputs: object) -> list[object]:
    return [value for value in inputs if isinstance(value, str | os.PathLike)]


def _format_call(arguments: dict[str, Any]) -> str:
    """Format the call of `report` with `arguments`, for display in the report."""
    formatted_arguments = [
        _format_argument(arguments["frame"]),
        _format_argument(arguments["path"]),
    ]
    for name, parameter in inspect.signature(report).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and arguments[name] is not parameter.default:
            formatted_arguments.append(f"{name}={_format_argument(arguments[name])}")
    return f"fabtables.report({', '.join(formatted_arguments)})"


def _format_argument(value: object) -> str:
    """Format an argument. A table is shown only as its type name."""
    if isinstance(value, os.PathLike):
        return repr(os.fspath(value))
    is_scalar_dict = isinstance(value, dict) and all(map(np.isscalar, value.values()))
    if isinstance(value, str | int | float | list | tuple) or is_scalar_dict:
        return repr(value)
    return f"<{type(value).__name__}>"
