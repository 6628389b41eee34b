"""Defines the output column names, and scales values by `per`."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from .._errors import InputError, format_list
from .._io.source import normalize_header
from .._lookup.lookup_result import SOURCES
from .._types import Floats
from .options import AnalysisOptions
from .result import Result

N_COLUMN, ESTIMATE_COLUMN, SE_COLUMN, N_EFF_COLUMN, MU_COLUMN, TAU2_COLUMN = (
    "n",
    "estimate",
    "se",
    "n_eff",
    "mu",
    "tau2",
)
# 1 / (the largest weight per event) of a standardised rate: the effective size that the area would
# have if all its events were in that age band.
N_EFF_MIN_COLUMN = "n_eff_min"
OBSERVED_COLUMN, EXPECTED_COLUMN = "observed", "expected"
LOWER_COLUMN, UPPER_COLUMN, SOURCE_COLUMN, NOTE_COLUMN = (
    "fab_lower",
    "fab_upper",
    "fab_source",
    "fab_note",
)
EVENTS_COLUMN, FAY_FEUER_WIDTH_COLUMN, LOG_SE_COLUMN = "events", "fay_feuer_width", "log_se"
TOTAL_COLUMN = "fab_total"  # present only if the table has a confirmed or possible total
TOTAL_FLAGS = "no", "yes", "possibly"
BASELINE_COLUMN, PERIODS_COLUMN = "baseline", "periods"
CONTRAST_COMPONENT_COLUMNS = "baseline_estimate", "group_estimate"
CLASSICAL_COLUMNS = "classical_lower", "classical_upper"
CREDIBLE_COLUMNS = "credible_lower", "credible_upper"
POSTERIOR_MEAN_COLUMN = "posterior_mean"
OBSERVED_SHARE_COLUMN = "observed_share"
# For an imperfect test, annotate adds the first. The commands that write `estimate` correct it, and
# keep the rate of positive tests in the second.
PREVALENCE_COLUMN, APPARENT_ESTIMATE_COLUMN = "fab_estimate", "apparent_estimate"
RANK_COLUMNS = "fab_rank", "fab_rank_lower", "fab_rank_upper"
RELIABILITY_COLUMN = "fab_reliability"
BENCHMARK_COLUMN, P_COLUMN, Q_COLUMN, VERSUS_COLUMN = (
    "fab_benchmark",
    "fab_p",
    "fab_q",
    "fab_versus",
)

# The values of VERSUS, ordered by 2 · side + possible.
VERDICT_LABELS = "lower", "possibly lower", "similar", "possibly higher", "higher"
TEXT_COLUMNS = SOURCE_COLUMN, NOTE_COLUMN, RELIABILITY_COLUMN, VERSUS_COLUMN, TOTAL_COLUMN
SCALED_COLUMNS = {
    ESTIMATE_COLUMN,
    PREVALENCE_COLUMN,
    SE_COLUMN,
    LOWER_COLUMN,
    UPPER_COLUMN,
    *CLASSICAL_COLUMNS,
    *CREDIBLE_COLUMNS,
    POSTERIOR_MEAN_COLUMN,
    BENCHMARK_COLUMN,
    FAY_FEUER_WIDTH_COLUMN,
}


def get_result_column_names(analysis_options: AnalysisOptions, has_totals: bool) -> list[str]:
    """Return the names that `build_result_columns` will produce, for validation or for writing a
    header before the result exists."""
    names = [] if analysis_options.accuracy.is_perfect else [PREVALENCE_COLUMN]
    names += [LOWER_COLUMN, UPPER_COLUMN, SOURCE_COLUMN, NOTE_COLUMN]
    if analysis_options.classical:
        names += CLASSICAL_COLUMNS
    if analysis_options.credible:
        names += [*CREDIBLE_COLUMNS, POSTERIOR_MEAN_COLUMN]
    if analysis_options.reliability:
        names.append(RELIABILITY_COLUMN)
    if analysis_options.benchmark is not None:
        names += [BENCHMARK_COLUMN, P_COLUMN, Q_COLUMN, VERSUS_COLUMN]
    if analysis_options.ranks:
        names += RANK_COLUMNS
    if has_totals:
        names.append(TOTAL_COLUMN)
    return names


def get_column_type(name: str) -> pa.DataType:
    if name in RANK_COLUMNS:
        return pa.int64()
    return pa.string() if name in TEXT_COLUMNS else pa.float64()


def build_numeric_columns(numeric_columns: Mapping[str, Floats], per: float) -> dict[str, pa.Array]:
    """Return `numeric_columns` as Arrow columns with null for NaN. Columns in the units of the
    estimate are multiplied by `per`."""
    return {
        name: pa.array(
            values * per if name in SCALED_COLUMNS else values,
            get_column_type(name),
            from_pandas=True,
        )
        for name, values in numeric_columns.items()
    }


def build_prior_columns(result: Result) -> dict[str, pa.Array]:
    prior = result.estimates.prior
    assert prior is not None
    return build_numeric_columns({MU_COLUMN: prior.mu, TAU2_COLUMN: prior.tau2}, per=1)


def build_result_columns(result: Result) -> dict[str, pa.Array]:
    """Return the confidence limits and each optional column that `result` contains."""
    per, estimates, columns = result.metadata.per or 1, result.estimates, {}
    if not estimates.measure.accuracy.is_perfect:
        columns = build_numeric_columns(
            {PREVALENCE_COLUMN: estimates.get_reported_estimates()}, per
        )
    columns |= build_numeric_columns(
        {LOWER_COLUMN: result.limits[0], UPPER_COLUMN: result.limits[1]}, per
    )
    columns[SOURCE_COLUMN] = pa.array(SOURCES).take(result.sources)
    columns[NOTE_COLUMN] = result.notes
    for names, limits in (
        (CLASSICAL_COLUMNS, result.classical_limits),
        (CREDIBLE_COLUMNS, result.credible_limits),
    ):
        if limits is not None:
            columns |= build_numeric_columns(dict(zip(names, limits, strict=True)), per)
    if result.posterior_mean is not None:
        columns |= build_numeric_columns({POSTERIOR_MEAN_COLUMN: result.posterior_mean}, per)
    if result.reliability is not None:
        columns[RELIABILITY_COLUMN] = result.reliability
    if (verdicts := result.verdicts) and verdicts.p is not None and verdicts.q is not None:
        assert verdicts.benchmark is not None and verdicts.possible_side is not None
        is_untested = np.isnan(verdicts.side)
        benchmark = np.where(is_untested, np.nan, verdicts.benchmark)
        columns |= build_numeric_columns(
            {BENCHMARK_COLUMN: benchmark, P_COLUMN: verdicts.p, Q_COLUMN: verdicts.q}, per
        )
        verdict_indices = (
            np.nan_to_num(2 * verdicts.side + verdicts.possible_side).astype(np.int8) + 2
        )
        columns[VERSUS_COLUMN] = pa.array(VERDICT_LABELS).take(
            pa.array(verdict_indices, mask=is_untested)
        )
    if result.ranks:
        columns |= build_numeric_columns(dict(zip(RANK_COLUMNS, result.ranks, strict=False)), per)
    if estimates.may_be_total.any():
        columns[TOTAL_COLUMN] = pa.array(TOTAL_FLAGS).take(
            2 * estimates.may_be_total - estimates.is_total
        )
    return columns


def build_output_table(names: pa.Table, columns: Mapping[str, pa.Array]) -> pa.Table:
    """Return the output table: the identifier columns in `names`, followed by `columns`."""
    if conflicting_names := [
        name for name in names.column_names if normalize_header(name) in columns
    ]:
        raise InputError(
            f"the output already has {format_list(conflicting_names)}. Rename the input column.",
            code="output-column-exists",
        )
    return pa.table([*names.columns, *columns.values()], [*names.column_names, *columns])
