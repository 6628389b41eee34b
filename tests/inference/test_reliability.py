"""NCHS's rules on which estimates to publish."""

from pathlib import Path

import pytest
from helpers import CASES, parse_csv, raises_error, run_cli, write_input_file

from fabtables import annotate, describe, survey

NCHS_OPTIONS = {"mu": 0, "tau": 1, "reliability": "nchs"}
# 12 of 20 passes only as a rate, and 9 of 90,001 only as a proportion.
COUNTS = {"n": [20, 90_001, 90_001], "y": [12, 9, 10]}


def get_flags(rows):
    return rows["fab_reliability"].to_pylist()


def test_survey_flags_match_surveytable():
    design = {"domain": "area", "y": "y", "weight": "w", "strata": "st", "psu": "psu"}
    rows = survey(CASES / "surveys/nchs.csv", **design, reliability="nchs").to_pandas()
    assert dict(zip(rows.area, rows.fab_reliability, strict=True)) == {
        "high": "publish",
        "onepsu": "suppress",
        "rest": "publish",
        "zero": "review",
    }
    assert rows.area[rows.fab_note.str.contains("complement")].tolist() == ["high"]
    assert "complement" not in str(survey(CASES / "surveys/nchs.csv", **design)["fab_note"])


def test_counts_use_proportion_rules():
    rows = annotate({"n": [48, 29, 72, 72, 0], "y": [0, 0, 70, 2, 0]}, **NCHS_OPTIONS)
    assert get_flags(rows) == ["review", "suppress", "publish", "suppress", None]
    has_footnote = ["complement" in str(note) for note in rows["fab_note"].to_pylist()]
    assert has_footnote == [False, False, True, False, False]


def test_large_per_applies_both_proportion_and_rate_rules():
    for per in (None, 100):
        rows = annotate(COUNTS, **NCHS_OPTIONS, per=per)
        assert get_flags(rows) == ["suppress", "publish", "publish"]
        assert not describe(rows)["warnings"]
    rows = annotate(COUNTS, **NCHS_OPTIONS, per=100_000)
    assert get_flags(rows) == ["suppress", "suppress", "publish"]
    assert "NCHS's rules for both" in describe(rows)["warnings"][0]


@pytest.mark.parametrize("size", ["exposure", "expected"])
def test_rates_and_ratios_use_rate_rules(size):
    rows = annotate({"e": COUNTS["n"], "y": COUNTS["y"]}, **NCHS_OPTIONS, **{size: "e"})
    assert get_flags(rows) == ["publish", "suppress", "publish"]


def test_reliability_is_rejected_for_means():
    with raises_error("option-unsupported-for-measure", "mean", "reliability"):
        annotate({"x": [1.0], "s": [1.0]}, mean="x", se="s", **NCHS_OPTIONS)


def test_warning_and_report_state_which_rules_apply():
    path = write_input_file(
        "area,n,y\n" + "".join(f"a{k},{9000 + k},{5 + k * k}\n" for k in range(6))
    )
    options = ["--preset", "recommended", "--per", 1000, "--reliability", "nchs"]
    result = run_cli("annotate", path, *options)
    assert result.stderr.count("rules for both") == 1
    assert parse_csv(result.stdout)[0]["fab_reliability"] == "suppress"
    run_cli("report", path, *options, "-o", "page.html")
    assert "rules for both" in Path("page.html").read_text("utf-8")
