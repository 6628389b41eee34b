"""Selection of the name column when --label is not specified."""

import pandas as pd
import pytest
from helpers import write_input_file
from report_helpers import read_page_data, read_summary

from fabtables import report

TOWNS = ["Ash", "Bay", "Cove", "Dell", "Eyot", "Fen"]
COUNTS = {"y": [9, 14, 11, 90, 8, 12], "n": [210, 180, 260, 240, 150, 330]}
MEASUREMENTS = [31, 57, 112, 48, 9, 263]


def get_report_values(rows, **options):
    report(rows, "page.html", **options)
    return read_page_data("page.html")["values"]


@pytest.mark.parametrize("before", [{"visits": MEASUREMENTS}, {"sex": ["Both"] * 6}])
@pytest.mark.slow
def test_name_column_may_follow_numeric_columns(before):
    assert get_report_values(before | COUNTS | {"town": TOWNS})["label"] == TOWNS


def test_name_column_may_lack_header():
    rows = pd.DataFrame({"row": range(6), "town": TOWNS, "visits": MEASUREMENTS} | COUNTS)
    text = ",,visits,y,n\n" + rows.to_csv(index=False, header=False)
    assert get_report_values(write_input_file(text))["label"] == TOWNS


@pytest.mark.parametrize(
    ("header", "after"),
    [
        ("fips", TOWNS),
        ("ward", ["Ash", "Ash", "Bay", "Cove", "Dell", "Eyot"]),
        ("ward", [f"{k}.1 ({k}.0 to {k}.2)" for k in range(6)]),
        ("ward", [f"POINT (-73.9{k} 40.7{k})" for k in range(6)]),
    ],
)
@pytest.mark.slow
def test_codes_are_labels_unless_later_text_column_is_unique(header, after):
    assert get_report_values({header: MEASUREMENTS} | COUNTS | {"other": after})["label"] == list(
        map(str, MEASUREMENTS)
    )


def test_report_disambiguates_duplicate_names_without_groups():
    states = {"state code": [1, 1, 1, 2, 2, 2], "state": ["East"] * 3 + ["West"] * 3}
    values = get_report_values(
        states | {"town": ["Ash", "Bay", "Cove", "Ash", "Eyot", "Fen"]} | COUNTS
    )
    assert values["key"] == states["state"]
    assert "Ash (West)" in read_summary("page.html") and "Fen (" not in read_summary("page.html")


@pytest.mark.slow
def test_key_is_never_added_for_distinct_names_or_from_measurements():
    assert "key" not in get_report_values({"state": ["East", "West"] * 3, "town": TOWNS} | COUNTS)
    assert "key" not in get_report_values(
        {"town": ["Ash", *TOWNS[:5]], "visits": MEASUREMENTS} | COUNTS
    )
