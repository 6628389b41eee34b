"""A dash in a count column is parsed as 0 only if the totals in the file confirm it."""

import pandas as pd
import pytest
from helpers import (
    CASES,
    get_public_data_path,
    read_cli_rows,
    run_cli,
    write_input_file,
)
from report_helpers import read_summary

from fabtables import annotate, describe

PATH = CASES / "tables" / "dash_zero.csv"
OPTIONS = {"y": "no", "n": "Total", "preset": "recommended", "benchmark": "overall"}
RATE_WITH_ZEROS, RATE_WITH_MISSING = 66 / 3960, 66 / 2500


@pytest.fixture
def frame():
    return pd.read_csv(PATH, sep=";", dtype=str)


def compute_overall(frame, **options):
    return describe(annotate(frame, **OPTIONS | options))["overall"]


def test_total_row_or_column_confirms_dash_as_zero(frame, issued_warnings):
    assert compute_overall(PATH) == pytest.approx(RATE_WITH_ZEROS)
    assert "a dash in column 'no' is 0" in issued_warnings.text
    assert compute_overall(frame[:-1]) == pytest.approx(RATE_WITH_ZEROS)
    total_row_only = frame.drop(columns="yes").replace("-", " – ")
    assert compute_overall(total_row_only) == pytest.approx(RATE_WITH_ZEROS)
    assert compute_overall(total_row_only, where="area!=Total") == pytest.approx(RATE_WITH_ZEROS)
    years = pd.concat([total_row_only.assign(year=1), total_row_only.assign(year=2)])
    assert compute_overall(years, by="year") == pytest.approx(
        {"1": RATE_WITH_ZEROS, "2": RATE_WITH_ZEROS}
    )


@pytest.mark.parametrize(
    ("total", "expected"),
    [
        (None, RATE_WITH_MISSING),
        (["Total", "71", "3960"], 71 / 3960),
        (["Total", "66", "2500"], RATE_WITH_MISSING),
    ],
)
def test_unconfirmed_dash_is_missing(frame, total, expected):
    """The total is absent, includes suppressed events, or excludes the rows with dashes."""
    rows = frame.drop(columns="yes")[:-1]
    if total:
        rows.loc[8] = total
    assert compute_overall(rows) == pytest.approx(expected)


def test_missing_option_overrides_dash_inference():
    assert compute_overall(PATH, missing="-", where="area!=Total") == pytest.approx(
        RATE_WITH_MISSING
    )
    rows = read_cli_rows(
        "annotate", PATH, "--y", "no", "--n", "Total", "--mu", 0, "--tau", 1, "--missing=-"
    )
    assert rows[1]["fab_source"] == "invalid"


@pytest.mark.parametrize("name", ["out.csv", "out.parquet", "out.xlsx"])
@pytest.mark.slow
def test_saved_output_keeps_zero_dashes_without_total_row(frame, name):
    path = write_input_file(frame.drop(columns="yes").to_csv(index=False))
    options = "--y", "no", "--n", "Total", "--preset", "recommended", "--where", "area!=Total"
    run_cli("annotate", path, *options, "-o", name)
    run_cli("report", name, "-o", "page.html")
    assert "covers 8 areas. The overall rate is 1.67%" in read_summary("page.html")


def test_datasus_export_has_no_invalid_rows():
    rows = annotate(
        get_public_data_path("downloads/datasus_prenatal.csv"), **OPTIONS | {"y": "Nenhuma"}
    )
    assert "invalid" not in rows["fab_source"].to_pylist()
