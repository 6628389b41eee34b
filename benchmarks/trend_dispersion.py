"""Trends under the defaults: coverage where periods vary about the line, and the cost in width
where they do not.

python benchmarks/trend_dispersion.py [coverage] [widths] [withheld]
"""

import sys
import warnings
from typing import NamedTuple
from unittest import mock

import numpy as np
import pyarrow as pa
from common import print_header, print_row
from scipy.special import expit

import fabtables

MEAN_SD = 1.0  # of one observation, for means


class Design(NamedTuple):
    measure: str = "rate"
    area_count: int = 60
    period_count: int = 6
    events: float = 1000  # in a typical area and period; for means, the sample's size
    period_sd: float = 0.1  # of each area's own deviations, on the scale of the link
    shared_sd: float = 0.0  # of deviations that all areas share
    last_shock: float = 0.0  # added to every area's last period
    first_area_size: float = 1.0  # relative to a typical area's
    first_area_sd: float | None = None  # in place of `period_sd`
    tail_df: float = 1e6  # of the deviations' t distribution
    withheld_below: int = 0
    repeats: int = 150


def simulate_table(design, seed=0):
    """Return a table with a group for each repeat, its options, and the true slopes."""
    rng = np.random.default_rng(seed)
    shape = design.repeats, design.area_count, design.period_count
    sizes = design.events * rng.lognormal(0, 0.5, (*shape[:2], 1)) * np.ones(shape)
    sizes[:, 0] = design.events * design.first_area_size
    slopes = 0.02 * rng.standard_t(3, shape[:2]) - (0.15 if design.withheld_below else 0.02)
    sds = np.full((design.area_count, 1), design.period_sd)
    if design.first_area_sd is not None:
        sds[0] = design.first_area_sd
    times = np.arange(design.period_count) - (design.period_count - 1) / 2
    link_values = slopes[..., None] * times + design.last_shock * (times == times[-1])
    link_values += sds * rng.standard_t(design.tail_df, shape) * (1 - 2 / design.tail_df) ** 0.5
    link_values += rng.normal(0, design.shared_sd, (shape[0], 1, shape[2]))

    if design.measure == "rate":
        counts = rng.poisson(sizes * np.exp(link_values))
        columns = {"y": np.where(counts < design.withheld_below, np.nan, counts), "e": sizes}
        options = {"exposure": "e"}
    elif design.measure == "proportion":
        n = np.rint(5 * sizes).astype(int)
        columns, options = {"y": rng.binomial(n, expit(link_values - 1.4)), "n": n}, {}
    else:
        n = np.maximum(np.rint(sizes), 3)
        se = MEAN_SD / np.sqrt(n)
        columns, options = {"m": rng.normal(link_values, se)}, {"mean": "m"}
        if design.measure == "mean":
            columns["se"], options["se"] = se, "se"
        else:
            columns |= {"sd": MEAN_SD * np.sqrt(rng.chisquare(n - 1) / (n - 1)), "n": n}
            options |= {"sd": "sd", "n": "n"}
    repeat, area, period = np.indices(shape)
    columns |= {"repeat": repeat, "area": np.char.add("Area ", area.astype(str))}
    columns["year"] = 2000 + period
    table = pa.table(
        {name: pa.array(values.ravel(), from_pandas=True) for name, values in columns.items()}
    )
    return table, options, slopes


def compute_limits(design, seed=0):
    """Return the lower and upper limits and the truth, on the scale of the link. Each array has a
    row for each repeat."""
    table, options, slopes = simulate_table(design, seed)
    rows = fabtables.trend(
        table, period="year", by="repeat", key="area", totals="none", **options
    ).to_pandas()
    index = rows.repeat.astype(int), rows.area.str.removeprefix("Area ").astype(int)
    limits = np.empty((2, *slopes.shape))
    limits[:, *index] = rows.fab_lower, rows.fab_upper
    with np.errstate(divide="ignore"):
        return *(limits if "mean" in options else np.log(limits)), slopes


def compute_width_ratio(design):
    """Return the mean width over that with no between-period variance."""
    lower, upper, _ = compute_limits(design)
    with mock.patch(
        "fabtables._estimators.changes.trend.adjust_for_overdispersion", lambda trends: trends
    ):
        unadjusted_lower, unadjusted_upper, _ = compute_limits(design)
    with np.errstate(invalid="ignore"):
        ratios = (upper - lower) / (unadjusted_upper - unadjusted_lower)
    return ratios[np.isfinite(ratios)].mean()


COVERAGE_DESIGNS = {
    "Rates": Design(repeats=60),
    "Proportions": Design("proportion", repeats=60),
    "Means with known errors": Design("mean", repeats=60),
    "Means of samples of 10, sd 0.5": Design("sample", events=10, period_sd=0.5, repeats=60),
    "Rates, sd 1%": Design(period_sd=0.01, repeats=100),
    "Rates, 10 events a year, sd 30%": Design(events=10, period_sd=0.3, repeats=60),
    "Rates, heavy-tailed deviations": Design(tail_df=4, repeats=60),
    "Rates, 3 periods": Design(period_count=3, repeats=60),
    "4 areas": Design(area_count=4, repeats=1000),
    "4 areas, sd 3%": Design(area_count=4, period_sd=0.03, repeats=1000),
    "1 area": Design(area_count=1, repeats=3000),
    "1 area, sd 4%": Design(area_count=1, period_sd=0.04, repeats=3000),
    "All areas share each year's deviation": Design(
        area_count=10, period_sd=0, shared_sd=0.1, repeats=600
    ),
    "Half of the variance is shared": Design(
        area_count=10, period_sd=0.07, shared_sd=0.07, repeats=600
    ),
    "All areas fall by 26% in the last year": Design(period_sd=0, last_shock=-0.3, repeats=60),
    "The first area is 100 times the others' size": Design(
        area_count=10, events=10, first_area_size=100, repeats=600
    ),
    "The first area has twice the others' sd": Design(
        area_count=10, first_area_sd=0.2, repeats=600
    ),
    "Only the first area deviates, sd 20%": Design(
        area_count=10, period_sd=0, first_area_sd=0.2, repeats=600
    ),
}
WIDTH_DESIGNS = {
    "Poisson": Design(period_sd=0, events=100, repeats=60),
    "Poisson, 3 events a year": Design(period_sd=0, events=3, repeats=60),
    "Binomial": Design("proportion", period_sd=0, events=100, repeats=60),
    "Normal, known errors": Design("mean", period_sd=0, events=100, repeats=60),
    "Normal, samples of 10": Design("sample", period_sd=0, events=10, repeats=60),
    "Poisson, 300 areas": Design(period_sd=0, events=100, area_count=300, repeats=15),
    "Poisson, 20 areas": Design(period_sd=0, events=100, area_count=20, repeats=100),
    "Poisson, 4 areas": Design(period_sd=0, events=100, area_count=4, repeats=300),
    "Poisson, 1 area": Design(period_sd=0, events=100, area_count=1, repeats=500),
}


def print_coverage():
    print_header("Design", "Intervals", "Coverage", "Of the first area")
    for name, design in COVERAGE_DESIGNS.items():
        lower, upper, truth = compute_limits(design)
        is_covered = (lower <= truth) & (truth <= upper)
        is_unusual = design.first_area_size != 1 or design.first_area_sd is not None
        first_area_coverage = f"{is_covered[:, 0].mean():.3f}" if is_unusual else ""
        print_row(name, f"{truth.size:,}", f"{is_covered.mean():.3f}", first_area_coverage)


def print_widths():
    print_header("No variation between periods", "Mean width over that without the allowance")
    for name, design in WIDTH_DESIGNS.items():
        print_row(name, f"{compute_width_ratio(design):.3f}")


def print_withheld():
    design = Design(period_sd=0, events=25, period_count=8, withheld_below=10, repeats=100)
    lower, upper, truth = compute_limits(design)
    has_trend = ~np.isnan(lower)
    is_covered = (lower <= truth) & (truth <= upper)
    print_header("Counts below 10 withheld", "Areas with a trend", "Their coverage")
    print_row("Rates", f"{has_trend.mean():.2f}", f"{is_covered[has_trend].mean():.3f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", fabtables.FabtablesWarning)
    sections = {"coverage": print_coverage, "widths": print_widths, "withheld": print_withheld}
    for name in sys.argv[1:] or sections:
        sections[name]()
