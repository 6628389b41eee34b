"""Contrasts and trends: widths on real data, and coverage where it is approximate.

python benchmarks/changes.py DATA [widths] [coverage]

DATA is the directory of public data sets that the tests read.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from common import print_header, print_row
from scipy.special import expit

import fabtables


def load_data_sets(directory):
    """Yield the name, rows and options of each set."""
    glasgow = pd.read_csv(directory / "ratios/glasgow_respiratory_2007_2011.csv")
    yield "Glasgow's admissions", glasgow, {"y": "observed", "expected": "expected"}
    heart = pd.read_csv(directory / "rates/michigan_heart.csv").query("age == '45-54'")
    yield "Michigan's heart deaths at 45-54", heart, {"y": "deaths", "exposure": "population"}
    colon = pd.read_csv(directory / "downloads/new_york_infections.csv.gz").rename(
        columns={"Year": "year"}
    )
    colon = colon[colon["Indicator Name"] == "SSI Colon"]
    yield (
        "New York's colon surgery",
        colon,
        {"y": "Infections Observed", "expected": "Infections Predicted"},
    )


def print_widths(directory):
    def format_median_ratio(rows):
        with np.errstate(all="ignore"):
            ratios = np.log(rows.fab_upper / rows.fab_lower) / np.log(
                rows.classical_upper / rows.classical_lower
            )
        ratios = ratios[np.isfinite(ratios) & (ratios > 0)]
        return f"{ratios.median():.3f} ({len(ratios)})"

    print_header("Median width over the classical, on the log scale", "Last two periods", "Trend")
    for name, rows, options in load_data_sets(directory):
        last_two = rows[rows.year >= rows.year.max() - 1]
        change = fabtables.contrast(
            last_two, across="year", baseline="previous", compare=True, **options
        )
        print_row(
            name,
            format_median_ratio(change),
            format_median_ratio(fabtables.trend(rows, period="year", compare=True, **options)),
        )


def make_long_table(**columns):
    """Return a long table from arrays with a row for each area and a column for each year."""
    area_count, year_count = next(iter(columns.values())).shape
    key_columns = {
        "area": np.repeat([f"Area {k}" for k in range(area_count)], year_count),
        "year": np.tile(2000 + np.arange(year_count), area_count),
    }
    return pa.table(key_columns | {name: values.ravel() for name, values in columns.items()})


def defer_call(command, table, **options):
    """Return the command with its options, and its table, so that repeats can share one call."""
    return partial(command, totals="none", **options), table


def generate_approximate_cases(rng, area_count=60):
    """Yield each case's name, its true changes, and a function that draws data for a command.

    Sizes are uneven, and the changes have heavy tails, which the normal prior lacks.
    """
    size = (
        np.rint(rng.lognormal(5, 1, (area_count, 1)) * rng.uniform(0.7, 1.3, (area_count, 6))) + 10
    )
    level, slope, t = (
        rng.normal(-1.5, 0.4, (area_count, 1)),
        0.04 * rng.standard_t(3, (area_count, 1)) - 0.03,
        np.arange(6),
    )
    p, pair_sizes = expit(level + 3 * slope * t[:2]), size[:, :2]
    change = partial(defer_call, partial(fabtables.contrast, across="year", baseline=2000))
    trend = partial(defer_call, partial(fabtables.trend, period="year"))

    def simulate_weighted(effect):
        """Each respondent has a weight, and the error is the usual linearised one."""
        weights = rng.lognormal(0, 0.6, (*pair_sizes.shape, int(pair_sizes.max()))) * (
            np.arange(pair_sizes.max()) < pair_sizes[..., None]
        )
        y = rng.random(weights.shape) < p[..., None]
        n_eff = weights.sum(axis=2) ** 2 / (weights**2).sum(axis=2)
        return change(
            make_long_table(estimate=(weights * y).sum(axis=2) / weights.sum(axis=2), n=n_eff),
            effect=effect,
        )

    yield (
        "Ratio of proportions",
        p[:, 1] / p[:, 0],
        lambda: change(
            make_long_table(y=rng.binomial(pair_sizes.astype(int), p), n=pair_sizes), effect="ratio"
        ),
    )
    yield (
        "Difference of rates",
        np.diff(p)[:, 0],
        lambda: change(
            make_long_table(y=rng.poisson(pair_sizes * p), e=pair_sizes),
            exposure="e",
            effect="difference",
        ),
    )
    yield (
        "Difference of weighted proportions",
        np.diff(p)[:, 0],
        partial(simulate_weighted, "difference"),
    )

    def simulate_samples(means, n):
        sd = np.array([1, 2, 1.5, 1, 2, 1])[: n.shape[1]]
        return make_long_table(
            m=rng.normal(means, sd / np.sqrt(n)),
            sd=sd * np.sqrt(rng.chisquare(n - 1) / (n - 1)),
            n=n,
        )

    sample_sizes, mean_options = np.maximum(size // 15, 3), {"mean": "m", "sd": "sd", "n": "n"}
    yield (
        "Difference of means, from small samples",
        3 * slope[:, 0],
        lambda: change(simulate_samples(3 * slope * t[:2], sample_sizes[:, :2]), **mean_options),
    )
    yield (
        "Trend in means, from small samples",
        slope[:, 0],
        lambda: trend(simulate_samples(slope * t, sample_sizes), **mean_options),
    )
    yield (
        "Trend in proportions",
        np.exp(slope[:, 0]),
        lambda: trend(
            make_long_table(y=rng.binomial(size.astype(int), expit(level + slope * t)), n=size)
        ),
    )

    # The truth is then the slope that the expected counts themselves would give.
    means = size * np.exp(level + slope * t + 0.01 * (t - 2.5) ** 2)
    command, table = trend(make_long_table(y=means, e=size), exposure="e", trust_input=True)
    yield (
        "Trend in rates that curve",
        np.array(command(table)["estimate"]),
        lambda: trend(make_long_table(y=rng.poisson(means), e=size), exposure="e"),
    )


def print_coverage(repeats=200):
    print_header(f"Coverage of 60 areas, in {repeats} repeats", "Mean", "Worst tenth")
    for name, truth, simulate in generate_approximate_cases(np.random.default_rng(0)):
        commands, tables = zip(*(simulate() for _ in range(repeats)), strict=True)
        repeat_numbers = np.repeat(np.arange(repeats), len(tables[0]))
        table = pa.concat_tables(tables).append_column("repeat", pa.array(repeat_numbers))
        rows = commands[0](table, by="repeat", key="area").to_pandas()
        limits = np.empty((repeats, 2, len(truth)))
        areas = rows.area.str.removeprefix("Area ").astype(int)
        limits[rows.repeat.astype(int), :, areas] = rows[["fab_lower", "fab_upper"]]
        area_coverage = np.mean(~(limits[:, 0] > truth) & ~(truth > limits[:, 1]), axis=0)
        print_row(name, f"{area_coverage.mean():.3f}", f"{np.sort(area_coverage)[:6].mean():.3f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", fabtables.FabtablesWarning)
    directory, *selected_names = sys.argv[1:]
    sections = {
        "widths": partial(print_widths, Path(directory)),
        "coverage": print_coverage,
    }
    for name in selected_names or sections:
        sections[name]()
