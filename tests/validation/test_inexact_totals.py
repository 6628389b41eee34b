"""Detection of totals that are not exact sums of n and y."""

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, get_limits, raises_error
from report_helpers import read_summary

from fabtables import annotate, describe, report

TABLES = CASES / "tables"
TOTAL_NOTE = "a total of other rows"


def find_rows_with_note(rows, text):
    return [k for k, note in enumerate(rows["fab_note"].to_pylist()) if text in (note or "")]


@pytest.mark.parametrize("offset", [(1, 0), (-1, 0), (0, 1), (1, -1)])
def test_total_off_by_one_is_excluded_from_priors(offset):
    parts = pd.read_csv(TABLES / "rounded_total.csv")[1:]
    total = {"place": "Countywide", "n": parts.n.sum() + offset[0], "y": parts.y.sum() + offset[1]}
    rows = annotate(pd.concat([parts, pd.DataFrame([total])]), benchmark="none")
    np.testing.assert_array_equal(
        get_limits(rows[:-1]), get_limits(annotate(parts, benchmark="none"))
    )


@pytest.mark.parametrize("name", ["Total", "All", "ALL AREAS", "Overall"])
def test_unique_total_keyword_among_estimates_stops_run(name):
    areas = ["Ash", "Bay", name, "Cove", "Dell", "Eyot", "All Saints"]
    frame = {"year": [1] * 7 + [2] * 7, "area": areas * 2, "se": [0.3, 0.2] * 7}
    frame["m"] = [5.1, 4.2, 5.0, 5.9, 5.4, 4.4, 4.9, 5.2, 4.0, 5.1, 5.5, 5.3, 4.8, 4.6]
    options = {"mean": "m", "se": "se", "by": "year"}
    with raises_error("suspected-total-row", f"give totals='area={name}'"):
        annotate(frame, **options)
    assert find_rows_with_note(annotate(frame, totals=f"area={name}", **options), TOTAL_NOTE) == [
        2,
        9,
    ]


def test_repeated_category_among_estimates_is_not_total():
    frame = {"area": list("ABCDEFGH"), "knee": ["Total", "Partial"] * 4, "se": [0.3] * 8}
    frame["m"] = [5.1, 4.2, 5.0, 5.9, 5.4, 4.4, 4.9, 5.2]
    assert annotate(frame, mean="m", se="se")["fab_note"].null_count == 8


def test_total_with_events_and_missing_size_is_detected():
    frame = {"site": ["The state - All Hospitals", *"ABCDEF"], "y": [61, 5, 9, 14, 3, 20, 8]}
    frame["due"] = [None, 6.1, 8.2, 12.5, 4.0, 18.3, 9.9]
    assert annotate(frame, expected="due")["fab_total"].to_pylist() == ["yes"] + ["no"] * 6
    frame["site"][0] = "Royal Infirmary"
    assert "fab_total" not in annotate(frame, expected="due").column_names


def test_total_of_causes_is_detected_from_events():
    rows = annotate(TABLES / "cause_total.csv", y="Deaths", exposure="Population")
    assert find_rows_with_note(rows, TOTAL_NOTE) == [7]


@pytest.mark.parametrize("totals", ["auto", [8], {"Notes": "Total"}])
@pytest.mark.slow
def test_overall_rate_of_causes_is_their_sum_without_benchmark(totals):
    options = {"y": "Deaths", "exposure": "Population", "per": 100_000, "totals": totals}
    rows = annotate(TABLES / "cause_total.csv", benchmark="overall", **options)
    assert describe(rows)["overall"] == pytest.approx(132.7)
    assert rows["fab_versus"].null_count == 8
    for frame, report_options in ((TABLES / "cause_total.csv", options), (rows, {})):
        report(frame, "page.html", **report_options)
        assert "The overall rate is 132.7" in read_summary("page.html")
        assert "lower" not in read_summary("page.html")


def test_overall_rate_pools_cause_totals_across_areas():
    rng, populations = np.random.default_rng(1), [52_310, 88_104, 23_977, 140_562, 61_033]
    rows = []
    for area, n in enumerate(populations):
        deaths = rng.poisson(n * np.array([1e-3, 2e-3, 5e-4]))
        causes = zip(
            ["Aches", "Bites", "Chills", "All causes"], [*deaths, deaths.sum()], strict=True
        )
        rows += [{"area": f"Area {area}", "cause": cause, "y": y, "pop": n} for cause, y in causes]
    frame = pd.DataFrame(rows)
    expected = frame.y[frame.cause == "All causes"].sum() / sum(populations)
    assert describe(annotate(frame, exposure="pop"))["overall"] == pytest.approx(expected)


def test_equal_sized_areas_are_pooled():
    frame = {"area": [*"ABCDEF", "All"], "n": [200] * 6 + [1200], "y": [9, 14, 11, 30, 8, 12, 84]}
    rows = annotate(frame, preset="recommended", benchmark="overall")
    assert describe(rows)["overall"] == 0.07 and rows["fab_versus"].null_count == 1


def test_grand_total_is_selected_by_precision(issued_warnings):
    frame = {"area": ["Nation", "State", *"ABCDEF"], "se": [0.01, 0.12, *[0.3] * 6]}
    frame["m"] = [4.0, 5.05, 5.1, 4.2, 5.9, 5.4, 4.4, 4.9]
    options = {"mean": "m", "se": "se", "benchmark": "overall"}
    rows = annotate(frame, totals={"area": ["Nation", "State"]}, **options)
    assert describe(rows)["overall"] == 5.05
    rows = annotate(frame, totals=[1, 3], **options)
    assert describe(rows)["overall_is_average"]
    assert (
        "leave out every total but the one" in issued_warnings.text
        and "precise row" not in issued_warnings.text
    )
    rows = annotate(frame, totals=[1], where="area!=A", **options)
    assert describe(rows)["overall"] == 4.0
    annotate(frame, **options)
    assert "For the most precise row, that is totals='area=Nation'" in issued_warnings.text


@pytest.mark.parametrize(
    ("n", "y", "totals", "expects_warning"),
    [
        (13_750, 1_402, "auto", True),
        (13_750, 1_402, "none", False),
        (13_750, 1_402, {"land": "Erewhon"}, False),
        (13_750, 1_700, "auto", False),
        (12_000, 1_221, "auto", False),
    ],
)
def test_row_with_about_half_of_population_warns(n, y, totals, expects_warning, issued_warnings):
    frame = {"land": [*"ABCDEF", "Erewhon"], "n": [2110, 1803, 2607, 2404, 1511, 3265, n]}
    frame["y"] = [190, 214, 251, 290, 138, 311, y]
    annotate(frame, preset="recommended", totals=totals)
    assert ("If so, give totals='land=Erewhon'" in issued_warnings.text) == expects_warning


def test_half_share_in_quota_sample_does_not_warn(issued_warnings):
    frame = {
        "land": list("ABCDEFG"),
        "n": [1000] * 6 + [6000],
        "y": [90, 95, 99, 104, 80, 132, 611],
    }
    annotate(frame, preset="recommended")
    assert "may be the total" not in issued_warnings.text
