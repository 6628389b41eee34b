"""Each area against one baseline area, or against the rest."""

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, raises_error, run_cli
from report_helpers import read_summary
from scipy import stats

from fabtables import annotate, contrast, report

AREAS = pd.DataFrame(
    {
        "area": ["Ash", "Box", "Elm", "Fir", "Oak", "Yew", "Lime", "Pine"],
        "n": [211, 487, 93, 1302, 655, 340, 78, 902],
        "y": [23, 61, 0, 188, 49, 41, 19, 97],
    }
)
TOTAL = pd.DataFrame({"area": ["Total"], "n": [AREAS.n.sum()], "y": [AREAS.y.sum()]})


def compare_areas(table, baseline, **options):
    return contrast(table, across="area", baseline=baseline, **options).set_index("area")


def get_baseline_counts(baseline, row):
    rows = AREAS[AREAS.area != row.area if baseline == "rest" else AREAS.area == baseline]
    return rows.y.sum(), rows.n.sum()


def compute_equal_tailed_p(test, *arguments):
    return min(
        1, 2 * min(test(*arguments, alternative=side).pvalue for side in ("less", "greater"))
    )


@pytest.mark.parametrize("baseline", ["rest", "Oak"])
@pytest.mark.parametrize("effect", ["difference", "ratio"])
def test_proportion_p_values_equal_fishers_exact_test(baseline, effect):
    result = compare_areas(pd.concat([TOTAL, AREAS]), baseline, effect=effect)
    assert np.isnan(result.estimate["Total"]) and baseline not in result.index
    for row in AREAS[AREAS.area != baseline].itertuples():
        y, n = get_baseline_counts(baseline, row)
        expected = compute_equal_tailed_p(stats.fisher_exact, [[row.y, row.n - row.y], [y, n - y]])
        assert result.fab_p[row.area] == pytest.approx(expected, rel=1e-4)
        assert result.baseline_estimate[row.area] == pytest.approx(y / n)


@pytest.mark.parametrize("baseline", ["rest", "Oak"])
def test_rate_p_values_equal_the_conditional_binomial_test(baseline):
    result = compare_areas(AREAS, baseline, exposure="n")
    for row in AREAS[AREAS.area != baseline].itertuples():
        y, n = get_baseline_counts(baseline, row)
        expected = compute_equal_tailed_p(stats.binomtest, row.y, row.y + y, row.n / (row.n + n))
        assert result.fab_p[row.area] == pytest.approx(expected)


def test_rest_has_the_exact_classical_interval():
    result = compare_areas(AREAS, "rest", exposure="n")
    limits = np.array(stats.binomtest(23, AREAS.y.sum()).proportion_ci())
    expected = limits / (1 - limits) * (AREAS.n.sum() - 211) / 211
    assert result.loc["Ash", ["fab_lower", "fab_upper"]].tolist() == pytest.approx(expected)


def test_large_area_differs_from_the_rest():
    result = compare_areas(
        pd.read_csv(CASES / "defaults/large_area.csv"), "rest", exposure="people"
    )
    expected = compute_equal_tailed_p(stats.binomtest, 720, 1120, 600_000 / 999_996)
    assert result.fab_p["City"] == pytest.approx(expected) and result.fab_versus["City"] == "higher"


@pytest.mark.parametrize("options", [{}, {"exposure": "n"}, {"prior": "moments"}])
@pytest.mark.parametrize("area", ["Ash", "Oak"])
def test_prior_ignores_the_area_and_the_baseline(area, options):
    changed_table = AREAS.assign(y=AREAS.y + 57 * (AREAS.area == area))
    priors = [
        compare_areas(table, "Oak", **options)[["mu", "tau2"]] for table in (AREAS, changed_table)
    ]
    assert priors[0].loc["Ash"].tolist() == pytest.approx(priors[1].loc["Ash"].tolist(), rel=1e-6)
    assert (area == "Oak") == np.allclose(*priors, rtol=1e-6)


def test_means_use_welchs_test_and_a_stratified_rest():
    table = AREAS.assign(mean=[5.1, 5.6, 4.2, 5.3, 5.0, 6.1, 4.9, 5.2], sd=np.linspace(1, 3, 8))
    options = {"mean": "mean", "sd": "sd", "n": "n"}
    table = table.drop(columns="y")
    expected = stats.ttest_ind_from_stats(5.1, 1, 211, 5.0, table.sd[4], 655, equal_var=False)
    assert compare_areas(table, "Oak", **options).fab_p["Ash"] == pytest.approx(expected.pvalue)
    rest, result = table[1:], compare_areas(table, "rest", **options).loc["Ash"]
    assert result.estimate == pytest.approx(5.1 - np.average(rest["mean"], weights=rest.n))
    rest_variance = (rest.n * rest.sd**2).sum() / rest.n.sum() ** 2
    assert result.se == pytest.approx(np.sqrt(1 / 211 + rest_variance))


def test_rest_is_pooled_within_groups_without_blank_rows(issued_warnings):
    later_year = AREAS.assign(year=2024, y=AREAS.y.where(AREAS.area != "Fir") + 3)
    table = pd.concat([AREAS.assign(year=2023), later_year])
    result = compare_areas(table, "rest", by="year").loc["Ash"]
    assert result.baseline_estimate.tolist() == pytest.approx([455 / 3857, 285 / 2555])
    assert "not part of the rest: 1" in issued_warnings.text
    with raises_error("ambiguous-area-label", "`by`"):
        compare_areas(table, "rest")


def test_rounded_counts_widen_the_interval():
    table = pd.concat([AREAS, AREAS.assign(area=AREAS.area + " Bay", n=AREAS.n + 29)])
    table["y"] = 5 * (table.y / 5).round()
    rounded, exact = (
        compare_areas(table, "rest", exposure="n", trust_input=is_exact).loc["Fir"]
        for is_exact in (False, True)
    )
    assert rounded.fab_lower < 0.97 * exact.fab_lower and rounded.fab_upper > 1.03 * exact.fab_upper


def test_shares_of_one_n_use_the_multinomial_variance():
    table = pd.DataFrame({"area": ["Red", "Blue", "Green"], "n": 500, "y": [240, 210, 50]})
    expected = compute_equal_tailed_p(stats.binomtest, 210, 450, 0.5)
    assert compare_areas(table, "Red").fab_p["Blue"] >= 0.99 * expected
    assert compare_areas(table, "Red", trust_input=True).fab_p["Blue"] < 0.5 * expected
    with raises_error("cannot-pool-areas"):
        compare_areas(table, "rest")


@pytest.mark.parametrize(
    ("table", "baseline", "options", "code"),
    [
        (pd.concat([TOTAL, AREAS]), "Total", {}, "group-is-total"),
        (pd.concat([TOTAL, AREAS[:1]]), "Total", {}, "group-is-total"),
        (pd.concat([AREAS, AREAS[:1].assign(n=300)]), "Ash", {}, "ambiguous-area-label"),
        (AREAS, "Atlantis", {}, "value-not-found"),
        (AREAS[:1], "Ash", {}, "too-few-groups"),
        (AREAS, "Oak", {"ranks": True}, "option-unsupported-for-measure"),
        (AREAS, "Oak", {"benchmark": "overall"}, "option-unsupported-for-measure"),
        (AREAS, "rest", {"benchmark": "peers"}, "option-unsupported-for-measure"),
        (AREAS.assign(se=0.3), "rest", {"mean": "y", "se": "se"}, "cannot-pool-areas"),
    ],
)
def test_invalid_comparison_is_rejected(table, baseline, options, code):
    with raises_error(code):
        compare_areas(table, baseline, **options)


def test_saved_estimates_give_the_same_contrasts():
    expected = compare_areas(AREAS, "Oak").fab_lower
    assert compare_areas(annotate(AREAS), "Oak").fab_lower.tolist() == pytest.approx(
        expected.tolist()
    )


@pytest.mark.parametrize("baseline", ["rest", "Oak"])
def test_report_reads_saved_area_contrasts(baseline, issued_warnings):
    pd.concat([TOTAL, AREAS]).to_csv("in.csv", index=False)
    run_cli("contrast", "in.csv", "--across", "area", "--baseline", baseline, "-o", "out.csv")
    report("out.csv", "page.html")
    assert f"covers {8 - (baseline != 'rest')} areas" in read_summary("page.html")
    assert "no longer fits" not in issued_warnings.text


def test_contrasts_of_a_suppressed_table_ignore_hidden_counts(issued_warnings):
    table = pd.concat([AREAS, AREAS.assign(area=AREAS.area + " Bay", n=AREAS.n + 29)])
    results = []
    for hidden_count in (1, 4):
        table["y"] = table.y.mask(table.area == "Elm", hidden_count)
        report(table, "page.html", exposure="n", suppress=5, round_to=5, save_table="public.csv")
        public_table = pd.read_csv("public.csv")
        results.append(compare_areas(public_table, "rest", y="events", exposure="exposure"))
    pd.testing.assert_frame_equal(*results)
    assert np.isnan(results[0].estimate["Elm"]) and results[0].fab_lower["Fir"] > 0
    with raises_error("cannot-protect-changes", "`save_table`"):
        report(compare_areas(table, "rest"), "page.html", suppress=5)


@pytest.mark.parametrize("first_code", [2013, 200101])
def test_codes_that_resemble_dates_identify_areas(first_code):
    table = AREAS.assign(fips=np.arange(len(AREAS)) + first_code)
    result = contrast(table, across="fips", baseline=first_code)
    assert result.estimate[0] == pytest.approx(61 / 487 - 23 / 211) and result.area[0] == "Box"
