"""The likelihood of a cell's logit θ: y ~ Binomial(n, p), where p is the chance of a positive test.

For a perfect test, p = θ.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._measures.accuracy import Accuracy
from ..._types import Floats

MAX_LOGIT_MAGNITUDE = 300  # keeps a rate and its complement above 0


class LikelihoodDerivatives(NamedTuple):
    """Derivatives with respect to each cell's logit."""

    score: Floats
    information: Floats  # Fisher's expected information, which is never negative
    curvature: Floats  # the observed information: minus the second derivative
    curvature_slope: Floats


def compute_apparent_logits(logits: Floats, accuracy: Accuracy) -> Floats:
    """Return logit p, given logit θ."""
    if accuracy.is_perfect:
        return logits
    _, _, positive, negative = _compute_rates(logits, accuracy)
    return np.log(positive / negative)


def compute_log_likelihood(n: Floats, y: Floats, logits: Floats, accuracy: Accuracy) -> Floats:
    """Return each cell's log likelihood, without the binomial coefficient."""
    logits = compute_apparent_logits(logits, accuracy)
    return y * logits - n * (np.maximum(logits, 0) + np.log1p(np.exp(-np.abs(logits))))


def compute_derivatives(
    n: Floats, y: Floats, logits: Floats, accuracy: Accuracy
) -> LikelihoodDerivatives:
    rate, complement, positive, negative = _compute_rates(logits, accuracy)
    residuals, positive_slope = y - n * positive, accuracy.youden_index * rate * complement
    if accuracy.is_perfect:
        information = n * positive_slope
        return LikelihoodDerivatives(
            residuals, information, information, information * (complement - rate)
        )
    # g is the derivative of logit p, and h is that of log g.
    g = positive_slope / (positive * negative)
    h = complement - rate - g * (negative - positive)
    h_slope = 2 * (g * positive_slope - rate * complement) - g * h * (negative - positive)
    score, information = residuals * g, n * positive_slope * g
    return LikelihoodDerivatives(
        score,
        information,
        information - score * h,
        information * (complement - rate + 2 * h) - score * (h**2 + h_slope),
    )


def estimate_overall_logit(n: Floats, y: Floats, accuracy: Accuracy) -> float:
    """Return a finite estimate of logit θ from the pooled counts, as a starting value."""
    positive = np.asarray((y.sum() + 0.5) / (n.sum() + 1))
    if accuracy.is_perfect:
        return float(special.logit(positive))
    # The information vanishes at 0 and 1, so stay one standard error from them.
    margin = np.minimum(np.sqrt(positive * (1 - positive) / n.sum()) / accuracy.youden_index, 0.5)
    return float(special.logit(np.clip(accuracy.to_prevalence(positive), margin, 1 - margin)))


def _compute_rates(logits: Floats, accuracy: Accuracy) -> tuple[Floats, Floats, Floats, Floats]:
    """Return θ, 1 − θ, p and 1 − p, each without cancellation."""
    odds = np.exp(np.clip(logits, -MAX_LOGIT_MAGNITUDE, MAX_LOGIT_MAGNITUDE))
    complement = 1 / (1 + odds)
    rate = odds * complement
    negative = 1 - accuracy.sensitivity + accuracy.youden_index * complement
    return rate, complement, accuracy.to_apparent(rate), negative
