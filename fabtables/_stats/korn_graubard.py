"""Korn and Graubard's interval for a survey's proportion."""

import numpy as np
from scipy import special

from .._types import Floats
from . import exact
from .methods import Procedure


def compute_effective_size(
    p: Floats, variance: Floats, n: Floats, df: Floats, alpha: float
) -> Floats:
    """Return the effective size of Korn and Graubard (1998).

    It is NaN at 0 or 1, and with no variance or no degrees of freedom.
    """
    effective_size = p * (1 - p) / variance
    effective_size *= (special.stdtrit(n - 1, alpha / 2) / special.stdtrit(df, alpha / 2)) ** 2
    return np.where((effective_size > 0) & (effective_size <= 1e12), effective_size, np.nan)


def cap_effective_size(effective_size: Floats, n: Floats) -> Floats:
    """Apply NCHS's rule: `effective_size` is at most `n`, and is `n` where it is NaN."""
    return np.fmin(effective_size, n)


def compute_limits(effective_size: Floats, p: Floats, level: float) -> Floats:
    limits, has_size = np.full((2, len(p)), np.nan), ~np.isnan(effective_size)
    procedure = Procedure.from_options("clopper-pearson", None, level)
    limits[:, has_size] = exact.compute_classical_intervals(
        procedure, effective_size[has_size], p[has_size]
    )
    return limits
