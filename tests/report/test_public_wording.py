"""The page and the public table say what they show, in words for the public."""

import numpy as np
import pandas as pd
import pytest
from helpers import EXAMPLES, raises_error
from matplotlib.figure import Figure
from report_helpers import (
    download_table,
    get_column_texts,
    make_square_shapes,
    read_analyst_section,
    read_page_data,
    read_summary,
)

from fabtables import annotate, contrast, fit, plot_map, report, standardize, trend
from fabtables._report.encoding import encode_numbers

COUNTS = pd.DataFrame({"area": list("ABCDEF"), "n": 400, "y": [38, 41, 40, 36, 84, 39]})
ADMISSIONS, ADMISSION_COLUMNS = EXAMPLES / "admissions.csv", {"y": "admitted", "exposure": "people"}
UNSAMPLED_DISTRICT = "District B"


def build_public_table(frame, **options):
    report(frame, "page.html", save_table="table.csv", **options)
    return pd.read_csv("table.csv", dtype={"code": str})


def get_statement(page, area_name):
    page.select_option("#area", label=area_name)
    return " ".join(page.inner_text("#answer .statement").split())


@pytest.fixture(scope="module")
def fitted_districts():
    poll = pd.read_csv(EXAMPLES / "poll.csv").query("district != @UNSAMPLED_DISTRICT")
    return fit(
        poll, population=EXAMPLES / "census.csv", domain="district", y="yes", n="asked",
        population_count="people", fixed="sex", varying="age", engine="laplace",
    ).domains  # fmt: skip


@pytest.mark.slow
def test_technical_terms_are_only_in_the_section_for_analysts(open_report):
    rates = standardize(EXAMPLES / "deaths.csv", domain="county", y="deaths", n="people")
    for frame, terms in ((COUNTS, ["clopper-pearson", "trials"]), (rates, ["us2000", "prior"])):
        report(frame, "page.html")
        visible_text = open_report("page.html").inner_text("main")
        assert "the range in which its true rate probably lies" in visible_text
        for term in terms:
            assert term not in visible_text and term in read_analyst_section("page.html")


@pytest.mark.slow
def test_every_view_says_that_rates_are_age_standardised(open_report):
    rates = standardize(EXAMPLES / "deaths.csv", domain="county", y="deaths", n="people")
    table = build_public_table(rates, per=100_000)
    assert set(table.estimate_is) == {"Rate per 100,000, age-standardised"}
    page = open_report("page.html")
    assert get_statement(page, table.county[0]).startswith("Its age-standardised rate is")
    for selector in ("#funnel", "#ranked", "#table"):
        assert "age-standardised" in page.inner_text(selector)
    page.click("#open-profile")
    assert "Rate per 100,000, age-standardised" in page.inner_text("#profile")


@pytest.mark.slow
def test_public_table_names_baselines_time_units_and_filters():
    table = build_public_table(ADMISSIONS, period="year", **ADMISSION_COLUMNS)
    assert (table.year - table.change_is_from).dropna().unique().tolist() == [1]
    assert set(table.trend_is_over.dropna()) == {"2019 to 2024"}
    changes = contrast(ADMISSIONS, across="year", baseline="2019", **ADMISSION_COLUMNS)
    assert set(build_public_table(changes).estimate_is) == {"Ratio, compared with 2019"}
    trends = trend(ADMISSIONS, period="year", **ADMISSION_COLUMNS)
    assert set(build_public_table(trends).estimate_is) == {"Ratio, trend for each year"}
    table = build_public_table(ADMISSIONS, where="year=2021", **ADMISSION_COLUMNS)
    assert set(table.rows_are_for) == {"year: 2021"}


@pytest.mark.parametrize("by", [None, "year"])
def test_detected_code_is_published_without_key_option(by):
    frame = COUNTS.assign(year=2021)
    frame.insert(0, "code", ["0107", "0230", "0231", "0545", "0790", "0912"])
    frame = pd.concat([frame, frame.assign(year=2022)]) if by else frame
    assert build_public_table(frame, by=by).code.tolist() == frame.code.tolist()


def test_note_gives_the_reason_for_each_missing_interval():
    frame = pd.DataFrame(
        {
            "area": list("ABCDEFGHIJ"),
            "y": ["18", "Suppressed", "0", "-3", "9", "12", "7", "11", "14", "8"],
            "due": [None, 4.5, 0, 5, 10, 11, 8, 9.5, 12, 9],
        }
    )
    table = build_public_table(frame, expected="due")
    assert table.observed[0] == 18 and table.fab_note.dropna().tolist() == [
        "No expected count is given, so there is no ratio.",
        "No count is given: it is missing, or the publisher withheld it.",
        "Its expected count is given as 0, so there is no ratio.",
        "The figures given cannot be right, so there is no ratio.",
    ]


@pytest.mark.slow
def test_funnel_labels_flagged_areas_before_a_higher_similar_one(open_report):
    frame = pd.DataFrame(
        {
            "area": ["Tiny", "High 1", "High 2", "High 3", *(f"Usual {k}" for k in range(20))],
            "y": [2, 60, 58, 56, *[20, 40, 60, 80] * 5],
            "due": [0.9, 30, 30, 30, *[21, 38, 61, 80] * 5],
        }
    )
    table = build_public_table(frame, expected="due")
    assert table.versus[table.estimate.idxmax()] == "similar"
    labels = open_report("page.html").locator("#funnel .name").all_text_contents()
    assert {"High 1", "High 2", "High 3"} <= set(labels) and "Tiny" not in labels


@pytest.mark.slow
def test_total_is_listed_once_though_one_indicator_has_no_expected_counts(open_report):
    random, frames = np.random.default_rng(0), []
    for indicator in ("Colon", "Hip", "Knee", "Prevalence"):
        y = random.integers(5, 90, 12)
        frame = pd.DataFrame({"hospital": [f"H{k}" for k in range(12)], "y": y, "due": y + 0.5})
        total = pd.DataFrame({"hospital": ["State - All Hospitals"], "y": [y.sum()]})
        frames.append(pd.concat([total, frame]).assign(indicator=indicator))
    frames[-1]["due"] = np.nan
    report(pd.concat(frames, ignore_index=True), "page.html", expected="due", by="indicator")
    names = open_report("page.html").locator("#area option").all_text_contents()
    assert [name for name in names if "State" in name] == ["State - All Hospitals"]


@pytest.mark.slow
def test_model_estimates_are_published_and_mark_an_unsampled_area(fitted_districts, open_report):
    shapes = make_square_shapes(fitted_districts.district)
    table = build_public_table(fitted_districts, shapes=shapes)
    np.testing.assert_allclose(
        table[["model_estimate", "model_lower", "model_upper"]],
        100 * fitted_districts[["posterior_mean", "credible_lower", "credible_upper"]],
        rtol=1e-6,
    )
    (row,) = table[table.versus == "modelled"].itertuples()
    assert row.district == UNSAMPLED_DISTRICT and np.isnan(row.estimate)

    page = open_report("page.html")
    assert get_statement(page, UNSAMPLED_DISTRICT) == (
        "No one here was sampled, so its figure is modelled. The model's estimate is "
        f"{row.model_estimate:.1f}%, with a credible interval from {row.model_lower:.1f}% to "
        f"{row.model_upper:.1f}%."
    )
    assert "best single guess" in page.inner_text("header")
    assert get_column_texts(page, 6)[row.Index].startswith(f"{row.model_estimate:.1f} (")
    shape = page.locator(f"#shapes [data-row='{row.Index}']")
    for variable in ("estimate", "model"):
        page.check(f"#map input[value={variable}]")
        assert shape.get_attribute("fill").startswith("#")  # a colour, not a hatch
        assert page.get_attribute("#modelled-outline", "d") == shape.get_attribute("d")
    assert "model_estimate" in download_table(page)
    ax = plot_map(fitted_districts, Figure().subplots(), shapes=shapes, show="model")
    assert ax.get_legend().get_texts()[-1].get_text() == "Modelled only"


@pytest.mark.slow
def test_model_estimates_are_withheld_under_suppression(fitted_districts):
    shapes = make_square_shapes(fitted_districts.district)
    table = build_public_table(fitted_districts, suppress=5, shapes=shapes)
    assert not table.columns.str.contains("model").any()
    assert "model's estimates are withheld" in read_summary("page.html")
    assert "model" not in read_page_data("page.html")["values"]
    with raises_error("conflicting-options", "show", "suppress"):
        report(fitted_districts, "page.html", suppress=5, shapes=shapes, show="model")


@pytest.mark.slow
def test_rank_is_shown_only_with_its_interval(open_report):
    assert "fab_rank" not in build_public_table(COUNTS)
    assert "1st" not in get_statement(open_report("page.html"), "E")
    table = build_public_table(COUNTS, ranks=True)
    assert table.fab_rank.tolist() == COUNTS.y.rank(ascending=False).tolist()
    page = open_report("page.html")
    assert get_statement(page, "C").endswith("it is 3rd, and could be anywhere from 2nd to 6th.")
    assert get_column_texts(page, 6)[2] == "3rd (2nd to 6th)"


@pytest.mark.parametrize("is_saved", [False, True])
def test_page_states_and_applies_the_correction_for_an_imperfect_test(is_saved):
    accuracy = {"sensitivity": 0.7, "specificity": 0.99}
    frame, options = (annotate(COUNTS, **accuracy), {}) if is_saved else (COUNTS, accuracy)
    table = build_public_table(frame, **options)
    np.testing.assert_allclose(table.estimate, 100 * (COUNTS.y / 400 - 0.01) / 0.69, rtol=1e-6)
    assert set(table.estimate_is) == {"Percent, corrected for an imperfect test"}
    assert "70% of true cases, and to be wrongly positive for 1%" in read_summary("page.html")


def test_page_states_that_areas_and_periods_were_combined():
    frame = pd.read_csv(ADMISSIONS)
    frame["region"] = "Region " + frame.district.str[-1]
    frame.loc[0, "admitted"] = None
    table = build_public_table(frame, period="year", to="region", pool=3, **ADMISSION_COLUMNS)
    text = read_summary("page.html")
    assert "rows for one region" in text and "combines 3 consecutive periods" in text
    assert table.estimate_is[0].endswith("summed by region, pooled over 3 periods")
    assert "a part of this sum is missing or withheld" in table.fab_note.dropna().item()


def test_numbers_are_rounded_to_significant_digits_and_stay_short():
    values = np.array([0, 1234.56789, 0.000123456789, 98765432.1, 3.0, np.nan, -np.inf, 1e-320])
    assert encode_numbers(values, 0, 4) == [
        0,
        1234.6,
        0.0001235,
        98765432.1,
        3,
        None,
        "-inf",
        1e-320,
    ]
    assert repr(encode_numbers(values[1:4], -9, 4)) == "[1235, 0.0001235, 98770000]"
