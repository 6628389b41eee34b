"""Time costly work against its nearest simpler work: python benchmarks/speed_ratios.py [TEXT]

TEXT selects the comparisons whose names contain it. Each is the best of three alternating runs.
"""

import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import speed_inputs as inputs
from common import (
    measure_seconds,
    print_header,
    print_row,
    run_command,
    run_scipy_baseline,
    simulate_areas,
)

import fabtables

SCREENING = [Path(__file__).parent.parent / "examples/screening.csv", "--n=tested", "--y=positive"]


def build_comparisons(directory):
    """Yield each comparison's name and workload, and its baseline's name and workload."""

    def build_command(command, frame, output_name, *options):
        path = directory / f"{len(frame)}.csv"
        frame.to_csv(path, index=False)
        return partial(run_command, command, path, "-o", directory / output_name, *options)

    def build_report(area_count, group_count, **options):
        frame = inputs.simulate_counts(area_count, [f"Group {k}" for k in range(group_count)])
        frame = frame.drop(columns="region").rename(columns={"period": "group"})
        return partial(fabtables.report, frame, directory / "out.html", by="group", **options)

    scipy_name = "scipy's classical interval, once per area"
    rows = simulate_areas(100_000)
    counts = pa.table({name: rows[name] for name in "ny"})
    yield (
        "Held-out priors, intervals and verdicts, 100,000 rows",
        partial(fabtables.annotate, counts),
        scipy_name,
        partial(run_scipy_baseline, rows),
    )
    one_year = inputs.simulate_counts(40_000)
    two_years, ten_years = (
        pa.table(simulate(40_000).drop(columns="region"))
        for simulate in (inputs.simulate_two_years, inputs.simulate_ten_years)
    )
    yield (
        "A melded contrast, 40,000 areas",
        partial(fabtables.contrast, two_years, across="period", baseline=2023),
        scipy_name,
        partial(run_scipy_baseline, one_year),
    )
    yield (
        "A trend over ten years, 40,000 areas",
        partial(fabtables.trend, ten_years, period="period"),
        scipy_name,
        partial(run_scipy_baseline, one_year),
    )
    days = inputs.simulate_counts(10, pd.date_range("2022-01-01", periods=1000).strftime("%F"))
    yield (
        "`report --period`, 10 areas in 1,000 days",
        build_command("report", days, "out.html", "--period", "period"),
        "`annotate` of the file",
        build_command("annotate", days, "out.csv", "--period", "period"),
    )
    areas = inputs.simulate_counts(3000)
    yield (
        "`annotate --ranks`, 3,000 areas",
        build_command("annotate", areas, "out.csv", "--ranks"),
        "`annotate`",
        build_command("annotate", areas, "out.csv"),
    )
    annotate = partial(run_command, "annotate", *SCREENING, "-o", directory / "out.csv")
    yield (
        "The first `annotate`, which compiles",
        lambda: annotate(FABTABLES_CACHE=tempfile.mkdtemp(dir=directory), NUMBA_CACHE_DIR=""),
        "A later one",
        annotate,
    )
    areas = inputs.simulate_counts(100_000)
    yield (
        "`annotate` to xlsx, 100,000 rows",
        build_command("annotate", areas, "out.xlsx"),
        "To CSV",
        build_command("annotate", areas, "out.csv"),
    )
    yield (
        "Python's `report` with `suppress=5`, 400 groups of 20 areas",
        build_report(20, 400, suppress=5),
        "No suppression",
        build_report(20, 400),
    )
    yield (
        "The same with `round_to=1`, 800 groups",
        build_report(20, 800, suppress=5, round_to=1),
        "200 groups",
        build_report(20, 200, suppress=5, round_to=1),
    )


def main(directory, name_filter=""):
    print_header("Work", "Seconds", "Baseline", "Ratio")
    for name, workload, baseline_name, baseline in build_comparisons(directory):
        if name_filter in name:
            seconds, baseline_seconds = np.min(
                [(measure_seconds(workload, 1), measure_seconds(baseline, 1)) for _ in range(3)], 0
            )
            print_row(name, f"{seconds:.2f}", baseline_name, f"{seconds / baseline_seconds:.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", fabtables.FabtablesWarning)
    with tempfile.TemporaryDirectory() as temporary_directory:
        main(Path(temporary_directory), *sys.argv[1:])
