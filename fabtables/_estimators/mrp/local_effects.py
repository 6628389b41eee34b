"""The block of the Laplace fit's Hessian for the local effects, stored in factored form.

The local effects are the domain effects and then, with groups, the interactions: one for each
domain in each group. An interaction shares cells with its own domain and with no other local
effect. So once the interactions are eliminated, the domains' block is diagonal too.
"""

import functools

import numpy as np
from scipy import sparse

from ..._types import Codes, Floats


class LocalBlock:
    """The factored block. Arrays have one row per local effect.

    `information` is the likelihood's part of the diagonal, and `precision` the prior's. `parent` is
    the domain of each interaction, and is empty if there are none.
    """

    def __init__(self, information: Floats, precision: Floats, parent_domains: Codes) -> None:
        self._parent, domain_count = parent_domains, len(information) - len(parent_domains)
        self._domains, self._interactions = slice(domain_count), slice(domain_count, None)
        self._pivots = information + precision
        # The decrease in an interaction per unit increase in its domain's effect.
        interaction_information = information[self._interactions]
        self._multipliers = interaction_information / self._pivots[self._interactions]
        self._pivots[self._domains] -= np.bincount(
            parent_domains, interaction_information * self._multipliers, domain_count
        )

    @functools.cached_property
    def _multiplier_matrix(self) -> sparse.csr_array:
        """The multipliers as interactions × domains. Newton steps without groups never build it."""
        interaction_count = len(self._parent)
        shape = interaction_count, len(self._pivots) - interaction_count
        return sparse.csr_array(
            (self._multipliers, self._parent, np.arange(interaction_count + 1)), shape
        )

    def compute_log_determinant(self) -> float:
        return float(np.log(self._pivots).sum())

    def solve(self, rhs: Floats) -> Floats:
        """Return the block's inverse times `rhs`, which is a vector or a matrix."""
        pivots = self._pivots.reshape(-1, *[1] * (rhs.ndim - 1))
        solution = rhs / pivots
        if len(self._parent):
            elimination_term = self._multiplier_matrix.T @ rhs[self._interactions]
            solution[self._domains] -= elimination_term / pivots[self._domains]
            solution[self._interactions] -= self._multiplier_matrix @ solution[self._domains]
        return solution

    def sample_effects(self, draw_count: int, rng: np.random.Generator) -> Floats:
        """Return normal draws with mean 0, and with the block's inverse as their covariance."""
        noise = rng.standard_normal((len(self._pivots), draw_count))
        noise /= np.sqrt(self._pivots)[:, None]
        noise[self._interactions] -= self._multiplier_matrix @ noise[self._domains]
        return noise

    def compute_variances(self) -> Floats:
        """Return the diagonal of the block's inverse."""
        variances = 1 / self._pivots
        variances[self._interactions] += self._multipliers**2 * variances[self._parent]
        return variances

    def compute_unit_variances(self) -> Floats:
        """Return the variance of each unit's effect: its domain's effect plus any interaction."""
        variances = 1 / self._pivots
        if not len(self._parent):
            return variances
        return (
            variances[self._interactions] + (1 - self._multipliers) ** 2 * variances[self._parent]
        )
