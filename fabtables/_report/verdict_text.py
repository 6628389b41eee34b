"""The report's sentences on verdicts, and on the test that produced them."""

import numpy as np

from .._inference import summaries
from .._inference.benchmark_tests import CLASSICAL_TEST
from .._inference.verdicts import INTERVAL_TEST
from .._measures.changes.change import PAIRWISE_PRIOR
from .._plotting.view import CHANGE_LABELS, LEVEL_LABELS, View
from .._types import Floats, Labels
from .formatting import format_count, format_names, format_value

MAX_NAMES_PER_TIER = 3


def build_verdict_paragraphs(view: View) -> list[list[str]]:
    if not view.has_verdicts:
        return []
    if np.isnan(view.tier[view.is_drawn]).all():
        return [[view.substitute_noun("No area is compared with a benchmark.")]]
    return [
        list(
            map(view.substitute_noun, [*_describe_verdict_counts(view), define_possible_tier(view)])
        ),
        _describe_most_significant_areas(view),
        list(map(view.substitute_noun, _describe_variation(view))),
    ]


def list_most_significant_areas(
    names: Labels, tiers: Floats, ranks: Floats, is_change: bool
) -> list[str]:
    """Return a sentence for each nonzero tier, naming its rows with the lowest `ranks`."""
    sentences = []
    for tier in (2, -2, 1, -1):
        rows = np.flatnonzero(tiers == tier)
        if not len(rows):
            continue
        ordered_names = names[rows[np.argsort(ranks[rows])]]
        label = LEVEL_LABELS[tier]
        if is_change:
            label = ("rise" if tier > 0 else "fall") + ("s" if len(rows) > 1 else "")
        if abs(tier) == 2:
            label = f"Clearest {label}" if is_change else f"Most clearly {label}"
            sentences.append(f"{label}: {format_names(ordered_names[:MAX_NAMES_PER_TIER])}.")
        else:
            label = f"Possible {label}" if is_change else label.capitalize()
            sentences.append(f"{label}: {format_names(ordered_names, MAX_NAMES_PER_TIER)}.")
    return sentences


def describe_change_counts(tiers: Floats) -> list[str]:
    """Return the sentences that count the changes in each tier. The first is not capitalised, so
    that a phrase can precede it."""
    rose_count, fell_count, similar_count = (np.count_nonzero(tiers == tier) for tier in (2, -2, 0))
    possible_sentence = _describe_possible_counts(tiers, is_change=True)
    if not rose_count + fell_count:
        return ["no area shows a clear change.", possible_sentence]
    rise_phrase = format_count(rose_count, "area", "areas") if rose_count else "no area"
    return [
        f"{rise_phrase} rose, and {f'{fell_count:,}' if fell_count else 'none'} fell.",
        possible_sentence,
        f"There is no clear change in {_format_similar_count(tiers)}." if similar_count else "",
    ]


def is_majority_different(view: View) -> bool:
    """Return True if most areas differ from a fixed benchmark, making verdicts uninformative."""
    tiers = view.flag_tier[view.is_drawn]
    return (
        not view.benchmark_test.prior_benchmark
        and 2 * int(np.count_nonzero(tiers)) > len(tiers) >= 3
    )


def describe_test(view: View) -> list[str]:
    metadata, comparison = view.metadata, view.benchmark_test
    if np.isnan(view.tier[view.is_drawn]).all():
        return []
    test_description = comparison.report_text.method_text
    if metadata.test is None:
        test_description = "The file does not say which test was used."
    elif metadata.test == INTERVAL_TEST:
        test_description = "Each area counts as higher or lower if its whole interval is."
    elif metadata.prior == "given":
        test_description = comparison.report_text.given_prior_method_text or test_description
    sentences = [view.substitute_noun(test_description)]
    if comparison.prior_benchmark and metadata.covariates:
        sentences.append(
            comparison.prior_benchmark.covariates_text.format(
                covariates=", ".join(metadata.covariates)
            )
        )
    return [*sentences, _describe_multiplicity(view)]


def _describe_verdict_counts(view: View) -> list[str]:
    tiers = view.tier[view.is_drawn]
    higher_count, lower_count, similar_count = (
        np.count_nonzero(tiers == tier) for tier in (2, -2, 0)
    )
    has_differences = view.flag_tier[view.is_drawn].any()
    if view.is_temporal_change:
        first_sentence, *remaining_sentences = describe_change_counts(tiers)
        sentences = [first_sentence.capitalize(), *remaining_sentences]
    elif has_differences:
        sentences = [
            _describe_higher_and_lower_counts(view, higher_count, lower_count),
            _describe_possible_counts(tiers, is_change=False),
            _describe_similar_areas(view, _format_similar_count(tiers)) if similar_count else "",
        ]
    else:
        sentences = [_describe_no_differences(view)]
    if uncompared_count := np.count_nonzero(np.isnan(tiers)):
        sentences.append(
            f"{format_count(uncompared_count, 'area has', 'areas have')} "
            f"{view.benchmark_test.report_text.untested_text}."
        )
    if view.higher_is and has_differences:
        sentences.append(f"Higher is {view.higher_is}.")
    return sentences


def _describe_possible_counts(tiers: Floats, is_change: bool) -> str:
    """Return the sentence that counts tiers 1 and −1, or "" if both are empty."""
    clauses: list[str] = []
    for tier in (1, -1):
        if area_count := np.count_nonzero(tiers == tier):
            subject = f"{area_count:,}" if clauses else format_count(area_count, "area", "areas")
            if np.any(np.abs(tiers) == 2) and not clauses:
                subject = f"Another {area_count:,}"
            verdict = f"{'is' if area_count == 1 else 'are'} {LEVEL_LABELS[tier]}"
            clauses.append(f"{subject} {CHANGE_LABELS[tier] if is_change else verdict}")
    return f"{', and '.join(clauses)}." if clauses else ""


def _format_similar_count(tiers: Floats) -> str:
    """Return a phrase such as "the other 12", for the rows in tier 0."""
    area_count = np.count_nonzero(tiers == 0)
    determiner = "another" if np.isnan(tiers).any() else "the other"
    return f"{determiner} {'one' if area_count == 1 else f'{area_count:,}'}"


def _describe_higher_and_lower_counts(
    view: View, higher_count: int | np.integer, lower_count: int | np.integer
) -> str:
    higher_phrase = (
        format_count(higher_count, "area is", "areas are") if higher_count else "No area is"
    )
    lower_phrase = format_count(lower_count, "is", "are") if lower_count else "none is"
    benchmark_name = (
        _format_benchmark(view)
        if higher_count > 1
        else _format_benchmark(view).replace("their", "its")
    )
    if not higher_count + lower_count:
        benchmark_name = "its baseline" if view.is_tested_against_null else benchmark_name
        return f"No area is clearly higher or lower than {benchmark_name}."
    if view.is_tested_against_null and view.metadata.prior == PAIRWISE_PRIOR:
        benchmark_name = "the baseline"
    elif view.is_tested_against_null:
        return (
            f"{higher_phrase} higher in this group than in the baseline, and {lower_phrase} lower."
        )
    return f"{higher_phrase} higher than {benchmark_name}, and {lower_phrase} lower."


def _describe_similar_areas(view: View, similar_phrase: str) -> str:
    if template := view.benchmark_test.report_text.similar_text:
        return template.format(others=similar_phrase)
    benchmark_name = view.benchmark_label if view.has_possible_verdicts else "it"
    comparison_phrase = f"{similar_phrase} apart from {benchmark_name}"
    if view.is_tested_against_null and view.metadata.prior == PAIRWISE_PRIOR:
        comparison_phrase = f"{similar_phrase} apart from the baseline"
    elif view.is_tested_against_null:
        comparison_phrase = f"the two apart in {similar_phrase}"
    return (
        f"{_get_inconclusive_subject(view)} cannot tell {comparison_phrase}; we call that similar."
    )


def _describe_no_differences(view: View) -> str:
    if sentence := view.benchmark_test.report_text.all_similar_text:
        return sentence
    if view.is_tested_against_null:
        return "No area clearly differs from its baseline."
    benchmark_name = _format_benchmark(view).replace("their", "its")
    subject = _get_inconclusive_subject(view)
    return f"{subject} cannot tell any area apart from {benchmark_name}; we call that similar."


def _get_inconclusive_subject(view: View) -> str:
    """Return the subject of the "cannot tell apart" sentence.

    The FAB test has little power against some outliers, so only the classical test's failure to
    reject is attributed to the data.
    """
    return "The data" if view.metadata.test == CLASSICAL_TEST else "The test"


def _format_benchmark(view: View) -> str:
    if view.benchmark_label == "the benchmark" and view.common_benchmark is not None:
        return f"the benchmark of {format_value(view, view.common_benchmark)}"
    return view.benchmark_label


def _describe_most_significant_areas(view: View) -> list[str]:
    if not (flag_count := np.count_nonzero(view.flag_tier[view.is_publishable])):
        return []
    tiers = np.where(view.is_publishable, view.tier, np.nan)
    ranks = summaries.rank_by_evidence(view.result).astype(float)
    sentences = list_most_significant_areas(view.full_names, tiers, ranks, view.is_temporal_change)
    if len(sentences) < flag_count:  # a sentence has several names
        sentences.append(
            "That order is by the strength of the evidence, not the size of the difference."
        )
    return sentences


def define_possible_tier(view: View) -> str:
    """Return the definition of "possibly", or "" if no row of `view` is in that tier."""
    if not view.has_possible_verdicts:
        return ""
    benchmark_name = view.benchmark_label.replace("their", "its")
    evidence_clause = view.benchmark_test.report_text.possible_evidence_text.format(
        benchmark=benchmark_name
    )
    if view.is_tested_against_null:
        noun = "change" if view.is_temporal_change else "difference"
        evidence_clause = f"the area's interval points to a {noun}"
    if view.metadata.test == CLASSICAL_TEST and not view.metadata.is_anchored:
        evidence_clause = "the area's interval or test points to a difference"
    return explain_possible_tier(evidence_clause, view.metadata.multiplicity)


def explain_possible_tier(evidence_clause: str, multiplicity: str | None) -> str:
    """Return the definition of tiers 1 and −1. `evidence_clause` is the clause on the evidence."""
    caveat = "among so many areas a few would by chance alone"
    if multiplicity == "none":
        caveat = "the test does not confirm it"
    return f"“Possibly” is an alert, not a finding: {evidence_clause}, but {caveat}."


def _describe_variation(view: View) -> list[str]:
    """Return the sentences on between-area variation.

    If most areas differ from the benchmark, the spread is more informative than the verdicts.
    """
    signs, sentences = np.sign(view.tier[view.is_drawn]), []
    higher_count, lower_count = np.count_nonzero(signs == 1), np.count_nonzero(signs == -1)
    # Differences on one side indicate a distant benchmark, not wide variation.
    is_two_sided = min(higher_count, lower_count) >= (higher_count + lower_count) / 10
    if is_majority_different(view) and is_two_sided and not view.is_tested_against_null:
        sentences.append(
            f"Most areas differ from {view.benchmark_label}. Real variation between areas is wide, "
            "so to be higher or lower is not in itself unusual."
        )
    if (is_majority_different(view) or view.benchmark_test.prior_benchmark) and (
        prior_range := summaries.compute_central_range(view.result, view.is_drawn)
    ):
        lower_text, upper_text = (format_value(view, view.per * limit) for limit in prior_range)
        sentences.append(
            f"Allowing for chance, most true {view.measure.noun}s "
            f"({summaries.CENTRAL_RANGE_PROBABILITY:.0%} of them) lie between "
            f"{lower_text.removesuffix(view.unit.suffix)} and {upper_text}."
        )
    return sentences


def _describe_multiplicity(view: View) -> str:
    metadata, has_differences = view.metadata, np.any(np.abs(view.tier[view.is_drawn]) == 2)
    if metadata.multiplicity is None:
        return ""
    if metadata.multiplicity == "none":
        text = view.substitute_noun("That makes no allowance for looking at many areas")
        return f"{text}, so some may be chance." if has_differences else f"{text}."
    text = view.substitute_noun("This allows for looking at many areas")
    if metadata.multiplicity == "group" and metadata.by:
        text += f", within each {' and '.join(metadata.by)} on its own"
    elif metadata.multiplicity == "all" and (view.has_multiple_groups or metadata.by):
        text += ", in all the groups together"
    if not has_differences:
        return f"{text}."
    error_rate_text = (
        "a small share" if metadata.level is None else f"{100 * (1 - metadata.level):g}%"
    )
    verdict_phrase = "said to have changed" if view.is_temporal_change else "called higher or lower"
    return (
        f"{text}: on average, at most {error_rate_text} of those {verdict_phrase} should be so "
        "only by chance."
    )
