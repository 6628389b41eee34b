"""The National Center for Health Statistics (NCHS) data presentation standards."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from .._log import warn_once
from .._measures import RATE
from .._measures.measure import DirectEstimates, Measure, Selection
from .._option_names import flag
from .._stats import exact, korn_graubard
from .._stats.methods import Procedure
from .._types import Floats, Mask
from .notes import Notes, add_note, create_empty_notes

NCHS_PROCEDURE = Procedure.from_options(
    "clopper-pearson"
)  # the rules use 95% intervals, whatever `level` is
UNRELIABLE_COMPLEMENT_NOTE = "by NCHS's rules its complement is unreliable, which needs a footnote"


class Reliability(NamedTuple):
    """The NCHS reliability flags of each row."""

    is_suppressed: Mask
    needs_review: Mask
    has_unreliable_complement: Mask  # p may be publishable, but 1 − p is not

    def take(self, rows: Selection) -> Reliability:
        return Reliability._make(flags[rows] for flags in self)

    def to_labels(self) -> pa.Array:
        labels = np.select(
            [self.is_suppressed, self.needs_review], ["suppress", "review"], "publish"
        )
        return pa.array(labels, pa.string())

    def to_notes(self) -> Notes:
        needs_footnote = self.has_unreliable_complement & ~self.is_suppressed
        return add_note(
            create_empty_notes(len(needs_footnote)), needs_footnote, UNRELIABLE_COMPLEMENT_NOTE
        )


def assess_proportions(
    p: Floats, *, n: Floats, n_eff: Floats, width: Floats, df: Floats | float = np.inf
) -> Reliability:
    """Assess proportions by the rules of Vital and Health Statistics 2(175), 2017.

    `width` is the Korn–Graubard interval's width, or NaN if it is undefined. As in NCHS's
    package surveytable, an estimate of 0 or 1 is assessed by n alone, and any other that has no
    interval is suppressed.
    """
    is_extreme = (p == 0) | (p == 1)
    width = np.where(is_extreme, 0, width)
    size = np.where(is_extreme, n, np.fmin(n, n_eff))

    def is_too_wide_for(share: Floats) -> Mask:
        return (width > 0.05) & (width > 1.3 * share)

    return Reliability(
        is_suppressed=(size < 30) | np.isnan(width) | (width >= 0.3) | is_too_wide_for(p),
        needs_review=is_extreme | (df < 8),
        has_unreliable_complement=is_too_wide_for(1 - p),
    )


def assess_survey_estimates(p: Floats, variance: Floats, n: Floats, df: Floats) -> Reliability:
    size = korn_graubard.cap_effective_size(
        korn_graubard.compute_effective_size(p, variance, n, df, NCHS_PROCEDURE.alpha), n
    )
    limits = korn_graubard.compute_limits(np.where(df > 0, size, np.nan), p, NCHS_PROCEDURE.level)
    n_eff = p * (1 - p) / variance
    return assess_proportions(p, n=n, n_eff=n_eff, width=np.ptp(limits, axis=0), df=df)


def assess_rates(rate: Floats, *, events: Floats, width: Floats) -> Reliability:
    """Assess rates by the rules of Vital and Health Statistics 2(200), 2023.

    `events` may be computed as rate × size, so the threshold allows for rounding error.
    """
    is_suppressed = (events < 10 - 1e-9) | (width > 1.6 * rate)
    false_mask = np.zeros(len(rate), bool)
    return Reliability(is_suppressed, needs_review=false_mask, has_unreliable_complement=false_mask)


def assess_direct_estimates(
    measure: Measure, direct_estimates: DirectEstimates, n: Floats, per: float
) -> Reliability:
    """Assess estimates for which only the size is known."""
    estimate = direct_estimates.estimate
    if not measure.has_trials:
        width = np.ptp(
            measure.compute_classical_intervals(NCHS_PROCEDURE, direct_estimates), axis=0
        )
        assessment = assess_rates(estimate, events=direct_estimates.size * estimate, width=width)
        # The denominator must also be at least 10. That does not apply to an expected count, and a
        # population is at least its event count.
        return assessment._replace(
            is_suppressed=assessment.is_suppressed
            | (measure is RATE and direct_estimates.size < 10)
        )

    width = np.ptp(
        exact.compute_classical_intervals(
            NCHS_PROCEDURE, np.minimum(direct_estimates.size, n), estimate
        ),
        axis=0,
    )
    proportion_assessment = assess_proportions(
        estimate, n=n, n_eff=direct_estimates.size, width=width
    )
    if per <= 100:
        return proportion_assessment
    # `per` > 100 suggests a rate but does not confirm it, so both sets of rules apply.
    warn_once(
        f"Estimates per {per:,.0f} may be proportions or rates, so each must meet NCHS's rules "
        f"for both. For only the rate rules, give {flag.exposure} instead of {flag.n}; for "
        f"only the proportion rules, omit {flag.per} or give {flag.per(100)}."
    )
    rate_assessment = assess_rates(estimate, events=n * estimate, width=width)
    return proportion_assessment._replace(
        is_suppressed=proportion_assessment.is_suppressed | rate_assessment.is_suppressed
    )
