"""The classical test, which rejects exactly the values outside the classical interval."""

import numpy as np
from scipy import special

from .._measures.measure import DirectEstimates, Measure
from .._stats.methods import NormalTest, Procedure
from .._types import Floats


def compute_classical_tails(
    measure: Measure,
    procedure: Procedure | None,
    direct_estimates: DirectEstimates,
    null_value: Floats,
) -> Floats:
    """Return the one-sided p-values P(X ≥ x) and P(X ≤ x) under `null_value`."""
    if procedure is None:
        return measure.compute_tails(direct_estimates, null_value)
    if isinstance(procedure.test, NormalTest):
        apparent_value = measure.accuracy.to_apparent(null_value)
        return _compute_normal_tails(procedure.test, direct_estimates, apparent_value)
    tails = measure.compute_tails(direct_estimates, null_value)
    if procedure.test.point_mass_weight == 1:
        return tails
    # Each exact tail includes P(X = x), whereas each mid-p tail includes half of it.
    point_mass = tails.sum(axis=0) - 1
    if measure.has_events:  # that sum loses the precision of a very small tail
        point_mass = _compute_point_mass(measure, direct_estimates, null_value)
    point_mass = np.clip(point_mass, 0, tails.min(axis=0))
    return tails - (1 - procedure.test.point_mass_weight) * point_mass


def _compute_point_mass(
    measure: Measure, direct_estimates: DirectEstimates, null_value: Floats
) -> Floats:
    """Return the binomial or Poisson probability of each count, which may be fractional."""
    n, p = direct_estimates.size, measure.accuracy.to_apparent(null_value)
    y = n * direct_estimates.estimate
    if not measure.has_trials:
        return np.exp(special.xlogy(y, n * p) - n * p - special.gammaln(y + 1))
    log_kernel = special.xlogy(y, p) + special.xlog1py(n - y, -p)
    return np.exp(log_kernel - special.betaln(y + 1, n - y + 1)) / (n + 1)


def _compute_normal_tails(
    test: NormalTest, direct_estimates: DirectEstimates, null_value: Floats
) -> Floats:
    """Return the tail probabilities of Wilson's score test, or of the Wald test with any
    pseudo-counts."""
    trials = direct_estimates.size + 2 * test.pseudo_count
    estimate = (direct_estimates.size * direct_estimates.estimate + test.pseudo_count) / trials
    variance_proportion = null_value if test.is_score_test else estimate
    with np.errstate(divide="ignore", invalid="ignore"):
        z = np.where(
            estimate == null_value,
            0,
            (estimate - null_value)
            / np.sqrt(variance_proportion * (1 - variance_proportion) / trials),
        )
    return special.ndtr([-z, z])
