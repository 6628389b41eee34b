"""Metadata of output files that were sorted, resaved, or written by an earlier release."""

import shutil

import pandas as pd
import pytest
from helpers import CASES, DATA, EXAMPLES, assert_cli_error, run_cli
from report_helpers import read_page_data, read_summary

from fabtables import annotate, describe, report

HOSPITALS = EXAMPLES / "hospitals.csv", "--y", "infections", "--expected", "predicted"
DEATHS = EXAMPLES / "deaths.csv", "--domain", "county", "--y", "deaths", "--n", "people"
STATE = EXAMPLES / "state.csv", "--preset", "recommended"
RUNS = {
    "ratios": ("annotate", *HOSPITALS, "--benchmark", 1, "--compare"),
    "peers": ("annotate", *HOSPITALS, "--benchmark", "peers", "--by", "kind"),
    "covariates": ("annotate", *STATE, "--covariates", "poverty"),
    "standardised": ("standardize", *DEATHS, "--benchmark", "overall", "--compare"),
    "per 100,000": ("standardize", *DEATHS, "--per", 100_000),
}


def format_like_spreadsheet(value):
    if pd.isna(value):
        return ""
    if 0 < abs(value) < 1e-4:
        return f"{value:.5E}"
    return f"{value:.{max(10 - len(str(int(abs(value)))), 0)}f}".rstrip("0").rstrip(".")


def resave_csv(path, edit=lambda rows: rows):
    rows = edit(pd.read_csv(path))
    for name in rows.select_dtypes(float):
        rows[name] = rows[name].map(format_like_spreadsheet)
    rows.to_csv("resaved.csv", index=False)
    shutil.copy(f"{path}.json", "resaved.csv.json")
    return "resaved.csv"


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.slow
def test_metadata_survives_spreadsheet_rounding(name):
    run_cli(*RUNS[name], "-o", "out.csv")
    assert describe(resave_csv("out.csv")) == describe("out.csv")
    assert describe(resave_csv("out.csv", lambda rows: rows[::-1])) == describe("out.csv")
    assert describe(resave_csv("out.csv", lambda rows: rows[1:])) == describe("out.csv")


def test_resaved_released_file_keeps_its_method():
    report(CASES / "tables" / "resaved.csv", "page.html")
    assert "95% FAB intervals (exact Poisson)" in read_summary("page.html")


@pytest.mark.parametrize(
    "column", ["predicted", "infections", "mu", "tau2", "fab_lower", "fab_upper"]
)
def test_metadata_is_stale_if_a_row_does_not_reproduce_its_interval(column):
    # At row 1 the tail shares are clipped at both limits, so its prior does not affect them.
    row_index = 9 if column in ("mu", "tau2") else 1

    def edit(rows):
        rows.loc[row_index, column] += 1 if column == "infections" else 0.01
        return rows

    assert describe(resave_csv(CASES / "tables" / "resaved.csv", edit)) is None


@pytest.mark.parametrize("dropped", [[], ["fab_note"], ["area"]])
@pytest.mark.slow
def test_totals_are_restored_from_fab_total(dropped):
    frame = pd.read_csv(CASES / "tables" / "totals_outside_where.csv")
    rows = annotate(frame, mean="m", se="se", by="year", totals={"area": "All"})
    assert rows.area[rows.fab_total == "yes"].tolist() == ["All", "All"]
    report(rows.drop(columns=dropped)[::-1], "page.html")
    assert read_page_data("page.html")["values"]["versus"].count("total") == 2
    assert "overall mean is 5.15" in read_summary("page.html")


@pytest.mark.slow
def test_report_accepts_totals_option_for_saved_file():
    options = "--mean", "m", "--se", "se", "--by", "year"
    options += "--totals", "none"
    run_cli("annotate", CASES / "tables" / "totals_outside_where.csv", *options, "-o", "out.csv")
    run_cli("report", "out.csv", "--totals", "area=All", "-o", "page.html")
    assert "overall mean is 5.15" in read_summary("page.html")
    row_options = "--where", "year=2002", "--totals", 5
    arguments = "report", "out.csv", *row_options, "-o", "page.html"
    assert_cli_error("total-row-not-found", *arguments, mentions=["row 5", "out.csv"])


@pytest.mark.parametrize(
    ("version", "name", "expected_text"),
    [
        (1, "totals.csv", "also has 1 total of other rows"),
        (1, "years.parquet", "in all the groups together"),
        (1, "rates.xlsx", "age-standardised"),
        (1, "people.csv", "weighted estimates from a survey"),
        (2, "subtotals.csv", "also has 2 totals of other rows. The overall rate is 22.0%"),
        (2, "doubtful.csv", "covers 7 areas. The overall rate is 28.6%"),
        (2, "weeks.parquet", "in all the groups together"),
        (2, "means.xlsx", "The overall mean is 5.15"),
        (2, "causes.csv", "132.7 per 100,000. It is the sum of the rows"),
        (2, "rates.parquet", "age-standardised"),
        (3, "counts.csv", "The overall rate is 10.4%"),
        (3, "paper.csv", "covers 40 areas"),
        (3, "ratios.xlsx", "covers 20 areas"),
        (3, "means.parquet", "covers 20 areas"),
        (3, "years.parquet", "in all the groups together"),
        (3, "contrasts.csv", "The overall rate is down 8.9%"),
        (3, "trends.parquet", "covers 8 areas"),
        (3, "rates.csv", "The overall rate is 199 per 100,000"),
        (3, "indirect.parquet", "covers 40 areas"),
        (3, "people.csv", "weighted estimates from a survey"),
        (3, "schools.csv", "The overall rate is 31.0%"),
    ],
)
@pytest.mark.slow
def test_released_files_open_with_their_metadata(version, name, expected_text):
    path = DATA / "released" / f"version-{version}" / name
    assert describe(path)["version"] == version
    assert "no longer fits" not in run_cli("report", path, "-o", "page.html").stderr
    assert expected_text in read_summary("page.html") and "95% FAB intervals" in read_summary(
        "page.html"
    )
    run_cli("plot", path, "--kind", "ranked", "-o", "plot.svg")
