"""Counts of events, y ~ Poisson(λE) with log λ ~ N(mu, tau2), as the limit of the binomial.

With a large K, take n = KE trials and θ = λ/K, whose logit is then log λ − log K. So the binomial's
kernels, tables and held-out fit all apply. `queries/` takes the same limit; a test compares the
two.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._types import Codes, Floats
from . import posterior, tails
from .gamma import compute_gamma_cdf
from .methods import Procedure, TailTest

MAX_TRIALS = 1e12  # the binomial kernels' limit
PRIOR_LOGIT = -19.5  # near the lower bound of the tail table's μ axis, to minimise θ
MIN_TRIALS_PER_EVENT = 1000  # keeps θ small even where the count is far above its prior
# Used where no table limits n. A binomial is then numerically a Poisson, and a beta a gamma.
TRIALS_PER_EVENT = 1e8
EVENT_MARGIN = 10  # the upper limit lies above the count, and its θ must be small too


class BinomialApproximation(NamedTuple):
    """The binomial rows that approximate Poisson ones."""

    n: Floats
    x: Floats  # the estimate of θ
    mu: Floats
    scale: Floats  # K

    @classmethod
    def from_poisson(cls, exposure: Floats, rate: Floats, mu: Floats) -> BinomialApproximation:
        min_trials = MIN_TRIALS_PER_EVENT * (exposure * rate + EVENT_MARGIN)
        n = np.minimum(np.maximum(exposure * np.exp(mu - PRIOR_LOGIT), min_trials), MAX_TRIALS)
        scale = n / exposure
        return cls(n, rate / scale, np.clip(mu - np.log(scale), -100, 100), scale)

    def to_poisson_limits(self, limits: Floats) -> Floats:
        """Return the limits for λ, given the `limits` for θ.

        The binomial's variance is smaller by the factor 1 − θ, so each limit moves outward by θ of
        the width, which more than compensates.
        """
        lower, upper = limits
        width = upper - lower
        return self.scale * np.array([lower * (1 - width), upper * (1 + width)])


def compute_classical_intervals(procedure: Procedure, exposure: Floats, rate: Floats) -> Floats:
    """Return Garwood's (1936) exact interval, or the mid-p one."""
    events, tail = exposure * rate, procedure.alpha / 2
    if _get_point_mass_weight(procedure) == 1:
        lower = np.where(events > 0, special.gammaincinv(events, tail), 0)
        return np.array([lower, special.gammainccinv(events + 1, tail)]) / exposure
    n = np.minimum(1e8 * (events + EVENT_MARGIN), MAX_TRIALS)
    return tails.compute_classical_intervals(procedure, n, events / n) * n / exposure


def compute_credible_intervals(
    alpha: float, exposure: Floats, rate: Floats, mu: Floats, tau2: Floats
) -> Floats:
    """Return as rows the limits of the equal-tailed credible interval, and the posterior mean."""
    scale = MAX_TRIALS / exposure
    n = np.full_like(scale, MAX_TRIALS)
    return scale * posterior.compute_credible_intervals(
        alpha, n, rate / scale, mu - np.log(scale), np.sqrt(tau2)
    )


def compute_p_values(
    procedure: Procedure, exposure: Floats, rate: Floats, mu: Floats, tau2: Floats, null: Floats
) -> Floats:
    """Test that λ is `null`, as the interval does.

    Return two rows: the p-value, and 1 if the upper tail gives it, or else −1.
    """
    binomial = BinomialApproximation.from_poisson(exposure, rate, mu)
    theta = np.minimum(null / binomial.scale, 1)
    share = tails.compute_spending(procedure, binomial.n, theta, binomial.mu, np.sqrt(tau2))

    events, mean = exposure * rate, exposure * null
    point_mass = np.exp(special.xlogy(events, mean) - mean - special.gammaln(events + 1))
    upper_tail, lower_tail = (
        compute_tails(events, mean) - (1 - _get_point_mass_weight(procedure)) * point_mass
    )
    upper_p, lower_p = upper_tail / share, lower_tail / (1 - share)
    return np.array(
        [np.clip(np.minimum(upper_p, lower_p), 0, 1), np.where(upper_p < lower_p, 1, -1)]
    )


def compute_tails(events: Floats, mean: Floats) -> Floats:
    """Return as rows P(Y ≥ events) and P(Y ≤ events), for fractional counts too."""
    upper_tail = np.where(events > 0, compute_gamma_cdf(events, mean), 1)
    return np.array([upper_tail, special.gammaincc(events + 1, mean)])


def fit_held_out_priors(
    exposure: Floats, rate: Floats, covariates: Floats, identities: Codes | None = None
) -> tuple[Floats, Floats]:
    """Return mu and tau2 for each row. All rows share one K, which is independent of the counts."""
    from . import held_out  # imported lazily: only runs that fit priors need it

    scale = MAX_TRIALS / np.nanmax(np.where(np.isnan(rate), np.nan, exposure))
    offset = -np.log(scale)
    theta = np.minimum(rate / scale, 1)
    mu, tau2 = held_out.fit_held_out_priors(
        scale * exposure, theta, covariates, intercept_centre=offset, identities=identities
    )
    return np.clip(mu - offset, -100, 100), tau2


def _get_point_mass_weight(procedure: Procedure) -> float:
    assert isinstance(procedure.test, TailTest)
    return procedure.test.point_mass_weight


def choose_trial_count(events: Floats) -> Floats:
    """Return a trial count large enough for a binomial method to give the Poisson result."""
    return TRIALS_PER_EVENT * (events + EVENT_MARGIN)
