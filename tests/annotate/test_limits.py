"""Estimates that are published with their confidence limits."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    CASES,
    assert_cli_error,
    get_limits,
    get_public_data_path,
    read_cli_rows,
    run_cli,
    write_input_file,
)
from report_helpers import read_summary
from scipy import stats

from fabtables import annotate, describe, plot_forest, report

LIMITS = {"lower": "lo", "upper": "hi"}
CASE = CASES / "tables" / "limits_only.csv", "--estimate", "pct", "--percent"
LIMIT_OPTIONS = "--lower lower_limit --upper upper_limit"


def build_wilson_limits(counts, level):
    limits = [stats.binomtest(y, n).proportion_ci(level, "wilson") for y, n in counts]
    return pd.DataFrame(limits, columns=["lo", "hi"]).assign(estimate=[y / n for y, n in counts])


@pytest.mark.parametrize("level", [0.9, 0.95, 0.998])
@pytest.mark.parametrize("per", [1, 100, 100_000])
def test_wilson_limits_recover_the_sample_size(level, per):
    counts = [(0, 12), (1, 3), (40, 40), (7, 90), (150, 1000), (31, 2_000_000)]
    frame = per * build_wilson_limits(counts, level)
    rows = annotate(frame, **LIMITS, limits_level=level, per=per, mu=-2, tau=1)
    np.testing.assert_allclose(rows.n_eff, [n for _, n in counts], rtol=1e-7)


def test_standard_error_of_a_mean_is_width_over_twice_z():
    mean, se = np.array([5.1, -4.2, 5.9, 5.4, 4.4, 0]), np.array([0.3, 0.1, 0.4, 0.3, 0.2, 1])
    lo, hi = stats.norm.interval(0.95, mean, se)
    by_limits = annotate({"m": mean, "lo": lo, "hi": hi}, mean="m", **LIMITS)
    by_errors = annotate({"m": mean, "se": se}, mean="m", se="se")
    np.testing.assert_allclose(get_limits(by_limits), get_limits(by_errors), rtol=1e-6)


@pytest.mark.parametrize("measure", ["estimate", "mean"])
def test_limits_that_exclude_the_estimate_make_the_row_invalid(measure):
    frame = {"v": [0.2] * 6, "lo": [0.1, 0.21, 0.1, 0.2, None, -0.01]}
    frame["hi"] = [0.3, 0.3, 0.19, 0.2, 0.3, 0.41]
    rows = annotate(frame, **{measure: "v"}, **LIMITS, mu=0, tau=1).to_pandas()
    assert rows.fab_source.tolist() == ["exact", *["invalid"] * 4, "exact"]
    assert rows.fab_note[1] == rows.fab_note[2] == f"the limits must hold the {measure}"


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ([], "missing-precision"),
        (["--n", "adults"], "implausible-input"),
        (["--moe", "upper_limit"], "limit-given-as-error"),
        (["--se", "lower_limit"], "limit-given-as-error"),
    ],
)
def test_errors_suggest_the_limit_columns(options, code):
    assert_cli_error(code, "annotate", *CASE, *options, mentions=[LIMIT_OPTIONS])


def test_the_published_width_is_kept():
    rows = read_cli_rows(
        "annotate", *CASE, *LIMIT_OPTIONS.split(), "--mu", -2, "--tau", 100, "--method", "mid-p"
    )
    widths = [100 * (float(row["fab_upper"]) - float(row["fab_lower"])) for row in rows]
    assert widths == pytest.approx([2.9] * 8, abs=0.1)


def test_misconfigured_limit_options_are_rejected():
    swapped = "--lower", "upper_limit", "--upper", "lower_limit"
    mentions = ["--lower", "--upper"]
    assert_cli_error(
        "swapped-limits", "annotate", *CASE, "--mu", 0, "--tau", 1, *swapped, mentions=mentions
    )
    assert_cli_error("option-requires-option", "annotate", *CASE, *swapped[:2], mentions=mentions)
    path = write_input_file("estimate,LCL 99.8,UCL 99.8\n0.2,0.1,0.3\n")
    options = path, "--lower", "LCL 99.8", "--upper", "UCL 99.8", "--mu", 0, "--tau", 1
    assert_cli_error(
        "level-contradicts-header", "annotate", *options, mentions=["--limits-level 0.998"]
    )
    run_cli("annotate", *options, "--limits-level", 0.998)


@pytest.mark.slow
def test_adjacent_columns_are_not_detected_as_limits(issued_warnings):
    random = np.random.default_rng(0)
    for _ in range(50):
        n = random.integers(100, 900, 12)
        rates = {f"r{k}": random.binomial(n, random.uniform(0.05, 0.5)) / n for k in range(4)}
        frame = pd.DataFrame(rates).assign(n=n, moe=1.645 * np.sqrt(0.2 / n))
        annotate(frame[["r0", "r1", "moe", "r2", "r3"]], estimate="r1", moe="moe", mu=0, tau=1)
        annotate(frame.drop(columns="moe"), estimate="r1", n="n", mu=-1, tau=1)
    assert "limits" not in issued_warnings.text


def test_sample_size_consistent_with_limits_is_accepted(issued_warnings):
    counts = [(9, 120), (14, 80), (40, 400), (7, 90)]
    annotate(build_wilson_limits(counts, 0.95).assign(n=[n for _, n in counts]), mu=-2, tau=1)
    assert "limits" not in issued_warnings.text


def test_saved_intervals_keep_their_limits_and_level():
    frame = build_wilson_limits([(9, 120), (14, 80), (40, 400), (7, 90), (20, 150), (30, 170)], 0.9)
    rows = annotate(frame, **LIMITS, limits_level=0.9, preset="recommended")
    assert describe(rows)["limits_level"] == 0.9
    report(rows, "page.html")
    assert "published errors or limits" in read_summary("page.html")
    without_metadata = rows.copy()
    without_metadata.attrs = {}
    assert plot_forest(without_metadata, **LIMITS, limits_level=0.9).get_yticklabels()


@pytest.mark.slow
def test_iowas_counties_are_compared_with_iowa():
    report(
        get_public_data_path("downloads/cancer_profiles_iowa.csv"),
        "page.html",
        estimate="Age-Adjusted Incidence Rate([rate note]) - cases per 100,000",
        lower="Lower 95% Confidence Interval#1",
        upper="Upper 95% Confidence Interval#1",
        per=100_000,
    )
    assert "covers 99 areas" in read_summary("page.html")
    assert "The overall rate is 499 per 100,000" in read_summary("page.html")
