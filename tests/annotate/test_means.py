"""Means: z-intervals from a standard error, and t-intervals from a sample's sd and n."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    CASES,
    assert_cli_error,
    get_limits,
    get_numeric_columns,
    get_public_data_path,
    raises_error,
    read_cli_rows,
    write_input_file,
)
from monte_carlo_tolerances import MAX_STANDARD_ERRORS, assert_prior_recovered
from scipy import optimize, stats

from fabtables import annotate, describe, interval

Z_OPTIONS, T_OPTIONS = {"mean": "x", "se": "se"}, {"mean": "x", "sd": "sd"}


def simulate_schools(area_count=30, seed=0):
    random = np.random.default_rng(seed)
    n, intake = random.integers(2, 30, area_count), random.normal(size=area_count)
    sd = 10 * np.sqrt(random.chisquare(n - 1) / (n - 1))
    x = -5 + 4 * intake + random.normal(0, 3, area_count) + random.normal(0, 10 / np.sqrt(n))
    return pd.DataFrame({"x": x, "sd": sd, "n": n, "se": 10 / np.sqrt(n), "intake": intake})


def test_z_interval_matches_reference_where_shares_are_unclipped():
    for alpha, grid in pd.read_csv(get_public_data_path("means/fabz_grid.csv")).groupby("alpha"):
        x, se = grid.y.to_numpy(), np.sqrt(grid.s2.to_numpy())
        limits = np.array(interval(mean=x, se=se, mu=grid.mu, tau2=grid.t2, level=1 - alpha))
        reference = grid[["tight_lower", "tight_upper"]].to_numpy().T
        share = stats.norm.sf(np.abs(reference - x) / se) / alpha
        is_clipped = (share < 0.01) | (share > 0.99)
        assert is_clipped.any() and not is_clipped.all()
        np.testing.assert_allclose(limits[~is_clipped], reference[~is_clipped], 0, 1e-9)
        actual_share = stats.norm.sf(np.abs(limits - x) / se) / alpha
        np.testing.assert_allclose(actual_share, np.clip(share, 0.01, 0.99), 1e-6)


def test_t_interval_matches_its_definition():
    rows = annotate(simulate_schools(6), **T_OPTIONS, mu=-5, tau=3)

    def compute_g(w):
        return stats.norm.ppf(0.05 * w) - stats.norm.ppf(0.05 * (1 - w))

    for row in rows.itertuples():
        others = rows.drop(row.Index)
        sigma = np.sqrt(np.average(others.sd**2, weights=others.n - 1) / row.n)
        for limit, side in ((row.fab_lower, -1), (row.fab_upper, 1)):
            target = np.clip(side * 2 * sigma * (limit + 5) / 9, compute_g(0.01), compute_g(0.99))
            w = optimize.brentq(
                lambda w, target: compute_g(w) - target, 0.009, 0.991, (target,), xtol=1e-14
            )
            margin = stats.t.isf(0.05 * w, row.n - 1) * row.sd / np.sqrt(row.n)
            assert limit == pytest.approx(row.x + side * margin, abs=1e-8)
    as_arrays = interval(mean=rows.x, sd=rows.sd, n=rows.n, mu=-5, tau=3)
    np.testing.assert_array_equal(as_arrays, get_limits(rows))


def test_milk_data_match_sae_and_fabci():
    milk = pd.read_csv(get_public_data_path("means/milk_fh.csv"))
    rows = annotate(milk, mean="yi", se="SD", covariates="factor(MajorArea)", compare=True)
    np.testing.assert_allclose(rows.mu, milk.loo_mu, atol=1e-5)
    # sae's τ² lacks the variance of the fitted mean: one over the area's peers' total weight.
    for row in rows.itertuples():
        peers = milk[(milk.MajorArea == row.MajorArea) & (milk.index != row.Index)]
        mean_variance = 1 / (1 / (peers.v + row.loo_tau2)).sum()
        assert row.tau2 == pytest.approx(row.loo_tau2 + mean_variance, 1e-3)
    width = rows.fab_upper - rows.fab_lower
    assert np.median(np.abs(width / (milk.fabz_upper - milk.fabz_lower) - 1)) < 0.005
    assert width.mean() <= 0.89 * (rows.classical_upper - rows.classical_lower).mean()


@pytest.mark.parametrize(("benchmark", "max_width_ratio"), [("none", 0.70), (None, 0.71)])
def test_radon_is_shorter_than_students_interval(benchmark, max_width_ratio):
    homes = pd.read_csv(get_public_data_path("means/radon_homes.csv"))
    counties = homes.groupby("county").radon.agg(x="mean", sd="std", n="size")
    rows = annotate(counties, **T_OPTIONS, compare=True, benchmark=benchmark)
    assert rows.fab_note[rows.n == 1].tolist() == ["a sample of one has no interval"] * 3
    rows = rows[rows.n > 1]
    students = stats.t.interval(0.95, rows.n - 1, rows.x, rows.sd / np.sqrt(rows.n))
    np.testing.assert_allclose([rows.classical_lower, rows.classical_upper], students)
    assert (
        np.ptp(get_limits(rows), axis=0).mean() <= max_width_ratio * np.ptp(students, axis=0).mean()
    )


@pytest.mark.parametrize("n", [2, 4, 30])
@pytest.mark.parametrize("truth", [0.0, 0.7, 3.0])
@pytest.mark.slow
def test_t_interval_has_nominal_coverage_at_any_true_mean(n, truth):
    samples = np.random.default_rng(n).normal(truth, 1, (64_000, n))
    lower, upper = interval(mean=samples.mean(1), sd=samples.std(1, ddof=1), n=n, mu=0, tau=0.4)
    error = np.sqrt(0.95 * 0.05 / len(samples))
    assert np.mean((lower < truth) & (truth < upper)) == pytest.approx(
        0.95, abs=MAX_STANDARD_ERRORS * error
    )


@pytest.mark.parametrize("options", [Z_OPTIONS, T_OPTIONS])
def test_prior_is_independent_of_the_areas_own_data(options):
    rows = simulate_schools()
    before = annotate(rows, **options, covariates="intake")
    rows.loc[3, ["x", "sd"]] = 500, 0.01
    after = annotate(rows, **options, covariates="intake")
    assert after.loc[3, ["mu", "tau2"]].tolist() == before.loc[3, ["mu", "tau2"]].tolist()
    assert (after.mu != before.mu).sum() == len(rows) - 1


@pytest.mark.parametrize("options", [Z_OPTIONS, T_OPTIONS])
@pytest.mark.parametrize(("scale", "origin"), [(1e-12, 0), (1e15, 0), (1, -1e7), (-1, 0)])
def test_any_scale_and_origin_give_the_same_intervals(options, scale, origin):
    rows = simulate_schools()
    transformed = rows.assign(
        x=origin + scale * rows.x, sd=abs(scale) * rows.sd, se=abs(scale) * rows.se
    )
    expected, actual = (
        get_limits(annotate(table, **options, covariates="intake")) for table in (rows, transformed)
    )
    np.testing.assert_allclose(np.sort((actual - origin) / scale, axis=0), expected, 0, 1e-5)


def test_many_areas_recover_the_model():
    rows = annotate(simulate_schools(20_000), **Z_OPTIONS, covariates="intake")
    assert_prior_recovered(rows, rows.intake, rows.se**2, (-5, 4), tau=3)


def test_singleton_category_gets_nearly_the_classical_interval():
    rows = simulate_schools().assign(kind=["a", "b"] * 14 + ["a", "lone"])
    lone = annotate(rows, **Z_OPTIONS, covariates="kind", compare=True).iloc[-1]
    assert lone.fab_lower == pytest.approx(lone.classical_lower, abs=1e-3 * lone.se)


def test_areas_that_do_not_differ_still_have_a_prior():
    rows = annotate(simulate_schools().assign(x=2.0), **Z_OPTIONS)
    assert rows.mu.tolist() == pytest.approx([2] * len(rows))
    assert ((rows.tau2 > 0) & (rows.fab_lower < 2) & (rows.fab_upper > 2)).all()


def test_margin_of_error_is_equivalent_to_standard_error():
    rows = simulate_schools()
    by_margin = annotate(rows.assign(moe=1.6448536269514722 * rows.se), mean="x", moe="moe")
    np.testing.assert_allclose(get_limits(by_margin), get_limits(annotate(rows, **Z_OPTIONS)))
    assert [describe(by_margin)[key] for key in ("measure", "method")] == ["mean", "z"]


@pytest.mark.parametrize("options", [Z_OPTIONS, T_OPTIONS])
@pytest.mark.parametrize("test", ["fab", "classical"])
def test_the_p_value_is_alpha_at_the_limits_of_the_tests_own_interval(options, test):
    rows = simulate_schools(300)  # enough for some of each verdict
    limits = annotate(rows, **options, test=test, benchmark=-5, compare=True)
    for limit in (limits[f"{test}_lower"], limits[f"{test}_upper"]):
        tested = annotate(rows.assign(at=limit), **options, test=test, benchmark="at")
        np.testing.assert_allclose(tested.fab_p, 0.05, 1e-7)
    assert (limits.fab_versus.str.endswith("higher") == (limits.fab_lower > -5)).all()
    assert (limits.fab_versus.str.endswith("lower") == (limits.fab_upper < -5)).all()
    assert ((limits.fab_versus == "similar") == (limits.fab_p > 0.05)).all()
    assert limits.fab_versus.nunique() == 5


def test_overall_mean_is_the_pooled_mean():
    rows = simulate_schools()
    overall = describe(annotate(rows, **T_OPTIONS, benchmark="overall"))["overall"]
    assert overall == pytest.approx(np.average(rows.x, weights=rows.n))


def test_invalid_rows_have_notes():
    file = write_input_file("x,sd,n\n-3,2,5\n1,,1\n1,0,4\n1,-1,4\n,1,4\n1,1,0\n2,3,9\n")
    rows = read_cli_rows("annotate", file, "--mean", "x", "--sd", "sd", "--mu", 0, "--tau", 300)
    assert [row["fab_note"] for row in rows] == [
        "",
        "a sample of one has no interval",
        "a sample whose sd is 0 has no interval",
        "sd must be 0 or more",
        "mean is missing or not a number",
        "n must be 1, or from 2 to 1e12",
        "",
    ]


def test_single_sample_gets_students_interval_with_a_note():
    (row,) = read_cli_rows("interval", "--mean", -3, "--sd", 2, "--n", 4, "--mu", 0, "--tau", 1)
    assert get_numeric_columns([row], "fab_lower", "fab_upper") == pytest.approx(
        stats.t.interval(0.95, 3, -3)
    )
    assert "classical" in row["fab_note"]
    with raises_error("invalid-row", "sample of one"):
        interval(mean=1, sd=0, n=1, mu=0, tau=1)


@pytest.mark.parametrize(
    ("options", "code", "mentions"),
    [
        ([], "missing-precision", ["--mean"]),
        (["--se", "se", "--sd", "sd"], "conflicting-options", ["--sd"]),
        (["--se", "se", "--per", 100], "option-unsupported-for-measure", ["--per"]),
        (["--se", "se", "--method", "wald"], "method-unsupported-for-measure", ["wald"]),
        (
            ["--se", "se", "--reliability", "nchs"],
            "option-unsupported-for-measure",
            ["--reliability"],
        ),
    ],
)
def test_options_unsupported_for_means_are_rejected(options, code, mentions):
    simulate_schools().to_csv("in.csv", index=False)
    assert_cli_error(code, "annotate", "in.csv", "--mean", "x", *options, mentions=mentions)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize("options", [{"se": "se"}, {"moe": "se"}, {"sd": "se", "n": "n"}])
def test_an_error_that_is_only_rounding_counts_as_zero(options, scale):
    frame = (scale * pd.read_csv(CASES / "verdicts/noise_se.csv", index_col=0)).assign(n=30)
    zeroed = frame.assign(se=frame.se.where(frame.se > 1e-6 * scale, 0))
    rows, expected = (
        annotate(table, mean="bmi", benchmark="overall", **options) for table in (frame, zeroed)
    )
    assert rows.fab_lower.isna().sum() == 2 == rows.fab_note.notna().sum()
    pd.testing.assert_frame_equal(rows.filter(like="fab_"), expected.filter(like="fab_"))


def test_an_area_with_a_large_sd_has_a_verdict_that_agrees_with_its_interval():
    """Its mean moves the overall mean further than the other areas' sd would suggest."""
    means = np.zeros((60, 10))
    means[:, 0] = np.linspace(0.8, 1.2, 60)  # either side of the limit of the test
    group, area = np.indices(means.shape).reshape(2, -1)
    frame = pd.DataFrame({"x": means.ravel(), "sd": np.where(area, 1, 4), "n": 100, "g": group})
    rows = annotate(frame, **T_OPTIONS, by="g", totals="none")[area == 0]
    assert 0 < (rows.fab_p <= 0.05).sum() < len(rows)
    assert ((rows.fab_p <= 0.05) == (rows.fab_lower > rows.fab_benchmark)).all()
