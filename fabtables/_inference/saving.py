"""Converts a `Result` to a self-contained table: every per-row value is a visible column, and the
metadata holds only the run's settings and summaries."""

import dataclasses
import re
from collections.abc import Sequence

import pyarrow as pa

from .._errors import InputError
from .._io.metadata_storage import MetadataRecord, attach_metadata_records
from .._layout.layout import Layout
from .._option_names import flag
from . import columns
from .analysis import build_metadata
from .metadata import ColumnMapping, ResultMetadata
from .pipeline import EstimatorOutput
from .result import Result
from .serialization import serialize_metadata

REDACTION_MARKER = "[…]"
SENTENCE_PATTERN = re.compile(r"\S.*?(?:\.(?=\s+[A-Z])|$)", re.DOTALL)
NUMBER_PATTERN = re.compile(r"(?<![\w.])\d+(?:[.,]\d+)*(?:e[-+]?\d+)?")


def save_result(result: Result | None, output: EstimatorOutput) -> pa.Table:
    """Return the output table with its metadata. `result` is None if there are no intervals."""
    added_columns, column_mapping = dict(output.columns), output.column_mapping
    if result is None:
        metadata = _build_posterior_metadata(output)
    else:
        metadata = result.metadata
        if columns.MU_COLUMN not in added_columns:
            added_columns |= columns.build_prior_columns(result)
        added_columns |= columns.build_result_columns(result)
    if not output.analysis_options.accuracy.is_perfect and columns.ESTIMATE_COLUMN in added_columns:
        added_columns = _correct_estimate_column(added_columns, output)
        headers = {**column_mapping.columns, "estimate": columns.APPARENT_ESTIMATE_COLUMN}
        column_mapping = dataclasses.replace(column_mapping, columns=headers)
    metadata = dataclasses.replace(metadata, **output.metadata_overrides)
    table = columns.build_output_table(output.identifier_columns, added_columns)
    key_column = added_columns[
        columns.POSTERIOR_MEAN_COLUMN if result is None else columns.UPPER_COLUMN
    ]
    interval_count = len(key_column) - key_column.null_count
    record = build_record(
        metadata, column_mapping, output.estimates.required_layout, interval_count
    )
    return table.replace_schema_metadata(attach_metadata_records(table.schema, [record]).metadata)


def _correct_estimate_column(
    added_columns: dict[str, pa.Array], output: EstimatorOutput
) -> dict[str, pa.Array]:
    """Return the columns with the true prevalence as `estimate`, followed by the rate of positive
    tests as `apparent_estimate`."""
    options = output.analysis_options
    corrected_columns: dict[str, pa.Array] = {}
    prevalence = options.accuracy.to_prevalence(output.estimates.direct_estimates.estimate)
    for name, column in added_columns.items():
        if name == columns.ESTIMATE_COLUMN:
            corrected_columns |= columns.build_numeric_columns({name: prevalence}, options.per)
            corrected_columns[columns.APPARENT_ESTIMATE_COLUMN] = column
        elif name != columns.PREVALENCE_COLUMN:
            corrected_columns[name] = column
    return corrected_columns


def _build_posterior_metadata(output: EstimatorOutput) -> ResultMetadata:
    """Return the metadata of a table that only summarizes draws, and so has no method or test."""
    if output.analysis_options.ranks:
        raise InputError(
            f"{flag.ranks} has no effect without intervals, which need counts and, under "
            f"{flag.preset('paper')}, a {flag.method}. Omit it.",
            code="option-has-no-effect",
        )
    full_metadata = build_metadata(output.estimates, output.analysis_options)
    return ResultMetadata(
        measure=full_metadata.measure,
        basis=full_metadata.basis,
        level=full_metadata.level,
        model_level=full_metadata.model_level,
        sensitivity=full_metadata.sensitivity,
        specificity=full_metadata.specificity,
        prior=full_metadata.prior,
        per=full_metadata.per,
        by=full_metadata.by,
        periods=full_metadata.periods,
        period_format=full_metadata.period_format,
        layout=full_metadata.layout,
        overall=full_metadata.overall,
        warnings=full_metadata.warnings,
    )


def build_record(
    metadata: ResultMetadata,
    column_mapping: ColumnMapping,
    layout: Layout | None,
    interval_count: int,
) -> MetadataRecord:
    """Return the metadata record. It must not quote any row, as it persists if rows are deleted."""
    warnings = _redact_warnings(metadata.warnings or (), layout)
    metadata = dataclasses.replace(metadata, warnings=warnings)
    return serialize_metadata(metadata, column_mapping, interval_count)


def _redact_warnings(warnings: Sequence[str], layout: Layout | None) -> list[str]:
    """Return the warnings, with the names and numbers masked in each sentence that names a row or
    an area."""
    labels: set[str] = set()
    if warnings and layout and layout.names.columns:
        is_area = ~layout.totals.is_confirmed
        labels = {*layout.names.labels[is_area], *layout.names.identifiers[is_area]} - {""}
        if len(layout.names.columns) > 1:
            labels = {part for label in labels for part in label.split(", ")} - {""}

    def redact_warning(warning: str) -> str:
        patterns = [r"(?<=\brow )\d+", r"(?<=\brows )\d+"]
        for label in sorted(filter(warning.__contains__, labels), key=len, reverse=True):
            # A bare number or letter is an area's name only where it is quoted.
            is_word = len(label) > 1 and re.search(r"[^\W\d]", label)
            lookbehind, lookahead = (
                (r"(?<!\w)", r"(?!\w)") if is_word else ("(?<=['\"])", "(?=['\"])")
            )
            patterns.append(lookbehind + re.escape(label) + lookahead)

        def mask_numbers(sentence: re.Match[str]) -> str:
            text = sentence[0]
            return NUMBER_PATTERN.sub(REDACTION_MARKER, text) if REDACTION_MARKER in text else text

        return SENTENCE_PATTERN.sub(
            mask_numbers, re.sub("|".join(patterns), REDACTION_MARKER, warning)
        )

    return list(dict.fromkeys(map(redact_warning, warnings)))
