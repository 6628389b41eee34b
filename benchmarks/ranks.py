"""Rank intervals: python benchmarks/ranks.py DATA [coverage|width|speed]

DATA is the directory of public data sets. An interval covers only if it contains every rank that
the area could have under some order of the areas that are truly tied.
"""

import os
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import print_header, print_row, run_command

import fabtables

REPLICATES, AREA_COUNT = 2000, 20
# A given prior saves the time of fitting one, and has no effect on ranks.
OPTIONS = {"ranks": True, "by": "replicate", "totals": "none", "trust_input": True}
PRIOR = {"mu": 0, "tau": 1, "benchmark": "none"}


def simulate_proportions(rng, truth, sizes):
    return {"n": sizes, "y": rng.binomial(sizes, 0.1 * truth)}, {}


def simulate_rates(rng, truth, sizes):
    return {"years": sizes, "y": rng.poisson(0.1 * truth * sizes)}, {"exposure": "years"}


def simulate_normal_means(rng, truth, sizes):
    """The smallest samples have the largest sds, which is the worst case for Welch's test."""
    sd = 5 / sizes**0.25
    sample_sd = sd * np.sqrt(rng.chisquare(sizes - 1) / (sizes - 1))
    columns = {"n": sizes, "mean": rng.normal(truth, sd / np.sqrt(sizes)), "sd": sample_sd}
    return columns, {"mean": "mean", "sd": "sd"}


def simulate_lognormal_means(rng, truth, sizes):
    sizes = np.minimum(sizes, 500)
    samples = pd.Series(np.repeat(truth, sizes) * rng.lognormal(0, 1, sizes.sum()))
    by_area = samples.groupby(np.repeat(np.arange(len(sizes)), sizes))
    return {"n": sizes, "mean": by_area.mean(), "sd": by_area.std()}, {"mean": "mean", "sd": "sd"}


def simulate_rate_ratios(rng, truth, sizes):
    counts = {"before": rng.poisson(0.1 * sizes), "after": rng.poisson(0.1 * truth * sizes)}
    return {"years": sizes, **counts}, {
        "exposure": "years",
        "across": "period",
        "baseline": "before",
    }


def rank_areas(rows, options):
    if "across" not in options:
        return fabtables.annotate(rows, **options, **OPTIONS, **PRIOR)
    rows = rows.melt(["area", "replicate", "years"], var_name="period", value_name="y")
    contrasts = fabtables.contrast(rows, key="area", **options, **OPTIONS, **PRIOR)
    return contrasts.sort_values(["replicate", "area"], ignore_index=True)


def generate_designs():
    steps, even = np.arange(AREA_COUNT), np.full(AREA_COUNT, 200)
    uneven = np.random.default_rng(0).permutation(np.geomspace(5, 50_000, AREA_COUNT).astype(int))
    yield "All tied", np.ones(AREA_COUNT), even
    yield "All tied, n from 5 to 50,000", np.ones(AREA_COUNT), uneven
    yield "Two tied areas, n of 10 and 50,000", np.ones(2), np.array([10, 50_000])
    yield "Near ties, 0.1% apart, uneven", 1 + steps / 1000, uneven
    yield "Four tied sets and an outlier, uneven", np.append(1 + steps[1:] // 5 / 2, 8), uneven


def measure_coverage(_):
    simulators = {
        "Proportions": simulate_proportions,
        "Rates": simulate_rates,
        "Normal means": simulate_normal_means,
        "Lognormal means": simulate_lognormal_means,
        "Rate ratios": simulate_rate_ratios,
    }
    print_header("Mean coverage (worst area)", *simulators)
    for name, truth, sizes in generate_designs():
        cells = []
        for simulate in simulators.values():
            columns, options = simulate(
                np.random.default_rng(1), np.tile(truth, REPLICATES), np.tile(sizes, REPLICATES)
            )
            replicate, area = np.divmod(np.arange(REPLICATES * len(truth)), len(truth))
            rows = pd.DataFrame({"area": area, "replicate": replicate, **columns})
            rows = rank_areas(rows, options).assign(truth=truth[area]).dropna(subset="fab_rank")
            true_values = rows.groupby("replicate").truth
            is_covered = (rows.fab_rank_lower <= true_values.rank("min", False)) & (
                rows.fab_rank_upper >= true_values.rank("max", False)
            )
            worst = is_covered.groupby(rows.area).mean().min()
            cells.append(f"{is_covered.mean():.3f} ({worst:.3f})")
        print_row(name, *cells)


def measure_width(data_directory):
    cells = pd.read_csv(data_directory / "rates/michigan_heart.csv", dtype={"fips": str})
    print_header("Michigan's 83 counties, age-adjusted heart deaths", "Median width in ranks")
    for name, first_year in (("1988", 1988), ("1979 to 1988", 1979)):
        counts = cells[cells.year >= first_year].groupby(["fips", "age"], as_index=False).sum()
        rows = fabtables.standardize(counts, domain="fips", y="deaths", n="population", ranks=True)
        print_row(name, f"{(rows.fab_rank_upper - rows.fab_rank_lower + 1).median():.0f}")


def measure_cpu_seconds(*arguments):
    """Return the minimum CPU time of three `annotate` commands."""
    totals = [sum(os.times()[2:4])]
    for _ in range(3):
        run_command("annotate", *arguments)
        totals.append(sum(os.times()[2:4]))
    return np.diff(totals).min()


def measure_speed(_):
    rng = np.random.default_rng(0)
    print_header("Areas", "Sizes", "annotate, CPU s", "With --ranks", "Ratio")
    for area_count, max_size in ((3000, 1000), (3000, 1_000_000), (10_000, 1000)):
        sizes = np.exp(rng.uniform(np.log(max_size / 100), np.log(max_size), area_count)) // 1
        truth = 0.1 * np.exp(rng.normal(0, 10 / np.sqrt(max_size), area_count))
        rows = pd.DataFrame({"n": sizes.astype(int), "y": rng.binomial(sizes.astype(int), truth)})
        with tempfile.TemporaryDirectory() as directory:
            rows.rename("Area {}".format).to_csv(
                path := Path(directory, "in.csv"), index_label="area"
            )
            plain, ranked = measure_cpu_seconds(path), measure_cpu_seconds(path, "--ranks")
        size_range = f"{max_size // 100:,} to {max_size:,}"
        print_row(
            f"{area_count:,}", size_range, *(f"{x:.2f}" for x in (plain, ranked, ranked / plain))
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", fabtables.FabtablesWarning)
    parts = {"coverage": measure_coverage, "width": measure_width, "speed": measure_speed}
    for part in sys.argv[2:] or parts:
        parts[part](Path(sys.argv[1]))
