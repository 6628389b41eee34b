"""Recovery of PSUs from replicate weights.

A replicate scales all the weights of a PSU by one factor, so the replicate weights of two rows of
one PSU are proportional. Rounding and calibration add noise, which gives the weight matrix full
rank but leaves the rows' correlation close to 1. Between paired PSUs it is close to −1.
"""

from typing import NamedTuple

import numpy as np

from ..._types import Codes, Floats

MAX_PATTERNS = 40  # the limit per domain, at which the domain's variance estimate is reliable


class RecoveredPsus(NamedTuple):
    psu: Codes  # each row's PSU, as the index of one of that PSU's rows
    rank: int  # an upper bound on the rank of the weights before rounding and calibration


def recover_psus(replicates: Floats) -> RecoveredPsus:
    """Recover the PSUs from one domain's `replicates`, of shape rows × replicates.

    A row that matches no pattern is a separate PSU.
    """
    row_count, replicate_count = replicates.shape
    centred_weights = replicates - replicates.mean(axis=1, keepdims=True)
    norms = np.linalg.norm(centred_weights, axis=1)
    is_constant = norms <= 1e-9 * np.abs(replicates).max(axis=1)
    patterns = centred_weights / np.where(is_constant, 1, norms)[:, None]
    # Six standard errors of Fisher's z, so that two PSUs very rarely match by chance.
    min_correlation = np.clip(np.tanh(6 / np.sqrt(replicate_count)), 0.7, 0.98)

    psu = np.arange(row_count)
    psu[is_constant] = is_constant.argmax()
    # Rows with the largest norm come first, since rounding affects them least. Ties are broken by
    # pattern, so that row order has no effect.
    tie_breaker = (patterns * np.sqrt(np.arange(replicate_count))).sum(axis=1)
    unassigned_rows = np.lexsort([tie_breaker, -norms])
    unassigned_rows = unassigned_rows[~is_constant[unassigned_rows]]
    pattern_count = 0
    while len(unassigned_rows) and pattern_count < MAX_PATTERNS:
        correlation = (patterns @ patterns[unassigned_rows[0]])[unassigned_rows]
        for sign in (1, -1):
            member_rows = unassigned_rows[sign * correlation > min_correlation]
            psu[member_rows] = member_rows[:1]
        unassigned_rows = unassigned_rows[np.abs(correlation) <= min_correlation]
        pattern_count += 1
    # Each pattern adds 1 to the rank, and the subtracted row mean adds 1 more.
    return RecoveredPsus(
        psu, rank=min(len(np.unique(psu)), pattern_count + len(unassigned_rows) + 1)
    )
