"""Report build, load and interaction times: python benchmarks/report_speed.py DATA

DATA is the directory of public data sets.
"""

import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import (
    measure_command,
    measure_seconds,
    print_header,
    print_row,
)
from playwright.sync_api import sync_playwright
from speed_inputs import simulate_counts

import fabtables

WAIT_FOR_PAINT = "new Promise((done) => requestAnimationFrame(() => setTimeout(done)))"
SWITCH_GROUP = """(group) => {
    const choice = document.querySelector("#toolbar select");
    choice.selectedIndex = group;
    choice.dispatchEvent(new Event("change"));
}"""


def prepare_reports(data_directory, temporary_directory):
    """Return the arguments of each page, keyed by its name."""
    simulate_counts(30_000).to_csv(temporary_directory / "many.csv", index=False)
    months = pd.date_range("2020-01-01", periods=60, freq="MS").strftime("%Y-%m")
    simulate_counts(100, months).to_csv(temporary_directory / "months.csv", index=False)
    path = data_directory / "kidney-cancer/KidneyCancerClean.csv"
    kidney, rng = pd.read_csv(path, comment="#"), np.random.default_rng(0)
    kidney = kidney[["Location", "fips", "pop", "dc"]]
    rate = (kidney["dc"] + 10) / (kidney["pop"] + 10 * kidney["pop"].sum() / kidney["dc"].sum())
    years = [
        kidney.assign(year=year, dc=rng.binomial(kidney["pop"], rate)) for year in range(2011, 2021)
    ]
    pd.concat(years).to_csv(temporary_directory / "years.csv", index=False)
    counties = ["--n", "pop", "--y", "dc", "--key", "fips"]
    counties += ["--shapes", data_directory / "maps/us_counties.topojson"]
    new_york = [
        data_directory / "downloads/new_york_infections.csv.gz",
        "--y",
        "Infections Observed",
    ]
    new_york += ["--expected", "Infections Predicted", "--by", "Indicator Name"]
    return {
        "100 areas in 60 months": [temporary_directory / "months.csv", "--period", "period"],
        "New York's whole file, with changes": [*new_york, "--period", "Year"],
        "3,110 counties, with a map": [path, *counties],
        "The same in ten simulated years": [
            temporary_directory / "years.csv",
            *counties,
            "--by",
            "year",
        ],
        "30,000 rows": [temporary_directory / "many.csv"],
    }


def benchmark_in_chromium(data_directory, temporary_directory, browser):
    print_header("Report", "Seconds to make", "MB", "Seconds to open", "To switch the group")
    for name, arguments in prepare_reports(data_directory, temporary_directory).items():
        path, page = temporary_directory / "report.html", browser.new_page()
        elapsed, _ = measure_command("report", *arguments, "-o", path)
        load_seconds = measure_seconds(
            lambda: (page.goto(path.as_uri()), page.evaluate(WAIT_FOR_PAINT)), 1
        )
        switch_seconds = [
            measure_seconds(
                lambda: (page.evaluate(SWITCH_GROUP, group), page.evaluate(WAIT_FOR_PAINT)), 1
            )
            for group in range(5 * page.locator("#toolbar select").first.count())
        ]
        median_switch = f"{np.median(switch_seconds):.2f}" if switch_seconds else ""
        print_row(
            name,
            f"{elapsed:.1f}",
            f"{path.stat().st_size / 1e6:.1f}",
            f"{load_seconds:.1f}",
            median_switch,
        )
        page.close()


if __name__ == "__main__":
    warnings.simplefilter("ignore", fabtables.FabtablesWarning)
    with tempfile.TemporaryDirectory() as directory, sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        benchmark_in_chromium(Path(sys.argv[1]), Path(directory), chromium)
