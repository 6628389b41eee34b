import numpy as np
import pandas as pd
import pytest
import reference_implementations
from helpers import TAIL_METHODS, get_public_data_path
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from fabtables import classical, coverage, interval, spending

levels = st.sampled_from([0.5, 0.9, 0.95, 0.9999]) | st.floats(0.5, 0.9999)
taus = st.floats(-3, 1).map(lambda power: 10**power)


@pytest.mark.parametrize("method", TAIL_METHODS)
@pytest.mark.parametrize(
    ("n", "y", "mu", "tau", "level"),
    [
        (100, 10, 0, 1, 0.95),
        (7, 0, -1, 0.3, 0.95),
        (7, 7, -1, 0.3, 0.5),
        (23.4, 0.7, 2, 0.2, 0.9),
        (3.2, 2.9, -4, 2, 0.9999),
        (2e6, 110, -9.9, 0.25, 0.99),
    ],
)
def test_intervals_and_spending_match_the_reference(method, n, y, mu, tau, level):
    reference = reference_implementations.TailReference(n, mu, tau, method, level)
    options = {"n": n, "mu": mu, "tau": tau, "method": method, "level": level}
    limits = interval(y=y, **options)
    assert limits == pytest.approx(reference.compute_interval(y), rel=1e-6, abs=2e-12)
    assert spending(limits, **options) == pytest.approx(
        [reference.compute_spending(limit) for limit in limits], abs=1e-6
    )


@given(n=st.integers(1, 150), mu=st.floats(-8, 8), tau=taus, level=levels)
@pytest.mark.slow
def test_clopper_pearson_covers_at_every_theta(n, mu, tau, level):
    limits = interval(
        n=n, y=np.arange(n + 1), mu=mu, tau=tau, level=level, method="clopper-pearson"
    )
    assert reference_implementations.compute_min_coverage(*limits) >= level


@pytest.mark.parametrize("method", TAIL_METHODS)
@given(
    power=st.floats(-1, 12), k=st.integers(0, 2**20), mu=st.floats(-20, 20), tau=taus, level=levels
)
def test_limits_are_ordered_and_symmetric_under_reflection(method, power, k, mu, tau, level):
    options = {"n": 10**power, "tau": tau, "level": level, "method": method}
    lower, upper = interval(estimate=k / 2**20, mu=mu, **options)
    assert 0 <= lower < upper <= 1
    reflected_limits = interval(estimate=1 - k / 2**20, mu=-mu, **options)
    assert (1 - upper, 1 - lower) == pytest.approx(reflected_limits, abs=1e-9)


@pytest.mark.parametrize(("n", "y"), [(1, 0), (1, 1), (30, 29), (12.5, 0.4), (2e9, 3), (2e9, 1e9)])
def test_classical_clopper_pearson_is_the_beta_quantile_rounded_outward(n, y):
    expected = (
        stats.beta.ppf(0.025, y, n - y + 1) if y else 0,
        stats.beta.isf(0.025, y + 1, n - y) if y < n else 1,
    )
    lower, upper = classical(n=n, y=y, method="clopper-pearson")
    assert (lower, upper) == pytest.approx(expected, rel=1e-7)
    assert stats.beta.cdf(lower, y, n - y + 1) <= 0.025 if y else lower == 0
    assert stats.beta.sf(upper, y + 1, n - y) <= 0.025 if y < n else upper == 1


def test_classical_intervals_match_published_values():
    rows = pd.read_csv(get_public_data_path("classical_intervals.csv"))
    # That file's Agresti-Coull adds z²/2 successes, where the paper's adds 2.
    rows = rows[rows.method.isin(["wald", "wilson", "clopper_pearson", "mid_p"])]
    assert len(rows) >= 12
    for row in rows.itertuples():
        limits = classical(n=row.n, y=row.y, method=row.method.replace("_", "-"))
        assert limits == pytest.approx((row.lower, row.upper), abs=0.51 * 10.0**-row.decimals)


def test_agresti_coull_adds_four_pseudo_observations():
    half_width = stats.norm.isf(0.025) * np.sqrt(0.25 * 0.75 / 20)
    assert classical(n=16, y=3, method="agresti-coull") == pytest.approx(
        (0.25 - half_width, 0.25 + half_width)
    )


@pytest.mark.parametrize(
    ("n", "mu", "tau", "ratios"),
    [  # from an independent prototype: classical Clopper-Pearson, then FAB wilson and the tails
        (100, 0, 1, [1.060, 1.204, 1.045, 0.996]),
        (20, 0, 1, [1.132, 1.248, 1.075, 0.991]),
        (10, -1, 0.3, [1.174, 1.071, 1.047, 0.937]),
        (30, -2, 0.5, [1.100, 1.076, 0.971, 0.879]),
        (100, -1, 0.3, [1.060, 0.966, 0.954, 0.907]),
        (200, -4.3, 0.25, [1.046, 1.078, 0.896, 0.799]),
        (1000, -4.3, 0.25, [1.046, 1.128, 0.917, 0.862]),
    ],
)
def test_expected_width_ratios_match_the_prototype(n, mu, tau, ratios):
    summary = coverage(n=n, mu=mu, tau=tau).summary.to_pandas().set_index(["interval", "method"])
    rules = [
        ("classical", "clopper-pearson"),
        *(("fab", method) for method in ["wilson", *TAIL_METHODS]),
    ]
    assert summary.width_ratio[rules].tolist() == pytest.approx(ratios, abs=0.005)
    assert summary.worst_coverage["fab", "clopper-pearson"] >= 0.95
