"""Means of non-negative, skewed samples, which take a gamma model in place of Student's t."""

import numpy as np
import pandas as pd
import pytest
from helpers import get_limits, run_cli
from monte_carlo_tolerances import compute_min_proportion
from scipy import optimize, stats
from simulated_means import (
    SAMPLES,
    annotate_replicates,
    compute_t_widths,
    simulate_normal,
    simulate_skewed,
)

from fabtables import annotate, describe

SIZES = np.rint(np.geomspace(4, 80, 30)).astype(int)


def make_costs(seed=0):
    return simulate_skewed("lognormal", SIZES, 1, seed=seed)[["area", "x", "sd", "n", "se"]]


def compute_shapes(rows):
    """From the definition in docs/method.md."""
    cv2, n = (rows.sd / rows.x) ** 2, rows.n
    numerators, denominators = (n - 1) * cv2 * (1 + 1 / n), (n - 1) * (1 - cv2 / n)
    others_cv2 = [numerators.drop(i).sum() / denominators.drop(i).sum() for i in rows.index]
    return np.maximum(n / np.maximum(cv2, others_cv2), 1)


def get_classical_limits(rows):
    return rows[["classical_lower", "classical_upper"]].to_numpy().T


def test_the_classical_interval_inverts_the_gamma_distribution():
    rows = annotate(make_costs(), **SAMPLES, compare=True)
    shape = compute_shapes(rows)
    quantiles = stats.gamma.interval(0.95, shape, scale=1 / shape)
    np.testing.assert_allclose(get_classical_limits(rows), rows.x.to_numpy() / quantiles[::-1])


def test_the_fab_interval_matches_its_definition():
    rows = annotate(make_costs(), **SAMPLES, mu=1, tau=0.2)

    def compute_g(w):
        return stats.norm.ppf(0.05 * w) - stats.norm.ppf(0.05 * (1 - w))

    for row, shape in list(zip(rows.itertuples(), compute_shapes(rows), strict=True))[::6]:
        others = rows.drop(row.Index)
        sigma = np.sqrt(np.average(others.sd**2, weights=others.n - 1) / row.n)
        for limit, sign in ((row.fab_lower, -1), (row.fab_upper, 1)):
            g = np.clip(sign * 2 * sigma * (limit - 1) / 0.04, compute_g(0.01), compute_g(0.99))
            w = optimize.brentq(lambda w, g: compute_g(w) - g, 0.009, 0.991, (g,))
            means = stats.gamma(shape, scale=limit / shape)
            tail = means.cdf(row.x) if sign > 0 else means.sf(row.x)
            assert tail == pytest.approx(0.05 * w, 1e-4)


@pytest.mark.parametrize(
    ("distribution", "n"), [("lognormal", 5), ("exponential", 5), ("60% zeros", 30)]
)
@pytest.mark.slow
def test_skewed_data_are_covered(distribution, n):
    rows = annotate_replicates(simulate_skewed(distribution, n, 500))
    for areas in (rows.area == 0, rows.area == 1, rows.area > 1):
        assert rows.is_covered[areas].mean() >= compute_min_proportion(areas.sum(), 0.94)


@pytest.mark.parametrize(
    "truths",
    [[0, 1, 1, 1.2, 0.8, 1], [-0.05, *np.linspace(0.6, 1.5, 19)], [0.3, 0.5, 0.4, 0.6, 0.5, 0.5]],
)
@pytest.mark.slow
def test_normal_data_near_zero_are_covered(truths):
    rows = annotate_replicates(simulate_normal(truths, 1, 30, 500))
    assert rows.groupby("area").is_covered.mean().min() >= compute_min_proportion(500, 0.95)


def test_the_interval_includes_students_where_the_data_may_be_normal():
    rows = pd.DataFrame({"x": [0.8, 1, 1.1, 1.3, 0.9], "sd": [1.1, 0.8, 1.2, 1, 0.9], "n": 20})
    rows = annotate(rows, **SAMPLES, compare=True)
    shape = compute_shapes(rows)
    lower = stats.t.ppf(0.025, 19, rows.x, rows.sd / np.sqrt(20))
    upper = rows.x / stats.gamma.ppf(0.025, shape, scale=1 / shape)
    np.testing.assert_allclose(get_classical_limits(rows), [lower, upper])


@pytest.mark.parametrize(
    ("centre", "spread", "sd", "n"), [(100, 5, 15, 4), (100, 5, 15, 30), (0, 0.3, 1, 30)]
)
def test_ordinary_normal_means_keep_students_t(centre, spread, sd, n):
    truths = centre + spread * stats.norm.ppf(np.linspace(0.02, 0.98, 30))
    frame = simulate_normal(truths, sd, n, 30)
    rows = annotate_replicates(frame, compare=True)
    assert describe(rows)["method"] == "t"
    np.testing.assert_allclose(np.ptp(get_classical_limits(rows), axis=0), compute_t_widths(rows))
    # Means below 0 always take Student's t, so a shift shows what the choice of model costs.
    shifted = annotate_replicates(frame.assign(x=frame.x - 1000))
    np.testing.assert_allclose(rows.width, shifted.width, 1e-6)


def test_positive_scores_with_a_constant_sd_keep_students_t():
    frame = simulate_normal(np.linspace(0.4, 1.6, 30), 1, 100, 1)
    assert frame.x.min() > 0 and describe(annotate(frame, **SAMPLES))["method"] == "t"


def test_one_area_with_a_high_cv_does_not_change_the_model():
    frame = simulate_normal([4, *[100] * 7], 15, 100, 1)
    assert describe(annotate(frame, **SAMPLES))["method"] == "t"


@pytest.mark.parametrize(
    ("x", "sd", "n", "method"), [(0, 0, 6, "gamma"), (0, None, 1, "gamma"), (-0.1, 1, 6, "t")]
)
def test_only_a_negative_value_rules_out_the_gamma_model(x, sd, n, method):
    frame = make_costs()
    frame.loc[7, ["x", "sd", "n"]] = x, sd, n
    rows = annotate(frame, **SAMPLES)
    assert describe(rows)["method"] == method
    assert rows.fab_lower.drop(7).notna().all()


@pytest.mark.parametrize("area_count", [3, 6, 12, 30])
@pytest.mark.parametrize("options", [{}, {"benchmark": 1.2}, {"test": "fab"}], ids=str)
def test_no_verdict_contradicts_its_interval(area_count, options):
    sizes = SIZES[::-1][:area_count]  # the high area is the largest
    rows = annotate_replicates(simulate_skewed("lognormal", sizes, 25, area_count), **options)
    is_above, is_below = rows.fab_lower > rows.fab_benchmark, rows.fab_upper < rows.fab_benchmark
    assert is_above.any() and is_below.any()
    assert ((rows.fab_p <= 0.05) == (is_above | is_below)).all()
    assert (rows.fab_versus.str.endswith("higher") == is_above).all()
    assert (rows.fab_versus.str.endswith("lower") == is_below).all()


@pytest.mark.parametrize("test", ["fab", "classical"])
@pytest.mark.parametrize("area_count", [5, 30])
def test_the_p_value_is_alpha_at_the_limits(test, area_count):
    frame = make_costs()[-area_count:]
    limits = annotate(frame, **SAMPLES, test=test, compare=True)
    for limit in (limits[f"{test}_lower"], limits[f"{test}_upper"]):
        rows = annotate(frame.assign(at=limit), **SAMPLES, test=test, benchmark="at")
        np.testing.assert_allclose(rows.fab_p, 0.05, 1e-3)


@pytest.mark.slow
def test_ordinary_areas_are_rarely_unusual_among_peers():
    frame = simulate_skewed("lognormal", 10, 200).query("area > 1")
    rows = annotate_replicates(frame, benchmark="peers")
    assert 0.01 < (rows.fab_p <= 0.05).mean() < 0.06


@pytest.mark.parametrize("scale", [1e-9, 1e12])
def test_units_and_row_order_change_no_interval(scale):
    frame = make_costs()
    changed = frame.assign(x=scale * frame.x, sd=scale * frame.sd)[::-1]
    expected = get_limits(annotate(frame, **SAMPLES))
    np.testing.assert_allclose(
        get_limits(annotate(changed, **SAMPLES))[:, ::-1] / scale, expected, 1e-5
    )


def test_each_group_has_its_own_model():
    costs = make_costs()
    groups = {"cost": costs, "score": costs.assign(x=costs.x + 100)}
    frame = pd.concat([group_frame.assign(indicator=name) for name, group_frame in groups.items()])
    rows = annotate(frame, **SAMPLES, by="indicator")
    assert describe(rows)["method"] == "gamma-or-t"
    expected = np.hstack(
        [get_limits(annotate(group_frame, **SAMPLES)) for group_frame in groups.values()]
    )
    np.testing.assert_allclose(get_limits(rows), expected)


def test_a_total_takes_its_groups_model_and_changes_no_area():
    costs = make_costs().astype({"area": str})
    total = {"area": "All", "x": np.average(costs.x, weights=costs.n), "sd": 9, "n": costs.n.sum()}
    rows = annotate(pd.concat([costs, pd.DataFrame([total])]), **SAMPLES, totals="area=All")
    np.testing.assert_allclose(get_limits(rows[:-1]), get_limits(annotate(costs, **SAMPLES)))
    shape = total["n"] * (total["x"] / 9) ** 2
    quantiles = stats.gamma.interval(0.95, shape, scale=1 / shape)
    np.testing.assert_allclose(get_limits(rows)[:, -1], total["x"] / np.flip(quantiles), 1e-6)


def test_the_summary_states_the_model():
    make_costs().to_csv("in.csv", index=False)
    summary = run_cli("annotate", "in.csv", "--mean", "x", "--sd", "sd").stderr
    assert "means, gamma intervals for skewed data at 95%" in summary
