"""Each area's predictive distribution given the other areas, for the peers test."""

from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .._option_names import flag
from .._types import Floats, Mask
from .estimates import Estimates


class PeerDistribution(NamedTuple):
    """The predictive distribution of each area's true value: Student's t on the link scale."""

    mu: Floats
    tau2: Floats
    df: Floats  # infinite if the prior is treated as known


def compute_peer_distribution(estimates: Estimates) -> PeerDistribution | None:
    """Return each area's predictive distribution, with its variance inflated for estimation error.
    Return None if there are no priors."""
    prior = estimates.prior
    if prior is None:
        return None
    if estimates.fit_sizes is None:
        return PeerDistribution(prior.mu, prior.tau2, df=np.full(len(estimates), np.inf))
    # Each area's fit uses the other areas, and loses one degree of freedom per term.
    area_counts, term_counts = (values[estimates.groups.codes] for values in estimates.fit_sizes)
    df = area_counts - 1 - term_counts
    return PeerDistribution(prior.mu, prior.tau2 * area_counts / df, df)


def compute_peer_centres(estimates: Estimates) -> Floats | None:
    """Return the centre of each area's peer distribution, or NaN for a flat prior."""
    if estimates.prior is None:
        return None
    require_held_out_prior(estimates.prior_kind)
    values = estimates.measure.from_link(estimates.prior.mu)
    return np.where(estimates.has_informative_prior, values, np.nan)


def have_same_peers(estimates: Estimates, rows: Mask, has_covariates: bool) -> bool:
    """Return True if `rows` have the same peers, apart from each area's own exclusion."""
    if estimates.prior is None:
        return False
    is_single_fit = estimates.fit_sizes is not None and not has_covariates
    is_single_fit &= not np.ptp(estimates.groups.codes[rows])
    return is_single_fit or not np.ptp(estimates.prior.take(rows), axis=1).any()


def require_held_out_prior(prior_kind: str) -> None:
    if prior_kind == "posterior":
        raise InputError(
            f"{flag.benchmark('peers')} requires priors that exclude each area's own data, but "
            f"these are posteriors. Give {flag.prior('cavity')} to fit or summarize.",
            code="prior-is-posterior",
        )
