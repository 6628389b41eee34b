"""Builds the estimator output that `fit` and `summarize` share: one row per area."""

import dataclasses
from collections.abc import Callable

import numpy as np
import pyarrow as pa

from ..._errors import InputError
from ..._inference import columns
from ..._inference.analysis import build_metadata
from ..._inference.estimates import Estimates, OverallValues
from ..._inference.metadata import ColumnMapping
from ..._inference.notes import add_note, create_empty_notes
from ..._inference.pipeline import EstimatorOutput
from ..._inference.verdicts import OVERALL_BENCHMARK, resolve_specified_benchmark
from ..._layout.groups import Groups
from ..._layout.layout import build_domain_layout
from ..._layout.summary import log_layout
from ..._log import log
from ..._measures import PROPORTION
from ..._measures.measure import DirectEstimates, Prior
from ..._option_names import flag
from ..._types import Floats, Mask
from .area_statistics import LOGIT_MEAN_KEY, LOGIT_VARIANCE_KEY, AreaStatistics, FittedCells
from .fallback_priors import compute_fallback_priors
from .options import AreaOutputOptions
from .poststratify import Areas, divide_or_nan

MIN_OBSERVED_SHARE = 0.5
MOMENTS_PRIOR_KIND, FLAT_PRIOR_KIND = (
    "moments",
    "flat",
)  # the values of prior_kind where there is no cavity prior
FLAT_NOTE = "the draws cannot give a prior without this area's data, so a flat one is used"


def resolve_area_benchmarks(
    areas: Areas, output_options: AreaOutputOptions, read_cell_values: Callable[[str], Floats]
) -> Floats | None:
    """Return the benchmark that the user specified for each area, if any.

    `read_cell_values` returns the value of each cell in the named column.
    """
    analysis_options = output_options.analysis_options

    def read_area_values(header: str) -> Floats:
        area, cell = areas.share.nonzero()
        cell_values, area_values = (
            read_cell_values(header)[cell],
            np.full(len(areas.labels), np.nan),
        )
        area_values[area] = cell_values
        is_inconsistent = ~np.isclose(cell_values, area_values[area], equal_nan=True)
        if is_inconsistent.any():
            raise InputError(
                f"{flag.benchmark(header)} has several values in {areas.name} "
                f"{areas.labels[area[is_inconsistent.argmax()]]!r}. Expected one value per area.",
                code="column-varies-within-domain",
            )
        return area_values / analysis_options.per

    return resolve_specified_benchmark(
        analysis_options.benchmark,
        analysis_options.test,
        PROPORTION,
        analysis_options.per,
        len(areas.labels),
        read_area_values,
    )


def build_area_output(
    label_table: pa.Table,
    cells: FittedCells,
    statistics: AreaStatistics,
    output_options: AreaOutputOptions,
    benchmarks: Floats | None,
) -> EstimatorOutput:
    statistics, prior_kinds = _apply_fallback_priors(
        statistics, output_options.prior, cells.areas.groups
    )
    analysis_options, is_flat = output_options.analysis_options, prior_kinds == FLAT_PRIOR_KIND
    output_columns = columns.build_numeric_columns(statistics, analysis_options.per)
    if columns.N_COLUMN in statistics:
        output_columns |= columns.build_numeric_columns(
            {columns.EVENTS_COLUMN: cells.areas.share @ cells.counts.y}, 1
        )
    if output_options.has_kind_columns:
        output_columns["direct_kind"] = pa.repeat(output_options.direct, len(label_table))
        output_columns["prior_kind"] = pa.array(prior_kinds, pa.string())
    _log_estimate_warnings(label_table, statistics, prior_kinds, output_options, cells.areas.groups)

    estimates = _build_estimates(cells, statistics, is_flat, output_options, benchmarks)
    layout = build_domain_layout(
        label_table,
        estimates.source_name,
        estimates.groups,
        analysis_options.period,
        analysis_options.period_format,
    )
    estimates = dataclasses.replace(
        estimates, layout=log_layout(layout, None, estimates.n, "the sum of n")
    )
    summary_lines = []
    if output_options.has_intervals:
        summary_lines.append(
            f"The intervals are {analysis_options.procedure}, at the size "
            f"{output_options.size_column}."
        )
    if (
        analysis_options.benchmark == OVERALL_BENCHMARK
        and estimates.overall_values is not None
        and cells.groups is None
    ):
        summary_lines.append(
            f"The overall rate is {build_metadata(estimates, analysis_options).overall:.6g}."
        )

    quantity_columns = (
        columns.N_COLUMN,
        columns.ESTIMATE_COLUMN,
        output_options.size_column,
        columns.MU_COLUMN,
        columns.TAU2_COLUMN,
    )
    column_mapping = ColumnMapping(
        names=label_table.column_names,
        columns={name: name for name in quantity_columns if name in output_columns},
        columns_per=analysis_options.per,
        period=analysis_options.period,
    )
    return EstimatorOutput(
        estimates=estimates,
        analysis_options=analysis_options,
        identifier_columns=label_table,
        columns=output_columns,
        column_mapping=column_mapping,
        has_intervals=output_options.has_intervals,
        summary_lines=summary_lines,
    )


def _apply_fallback_priors(
    statistics: AreaStatistics, prior_kind: str, groups: Groups | None
) -> tuple[AreaStatistics, np.ndarray]:
    """Return the output's numeric columns, and each area's `prior_kind`.

    An area with no cavity prior uses the other areas' moments if available, and else a flat prior.
    """
    statistics, area_count = dict(statistics), len(statistics[columns.MU_COLUMN])
    if prior_kind != "cavity":
        return statistics, np.full(area_count, prior_kind)
    fallback_priors = compute_fallback_priors(
        statistics.pop(LOGIT_MEAN_KEY),
        statistics.pop(LOGIT_VARIANCE_KEY),
        groups or Groups.from_area_count(area_count),
    )
    has_no_cavity = statistics.pop("flat")
    uses_fallback = has_no_cavity & fallback_priors.is_available
    statistics[columns.MU_COLUMN] = np.where(
        uses_fallback, fallback_priors.mu, statistics[columns.MU_COLUMN]
    )
    statistics[columns.TAU2_COLUMN] = np.where(
        uses_fallback, fallback_priors.tau2, statistics[columns.TAU2_COLUMN]
    )
    return statistics, np.select(
        [uses_fallback, has_no_cavity], [MOMENTS_PRIOR_KIND, FLAT_PRIOR_KIND], prior_kind
    )


def _compute_overall(
    cells: FittedCells, statistics: AreaStatistics, groups: Groups
) -> OverallValues | None:
    """Return each group's population-weighted posterior mean.

    Without population counts, return the group's pooled proportion. For an imperfect test, both
    are rates of positive tests.
    """
    population, n, y = cells.counts
    if cells.has_population:
        area_population, means = (
            cells.areas.share @ population,
            statistics[columns.POSTERIOR_MEAN_COLUMN],
        )
        return OverallValues(
            cells.accuracy.to_apparent(groups.compute_averages(means, area_population))
        )
    # Without population counts, cells and output rows correspond one to one.
    return (
        OverallValues(divide_or_nan(groups.compute_sums(y), groups.compute_sums(n)))
        if n.any()
        else None
    )


def _build_estimates(
    cells: FittedCells,
    statistics: AreaStatistics,
    is_flat: Mask,
    output_options: AreaOutputOptions,
    benchmarks: Floats | None,
) -> Estimates:
    """Return the rows as `Estimates`. Without counts, the direct estimates are NaN."""
    missing_values = np.full(len(is_flat), np.nan)
    n, groups = (
        statistics.get(columns.N_COLUMN, missing_values),
        cells.areas.groups or Groups.from_area_count(len(is_flat)),
    )
    unsampled_note = "the area has no respondents" + (" in this group" if groups.columns else "")
    notes = add_note(create_empty_notes(len(n)), n == 0, unsampled_note)
    return Estimates(
        source_name="the model's areas",
        measure=PROPORTION,
        input_kind="modelled",
        direct_estimates=DirectEstimates(
            statistics.get(columns.ESTIMATE_COLUMN, missing_values),
            statistics.get(output_options.size_column, missing_values),
        ),
        n=n,
        notes=add_note(notes, is_flat & (n > 0), FLAT_NOTE),
        groups=groups,
        prior=Prior(statistics[columns.MU_COLUMN], statistics[columns.TAU2_COLUMN]),
        prior_kind=output_options.prior,
        overall_values=_compute_overall(cells, statistics, groups),
        overall_weights=cells.areas.share @ cells.counts[0] if cells.has_population else None,
        benchmark=benchmarks,
    )


def _log_estimate_warnings(
    label_table: pa.Table,
    statistics: AreaStatistics,
    prior_kinds: np.ndarray,
    output_options: AreaOutputOptions,
    groups: Groups | None,
) -> None:
    row_count_text = f"{len(label_table):,} {'areas' if groups is None else 'rows'}"
    if output_options.prior == "posterior" and columns.N_COLUMN in statistics:
        log.warning(
            "Each area's prior is its posterior, which depends on its own data, so FAB intervals "
            f"fall short of their level. Use {flag.prior('cavity')}, as the default preset does."
        )
    if fallback_count := np.count_nonzero(prior_kinds == MOMENTS_PRIOR_KIND):
        log.info(
            f"{fallback_count:,} of {row_count_text} take the other areas' moments as their prior, "
            "because the draws do not determine a cavity prior. prior_kind marks them."
        )
    if flat_count := np.count_nonzero(prior_kinds == FLAT_PRIOR_KIND):
        log.info(
            f"{flat_count:,} of {row_count_text} have a flat prior, and so nearly the classical "
            "interval: their own data dominate the model. prior_kind marks them."
        )
    observed_share = np.where(statistics.get("n", 0) > 0, statistics.get("observed_share", 1), 1)
    if low_share_count := np.count_nonzero(observed_share < MIN_OBSERVED_SHARE):
        consequence_by_direct_kind = {
            "observed": f"excludes those cells, and is biased: use {flag.direct('assisted')}",
            "assisted": "uses the model's relative rates for those cells",
        }
        lowest_index = int(np.nanargmin(observed_share))
        area_label = repr(label_table.column(0)[lowest_index].as_py())
        if groups is not None:
            area_label += f" ({groups.names[groups.codes[lowest_index]]})"
        log.warning(
            f"observed_share is below {MIN_OBSERVED_SHARE} in {low_share_count:,} of "
            f"{row_count_text}, down to {np.nanmin(observed_share):.2f} in {area_label}: "
            f"most of their population is in cells with no respondent. The estimate "
            f"{consequence_by_direct_kind[output_options.direct]}."
        )
