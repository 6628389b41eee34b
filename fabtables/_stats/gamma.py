"""The gamma distribution function, accurate in its lower tail at any shape."""

from scipy import special

from .._types import Floats

BETA_SHAPE = 1e30  # X/(X + b) tends to Beta(a, b) for X ~ Gamma(a), as b grows


def compute_gamma_cdf(shape: Floats, x: Floats) -> Floats:
    """Return P(X ≤ x) for X ~ Gamma(`shape`).

    `special.gammainc` truncates its series beyond 4.5 sds below a large shape: at a shape of 1e8,
    it is 37% too small there.
    """
    return special.betainc(shape, BETA_SHAPE, (x / BETA_SHAPE).clip(max=1))
