"""Per-row notes for the report's public table."""

from collections.abc import Iterator

import numpy as np

from .._inference.metadata import POOLABLE_INPUT_KINDS
from .._inference.verdicts import derive_verdicts_from_intervals
from .._plotting.view import View
from .._types import Mask

SIZE_NAMES = {"ratio": "expected count", "proportion": "number of people or cases"}
RELIABILITY_NOTES = {
    "suppress": "Too unreliable to publish, by NCHS's rules.",
    "review": "To be reviewed before it is published, by NCHS's rules.",
}


def build_row_notes(view: View) -> list[str]:
    """Return each row's notes, as whole sentences."""
    notes = np.full(len(view.labels), "", object)
    for text, has_note in _generate_notes(view):
        notes[has_note] += f" {text}"
    return [note.lstrip() for note in notes]


def _generate_notes(view: View) -> Iterator[tuple[str, Mask]]:
    is_unexplained = np.isnan(view.limits[0]) & ~view.result.estimates.is_suppressed
    for text, is_applicable in _explain_missing_intervals(view):
        yield text, is_unexplained & is_applicable
        is_unexplained &= ~is_applicable
    for flag, text in RELIABILITY_NOTES.items():
        yield text, view.reliability == flag
    yield from _explain_contradictions(view)


def _explain_missing_intervals(view: View) -> Iterator[tuple[str, Mask]]:
    """Yield each reason for a missing interval, and its rows. The first applicable one is used."""
    estimates, noun, lacks_estimate = (
        view.result.estimates,
        view.measure.noun,
        np.isnan(view.estimate),
    )
    yield (
        "No one here was sampled, so its figure is modelled.",
        view.is_only_modelled & (view.n == 0),
    )
    yield "It has no direct estimate, so its figure is modelled.", view.is_only_modelled
    is_sum = bool(view.metadata.to or view.metadata.pool)
    if not is_sum and estimates.input_kind in POOLABLE_INPUT_KINDS and not view.effect:
        if estimates.events is not None:
            size_name = SIZE_NAMES.get(view.measure.name, "population")
            yield f"Its {size_name} is given as 0, so there is no {noun}.", view.n == 0
            yield (
                "No count is given: it is missing, or the publisher withheld it.",
                lacks_estimate & ~view.has_count,
            )
            yield f"No {size_name} is given, so there is no {noun}.", np.isnan(view.n)
            yield f"The figures given cannot be right, so there is no {noun}.", lacks_estimate
        yield (
            "A figure is missing, cannot be right, or was withheld by the publisher.",
            lacks_estimate,
        )
    for note in set(view.notes[np.isnan(view.limits[0])]) - {""}:
        yield f"There is no interval ({note}).", view.notes == note
    yield "No interval could be computed.", np.ones_like(lacks_estimate)


def _explain_contradictions(view: View) -> Iterator[tuple[str, Mask]]:
    """Yield the notes for rows whose verdict contradicts their interval. That happens under the
    peers test, and under the classical test if the intervals are not anchored."""
    if view.benchmark is None:
        return
    interval_side = derive_verdicts_from_intervals(view.result.limits, view.benchmark).side
    is_compared = view.is_drawn & ~np.isnan(view.tier + interval_side)
    is_contradiction = is_compared & (np.sign(view.tier) != interval_side)
    benchmark_name = view.benchmark_label.replace("their", "its")
    if view.benchmark_test.prior_benchmark:
        benchmark_name = f"the {view.reference_name.lower()}"
    inclusion_phrase, exclusion_phrase = (
        f"includes {benchmark_name}",
        f"leaves out {benchmark_name}",
    )
    if view.is_temporal_change:
        inclusion_phrase, exclusion_phrase = "is consistent with no change", "points to a change"
    reason = view.substitute_noun(view.benchmark_test.report_text.contradiction_text)
    yield f"The interval {inclusion_phrase}, but {reason}.", is_contradiction & (interval_side == 0)
    yield f"The interval {exclusion_phrase}, but {reason}.", is_contradiction & (interval_side != 0)
