"""Lei and Si's first study: exact coverage under one prior, as their Figures 1 to 4."""

import dataclasses
from pathlib import Path

import numpy as np
import pyarrow as pa
from matplotlib.figure import Figure
from scipy import special, stats

from .._api.arrays import interval, spending
from .._api.coverage import CoverageScenario, build_coverage_curve, build_labelled_table
from .._log import log
from .._plotting.figures import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    SKY,
    THETA_LABEL,
    VERMILION,
    create_figure,
)
from .._stats import lei_si, operating_characteristics
from .._stats.methods import Penalty, Procedure
from .._types import Floats
from .figures import filter_rows, save_figure_with_data

PAPER_METHODS = ("wilson", "wald", "agresti-coull")
VERSION_COLORS = {"original": GREY, "FAB": BLUE, "FAB, all-in": VERMILION}
CREDIBLE_SAMPLE_SIZES = (5, 10, 20, 50)
COVERED_THETAS = (0.05, 0.1, 0.4)
EXAMPLE_ESTIMATE = 0.1  # Figure 4 shows this estimate's interval
LimitsByProcedure = dict[tuple[str, str], Floats]


def run_coverage_study(scenario: CoverageScenario, output_directory: Path) -> None:
    output_directory.mkdir(parents=True, exist_ok=True)
    limits_by_procedure: LimitsByProcedure = {}
    for method in PAPER_METHODS:
        version_limits = (
            scenario.compute_classical_limits(method),
            scenario.compute_fab_limits(method, "none"),
            scenario.compute_fab_limits(method, "all-in"),
        )
        limits_by_procedure |= {
            (method, version): limits
            for version, limits in zip(VERSION_COLORS, version_limits, strict=True)
        }
    figures = {
        "figure1-credible-coverage": _plot_credible_coverage(scenario),
        "figure2-coverage": _plot_coverage(scenario, limits_by_procedure),
        "figure3-covering-counts": _plot_covering_counts(scenario, limits_by_procedure),
        "figure4-risk-intervals": _plot_risk_intervals(scenario),
    }
    for name, (figure, data) in figures.items():
        title_prefix = "" if name.startswith("figure1") else f"n = {scenario.n:,}, "
        figure.suptitle(
            f"{title_prefix}prior logit θ ~ N({scenario.mu:g}, {scenario.tau2:g})",
            fontsize="medium",
        )
        save_figure_with_data(figure, data, output_directory, name)
    log.info(f"Wrote {len(figures)} figures, each with its data, to {output_directory}.")


def _plot_credible_coverage(scenario: CoverageScenario) -> tuple[Figure, pa.Table]:
    figure, curves = create_figure(7.5, 4.5), []
    ax = figure.subplots()
    sample_sizes = sorted({*CREDIBLE_SAMPLE_SIZES, scenario.n})
    for n, color in zip(sample_sizes, (ORANGE, SKY, GREEN, BLUE, "black"), strict=False):
        limits = dataclasses.replace(scenario, n=n).compute_credible_limits()
        mean_coverage = operating_characteristics.compute_mean_coverage(limits)
        curves.append(build_coverage_curve(limits, n=n, mean_coverage=mean_coverage))
        label = f"n = {n:,} (mean {mean_coverage:.3f})"
        ax.plot(curves[-1]["theta"], curves[-1]["coverage"], color=color, linewidth=1, label=label)
    ax.axhline(scenario.level, color=GREY, linestyle="--")
    ax.set(xlabel=THETA_LABEL, ylabel="Coverage of the credible interval")
    ax.legend(frameon=False)
    return figure, pa.concat_tables(curves)


def _plot_coverage(
    scenario: CoverageScenario, limits_by_procedure: LimitsByProcedure
) -> tuple[Figure, pa.Table]:
    data = pa.concat_tables(
        build_coverage_curve(
            limits,
            method=method,
            version=version,
            mean_coverage=operating_characteristics.compute_mean_coverage(limits),
        )
        for (method, version), limits in limits_by_procedure.items()
    )
    figure = create_figure(9, 8)
    for method, ax in zip(PAPER_METHODS, figure.subplots(3, sharex=True), strict=True):
        for version, color in VERSION_COLORS.items():
            rows = filter_rows(data, method=method, version=version)
            ax.plot(rows["theta"], rows["coverage"], color=color, linewidth=0.8, label=version)
        ax.axhline(scenario.level, color="black", linestyle="--", linewidth=0.8)
        ax.set(
            title=method,
            ylabel="Coverage",
            ylim=(scenario.level - 0.12, min(scenario.level + 0.12, 1.003)),
        )
    ax.set_xlabel(THETA_LABEL)
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    return figure, data


def _plot_covering_counts(
    scenario: CoverageScenario, limits_by_procedure: LimitsByProcedure
) -> tuple[Figure, pa.Table]:
    figure, tables, y = create_figure(11, 8), [], scenario.y.astype(int)
    for theta, axes in zip(
        COVERED_THETAS, figure.subplots(3, 3, sharex="row", sharey="row"), strict=True
    ):
        probability = stats.binom.pmf(y, scenario.n, theta)
        is_visible = probability > 1e-4 * probability.max()
        for method, ax in zip(PAPER_METHODS, axes, strict=True):
            ax.bar(y[probability > 1e-9], probability[probability > 1e-9], color="#cccccc")
            for version_index, (version, color) in enumerate(VERSION_COLORS.items()):
                lower, upper = limits_by_procedure[method, version]
                is_covered = (lower <= theta) & (theta <= upper)
                is_visible |= is_covered
                columns = {"y": y, "probability": probability, "covers": is_covered}
                tables.append(
                    build_labelled_table(columns, theta=theta, method=method, version=version)
                )
                height = np.full(
                    is_covered.sum(), probability.max() * (1.32 - 0.11 * version_index)
                )
                ax.plot(
                    y[is_covered],
                    height,
                    "os^"[version_index],
                    color=color,
                    markersize=3.5,
                    label=version,
                )
            ax.set(title=f"{method}, θ = {theta}", xlabel="y")
        axes[0].set(ylabel="P(y | θ)", xlim=(y[is_visible].min() - 1, y[is_visible].max() + 1))
    figure.legend(
        *ax.get_legend_handles_labels(),
        title="The y whose interval covers θ",
        loc="outside lower center",
        ncols=3,
        frameon=False,
    )
    return figure, pa.concat_tables(tables)


def _plot_risk_intervals(scenario: CoverageScenario) -> tuple[Figure, pa.Table]:
    figure, tables, theta = create_figure(10, 5.2), [], np.linspace(0, 1, 1001)
    penalties: tuple[Penalty, ...] = "none", "all-in"
    for penalty, ax in zip(penalties, figure.subplots(1, 2, sharey=True), strict=True):
        procedure = Procedure.from_options("wilson", penalty, scenario.level)
        s = spending(theta, method="wilson", penalty=penalty, **vars(scenario))
        z = special.ndtri([procedure.alpha * (1 - s), 1 - procedure.alpha * s])
        scale = lei_si.compute_risk_scale(procedure, scenario.n, scenario.mu, scenario.tau2**0.5)
        risk_limits = np.clip(theta + scale * z, 0, 1)
        determination_limits = np.clip(theta + np.sqrt(theta * (1 - theta) / scenario.n) * z, 0, 1)
        lower, upper = interval(
            estimate=EXAMPLE_ESTIMATE, method="wilson", penalty=penalty, **vars(scenario)
        )
        ax.fill_between(
            theta, *risk_limits, color=SKY, alpha=0.5, linewidth=0, label="Risk interval"
        )
        ax.fill_between(
            theta, *determination_limits, color=BLUE, linewidth=0, label="Determination interval"
        )
        ax.axhline(
            EXAMPLE_ESTIMATE, color="black", linewidth=0.7, label=f"Estimate {EXAMPLE_ESTIMATE}"
        )
        ax.plot(
            [lower, upper],
            [EXAMPLE_ESTIMATE] * 2,
            color=ORANGE,
            linewidth=4,
            label="Its FAB interval",
        )
        ax.set(
            title=f"wilson, penalty {penalty}",
            xlabel=THETA_LABEL,
            ylabel="Estimate",
            xlim=(0, 1),
            ylim=(0, 1),
        )
        columns = {"theta": theta, "s": s}
        for name, limits in (("risk", risk_limits), ("determination", determination_limits)):
            columns |= {f"{name}_lower": limits[0], f"{name}_upper": limits[1]}
        tables.append(
            build_labelled_table(columns, penalty=penalty, fab_lower=lower, fab_upper=upper)
        )
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    return figure, pa.concat_tables(tables)
