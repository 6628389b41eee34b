"""Benjamini and Hochberg's adjustment. It avoids the half-second import of scipy.stats."""

import numpy as np

from .._types import Floats


def compute_q_values(p: Floats, test_count: int) -> Floats:
    """Return Benjamini and Hochberg's (1995) adjustment of `p`, among `test_count` tests.

    Tests that are not in `p` count as having a p-value of 1.
    """
    descending_order = np.argsort(p)[::-1]
    ranks = np.arange(len(p), 0, -1)
    q = np.empty(len(p))
    q[descending_order] = np.minimum.accumulate(p[descending_order] * test_count / ranks)
    return np.minimum(q, 1)
