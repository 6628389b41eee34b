"""The quadrature kernels, against scipy's adaptive quadrature."""

import numba
import numpy as np
import pytest
import reference_implementations
from scipy import special, stats

from fabtables import credible
from fabtables._stats import marginal, operating_characteristics, quadrature


@numba.njit
def compute_mass(workspace, n, mu, tau, first, last, summed):
    p = workspace[0]
    marginal.set_prior(p, n, mu, tau)
    if not summed:
        return marginal.compute_interpolated_mass(p, first, last)
    marginal.set_window(p, first - 40, last + 40)
    return marginal.compute_summed_mass(p, int(first - p.first), int(last - p.first + 1))


@numba.njit
def compute_moments(mu, tau, arcsine):
    return quadrature.compute_prior_moments(mu, tau, arcsine)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "mu", "tau", "counts"),
    [
        (1, -0.3, 1, [0, 1]),
        (100, 0, 1, [0, 1, 31, 32, 50, 99, 100]),
        (64, -2, 12, [0, 1, 40, 63, 64]),
        (1000, -4.3, 0.25, [0, 13, 200, 600]),  # down to 1e-70
        (15e6, -9.9, 0.245, [0, 100, 752, 5000]),
        (1e8, -0.1, 0.01, [47_000_000, 47_500_000]),
    ],
)
def test_marginal_pmf_matches_adaptive_quadrature(n, mu, tau, counts):
    for y in counts:
        actual = compute_mass(marginal.allocate_workspace(), *map(float, (n, mu, tau, y, y)), True)
        # At n = 1e8 the reference log likelihood is only accurate to 1e-7.
        assert actual == pytest.approx(
            reference_implementations.compute_marginal(y, n, mu, tau), rel=1e-6, abs=0
        )


@pytest.mark.slow
@pytest.mark.parametrize(("mu", "tau"), [(-1, 1), (-6, 2.5), (-0.5, 0.02), (-3, 0.1), (0, 0.001)])
def test_interpolated_mass_is_accurate_in_both_tails(mu, tau):
    n = 6000
    p = reference_implementations.compute_marginal_pmf(n, mu, tau)
    cdf, survival = np.cumsum(p), np.cumsum(p[::-1])[::-1]
    breakpoints = [
        *np.searchsorted(cdf, [1e-30, 1e-4, 0.3]),
        *np.searchsorted(-survival, [-0.3, -1e-4, -1e-30]),
    ]
    for first, last in zip([0, *breakpoints], [*breakpoints, n], strict=True):
        first, last = min(first, n), min(last, n)
        actual = compute_mass(
            marginal.allocate_workspace(), *map(float, (n, mu, tau, first, last)), False
        )
        assert actual == pytest.approx(p[first : last + 1].sum(), rel=1e-4, abs=0)


@pytest.mark.parametrize(("mu", "tau"), [(0, 1), (-9.9, 0.25), (3, 0.05), (-10, 3), (-2, 10)])
def test_prior_moments_match_adaptive_quadrature(mu, tau):
    for arcsine, function in ((False, lambda t: t), (True, lambda t: np.arcsin(np.sqrt(t)))):
        expected = reference_implementations.compute_prior_moments(function, mu, tau)
        assert compute_moments(float(mu), float(tau), arcsine) == pytest.approx(
            expected, rel=1e-7, abs=0
        )


@pytest.mark.parametrize(
    ("n", "y", "mu", "tau"),
    [
        (5, 0, 0, 1),
        (100, 10, 0, 1),
        (30, 30, -2, 3),
        (12.5, 3.3, 1, 0.1),
        (1e7, 480, -9.9, 0.25),
        (562, 0, 3.20102099, 0.190289527),  # unsafeguarded Newton oscillates here
    ],
)
def test_credible_limits_leave_equal_posterior_tails(n, y, mu, tau):
    joint, total = (
        reference_implementations.make_log_joint(y, n, mu, tau),
        reference_implementations.compute_marginal(y, n, mu, tau),
    )
    lower, upper = special.logit(credible(n=n, y=y, mu=mu, tau=tau, level=0.9))
    assert reference_implementations.integrate_adaptively(
        joint, -60, lower
    ) / total == pytest.approx(0.05, abs=1e-6)
    assert reference_implementations.integrate_adaptively(
        joint, upper, 60
    ) / total == pytest.approx(0.05, abs=1e-6)


def test_coverage_and_marginal_pmf_match_the_reference():
    n, thetas = 40, np.linspace(0.001, 0.999, 3000)
    limits = np.array(credible(n=n, y=np.arange(n + 1), mu=-1, tau=0.7))
    expected = reference_implementations.compute_coverage(*limits, thetas)
    assert operating_characteristics.compute_coverage(limits, thetas) == pytest.approx(
        expected, abs=1e-12
    )
    assert operating_characteristics.compute_mean_coverage(limits) == pytest.approx(
        expected.mean(), abs=2e-3
    )
    assert operating_characteristics.compute_marginal_pmf(n, -1, 0.7) == pytest.approx(
        reference_implementations.compute_marginal_pmf(n, -1, 0.7), rel=1e-8
    )
    degenerate_pmf = operating_characteristics.compute_marginal_pmf(n, -1, 1e-9)
    assert degenerate_pmf == pytest.approx(
        stats.binom.pmf(np.arange(n + 1), n, special.expit(-1)), rel=1e-6
    )
