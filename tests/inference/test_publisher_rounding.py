"""Counts that their publisher rounded."""

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, get_limits, get_numeric_columns, parse_csv, run_cli
from scipy import stats

from fabtables import annotate, connect, describe, interval


def round_to_multiple(counts, base):
    return np.floor(np.asarray(counts) / base + 0.5).astype(int) * base


def simulate_wards(seed, rate, ward_count=30):
    rng = np.random.default_rng(seed)
    n = rng.integers(1000, 2000, ward_count)
    return pd.DataFrame({"n": n, "y": rng.binomial(n, rate)})


def test_detected_rounding_is_logged():
    result = run_cli("annotate", CASES / "defaults/rounded.csv", "--per", 1000)
    assert "multiples of 5" in result.stderr and "--trust-input" in result.stderr
    assert get_numeric_columns(parse_csv(result.stdout), "fab_lower")[0] == pytest.approx(
        0.74, abs=0.01
    )


@pytest.mark.parametrize("base", [3, 5, 10])
def test_interval_is_hull_over_possible_counts_with_given_priors(base):
    wards = simulate_wards(0, 0.02)
    wards["y"] = round_to_multiple(wards.y, base)
    rows = annotate(wards, mu=-4, tau=0.3)
    counts = wards.y - base // 2, wards.y + (base - 1) // 2
    low, high = (interval(n=wards.n, y=y, mu=-4, tau=0.3) for y in counts)
    np.testing.assert_allclose(get_limits(rows), [low.lower, high.upper])
    assert describe(rows)["rounding_base"] == base
    exact = annotate(wards, mu=-4, tau=0.3, trust_input=True)
    np.testing.assert_allclose(get_limits(exact), interval(n=wards.n, y=wards.y, mu=-4, tau=0.3))


def test_rounding_is_detected_among_small_counts_in_python_and_sql():
    wards = simulate_wards(0, 0.002).assign(y=[0, 5, 5] * 10)
    rows = annotate(wards, mu=-6, tau=0.5)
    assert rows.fab_lower[1] == pytest.approx(interval(n=wards.n[1], y=3, mu=-6, tau=0.5).lower)
    connection = connect()
    connection.register("wards", wards)
    in_sql = connection.sql("FROM fab_annotate('wards', mu := -6, tau := 0.5)").df()
    np.testing.assert_allclose(get_limits(in_sql), get_limits(rows), rtol=1e-6)


def test_only_the_rounded_year_is_widened():
    years = [simulate_wards(year, 0.02).assign(year=year) for year in (2020, 2021)]
    years[1]["y"] = round_to_multiple(years[1].y, 5)
    frame = pd.concat(years, ignore_index=True)
    detected, trusted = (
        annotate(frame, by="year", trust_input=trust_input) for trust_input in (False, True)
    )
    is_wider = detected.fab_upper > 1.02 * trusted.fab_upper
    assert is_wider.tolist() == (frame.year == 2021).tolist()


@pytest.mark.slow
def test_exact_counts_are_not_detected_as_rounded():
    for seed in range(100):
        wards = simulate_wards(seed, rate=[0.001, 0.002, 0.003, 0.02][seed % 4], ward_count=12)
        assert describe(annotate(wards, mu=-5, tau=1))["rounding_base"] is None
    all_succeed = pd.DataFrame({"n": np.arange(5, 105, 5), "y": np.arange(5, 105, 5)})
    assert describe(annotate(all_succeed))["rounding_base"] is None


@pytest.mark.slow
def test_exact_coverage_is_at_least_the_level():
    """Each group is the same other wards, and one published count of the target ward."""
    others = simulate_wards(1, 0.005, 20)
    others["y"] = round_to_multiple(others.y, 5)
    groups = [
        pd.concat([pd.DataFrame({"n": [1501], "y": [y]}), others]).assign(outcome=y)
        for y in range(0, 105, 5)
    ]
    rows = annotate(pd.concat(groups, ignore_index=True), by="outcome", totals="none")
    counts = np.arange(103)
    lower, upper = get_limits(rows[:: len(groups[0])])[:, round_to_multiple(counts, 5) // 5]
    true_values = np.linspace(1e-5, 0.035, 4000)
    is_covered = (lower[:, None] <= true_values) & (true_values <= upper[:, None])
    assert (stats.binom.pmf(counts[:, None], 1501, true_values) * is_covered).sum(
        axis=0
    ).min() >= 0.95
