"""The report's disclosure-control statement, limited to the rule that was applied."""

from typing import NamedTuple

import numpy as np

from .._inference.disclosure import MIN_ROWS_FOR_TRUE_TOTAL, Disclosure
from .._plotting.view import View


class DisclosureStatement(NamedTuple):
    text: str
    sums: list[str]  # the sums protected by secondary suppression


def build_statement(view: View) -> DisclosureStatement | None:
    disclosure, sentences = view.result.estimates.disclosure, []
    outputs_phrase = "intervals and verdicts" if view.has_verdicts else "intervals"
    if rounding_base := view.metadata.rounding_base:
        sentences.append(
            "Counts here appear to have been rounded at their source: too many are multiples of "
            f"{rounding_base:,} for chance. The {outputs_phrase} allow for rounding to the nearest "
            "multiple."
        )
    if disclosure is None:
        return DisclosureStatement(" ".join(sentences), []) if sentences else None
    rule, protected_sums = disclosure.rule, []
    if rule.suppress is not None and rule.round_to:
        sentences.append(f"Each area is suppressed if {disclosure.reason}.")
    elif rule.suppress is not None:
        sentences.append(
            f"Each area is suppressed if {disclosure.reason}, or so that no hidden count follows "
            "from the protected sums by subtraction. A hidden count may still follow from the "
            "choice of suppressed areas, from other sums, or from figures published elsewhere."
        )
        protected_sums = [
            view.substitute_noun(f"The areas behind each overall {view.measure.noun}"),
            *disclosure.sums,
        ]
    if rule.round_to:
        subject = "Counts" if view.measure.has_trials else "Counts of events"
        sentences.append(
            f"{subject} are rounded to the nearest {rule.round_to:,}, so they may not add up. The "
            f"{outputs_phrase} allow for the rounding."
        )
    sentences += _describe_sources(view, disclosure)
    return DisclosureStatement(view.substitute_noun(" ".join(sentences)), protected_sums)


def _describe_sources(view: View, disclosure: Disclosure) -> list[str]:
    """Return sentences that state which results depend on values that the page does not show."""
    estimates, sentences, other_sources = view.result.estimates, [], []
    overall_label = f"{'average' if view.overall_is_average else 'overall'} {view.measure.noun}"
    has_overall = ~np.isnan(estimates.get_overall_values())
    # A value from covering totals is computed from their published counts.
    has_overall &= np.isnan(estimates.pool_covering_totals().estimate)[estimates.groups.codes]
    is_restricted = disclosure.is_overall_restricted[estimates.groups.codes]
    if (has_overall & is_restricted & disclosure.is_suppressed).any():
        size_clause = (
            f" and fewer than {MIN_ROWS_FOR_TRUE_TOTAL} are shown"
            if disclosure.rule.round_to
            else ""
        )
        sentences.append(
            f"Where any area is suppressed{size_clause}, the {overall_label} is that of the rows "
            "that are not suppressed."
        )
    uses_true_total = disclosure.rule.round_to and (has_overall & ~is_restricted).any()
    if uses_true_total:
        sentences.append(
            f"{'Any other' if sentences else 'The'} {overall_label} comes from the true total "
            "of all its areas, rounded in the same way."
        )
    if estimates.overall_values and estimates.overall_values.includes_absent_areas:
        other_sources.append("the areas that this page leaves out")
    if view.metadata.covariates:
        other_sources.append("the covariates of the priors")
    if other_sources:
        sentences.append(f"The results also use {' and '.join(other_sources)}.")
    if disclosure.residual_risk:
        sentences.append(disclosure.residual_risk)
    elif not (other_sources or uses_true_total):
        sentences.append("Everything here is computed from the published figures.")
    return sentences
