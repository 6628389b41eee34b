"""The prior of an area whose cavity prior cannot be estimated from the draws.

Whether that estimate fails depends on an outlier's own data. With a flat prior instead, its test
would have equal tails for extreme outcomes and one tail for other outcomes, and would reject a
true value with probability up to 1.5 α. The other areas' moments give a prior on the same side as
the cavity prior, so the change of prior has a negligible effect on the test.
"""

from typing import NamedTuple

import numpy as np

from ..._layout.groups import Groups
from ..._presets import FLAT_TAU2
from ..._types import Floats, Mask

MIN_OTHER_AREAS = 4
MIN_TAU2 = 1e-12


class FallbackPriors(NamedTuple):
    mu: Floats
    tau2: Floats
    is_available: Mask


def compute_fallback_priors(means: Floats, variances: Floats, groups: Groups) -> FallbackPriors:
    """Return for each area the moments of the posterior logit of a random other area in its group.

    `means` and `variances` are the moments of each area's posterior logit, or NaN if undefined.
    """
    is_finite = np.isfinite(means + variances)

    def sum_other_areas(values: Floats) -> Floats:
        values = np.where(is_finite, values, 0)
        return groups.compute_sums(values)[groups.codes] - values

    area_count = sum_other_areas(np.ones(len(means)))
    with np.errstate(all="ignore"):
        mu = sum_other_areas(means) / area_count
        tau2 = sum_other_areas(means**2 + variances) / area_count - mu**2
    is_available = (area_count >= MIN_OTHER_AREAS) & (tau2 > MIN_TAU2) & (tau2 < FLAT_TAU2)
    return FallbackPriors(mu, tau2, is_available)
