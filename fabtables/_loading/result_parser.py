"""Parse the columns of a saved table into a `Result`."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from .._errors import InputError
from .._estimators.counts.estimates import build_estimates, get_input_kind
from .._inference import columns as output
from .._inference.analysis import add_pooled_sd
from .._inference.estimates import Estimates
from .._inference.fay_feuer import restore_upper_correction
from .._inference.metadata import ResultMetadata
from .._inference.notes import create_empty_notes
from .._inference.reliability_assessment import assess_saved_reliability
from .._inference.result import Ranks, Result
from .._inference.saved_inputs import read_model_estimates, read_saved_prior
from .._inference.stored_metadata import (
    StoredMetadata,
    read_output_numbers,
    read_output_texts,
    read_stored_totals,
)
from .._inference.verdicts import Verdicts
from .._io.source import Source
from .._layout.groups import Groups
from .._layout.totals_option import resolve_specified_totals
from .._measures import UNSPECIFIED_MEASURE
from .._measures.accuracy import Accuracy
from .._measures.prevalence import apply_accuracy
from .._option_names import flag
from .._types import Floats, Labels
from .._validation.area_inputs import AreaInputs
from .._validation.column_options import ColumnOptions
from . import inferred_settings, stored_settings
from .options import LoadOptions
from .reanalysis import AGGREGATED_INPUT_KINDS

_NUMERIC_OUTPUT_COLUMNS = (
    *(
        output.LOWER_COLUMN,
        output.UPPER_COLUMN,
        output.BENCHMARK_COLUMN,
        output.P_COLUMN,
        output.Q_COLUMN,
    ),
    *(*output.CLASSICAL_COLUMNS, *output.CREDIBLE_COLUMNS, output.POSTERIOR_MEAN_COLUMN),
)


def parse_result(
    inputs: AreaInputs,
    column_options: ColumnOptions,
    load_options: LoadOptions,
    stored_metadata: StoredMetadata | None,
) -> Result:
    source = inputs.source
    # Columns with another suffix may have another confidence level.
    numeric_columns = read_output_numbers(source, _NUMERIC_OUTPUT_COLUMNS, load_options.suffix)
    text_columns = read_output_texts(source, load_options.suffix)
    limits = stack_limits(numeric_columns, (output.LOWER_COLUMN, output.UPPER_COLUMN))
    if limits is None or np.isnan(limits).all():
        raise build_no_intervals_error(source)

    totals = (
        read_stored_totals(source, stored_metadata, load_options.suffix)
        if column_options.totals.is_detection_enabled
        else None
    )
    totals = totals and totals.with_specified_totals(
        resolve_specified_totals(source, column_options.totals)
    )
    estimates = build_estimates(inputs, column_options, totals, is_layout_checked=False)
    if stored_metadata:
        metadata = stored_metadata.metadata
        estimates = stored_settings.restore_estimates(estimates, stored_metadata, source)
    else:
        accuracy = load_options.accuracy
        metadata = ResultMetadata(
            measure=estimates.measure.name,
            basis=get_input_kind(inputs),
            method=load_options.method,
            level=load_options.level,
            sensitivity=None if accuracy.is_perfect else accuracy.sensitivity,
            specificity=None if accuracy.is_perfect else accuracy.specificity,
            per=inferred_settings.infer_unit(
                inputs, column_options, _apply_accuracy(estimates, accuracy), limits
            ),
        )
        if metadata.per is None:
            estimates = dataclasses.replace(estimates, measure=UNSPECIFIED_MEASURE)
    measure = estimates.measure.pin_method(metadata.method)
    estimates = add_pooled_sd(dataclasses.replace(estimates, measure=measure))
    estimates = restore_upper_correction(estimates, source, metadata.procedure_or_default.alpha)
    estimates, per = _apply_accuracy(estimates, metadata.accuracy), metadata.per or 1
    if not stored_metadata:
        inferred_settings.check_accuracy(source, estimates, metadata.per, load_options.suffix)
    for name in output.SCALED_COLUMNS & numeric_columns.keys():
        numeric_columns[name] = numeric_columns[name] / per
    _check_estimates_match_limits(source, estimates.get_reported_estimates(), limits / per)

    verdicts = (
        parse_verdicts(text_columns[output.VERSUS_COLUMN], numeric_columns)
        if output.VERSUS_COLUMN in text_columns
        else None
    )
    notes, reliability_labels = (
        text_columns.get(output.NOTE_COLUMN),
        text_columns.get(output.RELIABILITY_COLUMN),
    )
    reliability = (
        assess_saved_reliability(source, stored_metadata, estimates, per)
        if load_options.suppress == "nchs"
        else None
    )
    classical_limits = stack_limits(numeric_columns, output.CLASSICAL_COLUMNS)
    return Result(
        estimates=dataclasses.replace(
            estimates,
            prior=stored_metadata and read_saved_prior(source, stored_metadata),
            reliability=reliability,
            model_estimates=read_model_estimates(source, stored_metadata, per),
            classical_limits=classical_limits if metadata.basis in AGGREGATED_INPUT_KINDS else None,
        ),
        limits=limits / per,
        notes=create_empty_notes(source.row_count) if notes is None else build_text_column(notes),
        metadata=metadata,
        classical_limits=classical_limits,
        credible_limits=stack_limits(numeric_columns, output.CREDIBLE_COLUMNS),
        posterior_mean=numeric_columns.get(output.POSTERIOR_MEAN_COLUMN),
        reliability=None if reliability_labels is None else build_text_column(reliability_labels),
        verdicts=verdicts,
    )


def _apply_accuracy(estimates: Estimates, accuracy: Accuracy) -> Estimates:
    return dataclasses.replace(estimates, measure=apply_accuracy(estimates.measure, accuracy))


def build_no_intervals_error(source: Source) -> InputError:
    return InputError(
        f"{source.name} has no FAB intervals to draw. Run annotate on it first.",
        code="no-intervals",
    )


def _check_estimates_match_limits(source: Source, estimate: Floats, limits: Floats) -> None:
    """Raise an error if an interval has no matching estimate.

    Every interval requires an estimate, and at least 90% of the estimates must be within one
    interval width of their limits.
    """
    lower, upper = limits
    width = upper - lower
    is_outside = (estimate < lower - width) | (estimate > upper + width)
    are_many_outside = is_outside.sum() > np.count_nonzero(width > 0) / 10
    is_unmatched = ~np.isnan(width) & (np.isnan(estimate) | (is_outside & are_many_outside))
    if is_unmatched.any():
        raise InputError(
            f"{source.format_location(int(is_unmatched.argmax()))} has an interval but no matching "
            f"estimate. Specify the {flag.n}, {flag.y}, {flag.estimate}, {flag.per} and "
            f"{flag.percent} that were passed to annotate.",
            code="missing-estimate",
        )


def stack_limits(numeric_columns: Mapping[str, Floats], names: tuple[str, str]) -> Floats | None:
    return (
        np.array([numeric_columns[name] for name in names])
        if set(names) <= numeric_columns.keys()
        else None
    )


def parse_verdicts(labels: Labels, numeric_columns: Mapping[str, Floats]) -> Verdicts:
    """Parse the `fab_versus` labels into `Verdicts`. `numeric_columns` must be unscaled."""
    codes = {label: index - 2 for index, label in enumerate(output.VERDICT_LABELS)}
    tiers = np.array([codes.get(label, np.nan) for label in labels], float)
    side = np.trunc(tiers / 2) + 0.0
    benchmark, p, q = map(
        numeric_columns.get, (output.BENCHMARK_COLUMN, output.P_COLUMN, output.Q_COLUMN)
    )
    return Verdicts(side, benchmark, p, q, possible_side=tiers - 2 * side)


def parse_ranks(numeric_columns: Mapping[str, Floats], groups: Groups) -> Ranks | None:
    """Return the saved ranks, if any. The lowest area's upper limit is the number ranked."""
    if not set(output.RANK_COLUMNS) <= numeric_columns.keys():
        return None
    rank, lower, upper = (numeric_columns[name] for name in output.RANK_COLUMNS)
    area_counts = np.zeros(len(groups.labels))
    np.fmax.at(area_counts, groups.codes, upper)
    return Ranks(rank, lower, upper, np.where(np.isnan(rank), np.nan, area_counts[groups.codes]))


def build_text_column(texts: Labels) -> pa.Array:
    return pa.array(texts, pa.string(), mask=texts == "")
