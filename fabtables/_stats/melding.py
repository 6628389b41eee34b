"""Melded tests for the difference or the ratio of two proportions, or the difference of two rates.

Each group has a lower confidence variable L ~ Beta(y, n − y + 1) and an upper one U ~ Beta(y + 1, n
− y), whose quantiles are Clopper and Pearson's limits. The probability of a difference at least as
high as the observed one, if the true one is δ, is defined as P(L₁ − U₀ ≤ δ). At δ = 0 that is
Fisher's exact test. A rate's gamma variables are the limits of L and U.

For two shares of one n, (L₁, U₀) are two components of a Dirichlet(y₁, y₀ + 1, n − y₀ − y₁)
variable. At δ = 0 that is the exact sign test, and a ratio's interval is the conditional one.

Fay, Proschan and Brittain (2015), "Combining one-sample confidence procedures for inference in the
two-sample case", Biometrics 71, 146-156.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from .._types import Floats, Mask, Rows
from .compilation import entry_point, kernel, map_rows
from .inversion import OneSidedTest, OneSidedTests
from .poisson import choose_trial_count
from .scipy_bindings import betainc

NODES, WEIGHTS = np.polynomial.legendre.leggauss(20)
RANGE_IN_SDS = 6.0  # the half-range in arcsin √x, where a beta's tails are nearly normal
MAX_RANGE_IN_SDS = 36.0  # the distance beyond which a tail is 0 in floating point
MIN_UNEXTENDED_TAIL = 0.01  # a smaller p-value is integrated again, over the extended range


class Sample(NamedTuple):
    """One group's data. Its true value is `scale` times the probability of an event."""

    y: Floats
    n: Floats
    scale: Floats

    @classmethod
    def from_counts(cls, events: Floats, size: Floats, has_trials: bool) -> Sample:
        n = size if has_trials else choose_trial_count(events)
        return cls(events, n, n / size)


def make_one_sided_tests(
    baseline: Sample,
    group: Sample,
    is_shared: Mask,
    is_ratio: bool,
    estimate: Floats,
    se: Floats,
    extend_range: bool = False,
) -> OneSidedTests:
    """Return the two one-sided tests of θ.

    θ is the difference, or the logarithm of the ratio. Where `is_shared`, the samples are shares of
    one n. Tails under about 1e-7 are accurate only with `extend_range`, which is slower.
    """

    def make_test(high: Sample, low: Sample, estimate: Floats) -> OneSidedTest:
        # For shares, U₀ = (1 − L₁)B with B an independent beta. So L₁ − U₀ ≤ δ is
        # L₁ ≤ (B + δ)/(1 + B); and L₁/U₀ ≤ ρ is L₁/(L₁ + U₀) ≤ ρ/(1 + ρ).
        non_events = np.maximum(low.n - low.y - is_shared * high.y, 0)
        shapes = np.array([high.y, high.n - high.y + 1, low.y + 1, non_events])

        def compute_upper_tail(theta: Floats, rows: Rows) -> Floats:
            slope, shift = low.scale[rows] / high.scale[rows], theta / high.scale[rows]
            is_shared_row, denominator_slope = is_shared[rows], np.zeros(len(rows))
            if is_ratio:
                slope, shift = slope * np.exp(np.clip(theta, -600, 600)), 0 * shift
            else:
                denominator_slope[is_shared_row] = 1
            columns = [*shapes[:, rows], slope, shift, denominator_slope]
            tails = map_rows(_compute_tails, (NODES, WEIGHTS, False), columns, 1)[0]
            if extend_range:
                is_small = tails < MIN_UNEXTENDED_TAIL
                columns = [column[is_small] for column in columns]
                tails[is_small] = map_rows(_compute_tails, (NODES, WEIGHTS, True), columns, 1)[0]
            if is_ratio:
                a, _, b, _ = shapes[:, rows[is_shared_row]]
                tails[is_shared_row] = special.betainc(a, b, special.expit(theta[is_shared_row]))
            return tails

        return OneSidedTest(compute_upper_tail, estimate, se, is_unbounded=is_ratio & (high.y <= 0))

    return make_test(group, baseline, estimate), make_test(baseline, group, -estimate)


@kernel
def _cdf(a: float, b: float, x: float) -> float:
    """Return P(X ≤ x) for X ~ Beta(a, b), where X is 0 if a is, and 1 if b is."""
    if x < 0 or x >= 1 or a <= 0 or b <= 0:
        return 1.0 if x >= 1 or (a <= 0 and x >= 0) else 0.0
    return betainc(a, b, x)


@kernel
def _survival(a: float, b: float, x: float) -> float:
    """Return P(X ≥ x).

    Reflection preserves the precision of a tiny tail, but would lose that of a tiny x.
    """
    return _cdf(b, a, 1 - x) if x > 1e-5 or x <= 0 else 1 - _cdf(a, b, x)


@kernel
def _sd(a: float, b: float) -> float:
    return math.sqrt(max(a * b, 0.0) / (a + b + 1)) / (a + b)


@kernel
def _arcsine_root(x: float) -> float:
    return math.asin(math.sqrt(min(max(x, 0.0), 1.0)))


@kernel
def _map_fraction(x: float, slope: float, shift: float, denominator_slope: float) -> float:
    """Return (slope·x + shift)/(1 + denominator_slope·x), saturating at and beyond its pole."""
    return (slope * x + shift) / max(1 + denominator_slope * x, 1e-300)


@kernel
def _integrate_tail(
    nodes: Floats, weights: Floats, extend_range: bool, a: float, b: float, c: float, d: float,
    slope: float, shift: float, denominator_slope: float, is_lower: bool,
) -> float:  # fmt: skip
    """Return the mean over X ~ Beta(a, b) of one tail of Beta(c, d) at `_map_fraction` of X.

    Only the range of X in which that tail is neither 0 nor 1 is integrated, so there is no kink.
    """
    if a <= 0 or b <= 0:
        x = _map_fraction(1.0 if b <= 0 else 0.0, slope, shift, denominator_slope)
        return _cdf(c, d, x) if is_lower else _survival(c, d, x)
    inverse_coefficients = 1 / slope, -shift / slope, -denominator_slope / slope
    min_x, max_x = (
        _map_fraction(0.0, *inverse_coefficients),
        _map_fraction(1.0, *inverse_coefficients),
    )
    saturated_mass = _survival(a, b, max_x) if is_lower else _cdf(a, b, min_x)
    centre, sigma = _arcsine_root(a / (a + b)), 0.5 / math.sqrt(a + b)
    start, stop = centre - RANGE_IN_SDS * sigma, centre + RANGE_IN_SDS * sigma
    if extend_range:  # a tiny tail comes from between the two distributions
        other_centre = _arcsine_root(_map_fraction(c / (c + d), *inverse_coefficients))
        start = max(
            min(start, other_centre - RANGE_IN_SDS * sigma), centre - MAX_RANGE_IN_SDS * sigma
        )
        stop = min(
            max(stop, other_centre + RANGE_IN_SDS * sigma), centre + MAX_RANGE_IN_SDS * sigma
        )
    start, stop = max(start, _arcsine_root(min_x)), min(stop, _arcsine_root(max_x))
    if stop <= start:
        return saturated_mass

    panel_count = math.ceil((stop - start) / (RANGE_IN_SDS * sigma)) if extend_range else 1
    half_width, mode = (stop - start) / (2 * panel_count), a / (a + b)
    mass = total = 0.0
    for panel in range(panel_count):
        for k in range(len(nodes)):
            x = math.sin(start + half_width * (2 * panel + 1 + nodes[k])) ** 2
            log_density = (a - 0.5) * math.log(x / mode) + (b - 0.5) * math.log1p(
                (mode - x) / (1 - mode)
            )
            weight = weights[k] * math.exp(log_density)
            mapped_x = _map_fraction(x, slope, shift, denominator_slope)
            mass += weight
            total += weight * (_cdf(c, d, mapped_x) if is_lower else _survival(c, d, mapped_x))
    # The exact mass of the range replaces the density's normalising constant.
    start_x, stop_x = math.sin(start) ** 2, math.sin(stop) ** 2
    if start_x > mode:
        exact_mass = _survival(a, b, start_x) - _survival(a, b, stop_x)
    else:
        exact_mass = _cdf(a, b, stop_x) - _cdf(a, b, start_x)
    return saturated_mass + (exact_mass * total / mass if mass > 0 else 0.0)


@entry_point
def _compute_tails(
    nodes: Floats, weights: Floats, extend_range: bool, rows: Floats, out: Floats
) -> None:
    """Compute P(A ≤ (slope·B + shift)/(1 + denominator_slope·B)) for two betas, by integrating over
    the narrower."""
    for i in range(len(rows)):
        a, b, c, d = rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3]
        slope, shift, denominator_slope = rows[i, 4], rows[i, 5], rows[i, 6]
        derivative = (slope - denominator_slope * shift) / (
            1 + denominator_slope * c / (c + d)
        ) ** 2
        if denominator_slope > 0 and derivative <= 0:  # a difference of shares is at most 1
            out[i, 0] = 1.0
        elif derivative * _sd(c, d) <= _sd(a, b):
            out[i, 0] = _integrate_tail(
                nodes, weights, extend_range, c, d, a, b, slope, shift, denominator_slope, True
            )
        else:
            out[i, 0] = _integrate_tail(
                nodes,
                weights,
                extend_range,
                a,
                b,
                c,
                d,
                1 / slope,
                -shift / slope,
                -denominator_slope / slope,
                False,
            )
