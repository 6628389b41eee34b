"""Outputs hold every per-row value as a column, and their metadata holds none."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import CASES, DATA, EXAMPLES, METHODS, POLL, run_cli
from report_helpers import read_summary

import fabtables
from fabtables._inference.serialization import (
    COLUMN_MAPPING_ATTRIBUTES,
    METADATA_ATTRIBUTES,
)

ADMISSIONS = {"y": "admitted", "exposure": "people"}
DEATHS = {"domain": "county", "y": "deaths", "n": "people", "per": 100_000}
PEOPLE = {"domain": "county", "y": "smokes", "success": 1, "weight": "weight", "psu": "psu"}
COMMANDS = {
    "counts": lambda **options: fabtables.annotate(EXAMPLES / "counts.csv", **options),
    "wilson": lambda **options: fabtables.annotate(
        EXAMPLES / "counts.csv", mu=-2, tau=0.4, preset="paper", **options
    ),
    "ratios": lambda **options: fabtables.annotate(
        EXAMPLES / "hospitals.csv", y="infections", expected="predicted", **options
    ),
    "means": lambda **options: fabtables.annotate(
        EXAMPLES / "progress.csv", mean="score", sd="sd", n="pupils", **options
    ),
    "margins": lambda **options: fabtables.annotate(
        EXAMPLES / "tracts.csv", estimate="poverty", moe="margin", per=100, **options
    ),
    "rounded": lambda **options: fabtables.annotate(CASES / "defaults/rounded.csv", **options),
    "survey": lambda **options: fabtables.survey(
        EXAMPLES / "people.csv", strata="stratum", **PEOPLE, **options
    ),
    "direct": lambda **options: fabtables.standardize(EXAMPLES / "deaths.csv", **DEATHS, **options),
    "fit": lambda **options: (
        fabtables.fit(
            EXAMPLES / "poll.csv", EXAMPLES / "census.csv", **POLL, engine="laplace", **options
        ).domains
    ),
    "contrast": lambda **options: fabtables.contrast(
        EXAMPLES / "admissions.csv", across="year", baseline=2019, **ADMISSIONS, **options
    ),
    "trend": lambda **options: fabtables.trend(
        EXAMPLES / "admissions.csv", period="year", **ADMISSIONS, **options
    ),
}


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.slow
def test_metadata_is_valid_for_any_subset_and_after_rounding(command):
    rows = COMMANDS[command]().to_pandas()
    metadata = fabtables.describe(rows)
    assert metadata["level"] == 0.95
    assert fabtables.describe(rows[::-3]) == metadata
    rounded = rows.map(lambda cell: float(f"{cell:.6g}") if isinstance(cell, float) else cell)
    rounded.attrs = rows.attrs
    assert fabtables.describe(rounded) == metadata


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.slow
def test_metadata_of_another_level_is_stale(command):
    rows = COMMANDS[command](level=0.7).to_pandas()
    rows.attrs = COMMANDS[command](level=0.99).to_pandas().attrs
    assert fabtables.describe(rows) is None


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("level", [0.5, 0.95])
def test_metadata_is_valid_after_prior_columns_are_dropped(method, level):
    counts = pd.read_csv(EXAMPLES / "counts.csv")[:200].assign(mu=-2, tau=0.4)
    rows = fabtables.annotate(counts, method=method, level=level, benchmark="none")
    assert fabtables.describe(rows.drop(columns=["mu", "tau"]))["method"] == method


def test_metadata_of_other_data_is_stale():
    counts = pd.read_csv(EXAMPLES / "counts.csv")
    rows = fabtables.annotate(counts[:100])
    rows.attrs = fabtables.annotate(counts.assign(y=counts.y // 2)).attrs
    assert fabtables.describe(rows) is None


@pytest.mark.slow
def test_a_report_of_filtered_rows_keeps_the_overall_rate():
    counts = pd.read_csv(EXAMPLES / "counts.csv")
    rows = fabtables.annotate(counts)
    fabtables.report(rows[rows.fab_versus == "higher"], "page.html")
    overall = counts.y.sum() / counts.n.sum()
    assert f"with the areas that are not shown here, is {overall:.1%}" in read_summary("page.html")


@pytest.mark.slow
def test_filtered_rows_with_no_recorded_overall_rate_only_have_an_average():
    rows = fabtables.annotate(pd.read_csv(EXAMPLES / "counties.csv")[:200])
    fabtables.report(rows[:20], "page.html")
    assert "The overall rate is" not in read_summary("page.html") and "average" in read_summary(
        "page.html"
    )


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.slow
def test_metadata_names_no_area(command):
    table = COMMANDS[command]()
    pq.write_table(table.slice(0, 1), "kept.parquet")
    stored = b" ".join(pq.read_schema("kept.parquet").metadata.values()).decode()
    labels = next(column for column in table.columns if pa.types.is_string(column.type)).to_pylist()
    assert not [label for label in set(labels) - {"Borough"} if label in stored]


def test_event_counts_are_a_column():
    cells = pd.read_csv(EXAMPLES / "deaths.csv")
    rates = fabtables.standardize(EXAMPLES / "deaths.csv", **DEATHS)
    assert rates["events"].to_pylist() == cells.groupby("county").deaths.sum().tolist()


def test_a_stored_warning_keeps_its_summary_and_drops_its_example():
    people = {"area": ["Ash", "Ash", "Elm", "Fir"], "y": [1, 0, 0, None]}
    rows = fabtables.survey(people, domain="area", y="y")
    stored = " ".join(fabtables.describe(rows)["warnings"])
    assert "1 of 3" in stored and "Fir" not in stored


@pytest.mark.slow
def test_totals_are_read_from_their_column_and_not_from_notes():
    rows = fabtables.annotate(pd.read_csv(CASES / "defaults/rounded.csv"))
    assert rows.area[rows.fab_total == "yes"].tolist() == ["Borough"]
    fabtables.report(rows[10:].assign(fab_note=None), "page.html")
    assert "covers 20 areas" in read_summary("page.html") and "1 total" in read_summary("page.html")
    assert "fab_total" not in COMMANDS["counts"]().column_names


def test_the_stored_keys_include_those_of_the_released_version():
    (record,) = json.loads((DATA / "released/version-3/rates.csv.json").read_text()).popitem()[1]
    keys_moved_to_columns = {"benchmarks", "events", "errors", "missed", "widths", "totals"}
    envelope = {"version", "made_by", "intervals", "fingerprint", "checksum"}
    assert record.keys() - keys_moved_to_columns - envelope <= {
        *METADATA_ATTRIBUTES,
        *COLUMN_MAPPING_ATTRIBUTES,
    }


@pytest.mark.slow
def test_counts_in_released_metadata_still_drive_suppression():
    path = DATA / "released/version-3/rates.csv"
    run_cli("report", path, "--suppress", 10, "--save-table", "table.csv", "-o", "page.html")
    table = pd.read_csv("table.csv").set_index("county")
    deaths = pd.read_csv(EXAMPLES / "deaths.csv").groupby("county").deaths.sum()
    assert (table.versus[deaths.index[deaths < 10]] == "suppressed").all()
    published_counts = table.events.dropna()
    np.testing.assert_array_equal(published_counts, deaths[published_counts.index])
