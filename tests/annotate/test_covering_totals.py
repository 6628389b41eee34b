"""The overall value of a file whose totals include areas that are blank."""

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, get_numeric_columns, read_cli_rows, run_cli
from report_helpers import read_summary

import fabtables

BLANK_ZERO = CASES / "overall" / "blank_zero.csv"


def make_counties(blank_columns=("y",), levels=("state",), hidden_counts=(1, 2, 0)):
    """Return 12 counties in 3 regions, with totals at `levels`, and the true overall value."""
    counties = pd.DataFrame(
        {
            "level": "county",
            "name": [f"County {letter}" for letter in "ABCDEFGHIJKL"],
            "region": np.repeat(["North", "South", "West"], 4),
            "y": [41, 23, 57, 0, 33, 62, 18, 0, 29, 47, 51, 0],
            "n": [1013, 647, 1291, 402, 859, 1523, 571, 388, 733, 1187, 1342, 419],
        }
    )
    blank_rows = [3, 7, 11]
    counties.loc[blank_rows, "y"] = hidden_counts
    totals = {
        "state": counties[["y", "n"]].sum().to_frame().T.assign(name="State", region=""),
        "region": counties.groupby("region", as_index=False)[["y", "n"]]
        .sum()
        .assign(name=lambda frame: frame.region),
    }
    overall_value = counties.y.sum() / counties.n.sum()
    counties.loc[blank_rows, list(blank_columns)] = np.nan
    total_rows = [totals[level].assign(level=level) for level in levels]
    return pd.concat([counties, *total_rows], ignore_index=True), overall_value


def annotate_counties(frame, **options):
    totals = [f"level={level}" for level in set(frame.level) - {"county"}]
    return fabtables.annotate(frame, totals=totals, label="name", **options)


def test_overall_value_comes_from_the_totals_of_each_area():
    rows = read_cli_rows("annotate", BLANK_ZERO)
    assert np.nanmax(get_numeric_columns(rows, "fab_benchmark")) == pytest.approx(225 / 8715)
    run_cli("annotate", BLANK_ZERO, "-o", "saved.csv")
    for path in (BLANK_ZERO, "saved.csv"):
        run_cli("report", path, "-o", "page.html")
        assert "2.6%, from the totals" in read_summary("page.html")


@pytest.mark.parametrize("blank_columns", [("y",), ("y", "n")])
@pytest.mark.parametrize("levels", [("state",), ("region",), ("region", "state")])
def test_overall_value_includes_blank_areas(blank_columns, levels):
    frame, overall_value = make_counties(blank_columns, levels)
    assert annotate_counties(frame).fab_benchmark[0] == pytest.approx(overall_value)


@pytest.mark.parametrize("blank_columns", [("y",), ("y", "n")])
@pytest.mark.parametrize("scale", [0.4, 20])
def test_total_of_other_areas_is_not_the_overall_value(blank_columns, scale):
    frame, _ = make_counties(blank_columns)
    frame.loc[frame.level == "state", ["y", "n"]] = [round(300 * scale), round(10375 * scale)]
    known_rows = frame[frame.level == "county"].dropna(subset="y")
    # Areas that exceed their grand total stop the run, unless the totals are stated.
    rows = fabtables.annotate(frame, totals=["none", "level=state"], label="name")
    assert rows.fab_benchmark[0] == pytest.approx(known_rows.y.sum() / known_rows.n.sum())


def test_area_outside_every_total_is_added_to_them():
    frame, _ = make_counties(levels=("region",))
    frame.loc[len(frame)] = ["county", "Island", "Isles", 9, 333]
    assert annotate_counties(frame).fab_benchmark[0] == pytest.approx((364 + 9) / (10375 + 333))


def test_estimates_with_sizes_take_the_overall_value_from_totals():
    frame, overall_value = make_counties(levels=("region",))
    result = annotate_counties(frame.assign(estimate=frame.pop("y") / frame.n))
    assert result.fab_benchmark[0] == pytest.approx(overall_value)
    assert not result.attrs["fabtables"][0]["overall_is_average"]


def test_blank_areas_change_no_interval_under_a_given_prior():
    """The anchor uses each area's share of the totals, so it is as if no area were blank."""
    frame, _ = make_counties()
    complete_frame = frame.fillna({"y": pd.Series({3: 1, 7: 2, 11: 0})})
    results = [
        annotate_counties(rows, mu=-3.3, tau=0.2, benchmark="overall")[frame.y.notna()]
        for rows in (frame, complete_frame)
    ]
    columns = ["fab_lower", "fab_upper", "fab_p"]
    np.testing.assert_allclose(results[0][columns], results[1][columns], rtol=1e-9)


def test_suppressed_overall_value_uses_only_published_totals():
    """The regions' true counts are 122, 115 and 127, or 121, 113 and 127: the same when rounded."""
    summaries = []
    for hidden_counts in ((1, 2, 0), (0, 0, 0)):
        frame, _ = make_counties(levels=("region",), hidden_counts=hidden_counts)
        fabtables.report(
            frame, "page.html", totals="level=region", label="name", suppress=5, per=100_000
        )
        summaries.append(read_summary("page.html"))
    assert summaries[0] == summaries[1]
    assert f"{1e5 * (120 + 115 + 125) / (3355 + 3340 + 3680):,.0f} per 100,000" in summaries[0]


def test_suppressed_total_does_not_give_the_overall_value():
    frame, _ = make_counties()
    fabtables.report(frame, "page.html", totals="level=state", label="name", suppress=5, round_to=1)
    summary = read_summary("page.html")
    assert "from the totals" not in summary
    assert "3.5%" not in summary  # 364 of 10,375


def test_grand_total_is_preferred_to_subtotals_that_disagree():
    frame, overall_value = make_counties(levels=("region", "state"))
    frame.loc[frame.level == "region", "y"] += 2  # as if rounded
    frame.loc[frame.level == "state", "name"] = "Ruritania"
    assert annotate_counties(frame).fab_benchmark[0] == pytest.approx(overall_value)
