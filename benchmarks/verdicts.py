"""Each test's false positives and power, and the classical test against New York's verdicts.

python benchmarks/verdicts.py DATA [ROWS]

DATA is the directory of public data sets that the tests read. Each simulated figure rests on ROWS
areas, in samples that are fitted and adjusted separately.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pyarrow as pa
from common import print_header, print_row
from scipy import special, stats

import fabtables

TAU = 0.3  # the sd of the true values, on the scale of the prior
# Each distribution has mean 0 and variance 1.
DISTRIBUTIONS = {
    "normal": lambda rng, size: rng.normal(size=size),
    "skewed": lambda rng, size: (rng.gamma(4, size=size) - 4) / 2,
    "heavy-tailed": lambda rng, size: rng.standard_t(5, size) * np.sqrt(3 / 5),
}
EVENTS = {"small": (1, 30), "large": (100, 3000)}  # expected in an area, log-uniform
TESTS = {
    "Classical": {"benchmark": 1},
    "FAB": {"benchmark": 1, "test": "fab"},
    "Peers": {"benchmark": "peers"},
}


def simulate_proportions(rng, events, effect):
    n = np.rint(10 * events).astype(int)
    return {"n": n, "y": rng.binomial(n, special.expit(special.logit(0.1) + effect))}


def simulate_ratios(rng, events, effect):
    return {"expected": events, "y": rng.poisson(events * np.exp(effect))}


def simulate_means(rng, events, effect):
    return {"mean": rng.normal(effect, events**-0.5), "se": events**-0.5}


def simulate_samples(rng, events, effect):
    n = np.rint(2 * events)
    sd = np.sqrt(2 * rng.chisquare(n - 1) / (n - 1))
    return {"mean": rng.normal(effect, np.sqrt(2 / n)), "sd": sd, "n": n}


MEASURES = {
    "Proportions": simulate_proportions,
    "Ratios": simulate_ratios,
    "Means, z": simulate_means,
    "Means, t": simulate_samples,
}


def draw_log_uniform(rng, bounds, row_count):
    return np.exp(rng.uniform(*np.log(bounds), row_count))


def annotate_samples(columns, area_count, **options):
    """Annotate each block of `area_count` rows as a separate sample."""
    rows = pa.table(columns)
    rows = rows.append_column("sample", pa.array(np.arange(len(rows)) // area_count))
    options |= {"totals": "none", "trust_input": True}
    roles = {name: name for name in columns}
    return fabtables.annotate(rows, by="sample", **roles, **options)


def measure_false_positives(row_count, sizes):
    """No area is an outlier: all the true values come from one distribution."""
    rng, settings = (
        np.random.default_rng(0),
        [(size, distribution) for size in sizes for distribution in DISTRIBUTIONS],
    )
    print_header(
        "Measure",
        "Counts",
        *(f"{area_count} areas, {distribution}" for area_count, distribution in settings),
    )
    for name, simulate in MEASURES.items():
        for counts, event_range in EVENTS.items():
            cells = []
            for area_count, distribution in settings:
                events, effect = (
                    draw_log_uniform(rng, event_range, row_count),
                    TAU * DISTRIBUTIONS[distribution](rng, row_count),
                )
                result = annotate_samples(
                    simulate(rng, events, effect), area_count, benchmark="peers"
                )
                cells.append(
                    f"{compute_rejection_percent(result, 0.05):.1f} / "
                    f"{compute_rejection_percent(result, 0.002):.2f}"
                )
            print_row(name, counts, *cells)


def compute_rejection_percent(result, alpha):
    return 100 * np.mean(result["fab_p"].to_numpy() < alpha)


def measure_outlier_detection(row_count):
    """Five of 300 have three times their 5 expected events. The rest expect from 1 to 100."""
    rng, is_outlier = np.random.default_rng(0), np.arange(row_count) % 300 < 5
    print_header("The others' ratio", "Its sd", *(f"{test}: found / others" for test in TESTS))
    for typical, tau in (1, 0), (0.85, 0.1), (0.7, 0.1), (1, TAU):
        expected = np.where(is_outlier, 5, draw_log_uniform(rng, (1, 100), row_count))
        effect = np.where(is_outlier, np.log(3), rng.normal(np.log(typical), tau, row_count))
        columns, cells = simulate_ratios(rng, expected, effect), []
        for options in TESTS.values():
            versus = annotate_samples(columns, 300, **options)["fab_versus"].to_numpy()
            is_detected = versus[is_outlier] == "higher"
            is_false_positive = np.isin(versus[~is_outlier], ["higher", "lower"])
            cells.append(f"{is_detected.mean():.0%} / {is_false_positive.mean():.2%}")
        print_row(typical, tau, *cells)


def measure_outlier_masking(row_count):
    """Large counts. Each outlier is five of the others' sds above them."""
    rng, counts = np.random.default_rng(0), (1, 3, 5)
    print_header("Areas", *(f"Found, of {count}" for count in counts))
    for area_count in 20, 100:
        cells = []
        for count in counts:
            is_outlier = np.arange(row_count) % area_count < count
            effect = TAU * np.where(is_outlier, 5, rng.normal(size=row_count))
            columns = simulate_ratios(
                rng, draw_log_uniform(rng, EVENTS["large"], row_count), effect
            )
            versus = annotate_samples(columns, area_count, benchmark="peers")[
                "fab_versus"
            ].to_numpy()
            cells.append(f"{np.mean(versus[is_outlier] == 'higher'):.0%}")
        print_row(area_count, *cells)


def compare_with_new_york(directory):
    rows = fabtables.annotate(
        directory / "downloads/new_york_infections.csv.gz",
        y="Infections Observed",
        expected="Infections Predicted",
        by=["Indicator Name", "Year"],
        **TESTS["Classical"],
        multiplicity="none",
    ).to_pandas()
    labels = rows["Comparison Results"].str.extract("(higher|lower|Not significantly)")[0]
    rows = rows.assign(published=labels.replace("Not significantly", "similar")).dropna(
        subset="published"
    )
    y, expected = rows["Infections Observed"], rows["Infections Predicted"]
    distribution = stats.poisson(expected)
    exact = np.minimum(1, 2 * np.minimum(distribution.sf(y - 1), distribution.cdf(y)))
    print(f"\nThe greatest relative error against scipy: {np.max(abs(rows.fab_p / exact - 1)):.0e}")

    def compute_verdicts(is_different):
        return np.where(is_different, np.where(y > expected, "higher", "lower"), "similar")

    one_sided = rows.fab_p / np.where(y == 0, 2, 1)
    alpha = np.where(rows["Indicator Name"].str.startswith("CDI"), 0.01, 0.05)
    print_header("Rule", f"Of the state's {len(rows):,} verdicts, those that differ")
    for rule, our_verdicts in {
        "Ours": rows.fab_versus,
        "One-sided for a count of 0": compute_verdicts(one_sided < 0.05),
        "That, and 99% for C. difficile": compute_verdicts(one_sided < alpha),
    }.items():
        print_row(rule, np.count_nonzero(our_verdicts != rows.published))
    disagreements = rows[our_verdicts != rows.published]
    print(
        disagreements[["Indicator Name", y.name, expected.name, "published", "fab_p"]].to_string()
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", fabtables.FabtablesWarning)
    row_count = int(sys.argv[2]) if len(sys.argv) > 2 else 30_000
    compare_with_new_york(Path(sys.argv[1]))
    measure_outlier_detection(row_count)
    measure_outlier_masking(row_count)
    measure_false_positives(row_count, (20, 100))
    measure_false_positives(row_count, (1000,))
