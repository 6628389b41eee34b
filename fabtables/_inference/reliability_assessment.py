"""Applies NCHS's reliability rules, for both `--reliability` and `--suppress`."""

from collections.abc import Sequence

import numpy as np

from .._errors import InputError
from .._io.source import Source
from .._measures import PROPORTION
from .._option_names import flag
from .._types import Floats, Mask
from . import columns, reliability
from .estimates import Estimates
from .reliability import NCHS_PROCEDURE, Reliability
from .stored_metadata import StoredMetadata, read_output_column, read_output_numbers

# The input kinds whose reliability rules need more than n, and the command that evaluates them.
COMMANDS_BY_INPUT_KIND = {"weighted": "survey", "standardised": "standardize"}


def assess_reliability(estimates: Estimates, rows: Mask, per: float) -> Reliability:
    if estimates.reliability is not None:
        return estimates.reliability.take(rows)
    if estimates.measure.has_trials and estimates.input_kind in COMMANDS_BY_INPUT_KIND:
        raise build_missing_intervals_error(estimates, COMMANDS_BY_INPUT_KIND[estimates.input_kind])
    direct_estimates = estimates.direct_estimates.take(rows)
    return reliability.assess_direct_estimates(
        estimates.measure, direct_estimates, estimates.n[rows], per
    )


def build_missing_intervals_error(estimates: Estimates, command: str) -> InputError:
    return InputError(
        f"{estimates.source_name} lacks the intervals that NCHS's rules require. Run {command} "
        f"again with {flag.reliability('nchs')}, and keep its column fab_reliability.",
        code="missing-reliability-intervals",
    )


def assess_saved_reliability(
    source: Source, stored_metadata: StoredMetadata | None, estimates: Estimates, per: float
) -> Reliability | None:
    """Assess a saved table as `survey` or `standardize` would. Return None if it lacks the required
    columns."""
    rate, input_kind = (
        estimates.direct_estimates.estimate,
        stored_metadata and stored_metadata.metadata.basis,
    )
    if estimates.measure.name != PROPORTION.name:
        return None
    with np.errstate(all="ignore"):
        if stored_metadata and input_kind == "standardised":
            events = read_output_column(source, columns.EVENTS_COLUMN)
            width = _read_classical_widths(source, stored_metadata)
            if events is None or width is None:
                return None
            return reliability.assess_rates(rate, events=events, width=width / per)
        survey_columns = _read_required_columns(
            source, [columns.SE_COLUMN, "df", columns.N_COLUMN, columns.N_EFF_COLUMN]
        )
        if survey_columns is None or input_kind not in (None, "weighted"):
            return None
        se, df, n, _ = survey_columns
        return reliability.assess_survey_estimates(rate, (se / per) ** 2, n, df)


def _read_classical_widths(source: Source, stored_metadata: StoredMetadata) -> Floats | None:
    if (widths := read_output_column(source, columns.FAY_FEUER_WIDTH_COLUMN)) is not None:
        return widths
    # Version 1 stored no widths. They follow from the --compare columns, unless a later `annotate`
    # run added the intervals.
    has_original_limits = (
        stored_metadata.metadata.level == NCHS_PROCEDURE.level
        and not stored_metadata.column_mapping.suffix
    )
    limits = (
        _read_required_columns(source, columns.CLASSICAL_COLUMNS) if has_original_limits else None
    )
    return None if limits is None else limits[1] - limits[0]


def _read_required_columns(source: Source, headers: Sequence[str]) -> list[Floats] | None:
    """Return the values of the columns `headers`, or None if any is missing."""
    has_all_columns = all(map(source.has_column, headers))
    return list(read_output_numbers(source, headers).values()) if has_all_columns else None
