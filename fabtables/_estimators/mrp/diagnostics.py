"""MCMC convergence diagnostics, and predictive comparison of fits.

Fits are compared by PSIS-LOO, of Vehtari, Gelman and Gabry (2017).
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ..._option_names import flag
from ..._types import Floats

MAX_RHAT = 1.01
MAX_DIVERGENT_FRACTION = 0.005
MIN_ESS = 400
MAX_PARETO_K = 0.7
MIN_LOO_DRAWS = 25  # PSIS fits its tail to a fifth of the draws, and needs at least five


class Diagnostics(NamedTuple):
    rhat: float  # the largest rank-normalised split R-hat; NaN for a Laplace fit
    ess: float  # the smallest bulk effective sample size
    divergences: int
    transitions: int

    @classmethod
    def from_draws(cls, parameters: Floats, is_divergent: Floats) -> Diagnostics:
        """Diagnose a fit, whose `parameters` are chains × draws × parameters."""
        from arviz_stats.base import array_stats  # slow import, unused by a Laplace fit

        if len(parameters) == 1:  # R-hat can still compare the halves of one chain
            half_length = parameters.shape[1] // 2
            parameters = parameters[0, : 2 * half_length].reshape(2, half_length, -1)
        with warnings.catch_warnings(action="ignore"):  # a stuck chain gives NaN, reported below
            rhat = array_stats.rhat(parameters, chain_axis=0, draw_axis=1)
            ess = array_stats.ess(parameters, chain_axis=0, draw_axis=1)
        return cls(
            float(np.max(rhat)), float(np.min(ess)), int(is_divergent.sum()), is_divergent.size
        )

    @classmethod
    def from_fits(cls, fits: Sequence[Diagnostics]) -> Diagnostics:
        rhat, ess, divergences, transitions = np.array(fits).T
        return cls(
            float(rhat.max()), float(ess.min()), int(divergences.sum()), int(transitions.sum())
        )

    def __str__(self) -> str:
        if not self.transitions:
            return "posterior means and credible intervals are approximate, by Laplace's method"
        return (
            f"largest R-hat {self.rhat:.3f}, smallest effective sample size {self.ess:,.0f}, "
            f"{self.divergences:,} divergences in {self.transitions:,} transitions"
        )

    def get_convergence_warnings(self) -> list[str]:
        messages = []
        if self.transitions and not self.rhat <= MAX_RHAT:
            messages.append(
                f"The chains have not converged (R-hat {self.rhat:.3f}, above {MAX_RHAT}), so the "
                f"estimates may change with the seed. Raise {flag.warmup} and {flag.draws}."
            )
        if not self.ess >= MIN_ESS:
            messages.append(
                f"The effective sample size is {self.ess:.0f}, below {MIN_ESS}, "
                f"so the credible intervals are noisy. Raise {flag.draws}."
            )
        if self.divergences > MAX_DIVERGENT_FRACTION * self.transitions:
            messages.append(
                f"{self.divergences / self.transitions:.1%} of transitions diverged, so the "
                f"sampler may have missed part of the posterior. Try {flag.adapt_delta(0.99)}."
            )
        return messages


def compute_psis_loo(log_likelihood: Floats) -> tuple[float, int]:
    """Return the PSIS-LOO expected log predictive density, and the count of unreliable cells.

    `log_likelihood` is draws × cells. A cell is unreliable if its Pareto k exceeds `MAX_PARETO_K`.
    """
    if len(log_likelihood) < MIN_LOO_DRAWS:
        raise InputError(
            f"bandwidth selection requires at least {MIN_LOO_DRAWS} draws over all chains; got "
            f"{len(log_likelihood)}. Raise {flag.draws}, or pass one value to {flag.bandwidth}.",
            code="too-few-draws",
        )
    from arviz_stats.base import array_stats

    with warnings.catch_warnings(action="ignore"):
        elpd, pareto_k = array_stats.loo(log_likelihood.T[:, None, :])[:2]
    return float(elpd.sum()), int(np.count_nonzero(pareto_k > MAX_PARETO_K))
