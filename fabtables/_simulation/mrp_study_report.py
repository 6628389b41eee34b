"""The MRP study's tables and figures: the paper's Figures 5 and 6, and a method comparison."""

import itertools
from collections.abc import Iterable
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._api.coverage import CLASSICAL_METHODS
from .._io.writer import Destination
from .._log import log
from .._plotting.figures import BLUE, GREY, ORANGE, VERMILION, create_figure
from .figures import filter_rows, save_figure_with_data
from .simulated_populations import DOMAIN_PRIOR_BY_TRUTH

LEVEL = 0.95
MODELS = ("gaussian-process", "global-local")
PAPER_METHODS = ("wilson", "wald", "agresti-coull")

_PROCEDURE_COLUMNS = 'truth, sampling, model, "interval", method, prior, size'
_SCORED_RUNS_QUERY = (
    "FROM runs SELECT *, (true_rate BETWEEN lower AND upper)::INT AS is_covered, "
    "upper - lower AS interval_width"
)
_DOMAIN_METRICS_QUERY = f"""
    FROM ({_SCORED_RUNS_QUERY})
    SELECT {_PROCEDURE_COLUMNS}, domain,
        any_value(true_rate) AS true_rate, avg(n) AS n, count(*) AS replicates,
        avg(is_covered) AS coverage, sqrt(coverage * (1 - coverage) / replicates) AS coverage_se,
        avg(interval_width) AS width, stddev(interval_width) / sqrt(replicates) AS width_se
    GROUP BY ALL ORDER BY ALL"""
# Domains share a fit, so the errors of means over domains come from whole replicates.
_SUMMARY_QUERY = f"""
    WITH by_replicate AS (
        FROM ({_SCORED_RUNS_QUERY})
        SELECT {_PROCEDURE_COLUMNS}, replicate,
            avg(is_covered) AS mean_coverage, avg(interval_width) AS mean_width
        GROUP BY ALL
    ), means AS (
        FROM by_replicate
        SELECT {_PROCEDURE_COLUMNS}, count(*) AS replicates,
            avg(mean_coverage) AS coverage, stddev(mean_coverage) / sqrt(replicates) AS coverage_se,
            avg(mean_width) AS width, stddev(mean_width) / sqrt(replicates) AS width_se
        GROUP BY ALL
    ), worst AS (
        FROM by_domain
        SELECT {_PROCEDURE_COLUMNS}, min(coverage) AS worst_coverage,
            arg_min(coverage_se, coverage) AS worst_coverage_se
        GROUP BY ALL
    )
    FROM means NATURAL JOIN worst ORDER BY ALL"""
_DIAGNOSTICS_QUERY = """
    FROM (SELECT DISTINCT replicate, truth, sampling, model, rhat, divergent_share FROM runs)
    SELECT count(*), median(rhat), max(rhat), avg(divergent_share)"""


def write_report(runs: pa.Table, output_directory: Path) -> None:
    with duckdb.connect(config={"threads": 1}) as connection:  # deterministic summation order
        connection.register("runs", runs)
        domain_metrics = connection.sql(_DOMAIN_METRICS_QUERY).to_arrow_table()
        connection.register("by_domain", domain_metrics)
        summary = connection.sql(_SUMMARY_QUERY).to_arrow_table()
        ((fit_count, median_rhat, max_rhat, divergent_share),) = connection.sql(
            _DIAGNOSTICS_QUERY
        ).fetchall()
    if np.isfinite(max_rhat):  # a Laplace fit has no R-hat
        log.info(
            f"Over {fit_count:,} fits to whole samples, the largest R-hat of a fit had median "
            f"{median_rhat:.3f} and maximum {max_rhat:.3f}; {divergent_share:.2%} of transitions "
            "diverged."
        )
    Destination(output_directory / "by-domain.csv").write_table(domain_metrics)
    if MODELS[0] not in summary["model"].to_pylist():
        truths = summary["truth"].unique().to_pylist()
        panels = {f"{truth} truth": {"truth": truth} for truth in truths}
        save_figure_with_data(
            _plot_method_comparison(summary, panels, "A national poll"),
            summary,
            output_directory,
            "choices",
        )
        return
    paper_rows = domain_metrics.filter(
        (pc.field("sampling") == "bootstrap")
        & pc.field("method").isin(["-", *PAPER_METHODS])
        & (pc.field("prior") != "held-out")
        & (pc.field("size") != "n_eff")
    )
    model_figure_rows = paper_rows.filter(pc.field("interval") != "classical")
    rate_figure_rows = paper_rows.filter(
        (pc.field("truth") == "spatial") & (pc.field("model") == MODELS[0])
    )
    save_figure_with_data(
        _plot_metrics_by_model(model_figure_rows),
        model_figure_rows,
        output_directory,
        "figure5-by-model",
    )
    save_figure_with_data(
        _plot_metrics_by_true_rate(rate_figure_rows),
        rate_figure_rows,
        output_directory,
        "figure6-by-true-rate",
    )
    panels = {
        f"{sampling} samples": {"truth": "spatial", "model": MODELS[0], "sampling": sampling}
        for sampling in ("fresh", "bootstrap")
    }
    figure = _plot_method_comparison(summary, panels, "Spatial truth, Gaussian process")
    save_figure_with_data(figure, summary, output_directory, "choices")


def _plot_metrics_by_model(data: pa.Table) -> Figure:
    figure = create_figure(10, 7)
    axes = figure.subplots(2, 2, sharex=True, sharey="row")
    for (row, metric), (column, truth) in itertools.product(
        enumerate(("coverage", "width")), enumerate(DOMAIN_PRIOR_BY_TRUTH)
    ):
        ax = axes[row, column]
        for model, offset, color, marker in zip(
            MODELS, (-0.2, 0.2), (BLUE, ORANGE), "os", strict=True
        ):
            for method_index, method in enumerate(("-", *PAPER_METHODS)):
                rows = filter_rows(data, truth=truth, model=model, method=method)
                jitter = np.linspace(-0.13, 0.13, len(rows[metric]))
                ax.errorbar(
                    method_index + offset + jitter,
                    rows[metric],
                    _get_standard_errors(rows, metric),
                    fmt=marker,
                    color=color,
                    markersize=2.5,
                    elinewidth=0.4,
                    label=model if method_index == 0 else None,
                )
                ax.hlines(
                    np.median(rows[metric]),
                    method_index + offset - 0.17,
                    method_index + offset + 0.17,
                    "black",
                    zorder=3,
                )
        ax.set_xticks(range(4), ["credible", *(f"FAB\n{method}" for method in PAPER_METHODS)])
        ax.set(ylabel=f"{metric.capitalize()} in each domain", title=f"{truth} truth")
    _annotate_figure(
        figure, axes[0], "Bootstrapped cells, posterior prior, raw n; black lines are medians"
    )
    return figure


def _plot_metrics_by_true_rate(data: pa.Table) -> Figure:
    figure = create_figure(13, 6.5)
    axes = figure.subplots(2, 4, sharex=True, sharey="row")
    styles = {"credible": (VERMILION, "^"), "classical": (GREY, "s"), "fab": (BLUE, "o")}
    for (row, metric), (column, method) in itertools.product(
        enumerate(("coverage", "width")), enumerate(("-", *PAPER_METHODS))
    ):
        ax = axes[row, column]
        for interval_kind in ["credible"] if method == "-" else ["classical", "fab"]:
            rows, (color, marker) = (
                filter_rows(data, interval=interval_kind, method=method),
                styles[interval_kind],
            )
            ax.errorbar(
                rows["true_rate"],
                rows[metric],
                _get_standard_errors(rows, metric),
                fmt=marker,
                color=color,
                markersize=3.5,
                elinewidth=0.5,
                label=interval_kind.replace("fab", "FAB"),
            )
        axes[0, column].set_title(method if method != "-" else "credible")
        axes[1, column].set_xlabel("True rate")
        axes[row, 0].set_ylabel(f"{metric.capitalize()} in each domain")
    _annotate_figure(
        figure,
        axes[0],
        "Spatial truth, Gaussian process, bootstrapped cells, posterior prior, raw n",
    )
    return figure


def _plot_method_comparison(
    summary: pa.Table, panels: dict[str, dict[str, str]], title: str
) -> Figure:
    figure = create_figure(12, 6 * len(panels))
    axes = figure.subplots(len(panels), 3, sharex="col", sharey=True, squeeze=False)
    procedures = [("credible", "-", "-")] + [
        (interval_kind, method, prior)
        for method in CLASSICAL_METHODS
        for interval_kind, prior in (("classical", "-"), ("fab", "posterior"), ("fab", "held-out"))
    ]
    procedures += [("preset", "clopper-pearson", prior) for prior in ("held-out", "cavity")]
    metric_labels = {
        "coverage": "Mean coverage",
        "worst_coverage": "Coverage in the worst domain",
        "width": "Mean width",
    }
    styles = {"-": (0, VERMILION, "^"), "n": (-0.15, ORANGE, "s"), "n_eff": (0.15, BLUE, "o")}
    for (row, panel), (column, metric) in itertools.product(
        enumerate(panels), enumerate(metric_labels)
    ):
        ax = axes[row, column]
        for (procedure_index, (interval_kind, method, prior)), size_column in itertools.product(
            enumerate(procedures), styles
        ):
            procedure = {
                "interval": interval_kind,
                "method": method,
                "prior": prior,
                "size": size_column,
            }
            rows = filter_rows(summary, **panels[panel], **procedure)
            if len(rows[metric]):
                offset, color, marker = styles[size_column]
                ax.errorbar(
                    rows[metric],
                    procedure_index + offset,
                    xerr=_get_standard_errors(rows, metric),
                    fmt=marker,
                    color=color,
                    markersize=4,
                    label="credible" if size_column == "-" else f"with {size_column}",
                )
        if metric != "width":
            ax.axvline(LEVEL, color="black", linestyle="--", linewidth=0.8)
        ax.set(xlabel=metric_labels[metric], title=panel, ylim=(len(procedures) - 0.5, -0.5))
        ax.tick_params(labelbottom=True)
        ax.grid(axis="y", color="#eeeeee")
    procedure_labels = [
        " ".join(part for part in procedure if part != "-").replace("fab", "FAB")
        for procedure in procedures
    ]
    axes[0, 0].set_yticks(range(len(procedures)), procedure_labels)
    _annotate_figure(figure, [], title)
    return figure


def _get_standard_errors(rows: dict[str, np.ndarray], metric: str) -> np.ndarray:
    return np.nan_to_num(rows[f"{metric}_se"])  # NaN if there is one replicate


def _annotate_figure(figure: Figure, coverage_axes: Iterable[Axes], title: str) -> None:
    for ax in coverage_axes:
        ax.axhline(LEVEL, color="black", linestyle="--", linewidth=0.8)
    handle_by_label: dict[str, Artist] = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        handle_by_label |= dict(zip(labels, handles, strict=True))
    figure.legend(
        list(handle_by_label.values()),
        list(handle_by_label),
        loc="outside lower center",
        ncols=3,
        frameon=False,
    )
    figure.suptitle(f"{title}. Bars: ± one Monte Carlo standard error.", fontsize="medium")
