import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import reference_implementations
from helpers import DATA, METHODS, PAPER_METHODS, generate_areas, raises_error, read_cli_rows
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from fabtables import classical, interval, spending

PAIRS = [(method, penalty) for method in PAPER_METHODS for penalty in ("all-in", "none")]


def test_intervals_match_the_authors_r_code():
    """Output of the authors' R code (rayleigh/fab_logit, commit 038b49c), with exact variances."""
    errors = []
    keys = ["method", "penalty", "level"]
    for key, rows in pd.read_csv(DATA / "fab_intervals.csv").groupby(keys):
        arguments = {name: rows[name] for name in ("n", "estimate", "mu", "tau2")}
        limits = interval(**arguments, **dict(zip(keys, key, strict=True)))
        errors.extend(np.abs(np.array(limits) - [rows.lower, rows.upper]).max(axis=0))
    assert len(errors) == 850
    assert max(errors) < 1e-3
    assert np.mean(np.array(errors) < 1e-5) > 0.95


@pytest.mark.parametrize(("method", "penalty"), PAIRS)
@pytest.mark.parametrize(
    ("n", "mu", "tau", "level"),
    [(13, -0.7, 0.9, 0.95), (60.4, 1.1, 0.45, 0.9), (230, -2.4, 0.6, 0.999)],
)
@pytest.mark.slow
def test_intervals_and_spending_match_the_reference(method, penalty, n, mu, tau, level):
    reference = reference_implementations.LeiSiReference(n, mu, tau, method, penalty, level)
    options = {"n": n, "mu": mu, "tau": tau, "method": method, "penalty": penalty, "level": level}
    centre = special.expit(mu)
    for x in (0.6 * centre, centre + 0.113):
        assert interval(estimate=x, **options) == pytest.approx(
            reference.compute_interval(x), abs=2e-6
        )
    thetas = centre + np.array([-0.071, -0.013, 0.027, 0.19])
    assert spending(thetas, **options) == pytest.approx(
        [reference.compute_spending(t) for t in thetas], abs=1e-8
    )


@pytest.mark.slow
@pytest.mark.parametrize(("method", "penalty"), [("wilson", "all-in"), ("wald", "none")])
def test_interpolated_marginal_matches_the_reference(method, penalty):
    reference = reference_implementations.LeiSiReference(9000, -0.8, 0.5, method, penalty, 0.95)
    for x in (0.12, 0.305, 0.33, 0.6):
        limits = interval(n=9000, estimate=x, mu=-0.8, tau=0.5, method=method)
        assert limits == pytest.approx(reference.compute_interval(x), abs=2e-6)


def test_wald_acceptance_region_matches_the_paper():
    lower, upper = interval(n=100, y=np.arange(101), mu=0, tau2=1, method="wald")
    assert np.flatnonzero((lower <= 0.05) & (upper >= 0.05)).tolist() == list(range(1, 10))


rows = st.fixed_dictionaries(
    {
        "n": st.floats(-1, 12).map(lambda power: 10**power),
        "estimate": st.sampled_from([0, 1]) | st.integers(1, 2**20 - 1).map(lambda k: k / 2**20),
        "mu": st.just(0.0) | st.floats(-15, 15),
        "tau": st.floats(-6, 3).map(lambda power: 10**power),
        "level": st.sampled_from([0.5, 0.8, 0.95, 0.9999]),
    }
)


@pytest.mark.parametrize(("method", "penalty"), PAIRS)
@given(row=rows)
@pytest.mark.slow
def test_limits_are_ordered_and_symmetric_under_reflection(method, penalty, row):
    lower, upper = interval(**row, method=method, penalty=penalty)
    assert 0 <= lower <= upper <= 1
    # At the level 0.5, a test can spend all of α on one tail, and then z is 0.
    assert lower < upper or (
        row["estimate"] in (0, 1) and (method == "wald" or row["level"] == 0.5)
    )
    if row["level"] > 0.75:
        inner = classical(
            n=row["n"], estimate=row["estimate"], method=method, level=2 * row["level"] - 1
        )
        assert lower <= inner.lower + 1e-15 and inner.upper <= upper + 1e-15
    reflected_row = row | {"estimate": 1 - row["estimate"], "mu": -row["mu"]}
    reflected_limits = interval(**reflected_row, method=method, penalty=penalty)
    assert (1 - upper, 1 - lower) == pytest.approx(reflected_limits, abs=1e-15)


def test_degenerate_wilson_interval_gets_the_generic_note():
    options = "--mu", 0, "--tau", 0.1, "--level", 0.5, "--preset", "paper"
    (row,) = read_cli_rows("interval", "--n", 100, "--y", 100, *options)
    assert row["fab_lower"] == row["fab_upper"] and row["fab_note"].startswith(
        "the interval is a single"
    )


@pytest.mark.parametrize(("n", "tau"), [(1000, 0.25), (20_000, 0.1)])
@pytest.mark.slow
def test_coverage_where_intervals_are_narrower_than_the_papers_grid(n, tau):
    limits = interval(n=n, y=np.arange(n + 1), mu=-4.3, tau=tau, method="wilson")
    thetas = np.concatenate([np.linspace(0.0002, 0.05, 2500), np.linspace(0.05, 0.9998, 1000)])
    assert reference_implementations.compute_coverage(*limits, thetas).min() >= 0.91


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_batches_do_not_change_results(method):
    columns = generate_areas(300, n=(5, 1e6))
    for name in ("n", "mu", "tau2"):
        columns[name][100:200] = columns[name][100]  # rows that share a prior share caches
    columns["y"] = np.minimum(columns["y"], columns["n"])
    batched = np.array(interval(**columns, method=method))
    row_by_row = [
        interval(**{k: v[i] for k, v in columns.items()}, method=method) for i in range(300)
    ]
    assert np.array_equal(batched.T, row_by_row)


@pytest.mark.slow
def test_threads_do_not_change_results():
    code = (
        "import fabtables, numpy as np; k = np.arange(1, 600);"
        "limits = fabtables.interval(n=k * 9, y=k, mu=-k / 200, tau=0.4, method='wilson');"
        "print(np.array(limits).tolist())"
    )
    single_threaded, multi_threaded = (
        subprocess.check_output(
            [sys.executable, "-c", code], env=os.environ | {"NUMBA_NUM_THREADS": count}
        )
        for count in "13"
    )
    assert single_threaded == multi_threaded


def test_arguments_broadcast_and_scalars_stay_scalars():
    assert interval(n=[[50], [100]], y=[1, 2, 3], mu=0, tau=1).lower.shape == (2, 3)
    assert type(interval(n=100, y=10, mu=0, tau2=1).upper) is float
    assert interval(n=[], y=[], mu=0, tau=1).lower.shape == (0,)


@pytest.mark.parametrize(
    ("overrides", "code", "mentions"),
    [
        ({"n": 0}, "value-out-of-range", ["n", "1e12", "got 0"]),
        ({"y": [1, 101]}, "value-out-of-range", ["y", "0 to n", 101, "n = 100", "position 1"]),
        ({"y": None}, "expected-one-of-options", ["y", "estimate"]),
        ({"estimate": 0.1}, "expected-one-of-options", ["y", "estimate", "both"]),
        ({"mu": np.nan}, "value-out-of-range", ["mu", "-100 to 100", "nan"]),
        ({"mu": np.ma.masked_array([0.0], [True])}, "value-out-of-range", ["mu", "nan"]),
        ({"tau2": 0}, "value-out-of-range", ["tau2", "above 0"]),
        ({"y": "ten"}, "invalid-option-type", ["y", "'ten'"]),
        ({"n": [1, 2], "y": [1, 1, 1]}, "shape-mismatch", ["n (2,)", "y (3,)"]),
        ({"level": 95}, "option-out-of-range", ["level", 0.5, 0.9999, "got 95", 0.95]),
        ({"level": 0.05}, "option-out-of-range", [0.05, 0.95]),
        ({"method": "score"}, "invalid-choice", ["method", "'wilson'", "'score'"]),
        (
            {"method": "mid-p", "penalty": "all-in"},
            "option-unsupported-for-method",
            ["mid-p", "'all-in'"],
        ),
    ],
)
def test_invalid_argument_error_names_the_argument(overrides, code, mentions):
    with raises_error(code, *mentions):
        interval(**{"n": 100, "y": 10, "mu": 0, "tau2": 1} | overrides)
