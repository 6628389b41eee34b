"""Every output has metadata, which is used only while it is consistent with the table."""

import html
import json
import re
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from helpers import (
    CASES,
    EXAMPLES,
    assert_cli_error,
    build_cli_arguments,
    parse_csv,
    raises_error,
    run_cli,
    write_input_file,
)

from fabtables import annotate, describe, report, standardize, survey

STATE = ["annotate", EXAMPLES / "state.csv", "--preset", "recommended"]
PEOPLE = {"domain": "county", "y": "smokes", "success": 1, "weight": "weight"}


def read_report_text(path):
    """Return the visible text of a report, without its scripts, styles and SVG."""
    page = re.sub(r"(?s)<(script|style|svg).*?</\1>", " ", Path(path).read_text("utf-8"))
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", page)).split())


def run_report(file, *options):
    run_cli("report", file, *options, "-o", "page.html")
    return read_report_text("page.html")


@pytest.mark.parametrize("extension", ["csv", "tsv", "csv.gz", "jsonl", "parquet", "xlsx"])
@pytest.mark.slow
def test_each_format_stores_metadata(extension):
    file = f"out.{extension}"
    run_cli(*STATE, "--level", 0.8, "--per", 1000, "--benchmark", 120, "-o", file)
    metadata = describe(file)
    assert [metadata[key] for key in ("measure", "method", "level", "per", "benchmark")] == [
        "proportion",
        "clopper-pearson",
        0.8,
        1000,
        120,
    ]
    assert metadata["version"] == 4 and metadata["warnings"] == []
    assert Path(f"{file}.json").exists() == (extension not in ("parquet", "xlsx"))
    assert {"name": "level", "value": "0.8"} in parse_csv(run_cli("info", file).stdout)


def test_metadata_round_trips_between_frames_and_parquet():
    counts = pd.read_csv(EXAMPLES / "state.csv")
    rows = annotate(counts, preset="recommended", level=0.9)
    assert describe(rows)["level"] == 0.9 and counts.attrs == {}
    rows.to_parquet("pandas.parquet")
    assert describe("pandas.parquet") == describe(rows)

    table = survey(EXAMPLES / "people.csv", **PEOPLE)
    pq.write_table(table, "arrow.parquet")
    for equivalent in (table.to_pandas(), "arrow.parquet", pd.read_parquet("arrow.parquet")):
        assert describe(equivalent) == describe(table) is not None


@pytest.mark.parametrize("has_metadata", [False, True])
def test_input_attrs_are_preserved_beside_new_metadata(has_metadata):
    counts = pd.read_csv(EXAMPLES / "state.csv")
    counts.attrs["source"] = "the registry"
    input_frame = annotate(counts, preset="recommended", level=0.8) if has_metadata else counts
    input_frame.to_parquet("in.parquet")
    options = {"preset": "recommended", "level": 0.9, "suffix": "_2"}
    run_cli("annotate", "in.parquet", *build_cli_arguments(options), "-o", "command.parquet")
    pq.write_table(annotate(pq.read_table("in.parquet"), **options), "arrow.parquet")
    for file in ("command.parquet", "arrow.parquet"):
        for rows in (pd.read_parquet(file), pq.read_table(file).to_pandas()):
            assert describe(rows, "_2")["level"] == 0.9 and rows.attrs["source"] == "the registry"
            assert describe(rows) == describe(input_frame)


def test_metadata_is_read_from_pandas_attrs_key():
    """As in a file that pandas wrote with pyarrow 21 or earlier."""
    rows = annotate(pd.read_csv(EXAMPLES / "state.csv"), preset="recommended")
    rows.to_parquet("new.parquet")
    table = pq.read_table("new.parquet")
    only_attrs = {"PANDAS_ATTRS": table.schema.metadata[b"PANDAS_ATTRS"]}
    pq.write_table(table.replace_schema_metadata(only_attrs), "old.parquet")
    assert describe("old.parquet") == describe(rows) is not None


def test_metadata_survives_reordering_and_unrelated_columns():
    rows = annotate(pd.read_csv(EXAMPLES / "state.csv"), preset="recommended")
    changed = rows.sort_values("n").drop(columns="poverty").assign(remark="checked")
    assert describe(changed[changed.columns[::-1]]) == describe(rows)


@pytest.mark.parametrize(
    "change",
    [
        lambda rows: rows.assign(fab_lower=100 * rows.fab_lower, fab_upper=100 * rows.fab_upper),
        lambda rows: rows.assign(y=rows.y + (rows.index == 5)),
        lambda rows: rows.assign(fab_lower=rows.fab_lower.to_numpy()[::-1]),
        lambda rows: pd.concat([rows, rows]),
    ],
)
def test_metadata_is_stale_after_values_change(change):
    rows = annotate(pd.read_csv(EXAMPLES / "state.csv"), preset="recommended")
    changed = change(rows)
    changed.attrs = rows.attrs
    assert describe(changed) is None


@pytest.mark.slow
def test_stale_or_edited_sidecar_is_ignored():
    run_cli(*STATE, "--level", 0.8, "-o", "a.csv")
    run_cli(*STATE, "--level", 0.99, "-o", "b.csv")
    shutil.copy("a.csv.json", "b.csv.json")
    assert describe("b.csv") is None
    assert_cli_error("stale-metadata", "info", "b.csv", mentions=["b.csv"])
    assert "80%" not in run_report("b.csv").replace("80% of them", "")

    Path("a.csv.json").write_text(Path("a.csv.json").read_text().replace('l": 0.8', 'l": 0.9'))
    assert describe("a.csv") is None


@pytest.mark.parametrize("foreign_content", ['{"title": "mine"}', "not JSON", "[]"])
@pytest.mark.slow
def test_foreign_json_file_is_not_overwritten(foreign_content):
    write_input_file(foreign_content, "out.csv.json")
    assert "out.csv.json" in run_cli(*STATE, "-o", "out.csv").stderr
    assert Path("out.csv.json").read_text() == foreign_content and describe("out.csv") is None


def test_existing_sidecar_is_overwritten():
    for level in (0.8, 0.9):
        run_cli(*STATE, "--level", level, "-o", "out.csv")
    assert describe("out.csv")["level"] == 0.9
    assert len(json.loads(Path("out.csv.json").read_text())["fabtables_descriptions"]) == 1


def test_warnings_reach_the_page_whatever_the_filters(issued_warnings):
    cells = pd.read_csv(EXAMPLES / "deaths.csv").query("age != '0-34'")
    with warnings.catch_warnings(action="ignore"):
        rates = standardize(cells, domain="county", y="deaths", n="people", per=100_000)
        report(rates, "page.html")
    (warning,) = describe(rates)["warnings"]
    assert (
        "51.1% of us2000" in warning
        and warning in read_report_text("page.html")
        and not issued_warnings.text
    )
    assert "standardised" in read_report_text("page.html")


def test_a_rate_keeps_its_unit_at_any_level():
    options = ["--per", 100_000, "--level", 0.8, "--preset", "recommended"]
    run_cli("annotate", CASES / "results/rates.csv", *options, "-o", "out.csv")
    page = run_report("out.csv")
    assert "per 100,000" in page and "per 10,000" not in page and "80%" in page


def test_survey_report_shows_weighted_overall_rate():
    people = pd.read_csv(CASES / "results/survey.csv")
    design = ["--domain", "area", "--y", "yes", "--weight", "w", "--benchmark", "overall"]
    run_cli("survey", CASES / "results/survey.csv", *design, "-o", "out.csv")
    overall = np.average(people.yes, weights=people.w)
    assert f"{overall:.1%}" == "9.3%" and "overall rate is 9.3%" in run_report("out.csv")

    run_cli("annotate", "out.csv", "--method", "mid-p", "--benchmark", "overall", "--suffix", "_2",
        "-o", "again.csv")  # fmt: skip
    assert describe("again.csv", "_2")["overall"] == pytest.approx(overall)


def test_each_suffix_has_separate_metadata_and_classical_interval():
    run_cli(*STATE, "--level", 0.8, "--compare", "-o", "one.csv")
    run_cli("annotate", "one.csv", *STATE[2:], "--level", 0.99, "--suffix", "_99", "-o", "two.csv")
    assert [describe("two.csv", suffix)["level"] for suffix in ("", "_99")] == [0.8, 0.99]
    page = run_report("two.csv", "--suffix", "_99")
    assert "99% FAB" in page and "wider than the classical" not in page


@pytest.mark.parametrize(
    "option", [("--level", 0.95), ("--method", "wilson"), ("--benchmark", 0.3), ("--n", "poverty")]
)
@pytest.mark.parametrize(("command", "target"), [("report", "a.html"), ("plot", "a.png")])
@pytest.mark.slow
def test_option_that_contradicts_metadata_is_rejected(option, command, target):
    run_cli(*STATE, "--level", 0.8, "--benchmark", "overall", "-o", "out.csv")
    arguments = command, "out.csv", *option, "-o", target
    mentions = [f"{option[0]} {option[1]}"]
    assert_cli_error("option-contradicts-metadata", *arguments, mentions=mentions)


def test_reannotation_rejects_different_per():
    columns = {"domain": "county", "y": "deaths", "n": "people"}
    rates = standardize(EXAMPLES / "deaths.csv", **columns, per=1000, benchmark="none")
    reannotated = annotate(rates, suffix="_2")
    np.testing.assert_allclose(reannotated["fab_upper_2"], rates["fab_upper"], 1e-9)
    with raises_error("unit-contradicts-metadata", "1,000"):
        annotate(rates, preset="recommended", suffix="_2", per=100)


def test_report_states_when_benchmark_is_an_average():
    file = CASES / "rows/state_and_counties.csv"
    options = ["--estimate", "pct", "--moe", "moe", "--per", 100]
    page = run_report(file, *options, "--totals", "none")
    assert "12.5%" in page and "--benchmark" in page
    page = run_report(file, *options, "--totals", 1)
    assert "overall rate is 11.5%" in page and "--benchmark" not in page


def test_the_summary_accounts_for_every_row():
    file = write_input_file("y,n\n1,10\n,10\n11,10\n,5\n2,10\n")
    summary = run_cli("annotate", file, "--mu", 0, "--tau", 1, "--method", "mid-p").stderr
    assert "5 rows" in summary and "2 exact, 3 invalid" in summary
    assert "is missing or not a number (2); y must be from 0 to n (1)" in summary


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("survey", []),
        ("standardize", []),
        ("standardize", ["--per", 100_000]),
        ("annotate", ["--estimate", "poverty", "--per", 100]),
    ],
)
@pytest.mark.slow
def test_released_files_without_metadata_open_in_report_and_plot(name, options):
    file = CASES.parent / "released" / f"{name}.csv"
    assert describe(file) is None
    page = run_report(file, *options)
    assert "8 areas" in page and "clopper" not in page
    run_cli("plot", file, *options, "-o", "plot.png")
