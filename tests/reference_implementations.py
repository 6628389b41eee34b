"""Slow reference implementations, written from the definitions and independent of the package."""

import functools
import itertools

import numpy as np
from scipy import integrate, optimize, special, stats


def compute_prior_mean(function, mu, tau):
    integrand = lambda u: function(special.expit(mu + tau * u)) * np.exp(-u * u / 2)  # noqa: E731
    return integrate.quad(integrand, -12, 12, epsabs=0, epsrel=1e-12, limit=200)[0] / np.sqrt(
        2 * np.pi
    )


def compute_prior_moments(function, mu, tau):
    mean = compute_prior_mean(function, mu, tau)
    return mean, compute_prior_mean(lambda theta: (function(theta) - mean) ** 2, mu, tau)


def integrate_adaptively(log_integrand, low, high):
    """Return ∫ exp(`log_integrand`), for a concave `log_integrand`, with breakpoints spaced
    geometrically around its mode."""
    peak = optimize.minimize_scalar(
        lambda eta: -log_integrand(eta), bounds=(low, high), options={"xatol": 1e-10}
    ).x
    breakpoints = np.unique(np.clip(peak + np.outer([-1, 1], 4.0 ** np.arange(-9, 6)), low, high))
    log_peak = log_integrand(peak)
    scaled_integrand = lambda eta: np.exp(log_integrand(eta) - log_peak)  # noqa: E731
    pieces = (
        integrate.quad(scaled_integrand, a, b, epsabs=1e-16)[0]
        for a, b in itertools.pairwise(breakpoints)
    )
    return np.exp(log_peak) * sum(pieces)


def make_log_joint(y, n, mu, tau):
    constant = -np.log(n + 1) - special.betaln(y + 1, n - y + 1) - np.log(tau * np.sqrt(2 * np.pi))
    return lambda eta: (
        constant
        + y * special.log_expit(eta)
        + (n - y) * special.log_expit(-eta)
        - ((eta - mu) / tau) ** 2 / 2
    )


def compute_marginal(y, n, mu, tau):
    return integrate_adaptively(
        make_log_joint(y, n, mu, tau), min(mu - 12 * tau, -30), max(mu + 12 * tau, 30)
    )


def compute_marginal_pmf(n, mu, tau):
    """Return p(y) for every y, by quadrature on one very fine grid."""
    eta, step = np.linspace(mu - 30 * tau, mu + 30 * tau, 8001, retstep=True)
    return np.array([np.exp(make_log_joint(y, n, mu, tau)(eta)).sum() * step for y in range(n + 1)])


class LeiSiReference:
    """Algorithms 1 and 2 of Lei and Si."""

    def __init__(self, n, mu, tau, method, penalty, level):
        self.n, self.method, self.penalty, self.alpha = n, method, penalty, 1 - level
        self.pseudo_count = 2 if method == "agresti-coull" else 0
        trial_count = round(n)
        self.p = compute_marginal_pmf(trial_count, mu, tau)
        self.estimates = (np.arange(trial_count + 1) + self.pseudo_count) / (
            trial_count + 2 * self.pseudo_count
        )
        if method.startswith("wilson"):
            variance = compute_prior_moments(
                lambda t: t, 0 if method == "wilson-centered" else mu, tau
            )[1]
        else:
            variance = self.p @ self.estimates**2 - (self.p @ self.estimates) ** 2
        self.scale = np.sqrt(variance)
        self.compute_spending = functools.cache(self._compute_spending)

    def compute_range(self, theta, s, scale):
        s = min(max(s, 1e-9), 1 - 1e-9)
        return theta + scale * special.ndtri((1 - s) * self.alpha), theta - scale * special.ndtri(
            s * self.alpha
        )

    def compute_risk(self, theta, s):
        low, high = self.compute_range(theta, s, self.scale)
        if self.penalty == "all-in" and (low < 0 or high > 1):
            return 1 + max(-low, high - 1)
        return self.p[(low <= self.estimates) & (self.estimates <= high)].sum()

    def _compute_spending(self, theta):
        risks = np.array([self.compute_risk(theta, k / 100) for k in range(101)])
        min_risk = risks.min() * (1 + 1e-11)
        first, last = np.flatnonzero(risks <= min_risk)[[0, -1]] / 100
        is_minimal = lambda s: self.compute_risk(theta, s) <= min_risk  # noqa: E731
        first = bisect(is_minimal, first, max(first - 0.01, 0), 1e-4)
        last = bisect(is_minimal, last, min(last + 0.01, 1), 1e-4)
        compute_length = lambda s: np.ptp(np.clip(self.compute_range(theta, s, self.scale), 0, 1))  # noqa: E731
        return min([np.clip(0.5, first, last), first, last], key=compute_length)

    def compute_interval(self, x):
        size = self.n + 2 * self.pseudo_count
        x = (self.n * x + self.pseudo_count) / size

        def is_accepted(theta):
            se_theta = theta if self.method.startswith("wilson") else x
            low, high = self.compute_range(
                theta, self.compute_spending(theta), np.sqrt(se_theta * (1 - se_theta) / size)
            )
            return low <= x <= high

        def find_limit(grid):
            inside = x
            for theta in grid:
                if not is_accepted(theta):
                    return bisect(is_accepted, inside, theta, 1e-7)
                inside = theta
            return inside

        grid = np.arange(101) / 100
        return find_limit(grid[grid < x][::-1]), find_limit(grid[grid > x])


def bisect(predicate, inside, outside, tolerance):
    while abs(inside - outside) > tolerance:
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if predicate(middle) else (inside, middle)
    return inside


class TailReference:
    def __init__(self, n, mu, tau, method, level):
        self.n, self.alpha, self.point_mass_weight = (
            n,
            1 - level,
            {"clopper-pearson": 1, "mid-p": 0.5}[method],
        )
        self.m, self.v = compute_prior_moments(lambda theta: np.arcsin(np.sqrt(theta)), mu, tau)

    def compute_spending(self, theta):
        g = lambda w: special.ndtri(self.alpha * w) - special.ndtri(self.alpha * (1 - w))  # noqa: E731
        target = (np.arcsin(np.sqrt(theta)) - self.m) / (np.sqrt(self.n) * self.v)
        return 1 - bisect(lambda w: g(w) <= target, 0.01, 0.99, 1e-12)

    def compute_interval(self, y):
        n, point_mass_weight = self.n, self.point_mass_weight

        def compute_survival(k, theta):
            return 1 if k <= 0 else 0 if k >= n + 1 else stats.beta.cdf(theta, k, n - k + 1)

        def compute_upper_tail(theta):
            return point_mass_weight * compute_survival(y, theta) + (
                1 - point_mass_weight
            ) * compute_survival(y + 1, theta)

        def compute_lower_tail(theta):
            return (
                1
                - point_mass_weight * compute_survival(y + 1, theta)
                - (1 - point_mass_weight) * compute_survival(y, theta)
            )

        return (
            bisect(
                lambda t: compute_upper_tail(t) > self.alpha * self.compute_spending(t), 1, 0, 1e-12
            ),
            bisect(
                lambda t: compute_lower_tail(t) > self.alpha * (1 - self.compute_spending(t)),
                0,
                1,
                1e-12,
            ),
        )


def compute_coverage(lower, upper, thetas):
    y = np.arange(len(lower))
    return np.array(
        [stats.binom.pmf(y[(lower <= t) & (t <= upper)], len(y) - 1, t).sum() for t in thetas]
    )


def compute_min_coverage(lower, upper):
    """Evaluate coverage just outside every limit, where its minima lie."""
    thetas = np.concatenate([np.nextafter(lower, -1), np.nextafter(upper, 2), [0.5]])
    return compute_coverage(lower, upper, thetas[(thetas > 0) & (thetas < 1)]).min()
