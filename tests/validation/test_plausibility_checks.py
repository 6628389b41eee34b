"""Plausibility checks: misspecified columns are rejected, and similar valid files are accepted."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from helpers import CASES, assert_cli_error, raises_error, read_cli_rows, run_cli, write_input_file

from fabtables import annotate, interval

RECOMMENDED = {"preset": "recommended"}


@pytest.fixture
def counties():
    """Sizes from hundreds to millions, so that any column proportional to n correlates with y."""
    rng = np.random.default_rng(0)
    n = np.rint(np.geomspace(300, 9e6, 40))
    rate = 0.02 * np.exp(rng.normal(0, 0.02, 40))
    last_year, y = rng.binomial(n.astype(int), rate, (2, 40))
    return pd.DataFrame({"n": n, "y": y, "last_year": last_year, "adults": np.rint(0.8 * n)})


def test_expected_counts_as_trials_are_rejected():
    path = CASES / "rates/expected.csv"
    command = "report", path, "--y", "observed", "--n", "expected", "-o", "a.html"
    assert_cli_error("events-exceed-trials", *command, mentions=["--expected"])
    ratios = pd.read_csv(path).rename(columns={"observed": "y"})
    for frame, n in (
        (ratios.rename(columns={"expected": "n"}), "n"),
        (ratios.assign(n=ratios.expected.round()), "n"),
        (ratios[3:], "expected"),
    ):
        with raises_error("events-exceed-trials", "`expected`", "`exposure`", "trust_input=True"):
            annotate(frame, n=n, **RECOMMENDED)


def test_trials_resembling_expected_counts_are_accepted(counties):
    one_typo = counties.assign(y=counties.y.where(counties.index != 3, 10**6))
    assert (annotate(one_typo, **RECOMMENDED).fab_source == "invalid").sum() == 1
    for frame, n in (
        (counties.assign(n=counties.n / 1.7), "n"),  # effective sizes
        (counties.rename(columns={"n": "expected_replies"}), "expected_replies"),
    ):
        assert annotate(frame, n=n, **RECOMMENDED).fab_lower.notna().all()


def test_estimated_counts_are_rejected():
    path = CASES / "surveys/acs_counts.csv"
    counts = [path, "--y", "estimate", "--n", "summary_est", "--preset", "recommended"]
    for code, extra_options in (
        ("suspected-estimated-counts", []),
        ("conflicting-options", ["--moe", "moe"]),
    ):
        message = assert_cli_error(code, "annotate", *counts, *extra_options, mentions=["moe_prop"])
        assert "omit --" not in message
    assert len(read_cli_rows("annotate", *counts, "--trust-input")) == 30
    wide = pd.read_csv(path).set_axis(["id", "B1_2E", "B1_2M", "B1_1E", "B1_1M"], axis=1)
    with raises_error("suspected-estimated-counts", "'B1_2M'"):
        annotate(wide, y="B1_2E", n="B1_1E", **RECOMMENDED)


@pytest.mark.parametrize("per", ["n", 1, 100])
def test_binomial_margins_next_to_counts_are_accepted(per):
    poll = pd.DataFrame({"n": [20, 30, 45, 60, 80, 900], "y": [9, 11, 30, 25, 33, 400]})
    margins = 1.96 * np.sqrt(poll.y * (poll.n - poll.y) / poll.n**3)
    poll["y_moe"] = margins * (poll.n if per == "n" else per)
    assert annotate(poll, **RECOMMENDED).fab_lower.notna().all()


def test_covariate_proportional_to_n_is_accepted(counties):
    for covariate in ("last_year", "adults"):
        assert np.corrcoef(counties.y, counties[covariate])[0, 1] > 0.999
        assert annotate(counties, covariates=covariate, **RECOMMENDED).fab_lower.notna().all()


def test_covariate_that_copies_outcome_is_rejected(counties):
    y, rate = counties.y, counties.y / counties.n
    for copy in (y, (y - y.mean()) / y.std(), y / 1000, (1e5 * rate).round(1), 1 - rate):
        with raises_error("covariate-is-outcome", "x"):
            annotate(counties.assign(x=copy), covariates="x", **RECOMMENDED)


def test_rate_scale_mismatch_is_rejected(counties):
    rates = counties.assign(rate=(1000 * counties.y / counties.n).round(2))
    with raises_error("suspected-wrong-measure", "'y'", "'rate'", "per 1,000"):
        annotate(rates, exposure="n", estimate="rate")
    assert annotate(rates, exposure="n", estimate="rate", per=1000).fab_lower.notna().all()


def test_coordinate_column_y_is_rejected(issued_warnings):
    points = pd.DataFrame({"x": np.arange(6) + 0.3, "y": np.arange(6) + 50.7, "e": 4.2, "cases": 5})
    with raises_error("implausible-input", "'y'", "`y`"):
        annotate(points, expected="e")
    annotate(points, expected="e", y="cases")
    assert "not whole" not in issued_warnings.text
    annotate(points, expected="cases", y="e")
    assert "most are not whole" in issued_warnings.text


@pytest.mark.parametrize(("benchmark", "expects_warning"), [(0.02, True), (2, False), (9, False)])
def test_benchmark_scale_mismatch_warns(counties, benchmark, expects_warning, issued_warnings):
    annotate(counties, per=100, benchmark=benchmark, **RECOMMENDED)
    assert ("check `benchmark` and `per`" in issued_warnings.text) == expects_warning


@pytest.mark.parametrize(("per", "decimals"), [(1, 2), (1, 3), (100, 0), (100, 1), (1000, 0)])
def test_rounded_estimates_stored_as_float32(per, decimals):
    counts = {"n": np.array([37, 81, 130, 211, 8, 997]), "y": np.array([3, 7, 11, 13, 1, 23])}
    rounded = (per * counts["y"] / counts["n"]).round(decimals).astype(np.float32)
    prior = {"mu": -2, "tau2": 0.3, "method": "mid-p"}
    frame = pd.DataFrame(counts | {"estimate": rounded, "tau2": 0.3, "tau": np.float32(0.55)})
    pyreadstat.write_dta(frame.astype(float), "widened.dta")
    frame.to_csv("nine_digits.csv", index=False, float_format="%.9g")
    for source in (frame, "widened.dta", "nine_digits.csv"):
        rows = annotate(source, mu=-2, method="mid-p", per=per)
        assert np.array(rows["fab_upper"]) == pytest.approx(per * interval(**counts, **prior).upper)

    frame.loc[2, "estimate"] += np.float32(2 * 10.0**-decimals)
    with raises_error("inconsistent-columns", "row 3", "`y`", "`estimate`"):
        annotate(frame, mu=-2, method="mid-p", per=per)


def test_scale_is_detected_from_float32_rates(counties):
    rates = counties.assign(rate=(100 * counties.y / counties.n).round(1).astype(np.float32))
    with raises_error("suspected-wrong-measure", "'y'", "'rate'", "per 100"):
        annotate(rates, exposure="n", estimate="rate")


def test_proportion_above_one_suggests_ratio_options():
    ratios = np.array([1.04, 1.24, 0.91, 1.02, 0.97, 1.1])
    frame = {"sir": ratios, "low": ratios - 0.2, "high": ratios + 0.2}
    with raises_error("proportion-above-one", "`expected`", "`ratio`"):
        annotate(frame, estimate="sir", lower="low", upper="high", **RECOMMENDED)


def test_relative_error_column_is_rejected():
    path = write_input_file("area,rate,Rate CV,cv_se\nA,0.2,0.05,0.01\n")
    options = path, "--estimate", "rate", "--mu", 0, "--tau", 1, "--se"
    assert_cli_error(
        "relative-error-column", "annotate", *options, "Rate CV", mentions=["'Rate CV'"]
    )
    run_cli("annotate", *options, "cv_se")


def test_rate_inconsistent_with_counts_is_rejected():
    path = write_input_file("deaths,pop,crude,adjusted\n31,52000,59.6,48.2\n12,30000,40.0,44.9\n")
    options = path, "--y", "deaths", "--exposure", "pop", "--per", 100_000, "--mu", -7, "--tau", 1
    command = "annotate", *options, "--estimate", "adjusted"
    assert_cli_error("inconsistent-columns", *command, mentions=["--y", "--estimate"])
    run_cli("annotate", *options, "--estimate", "crude")
