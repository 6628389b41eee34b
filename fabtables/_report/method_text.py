"""The technical description of the intervals and tests, for the report's section for analysts."""

import numpy as np

from .._inference import summaries
from .._measures.changes.change import PAIRWISE_PRIOR, Change
from .._measures.events import NON_INTEGER_COUNT_NOTE
from .._options.choices import HELD_OUT_PRIOR_KINDS
from .._plotting.view import View
from .analyst_section import strip_directories
from .verdict_text import describe_test


def build_paragraphs(view: View) -> list[str]:
    """Return the paragraphs on the method, which apply to all the panels."""
    interval_sentences, test_sentences = [f"These are {view.title}."], []
    if view.is_drawn.any():
        interval_sentences += [
            describe_approximation(view) or _describe_guarantee(view),
            _describe_widths(view),
        ]
        test_sentences = describe_test(view)
    paragraphs = [
        list(map(view.substitute_noun, interval_sentences)),
        [view.substitute_noun(_define_fab_intervals(view)), _describe_standard(view)],
        test_sentences,
    ]
    return [" ".join(filter(None, sentences)) for sentences in paragraphs if sentences]


def describe_approximation(view: View) -> str:
    """Return the reason that the confidence level is not guaranteed, or "" if it is."""
    metadata, measure = view.metadata, view.measure
    if metadata.method is None or metadata.level is None:
        return "The file does not say how they were made, so no guarantee is claimed here."
    # A saved change has no count columns. Its notes record non-integer counts.
    is_change_in_counts = isinstance(measure, Change) and measure.base.has_events
    is_approximate = is_change_in_counts and (
        metadata.basis != "counts"
        or any(NON_INTEGER_COUNT_NOTE in note for note in set(view.notes))
    )
    if is_approximate or metadata.method not in measure.exact_methods:
        return "That level is approximate, not guaranteed: some areas may fall short of it."
    if measure.has_events and not _has_integer_counts(view):
        return "As the estimates are not plain counts, that level is approximate, not guaranteed."
    if view.result.estimates.rounding_base and not metadata.rounding_base:
        return "As the counts appear to be rounded, that level is approximate, not guaranteed."
    return ""


def _define_fab_intervals(view: View) -> str:
    source_sentence = "The estimates are each area's own."
    if view.metadata.basis == "modelled" and view.has_effective_sizes:
        source_sentence = (
            "Each estimate rests on the area's own respondents, adjusted for who was sampled."
        )
    return (
        "A FAB interval (Frequentist, Assisted by Bayes) uses a prior, such as the "
        f"{view.measure.noun}s of the other areas, only to choose which side gets its margin. "
        f"{source_sentence}"
    )


def _describe_standard(view: View) -> str:
    if not view.metadata.standard:
        return ""
    return f"The standard population is {strip_directories(view.metadata.standard)}."


def _describe_guarantee(view: View) -> str:
    metadata = view.metadata
    condition = view.measure.labels.assumption
    if metadata.method == "z":
        condition = "its estimate is normally distributed with the standard error given"
    if metadata.rounding_base:
        condition += " and that any rounding was to the nearest multiple"
    if metadata.prior not in (*HELD_OUT_PRIOR_KINDS, PAIRWISE_PRIOR):
        condition += " and that its prior did not use its own data"
    return f"That level is guaranteed in every area, provided that {condition}."


def _has_integer_counts(view: View) -> bool:
    estimates = view.result.estimates
    estimate, size, *_ = estimates.direct_estimates.take(view.is_drawn)
    if estimates.input_kind == "published":
        return False
    if view.measure.has_trials and (estimates.input_kind != "counts" or view.has_effective_sizes):
        return False
    counts = [size * estimate, size] if view.measure.has_trials else [size * estimate]
    return bool(np.allclose(counts, np.rint(counts), rtol=0, atol=1e-3))


def _describe_widths(view: View) -> str:
    width_comparison = summaries.compare_widths_to_classical(view.result, view.is_drawn)
    if width_comparison is None:
        return ""
    width_reduction = 1 - width_comparison.median_ratio
    comparison_phrase = (
        f"{abs(width_reduction):.0%} {'shorter' if width_reduction > 0 else 'wider'} than"
    )
    if abs(width_reduction) < 0.005:
        comparison_phrase = "as wide as"
    return (
        f"The typical area's interval is {comparison_phrase} the classical one, which uses its "
        f"own data alone. In all, {width_comparison.shorter_count:,} of "
        f"{width_comparison.area_count:,} are shorter."
    )
