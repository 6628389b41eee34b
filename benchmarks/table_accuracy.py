"""Lookup accuracy: python benchmarks/table_accuracy.py TABLES [ROWS] [SETTINGS]"""

import sys
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
from common import print_header, print_row, simulate_areas
from scipy import special

import fabtables
from fabtables._stats import operating_characteristics

METHODS = ["clopper-pearson", "mid-p", "wilson", "wald", "agresti-coull"]


def query_intervals(database, rows, method, level=0.95):
    """Return the limits and their sources from fab.duckdb, without the Python package."""
    database.register("domains", pa.table(rows))
    query = f"FROM fab_annotate('domains', method := '{method}', level := {level})"
    result = database.sql(query).to_arrow_table()
    return np.array([result["fab_lower"], result["fab_upper"]]), result["fab_source"].to_numpy()


def simulate_extreme_rows(count):
    """A tenth have the flat prior. Half of the counts are fractional, and most are near 0 or n."""
    rng = np.random.default_rng(2)
    n = np.minimum(10 ** rng.uniform(0, 12, count) ** rng.choice([1, 0.5], count), 1e12)
    mu, tau = rng.uniform(-14, 14, count), np.exp(rng.uniform(np.log(0.02), np.log(3), count))
    small_counts = np.minimum(np.exp(rng.uniform(-2, 4, count)), n)
    typical_counts = n * special.expit(rng.normal(mu, np.hypot(tau, 2 / np.sqrt(n))))
    y = np.choose(
        rng.integers(0, 4, count),
        [small_counts, n - small_counts, typical_counts, n * rng.random(count)],
    )
    is_integer, is_flat = rng.random(count) < 0.5, rng.random(count) < 0.1
    n, y = np.where(is_integer, np.rint([n, y]), [n, y])
    return {"n": n, "y": y, "mu": np.where(is_flat, 0, mu), "tau": np.where(is_flat, 10, tau)}


def measure_tail_accuracy(database, rows):
    """The guarantee needs every interval to contain the exact one, at unlikely counts too."""
    print_header("Method", "Level", "Interpolated", "Within 1%", "Worst error", "Ends moved inward")
    query = "SELECT DISTINCT method, level FROM fabtables_tails ORDER BY ALL"
    for method, level in database.sql(query).fetchall():
        limits, source = query_intervals(database, rows, method, level)
        exact = np.array(fabtables.interval(**rows, method=method, level=level))
        error = np.abs(limits - exact).max(axis=0) / (exact[1] - exact[0])
        inward_count = np.count_nonzero((limits[0] > exact[0]) | (limits[1] < exact[1]))
        fractions = f"{np.mean(source == 'interpolated'):.3%}", f"{np.mean(error <= 0.01):.3%}"
        print_row(f"`{method}`", level, *fractions, f"{error.max():.2%}", f"{inward_count:,}")


def measure_off_grid_coverage(database, settings):
    """Evaluate every y of each setting, so that coverage and expected width are exact."""
    sizes = settings["n"] + 1
    rows = {name: np.repeat(settings[name], sizes) for name in ("n", "mu", "tau2")}
    rows["y"] = np.concatenate([np.arange(size) for size in sizes])
    probabilities = [
        operating_characteristics.compute_marginal_pmf(n, mu, tau2**0.5)
        for n, mu, tau2 in zip(settings["n"], settings["mu"], settings["tau2"], strict=True)
    ]
    print_header(
        "Method", "Worst coverage", "The exact method's", "Expected width over exact: mean",
        "Range", "Settings within 5%",
    )  # fmt: skip
    for method in METHODS:
        results = (
            query_intervals(database, rows, method)[0],
            np.array(fabtables.interval(**rows, method=method)),
        )
        tabulated, exact = (np.split(limits, np.cumsum(sizes)[:-1], axis=1) for limits in results)
        min_coverages = [
            min(map(operating_characteristics.compute_min_coverage, limit_sets))
            for limit_sets in (tabulated, exact)
        ]
        ratio = np.array(
            [
                p @ (a[1] - a[0]) / (p @ (b[1] - b[0]))
                for p, a, b in zip(probabilities, tabulated, exact, strict=True)
            ]
        )
        print_row(
            method, f"{min_coverages[0]:.4f}", f"{min_coverages[1]:.4f}", f"{ratio.mean():.3f}",
            f"{ratio.min():.3f} to {ratio.max():.3f}", f"{np.mean(abs(ratio - 1) <= 0.05):.1%}",
        )  # fmt: skip


if __name__ == "__main__":
    tables, row_count, setting_count = [*sys.argv[1:], *["1000000", "1000"][len(sys.argv) - 2 :]]
    with duckdb.connect(Path(tables, "fab.duckdb"), read_only=True) as connection:
        measure_tail_accuracy(connection, simulate_extreme_rows(int(row_count)))
        measure_off_grid_coverage(connection, simulate_areas(int(setting_count), seed=1))
