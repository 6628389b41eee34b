"""Coverage and width for ratios and means: python benchmarks/ratios_and_means.py DATA

DATA is the directory of public data sets that the tests read. The simulated samples come from
tests/simulated_means.py.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import print_header, print_row
from scipy import stats

import fabtables

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from simulated_means import (
    SAMPLES,
    annotate_replicates,
    compute_t_widths,
    simulate_normal,
    simulate_skewed,
)

REPLICATE_COUNT = 2000


def compute_min_poisson_coverage(expected, mu, tau, method):
    """Evaluate coverage exactly just outside every limit, where its minima lie."""
    counts = np.arange(int(6 * expected + 80))
    lower, upper = fabtables.interval(y=counts, expected=expected, mu=mu, tau=tau, method=method)
    truths = np.concatenate([lower[1:] * (1 - 1e-12), upper * (1 + 1e-12)])
    truths = truths[truths < lower[-1]]
    first, last = np.searchsorted(upper, truths), np.searchsorted(lower, truths, "right") - 1
    events = stats.poisson(expected * truths)
    return (events.cdf(last) - events.cdf(first - 1)).min()


def measure_ratio_coverage():
    print_header("Method", "Settings", "Least coverage")
    settings = [
        (expected, mu, tau)
        for expected in np.geomspace(0.05, 1e4, 17)
        for mu in (-1, 0, 0.7)
        for tau in (0.05, 0.2, 0.6, 2)
    ]
    for method in ("clopper-pearson", "mid-p"):
        min_coverage = min(compute_min_poisson_coverage(*setting, method) for setting in settings)
        print_row(f"`{method}`", len(settings), f"{min_coverage:.9f}")


def format_width_over_classical(frame, **options):
    rows = fabtables.annotate(frame, compare=True, **options).dropna(subset="fab_lower")
    widths = (rows.fab_upper - rows.fab_lower, rows.classical_upper - rows.classical_lower)
    return f"{widths[0].mean() / widths[1].mean():.3f}"


def measure_widths(data_directory):
    glasgow = pd.read_csv(data_directory / "ratios/glasgow_respiratory_2007_2011.csv").query(
        "year == 2011"
    )
    mrsa = pd.read_csv(data_directory / "ratios/cdph_mrsa_2023.csv", encoding="cp1252")
    mrsa = mrsa[mrsa.Facility_ID.notna() & (mrsa.Infections_Predicted >= 0.2)]
    homes = pd.read_csv(data_directory / "means/radon_homes.csv").groupby("county").radon
    studies = {
        "Scotland's lip cancer": (
            pd.read_csv(data_directory / "ratios/scotland_lip.csv"),
            {"y": "cases", "expected": "expected"},
            "AFF",
        ),
        "Glasgow's respiratory admissions, 2011": (
            glasgow,
            {"y": "observed", "expected": "expected"},
            "jsa",
        ),
        "California's MRSA, expected count 0.2 or more": (
            mrsa,
            {"y": "Infections_Reported", "expected": "Infections_Predicted"},
            None,
        ),
        "Spending on milk": (
            pd.read_csv(data_directory / "means/milk_fh.csv"),
            {"mean": "yi", "se": "SD"},
            "factor(MajorArea)",
        ),
        "Commuting zones": (
            pd.read_csv(data_directory / "means/chetty_hendren_cz.csv"),
            {"mean": "theta25", "se": "se25"},
            "stayer25",
        ),
        "Radon": (homes.agg(x="mean", sd="std", n="size"), {"mean": "x", "sd": "sd"}, None),
    }
    print_header("Data", "Mean width over the classical interval's", "With a covariate")
    for name, (frame, options, covariate) in studies.items():
        covariate_ratio = covariate and format_width_over_classical(
            frame, covariates=covariate, **options
        )
        print_row(name, format_width_over_classical(frame, **options), covariate_ratio or "")


def format_coverages(rows):
    """Return the coverage of the other areas, of the high area and of the low area."""
    rows = rows.dropna(subset="fab_lower")
    return [
        f"{rows.is_covered[mask].mean():.3f}"
        for mask in (rows.area > 1, rows.area == 0, rows.area == 1)
    ]


def format_width_ratio(rows):
    """Return the mean width over that of the classical t-interval, in the other areas."""
    rows = rows[rows.area > 1].dropna(subset="fab_lower")
    return f"{rows.width.mean() / compute_t_widths(rows).mean():.3f}"


def measure_skewed_means():
    print_header(
        "Data", "n", "Areas", "Other areas", "High", "Low", "Width over t", "Classical, too"
    )
    mixed_sizes = np.array([5, 5, *np.rint(np.geomspace(2, 60, 28))], int)
    for distribution, n, area_count in [
        *((name, n, 30) for name in ("lognormal", "exponential") for n in (5, 30, 100)),
        *(("60% zeros", n, 30) for n in (30, 100)),
        ("lognormal", mixed_sizes, 30),
        *(("lognormal", n, 8) for n in (5, 30)),
        ("60% zeros", 30, 8),
        *(("mild lognormal", n, 30) for n in (5, 30)),
    ]:
        frame = simulate_skewed(distribution, n, REPLICATE_COUNT, area_count)
        rows = annotate_replicates(frame, compare=True)
        classical = rows.assign(width=rows.classical_upper - rows.classical_lower)
        sizes = n if np.isscalar(n) else "5; others 2 to 60"
        widths = map(format_width_ratio, (rows, classical))
        print_row(distribution, sizes, area_count, *format_coverages(rows), *widths)


def measure_normal_means():
    """The true means have heavy tails, and the sds differ. Two areas are 4 between-area sds out."""
    print_header(
        "Means", "sd", "n", "Areas", "Other areas", "High", "Low", "Width over t", "Unanchored"
    )
    rng = np.random.default_rng(0)
    offsets = np.array([4, -4, *(rng.standard_t(5, 28) / np.sqrt(5 / 3))])
    sd_factors = rng.lognormal(0, 0.25, len(offsets))
    designs = [
        *((100, 5, 15, n, 30) for n in (4, 30)),
        (0, 0.3, 1, 30, 30),
        *((1, 0.25, 1, 30, area_count) for area_count in (30, 6)),
        (1.5, 0.1, 1, 10, 30),
    ]
    for seed, (centre, between_sd, sd, n, area_count) in enumerate(designs):
        truths, sds = centre + between_sd * offsets[:area_count], sd * sd_factors[:area_count]
        frame = simulate_normal(truths, sds, n, REPLICATE_COUNT // 2, seed)
        rows = annotate_replicates(frame)
        first_rows = rows.replicate < 200  # enough for a width
        unanchored = annotate_replicates(frame[first_rows], benchmark="none")
        widths = map(format_width_ratio, (rows[first_rows], unanchored))
        print_row(f"{centre} ± {between_sd}", sd, n, area_count, *format_coverages(rows), *widths)


def measure_other_uses_of_skewed_means():
    """A mean with only its se has a z-interval, and a contrast has Welch's t-interval. In each
    contrast, the second group's true mean is the area's own, and the baseline's is 1."""
    print_header(
        "Data", "n", "With se: other areas", "High", "Low", "Contrast: others", "High", "Low"
    )
    replicate_count = REPLICATE_COUNT // 4
    for distribution, n in [
        *((name, n) for name in ("lognormal", "exponential") for n in (5, 30)),
        ("60% zeros", 30),
    ]:
        frame = simulate_skewed(distribution, n, replicate_count)
        with_se = annotate_replicates(frame, {"mean": "x", "se": "se"})
        baseline = simulate_skewed(distribution, n, replicate_count, seed=1)
        baseline[["x", "sd"]] = baseline[["x", "sd"]].div(baseline.truth, axis=0)
        stacked = pd.concat([baseline.assign(arm="a"), frame.assign(arm="b")])
        stacked = stacked[["replicate", "area", "arm", "x", "sd", "n"]]
        changes = fabtables.contrast(
            stacked,
            **SAMPLES,
            across="arm",
            baseline="a",
            by="replicate",
            key="area",
            totals="none",
        )
        changes = changes.astype({"replicate": int, "area": int})
        changes = changes.merge(frame[["replicate", "area", "truth"]])
        changes["is_covered"] = (changes.truth - 1).between(changes.fab_lower, changes.fab_upper)
        print_row(distribution, n, *format_coverages(with_se), *format_coverages(changes))


if __name__ == "__main__":
    warnings.simplefilter("ignore", fabtables.FabtablesWarning)
    measure_ratio_coverage()
    measure_widths(Path(sys.argv[1]))
    measure_skewed_means()
    measure_normal_means()
    measure_other_uses_of_skewed_means()
