"""Trend intervals, against R's glm and exact coverage sums."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import get_limits
from scipy import special, stats

from fabtables import trend

YEARS = [2010, 2011, 2012, 2014, 2015, 2016]
EVENTS, PEOPLE = [410, 385, 371, 340, 352, 300], np.array([1000, 1010, 1025, 1030, 1050, 1060])


def build_series(counts, sizes, years):
    counts = np.atleast_2d(counts)
    areas = np.repeat([f"Area {k}" for k in range(len(counts))], len(years))
    sizes = np.broadcast_to(sizes, counts.shape)
    return pd.DataFrame(
        {
            "area": areas,
            "year": np.tile(years, len(counts)),
            "y": counts.ravel(),
            "n": sizes.ravel(),
        }
    )


def run_trend(frame, **options):
    return trend(frame, period="year", totals="none", trust_input=True, **options)


@pytest.mark.parametrize(
    ("sizes", "options", "expected"),
    [  # from R 4.2: exp(coef) and exp(confint.default) of glm, Poisson and binomial
        (100 * PEOPLE, {"exposure": "n"}, [0.9496489, 0.9312275, 0.9684347]),
        (PEOPLE, {}, [0.9235259, 0.9013180, 0.9462809]),
    ],
)
def test_large_counts_agree_with_glm(sizes, options, expected):
    (row,) = run_trend(build_series(EVENTS, sizes, YEARS), compare=True, **options).itertuples()
    assert row.estimate == pytest.approx(expected[0], abs=1e-6) and row.periods == 6
    assert [row.classical_lower, row.classical_upper] == pytest.approx(expected[1:], abs=2e-4)


def test_means_agree_with_weighted_least_squares():
    frame = build_series([5.1, 5.6, 5.4, 6.3, 6.2, 7], [0.2, 0.3, 0.25, 0.2, 0.4, 0.3], YEARS)
    (row,) = run_trend(
        frame.rename(columns={"y": "m", "n": "se"}), mean="m", se="se", compare=True
    ).itertuples()
    slope, se = 0.29257748, 0.04900401  # from R's lm, with weights 1/se²
    assert [row.classical_lower, row.classical_upper] == pytest.approx(
        stats.norm.interval(0.95, slope, se), 1e-5
    )


def compute_min_coverage(total, sizes, times, has_trials, **prior):
    """Return the minimum coverage given `total`, over the slopes just outside each limit.

    One table of counts represents each value of the sufficient statistic S = Σ y × time.
    """
    weights, tables = {(0, 0): 1.0}, {(0, 0): ()}
    for n, time in zip(sizes, times, strict=True):
        outcome_weights = (
            special.comb(n, np.arange(total + 1))
            if has_trials
            else stats.poisson.pmf(range(total + 1), n * total / sum(sizes))
        )
        previous_weights, previous_tables, weights, tables = weights, tables, {}, {}
        for ((count, s), weight), y in itertools.product(
            previous_weights.items(), np.flatnonzero(outcome_weights)
        ):
            if count + y <= total:
                key = count + y, s + y * time
                weights[key] = weights.get(key, 0) + weight * outcome_weights[y]
                tables[key] = (*previous_tables[count, s], y)
    keys = sorted(key for key in weights if key[0] == total)
    frame = build_series([tables[key] for key in keys], sizes, 2000 + np.array(times))
    with np.errstate(divide="ignore"):
        lower, upper = np.log(
            get_limits(run_trend(frame, **prior, **({} if has_trials else {"exposure": "n"})))
        )
    slopes = np.append(lower - 1e-6, upper + 1e-6)
    slopes = slopes[np.isfinite(slopes), None]
    probabilities = special.softmax(
        np.log([weights[key] for key in keys]) + slopes * [s for _, s in keys], axis=1
    )
    return (probabilities * ((lower <= slopes) & (slopes <= upper))).sum(axis=1).min()


@pytest.mark.parametrize("total", [1, 2, 5, 12, 25, 45])
@pytest.mark.parametrize("has_trials", [False, True])
@pytest.mark.parametrize(
    ("sizes", "times"),
    [([30, 30, 30], [0, 1, 2]), ([9, 60, 20, 14, 5], [0, 1, 2, 5, 6]), ([20] * 10, range(10))],
)
@pytest.mark.slow
def test_integer_count_trends_have_nominal_coverage(total, has_trials, sizes, times, monkeypatch):
    # The rows enumerate one area's outcomes, so their residuals are not a sample of other areas.
    monkeypatch.setattr(
        "fabtables._estimators.changes.trend.adjust_for_overdispersion", lambda trends: trends
    )
    for prior in ({"mu": 0, "tau": 0.02}, {"mu": -0.1, "tau": 0.5}):
        assert compute_min_coverage(total, sizes, list(times), has_trials, **prior) >= 0.95


@pytest.mark.parametrize("options", [{}, {"exposure": "n"}])
def test_prior_is_independent_of_the_held_out_area(options):
    counts = np.random.default_rng(0).poisson(30, (20, 6))
    perturbed = counts.copy()
    perturbed[0] = 1, 5, 9, 40, 80, 200
    before, after = (
        run_trend(build_series(values, PEOPLE, YEARS), **options) for values in (counts, perturbed)
    )
    assert (after.mu[0], after.tau2[0]) == pytest.approx((before.mu[0], before.tau2[0]), 1e-9)
    assert after.fab_versus[0] == "higher"


def test_events_only_in_the_last_period_give_an_infinite_upper_limit():
    rows = run_trend(build_series([[0, 0, 6], [6, 0, 0], [0, 0, 0]], 100, YEARS[:3]), exposure="n")
    assert rows.estimate[:2].tolist() == [np.inf, 0] and (rows.fab_upper[0], rows.fab_lower[1]) == (
        np.inf,
        0,
    )
    assert (
        rows.fab_lower[0] == pytest.approx(1 / rows.fab_upper[1])
        and "no events" in rows.fab_note[2]
    )
