"""Repeated surveys of a population whose rates are known."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from scipy import special

from .._api.arrays import classical
from .._api.coverage import build_labelled_table
from .._api.survey import survey
from .._estimators.survey.options import OutcomeOptions
from .._estimators.survey.outcomes import read_outcome
from .._io.options import ReadOptions
from .._io.reader import read_source
from .._io.writer import Destination
from .._log import create_progress_bar, log, suppress_logging
from .._option_names import flag
from .._options.choices import EffectiveSize
from .._plotting.figures import BLUE, GREY, ORANGE, SKY, VERMILION, create_figure
from .._stats import korn_graubard
from .._types import Codes, Floats
from .._validation.column_validator import ColumnValidator
from .._validation.row_filters import apply_row_filter
from .figures import filter_rows, save_figure_with_data

STRATIFIED_SAMPLE_SIZE = 3000
STRATUM_ALLOCATION = np.array([3.0, 1.5, 1.0])  # one per cluster size tercile, smallest first
SAMPLED_CLUSTER_COUNT, RESPONDENTS_PER_CLUSTER = 600, 8  # the two-stage sample's sizes
BASELINE_INTERVAL = "Korn-Graubard, as NCHS"
INTERVAL_COLORS = {
    "Clopper-Pearson at raw n": ORANGE,
    BASELINE_INTERVAL: GREY,
    "FAB at korn-graubard": VERMILION,
    "FAB at pooled": SKY,
    "FAB at conservative": BLUE,
}
# The order matches the FAB entries of `INTERVAL_COLORS`.
SIZE_METHODS: tuple[EffectiveSize, ...] = "korn-graubard", "pooled", "conservative"
# The fraction of samples that must include a domain for worst_coverage to count it.
MIN_SAMPLE_FRACTION = 0.25


class Population(NamedTuple):
    """A finite population, with one row per individual."""

    domain: Codes
    cluster: Codes
    y: Floats


def simulate_population(seed: int, domain_count: int = 120) -> Population:
    """Return a population in clusters of unequal size.

    Larger clusters have higher rates, and some domains are outliers.
    """
    rng = np.random.default_rng(seed)
    domain = np.repeat(
        np.arange(domain_count), np.ceil(rng.lognormal(2.8, 0.7, domain_count)).astype(int)
    )
    cluster_sizes = np.ceil(rng.lognormal(2.5, 0.8, len(domain))).astype(int)
    logit = -1.2 + 0.35 * rng.standard_t(4, domain_count)[domain] + 0.3 * np.log(cluster_sizes / 12)
    cluster = np.repeat(np.arange(len(cluster_sizes)), cluster_sizes)
    rate = special.expit(rng.normal(logit, 0.7))[cluster]
    return Population(domain[cluster], cluster, rng.binomial(1, rate).astype(float))


def read_population(
    file: Any, domain: str, psu: str, outcome: OutcomeOptions, read_options: ReadOptions
) -> Population:
    validator = ColumnValidator(
        apply_row_filter(
            read_source(file, [domain, psu, outcome.y], read_options), read_options.where
        ),
        {},
    )
    y = read_outcome(validator, outcome)
    labels = (
        validator.read_levels(domain, flag.domain).codes,
        validator.read_levels(psu, flag.psu).codes,
    )
    domains, clusters = (np.unique(codes[~np.isnan(y)], return_inverse=True)[1] for codes in labels)
    return Population(domains, clusters, y[~np.isnan(y)])


def draw_stratified_sample(
    population: Population, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Draw a stratified sample, with a different sampling rate in each tercile of cluster size."""
    ranks = np.argsort(
        np.argsort(np.bincount(population.cluster)[population.cluster], kind="stable")
    )
    stratum = 3 * ranks // len(ranks)
    stratum_sizes = np.bincount(stratum)
    sample_sizes = np.maximum(
        min(STRATIFIED_SAMPLE_SIZE, len(ranks) // 4)
        * STRATUM_ALLOCATION
        // STRATUM_ALLOCATION.sum(),
        2,
    )
    rows = np.flatnonzero(_draw_ranks_within_groups(stratum, rng) < sample_sizes[stratum])
    return {
        "row": rows,
        "weight": (stratum_sizes / sample_sizes)[stratum[rows]],
        "strata": stratum[rows],
    }


def draw_two_stage_sample(
    population: Population, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Sample clusters, then up to `RESPONDENTS_PER_CLUSTER` respondents from each."""
    cluster_sizes = np.bincount(population.cluster)
    is_selected = rng.permutation(len(cluster_sizes)) < min(
        SAMPLED_CLUSTER_COUNT, len(cluster_sizes) // 4 + 2
    )
    rows = np.flatnonzero(
        is_selected[population.cluster]
        & (_draw_ranks_within_groups(population.cluster, rng) < RESPONDENTS_PER_CLUSTER)
    )
    weight = np.maximum(cluster_sizes / RESPONDENTS_PER_CLUSTER, 1) / is_selected.mean()
    return {
        "row": rows,
        "weight": weight[population.cluster[rows]],
        "psu": population.cluster[rows],
    }


DESIGNS = {"stratified": draw_stratified_sample, "two-stage": draw_two_stage_sample}


def run_survey_study(
    population: Population, replicate_count: int, seed: int, output_directory: Path
) -> None:
    output_directory.mkdir(parents=True, exist_ok=True)
    true_rates = np.bincount(population.domain, population.y) / np.bincount(population.domain)
    rng, tables, summary = np.random.default_rng(seed), [], []
    with (
        create_progress_bar(len(DESIGNS) * replicate_count, "surveys", "samples") as bar,
        suppress_logging(),
    ):
        for design, draw_sample in DESIGNS.items():
            metric_sums = np.zeros((len(INTERVAL_COLORS), 4, len(true_rates)))
            for _ in range(replicate_count):
                domain, n, limits = _compute_intervals(population, draw_sample(population, rng))
                for interval_sums, (lower, upper) in zip(metric_sums, limits, strict=True):
                    is_covered = (lower <= true_rates[domain]) & (true_rates[domain] <= upper)
                    interval_sums[:, domain] += [np.ones(len(n)), n, is_covered, upper - lower]
                bar.update()
            baseline_width = metric_sums[list(INTERVAL_COLORS).index(BASELINE_INTERVAL), 3].sum()
            for name, (sample_count, n, covered_counts, width) in zip(
                INTERVAL_COLORS, metric_sums, strict=True
            ):
                key = {"design": design, "interval": name}
                is_included = sample_count >= MIN_SAMPLE_FRACTION * replicate_count
                domain_means = {"n": n, "coverage": covered_counts, "width": width}
                domain_means = {
                    column: values[is_included] / sample_count[is_included]
                    for column, values in domain_means.items()
                }
                tables.append(build_labelled_table(domain_means, **key))
                metrics = {
                    "mean_coverage": covered_counts.sum() / sample_count.sum(),
                    "worst_coverage": domain_means["coverage"].min(),
                    "mean_width": width.sum() / sample_count.sum(),
                    "width_ratio": width.sum() / baseline_width,
                }
                summary.append(key | metrics)
    Destination(output_directory / "summary.csv").write_table(pa.Table.from_pylist(summary))
    _plot_coverage(pa.concat_tables(tables), output_directory)
    log.info(
        f"{replicate_count} samples of each design; summary.csv and the figure are in "
        f"{output_directory}."
    )


def _draw_ranks_within_groups(groups: Codes, rng: np.random.Generator) -> Codes:
    """Return each element's index in a random permutation of its group."""
    order, group_sizes = np.lexsort([rng.random(len(groups)), groups]), np.bincount(groups)
    return np.argsort(order) - (np.cumsum(group_sizes) - group_sizes)[groups]


def _compute_intervals(
    population: Population, sample: dict[str, np.ndarray]
) -> tuple[Codes, Floats, list[Any]]:
    rows = sample.pop("row")
    frame = sample | {"domain": population.domain[rows], "y": population.y[rows]}
    column_options: dict[str, Any] = {name: name for name in frame}
    tables = [survey(frame, **column_options, effective_size=method) for method in SIZE_METHODS]
    domain, n, p, se, df = (
        tables[0][name].to_numpy() for name in ("domain", "n", "estimate", "se", "df")
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        nchs_effective_size = korn_graubard.cap_effective_size(
            korn_graubard.compute_effective_size(p, se**2, n, df, 0.05), n
        )
    limits: list[Any] = [
        classical(n=size, estimate=p, method="clopper-pearson") for size in (n, nchs_effective_size)
    ]
    limits += [np.array([rows["fab_lower"], rows["fab_upper"]]) for rows in tables]
    return domain, n, limits


def _plot_coverage(table: pa.Table, output_directory: Path) -> None:
    figure = create_figure(15, 5.6)
    grid = figure.subplots(len(DESIGNS), len(INTERVAL_COLORS), sharex=True, sharey=True)
    for design, axes in zip(DESIGNS, grid, strict=True):
        for (name, color), ax in zip(INTERVAL_COLORS.items(), axes, strict=True):
            rows = filter_rows(table, design=design, interval=name)
            ax.axhline(0.95, color="black", linewidth=0.8, linestyle="--")
            ax.semilogx(rows["n"], rows["coverage"], ".", color=color)
            ax.set_title(f"{name}\nmean width {rows['width'].mean():.3f}", fontsize="medium")
        axes[0].set_ylabel(f"Coverage, {design} samples")
    figure.supxlabel("Respondents in the domain, on average", fontsize="medium")
    save_figure_with_data(figure, table, output_directory, "coverage")
