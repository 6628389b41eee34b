"""Normalization of codes that differ only in zero padding."""

import re

import pandas as pd
import pytest
from helpers import CASES
from report_helpers import read_summary

import fabtables

ICD9 = CASES / "tables" / "icd9.csv"


@pytest.mark.parametrize("codes", [("042", "0042"), ("250.0", "250.00"), ("42", "042")])
@pytest.mark.slow
def test_differently_padded_codes_for_same_areas_stay_distinct(codes):
    frame = pd.read_csv(ICD9, dtype={"icd9": str})
    frame["icd9"] = frame.icd9.map(dict(zip(("042", "0042"), codes, strict=True))).fillna("4280")
    filtered = fabtables.annotate(frame, where={"icd9": codes[0]}, preset="recommended")
    assert filtered.y.tolist() == [35, 68, 37, 96, 83, 57]
    grouped = fabtables.annotate(frame, by="icd9", preset="recommended")
    assert grouped.fab_upper[6:12].tolist() == filtered.fab_upper.tolist()
    overall = fabtables.describe(grouped)["overall"]
    assert overall[codes[1]] == pytest.approx(19 / 201_530) and len(overall) == 3
    fabtables.report(grouped, "page.html", per=100_000)
    assert re.search(r"overall rate is 9(\.4)? per", read_summary("page.html"))


def test_differently_padded_codes_across_years_are_one_area():
    rows = [
        {"year": year, "county": f"{county:0{width}}", "age": age, "y": county % 7}
        for year, width in ((2020, 5), (2021, 4))
        for county in (1001, 1003, 1005)
        for age in ("young", "middling", "old")
    ]
    frame = pd.DataFrame(rows).assign(n=100)
    assert len(fabtables.annotate(frame, where="county=01001", mu=0, tau=1)) == 6
