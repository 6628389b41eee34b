"""`--reliability nchs` and `--suppress nchs` agree, on every command's output."""

import pandas as pd
import pytest
from helpers import DATA, EXAMPLES, raises_error, strip_metadata

from fabtables import annotate, plot_forest, report, standardize, survey

PEOPLE = {"y": "smokes", "success": 1, "weight": "weight", "strata": "stratum", "psu": "psu"}
DEATHS = {"y": "deaths", "n": "people", "per": 100_000}


def get_flagged_counties(rows, column="fab_reliability"):
    flags = zip(rows["county"].tolist(), rows[column].tolist(), strict=True)
    return {county for county, flag in flags if flag == "suppress"}


def get_suppressed_counties(rows, **options):
    ax = plot_forest(rows, suppress="nchs", **options)
    names = {tick.get_position()[1]: tick.get_text() for tick in ax.get_yticklabels()}
    return {names[text.get_position()[1]] for text in ax.texts if text.get_text() == "suppressed"}


@pytest.mark.parametrize("per", [1, 100])
@pytest.mark.slow
def test_survey_reliability_uses_standard_errors_and_df(per):
    people = pd.read_csv(EXAMPLES / "people.csv")
    expected = get_flagged_counties(survey(people, domain="county", **PEOPLE, reliability="nchs"))
    assert {"County 06", "County 13", "County 24"} <= expected
    rows = survey(people, domain="county", **PEOPLE, per=per)
    assert (
        get_suppressed_counties(rows)
        == get_suppressed_counties(strip_metadata(rows), per=per)
        == expected
    )
    assert get_suppressed_counties(DATA / "released" / "version-1" / "people.csv") == expected
    reannotated = annotate(rows, preset="recommended", reliability="nchs", suffix="_2")
    assert get_flagged_counties(reannotated, "fab_reliability_2") == expected
    with raises_error("missing-reliability-intervals", "survey", "reliability='nchs'"):
        report(rows.drop(columns="df"), "page.html", suppress="nchs")


def test_standardised_rate_reliability_uses_fay_feuer_interval():
    deaths = pd.read_csv(EXAMPLES / "deaths.csv")
    # There are enough events, but one has a weight large enough to dominate the rate.
    youngest = (deaths.county == "County 01") & (deaths.age == "0-34")
    deaths.loc[youngest, ["deaths", "people"]] = 1, 20
    deaths.loc[(deaths.county == "County 01") & (deaths.age == "75+"), "deaths"] = 15
    expected = get_flagged_counties(
        standardize(deaths, domain="county", **DEATHS, reliability="nchs")
    )
    assert "County 01" in expected and deaths.deaths[deaths.county == "County 01"].sum() >= 10
    rows = standardize(deaths, domain="county", **DEATHS)
    assert get_suppressed_counties(rows) >= expected and len(get_suppressed_counties(rows)) == max(
        len(expected), 2
    )
    for incomplete_table in (strip_metadata(rows), DATA / "released" / "version-1" / "rates.xlsx"):
        with raises_error("missing-reliability-intervals", "reliability='nchs'"):
            report(incomplete_table, "page.html", suppress="nchs", per=100_000)


def test_minimum_denominator_applies_to_rates_but_not_ratios():
    frame, options = {"y": [40, 40], "size": [9.5, 10]}, {"mu": 0, "tau": 1, "reliability": "nchs"}
    rates, ratios = (
        annotate(frame, **{kind: "size"}, **options) for kind in ("exposure", "expected")
    )
    assert rates["fab_reliability"].to_pylist() == ["suppress", "publish"]
    assert ratios["fab_reliability"].to_pylist() == ["publish", "publish"]
