"""An overall change or trend compares the same areas, with the same weights, in every period."""

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, run_cli
from report_helpers import read_summary

from fabtables import contrast, describe, report, trend

OVERALL_CASES = CASES / "overall"
LATEST = {"across": "year", "baseline": "previous"}
RATIOS = {"y": "observed", "expected": "predicted"}


def render_summary(source, **options):
    report(source, "page.html", period="year", **options)
    return read_summary("page.html")


def get_overall_changes(result):
    overall = describe(result)["overall"]
    return np.array(list(overall.values()) if isinstance(overall, dict) else [overall], float)


def build_table(**matrices):
    """Return a long table from matrices with a row per area and a column per year."""
    area, period = np.indices(np.shape(next(iter(matrices.values())))).reshape(2, -1)
    columns = {name: np.ravel(values) for name, values in matrices.items()}
    return pd.DataFrame({"area": [f"Area {k}" for k in area], "year": 2020 + period, **columns})


@pytest.mark.parametrize("is_row_absent", [False, True])
def test_unmatched_area_is_excluded_and_counted(is_row_absent):
    table = pd.read_csv(OVERALL_CASES / "composition.csv")
    (table.dropna() if is_row_absent else table).to_csv("in.csv", index=False)
    assert (
        "Since 2023, the overall rate is unchanged, leaving out 1 area that lacks figures"
        in render_summary("in.csv", exposure="people")
    )
    flags = ["--exposure", "people", "--across", "year", "--baseline", 2023]
    result = run_cli("contrast", "in.csv", *flags, "--benchmark", "overall", "-o", "out.csv")
    assert "which excludes 1." in result.stderr
    assert pd.read_csv("out.csv").fab_versus.dropna().tolist() == ["similar"] * 19


def test_changing_precision_does_not_change_the_weights():
    columns = {"estimate": "rate", "lower": "lower", "upper": "upper", "per": 100_000}
    summary = render_summary(OVERALL_CASES / "falling.csv", **columns)
    assert "went down 5% each year" in summary and "leaving out" not in summary


def test_overall_ratio_is_the_mantel_haenszel_ratio():
    y, people = np.array([[30, 11], [8, 61], [17, 23]]), np.array([[9, 4], [7, 50], [6, 7]]) * 1001
    numerator, denominator = (y[:, ::-1] * people / people.sum(axis=1, keepdims=True)).sum(axis=0)
    result = contrast(build_table(y=y, people=people), exposure="people", **LATEST)
    assert get_overall_changes(result) == pytest.approx([numerator / denominator])


@pytest.mark.parametrize("options", [{}, {"round_to": 5}])
def test_report_of_rebased_expected_counts_has_no_overall_change(options):
    summary = render_summary(OVERALL_CASES / "rebased.csv", **RATIOS, **options)
    assert "changes are relative to the whole" in summary
    assert ", the overall ratio" not in summary


def test_commands_warn_of_rebased_expected_counts(issued_warnings):
    table = pd.read_csv(OVERALL_CASES / "rebased.csv")
    assert np.isnan(get_overall_changes(contrast(table, **RATIOS, **LATEST))).all()
    assert "relative to the whole" in issued_warnings.text
    trends = trend(table, **RATIOS, period="year", benchmark="overall")
    assert trends.fab_versus.isna().all() and trends.fab_lower.notna().all()
    assert "have no verdict" in issued_warnings.text


def test_expected_counts_from_one_base_year_are_not_rebased():
    table = pd.read_csv(OVERALL_CASES / "rebased.csv")
    base_year = table[table.year == 2020]
    table["predicted"] = table.line_days * base_year.observed.sum() / base_year.line_days.sum()
    summary = render_summary(table, **RATIOS)
    assert "the overall ratio went down" in summary and "relative to the whole" not in summary


def test_span_excludes_blank_periods():
    assert "Over 2005 to 2007" in render_summary(OVERALL_CASES / "span.csv")


def test_minority_of_matched_areas_gives_no_overall_trend():
    y = np.arange(24.0).reshape(6, 4) * 7 + 100
    table = build_table(y=y, people=y * 13 + 9001).drop(index=[4, 8, 12, 16, 20])
    result = trend(table, period="year", exposure="people", totals="none")
    assert result.estimate.notna().all() and np.isnan(get_overall_changes(result)).all()


@pytest.mark.parametrize("measure", ["proportion", "rate", "mean"])
@pytest.mark.parametrize("seed", range(6))
def test_overall_change_has_the_sign_common_to_all_areas(measure, seed):
    """The sizes shift between high and low areas, so that the pooled value moves the other way."""
    random, sign, shape = np.random.default_rng(seed), (-1) ** seed, (12, 4)
    area_effects, times = random.uniform(-1, 1, (shape[0], 1)), np.arange(shape[1])
    values = 0.1 * np.exp(area_effects + sign * random.uniform(0.01, 0.04, shape).cumsum(axis=1))
    n = np.rint(1e6 * np.exp(random.normal(0, 0.1, shape) - sign * area_effects * times))
    y = np.rint(values * n)
    assert (np.sign(np.diff(y / n)) == sign).all()
    assert sign * np.diff(y.sum(axis=0) / n.sum(axis=0)).sum() < 0
    y[random.integers(shape[0], size=3), random.integers(shape[1], size=3)] = np.nan
    if measure == "mean":
        table, options = build_table(mean=y / n, se=n**-0.5), {"mean": "mean", "se": "se"}
    else:
        table, options = build_table(y=y, n=n), {"exposure": "n"} if measure == "rate" else {}
    options |= {"totals": "none", "benchmark": "none"}
    contrasts = get_overall_changes(contrast(table, **LATEST, **options))
    trends = get_overall_changes(trend(table, period="year", **options))
    assert (np.sign(contrasts - (measure == "rate")) == sign).all()
    assert (np.sign(trends - (measure != "mean")) == sign).all()


@pytest.mark.parametrize(("total_rate", "expected_change"), [(26.0, np.nan), (18.0, -2)])
def test_total_that_contradicts_all_areas_gives_no_overall_change(total_rate, expected_change):
    rates = np.vstack([np.outer([10, 14, 19, 25, 31, 38], [1, 0.95]), [20, total_rate]])
    table = build_table(rate=rates, se=np.outer([0.5] * 6 + [0.2], [1, 1])).replace(
        "Area 6", "Total"
    )
    result = contrast(table, mean="rate", se="se", totals="area=Total", **LATEST)
    assert get_overall_changes(result) == pytest.approx([expected_change], nan_ok=True)


def test_suppressed_area_is_excluded_from_the_overall_change():
    y = np.repeat(np.arange(1, 13)[:, None] * 20, 2, axis=1)
    y[-1, -1] = 3
    table = build_table(y=y, people=np.repeat(np.arange(12)[:, None] * 1713 + 9001, 2, axis=1))
    summary = render_summary(table, exposure="people", suppress=10, totals="none")
    assert "the overall rate is unchanged, leaving out 1 area" in summary


def test_published_rate_has_a_trend_in_the_rate():
    columns = {"estimate": "rate", "lower": "lower", "upper": "upper", "per": 100_000}
    summary = render_summary(OVERALL_CASES / "falling.csv", **columns)
    assert "the average rate went down 5% each year" in summary and "odds" not in summary


@pytest.mark.parametrize("blank_columns", [["observed"], ["observed", "predicted"]])
def test_rebased_expected_counts_are_detected_with_blank_rows(blank_columns):
    table = pd.read_csv(OVERALL_CASES / "rebased.csv")
    residuals = (table.observed - table.predicted).abs()
    table.loc[residuals.groupby(table.year).idxmax(), blank_columns] = np.nan
    sums = table.dropna().groupby("year")[["observed", "predicted"]].sum()
    assert ((sums.observed / sums.predicted - 1).abs() > 0.005).any()
    summary = render_summary(table, **RATIOS)
    assert "changes are relative to the whole" in summary and ", the overall ratio" not in summary


def test_blank_rows_do_not_make_a_fall_look_rebased():
    table = pd.read_csv(OVERALL_CASES / "rebased.csv")
    base_year = table[table.year == 2020]
    table["predicted"] = table.line_days * base_year.observed.sum() / base_year.line_days.sum()
    table.loc[table.groupby("year")["observed"].idxmin(), "observed"] = np.nan
    assert "Since 2022, the overall ratio is down" in render_summary(table, **RATIOS)


def test_page_of_saved_changes_counts_excluded_areas():
    flags = "--exposure", "people", "--across", "year", "--baseline", 2023, "-o", "out.csv"
    run_cli("contrast", OVERALL_CASES / "composition.csv", *flags)
    report("out.csv", "page.html")
    assert "leaves out 1 area that lacks figures for a period" in read_summary("page.html")


def test_page_of_saved_trends_explains_rebased_expected_counts(issued_warnings):
    report(trend(OVERALL_CASES / "rebased.csv", **RATIOS, period="year"), "page.html")
    assert "changes are relative to the whole" in read_summary("page.html")


def test_page_explains_too_few_matched_areas():
    y = np.arange(24.0).reshape(6, 4) * 7 + 100
    table = build_table(y=y, people=y * 13 + 9001).drop(index=[4, 8, 12, 16, 20])
    options = {"exposure": "people", "totals": "none"}
    explanation = "There is no overall trend, because too few areas have figures"
    assert explanation in render_summary(table, **options)
    report(trend(table, period="year", **options), "page.html")
    assert explanation in read_summary("page.html")


def test_page_explains_total_that_contradicts_all_areas():
    rates = np.vstack([np.outer([10, 14, 19, 25, 31, 38], [1, 0.95]), [20, 26]])
    table = build_table(rate=rates, se=np.outer([0.5] * 6 + [0.2], [1, 1]))
    summary = render_summary(table, mean="rate", se="se", totals="area=Area 6")
    assert "no overall change, because the overall figure points one way" in summary


@pytest.mark.parametrize(
    ("labels", "has_sentence"),
    [((2020, 2021), True), (("1/2/2020", "2/1/2020"), False), (("before", "after"), False)],
)
def test_by_year_gives_overall_change_if_order_is_known(labels, has_sentence):
    y = np.outer([4, 7, 9, 12, 17, 23], [25, 17])
    table = build_table(y=y, people=np.outer(np.arange(6) * 1713 + 9001, [1, 1]))
    table["year"] = table.year.map(dict(zip((2020, 2021), labels, strict=True)))
    report(table[::-1], "page.html", by="year", exposure="people", totals="none")
    summary = read_summary("page.html")
    assert ("Since 2020, the overall rate is down 32%." in summary) == has_sentence
    assert ("Since" in summary) == has_sentence and "fell" not in summary
