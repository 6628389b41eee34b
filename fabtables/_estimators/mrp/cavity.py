"""The cavity prior: an area's posterior with its own likelihood removed, from one fit's draws.

Let t be the logit of the area's rate. Its sample has one part for each combination of the effects
that are particular to it: each domain, crossed with that domain's interactions. A part has Y
successes, S expected ones, and r = logit(S / n). If (t, r) is normal under the prior and the
likelihood depends on r alone, Stein's identity gives that prior from moments of the posterior:

    b = (I + Cov(r, U))⁻¹ Cov(r, t),    μ = E t − b·E U,    τ² = Var t − b·Cov(t, U)

U is the score: the derivative of the log likelihood with respect to r. For a perfect test it is
Y − S. `queries/summarize.sql` has the case of one part.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._measures.accuracy import Accuracy
from ..._presets import FLAT_MU, FLAT_TAU2
from ..._types import Codes, Floats
from .direct_estimates import CellCounts
from .likelihood import compute_derivatives
from .poststratify import Areas

MAX_LEVERAGE = 0.9  # at higher leverage, the draws cannot determine the prior
MIN_DRAWS_PER_PART = 20  # with fewer draws, Monte Carlo error dominates the covariance matrix


class SampleParts(NamedTuple):
    """The parts of every area's sample, ordered by area."""

    trials: sparse.csr_array  # parts × cells
    successes: Floats
    offsets: Codes  # index of each area's first part, followed by the part count

    @classmethod
    def from_areas(cls, areas: Areas, counts: CellCounts, part_codes: Codes) -> SampleParts:
        """Return the parts of each area's sample, which `part_codes` gives for each cell.

        A respondent that a crosswalk splits between areas enters the likelihood with full weight,
        so is removed with full weight.
        """
        cell_count = len(part_codes)
        area, cell = (areas.share @ sparse.diags_array(counts.n)).nonzero()
        keys, part = np.unique(area * np.int64(cell_count) + part_codes[cell], return_inverse=True)
        membership = sparse.csr_array((np.ones(len(cell)), (part, cell)), (len(keys), cell_count))
        offsets = np.searchsorted(keys // cell_count, np.arange(len(areas.labels) + 1))
        return cls(membership @ sparse.diags_array(counts.n), membership @ counts.y, offsets)

    def select_areas(self, area_slice: slice) -> SampleParts:
        offsets = self.offsets[area_slice.start : area_slice.stop + 1]
        part_slice = slice(offsets[0], offsets[-1])
        return SampleParts(
            self.trials[part_slice], self.successes[part_slice], offsets - offsets[0]
        )


def logit(rates: Floats) -> Floats:
    """Return the logits. This is several times as fast as scipy's unvectorised `logit`."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(rates / (1 - rates))


def compute_cavity_priors(
    logits: Floats, parts: SampleParts, expected_successes: Floats, accuracy: Accuracy
) -> dict[str, np.ndarray]:
    """Return `mu`, `tau2` and the mask `flat` for each area.

    `logits` is t (areas × draws), and `expected_successes` is S (parts × draws).
    """
    part_counts, trials = np.diff(parts.offsets), parts.trials.sum(axis=1)[:, None]
    mu, tau2 = np.full((2, len(part_counts)), np.nan)
    for part_count in np.unique(
        part_counts[(part_counts <= 1) | (part_counts * MIN_DRAWS_PER_PART <= logits.shape[1])]
    ):
        area_indices = np.flatnonzero(part_counts == part_count)
        part_indices = parts.offsets[area_indices, None] + np.arange(part_count)
        with np.errstate(all="ignore"):  # a draw of exactly 0 or 1 gives NaN, hence a flat prior
            mu[area_indices], tau2[area_indices] = _compute_stein_moments(
                logits[area_indices, None],
                expected_successes[part_indices],
                trials[part_indices],
                parts.successes[part_indices, None],
                accuracy,
            )
    is_flat = ~((np.abs(mu) <= 100) & (tau2 > 1e-12) & (tau2 <= FLAT_TAU2))
    return {
        "mu": np.where(is_flat, FLAT_MU, mu),
        "tau2": np.where(is_flat, FLAT_TAU2, tau2),
        "flat": is_flat,
    }


def _compute_stein_moments(
    t: Floats, s: Floats, n: Floats, y: Floats, accuracy: Accuracy
) -> tuple[Floats, Floats]:
    """Return mu and tau2 by Stein's identity, for areas with equal part counts.

    The arrays are areas × parts × draws.
    """
    r = logit(s / n)
    u = y - s if accuracy.is_perfect else compute_derivatives(n, y, r, accuracy).score
    mean_t, mean_u = t.mean(axis=2), u.mean(axis=2)
    t, u, r = t - mean_t[..., None], u - mean_u[..., None], r - r.mean(axis=2, keepdims=True)

    def compute_covariance(a: Floats, b: Floats) -> Floats:
        return a @ b.mT / (t.shape[2] - 1)

    leverage = np.nan_to_num(-compute_covariance(r, u), nan=1, posinf=1, neginf=1)
    is_high_leverage = np.linalg.eigvals(leverage).real.max(axis=1, initial=0) > MAX_LEVERAGE
    leverage[is_high_leverage] = 0
    b = np.linalg.solve(np.eye(r.shape[1]) - leverage, compute_covariance(r, t))[..., 0]
    mu = mean_t[:, 0] - (b * mean_u).sum(axis=1)
    tau2 = compute_covariance(t, t)[:, 0, 0] - (b * compute_covariance(t, u)[:, 0]).sum(axis=1)
    return np.where(is_high_leverage, np.nan, mu), tau2
