"""The phrases from which the page's script assembles its statement about one area."""

from typing import Any

import numpy as np

from .._plotting.view import View
from .encoding import dictionary_encode, encode_numbers
from .formatting import isolate_name


def build_shared_data(view: View) -> dict[str, Any]:
    """Return the phrases that all panels share, and each row's benchmark."""
    benchmarks = np.full(len(view.labels), np.nan)
    if view.benchmark is not None and not view.is_tested_against_null:
        benchmarks = np.where(view.is_drawn, view.per * view.benchmark, np.nan)
    similar_reason = "the difference could be chance"
    if view.benchmark_test.prior_benchmark:
        similar_reason = "the difference is within the usual variation"
    return {
        "benchmark": dictionary_encode(encode_numbers(benchmarks, view.decimals)),
        "phrases": {
            "aroundValue": _get_phrases_around_value(view),
            "valueAsExpected": None if view.effect or view.measure.null_value is None else view.per,
            "trueValue": _get_true_value_phrase(view),
            "baseline": isolate_name(view.baseline or ""),
            "similarReason": similar_reason,
            "isChangeVerdict": view.is_temporal_change,
        },
    }


def build_panel_data(view: View) -> dict[str, str]:
    """Return the noun phrases for what one panel's verdicts compare with, and for its value."""
    comparator = benchmark_name = view.benchmark_label.replace("their", "its")
    if view.benchmark_test.prior_benchmark:
        benchmark_name = f"the {view.reference_name.lower()}"
    elif view.is_tested_against_null:
        comparator = f"that for {isolate_name(view.baseline or 'the baseline')}"
    return {"comparator": comparator, "benchmarkName": benchmark_name}


def get_estimate_title(view: View) -> str:
    """Return the heading of the table's column of estimates."""
    if view.measure.is_trend:
        odds_suffix = " in odds" if view.base_measure.has_trials else ""
        return f"Trend{odds_suffix}, each {view.metadata.time_unit}"
    if not view.effect:
        return "Estimate" if view.result.model_estimates is None else "Direct estimate"
    if view.metadata.time_unit is not None:
        return f"Change since {view.baseline}"
    return f"{'Ratio to' if view.is_log else 'Difference from'} {view.baseline}"


def _get_level_noun(view: View) -> str:
    return f"{view.standardization_label} {view.base_measure.noun}".lstrip()


def _get_phrases_around_value(view: View) -> tuple[str, str]:
    """Return the text before and after the value, in the statement's first sentence."""
    noun, baseline = _get_level_noun(view), isolate_name(view.baseline or "")
    if view.measure.is_trend:
        subject = f"The odds of its {noun}" if view.base_measure.has_trials else f"Its {noun}"
        return f"{subject} went ", f" each {view.metadata.time_unit}."
    if not view.effect:
        conditions = [
            "from its own respondents" if view.result.model_estimates else "",
            "" if view.metadata.accuracy.is_perfect else "corrected for the test's errors",
        ]
        clause = ", ".join(filter(None, [*conditions, f"its {noun} is "]))
        return clause[0].upper() + clause[1:], "."
    if view.metadata.time_unit is not None:
        return f"Since {baseline}, its {noun} is ", "."
    if view.is_log:
        return f"Its {noun} is ", f" times that for {baseline}."
    return f"Its {noun} less that for {baseline} is ", "."


def _get_true_value_phrase(view: View) -> str:
    is_change = view.metadata.time_unit is not None and not view.measure.is_trend
    return f"its true {'change' if is_change else view.measure.noun}"
