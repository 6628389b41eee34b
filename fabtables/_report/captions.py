"""Captions of the map and charts. Each sentence is included only if it holds for the data."""

import numpy as np

from .._inference.benchmark_tests import BENCHMARK_TESTS
from .._inference.funnel_limits import P_VALUES, FunnelLimits
from .._inference.summaries import are_extreme_areas_small
from .._plotting.view import View


def build_captions(view: View, limits: FunnelLimits | None) -> dict[str, str]:
    captions = dict.fromkeys(("map", "funnel", "ranked"), "No area has an interval to show.")
    if view.is_drawn.any():
        captions = {
            "map": _build_map_caption(view),
            "funnel": _build_funnel_caption(view, limits),
            "ranked": _build_ranked_caption(view),
        }
    return {chart_name: view.substitute_noun(text) for chart_name, text in captions.items()}


def _build_map_caption(view: View) -> str:
    if not are_extreme_areas_small(view.result, view.is_publishable):
        if not view.has_verdicts:
            return "The map of widths shows how precise each estimate is."
        return "The other maps show how precise each estimate is, and which areas differ."
    adjective = "smaller" if view.measure.has_events else "less precisely measured"
    other_maps_phrase = "maps" if view.has_verdicts else "map"
    return (
        f"Most of the highest and lowest estimates are those of {adjective} areas, which chance "
        f"moves the most. Read the estimates beside the other {other_maps_phrase}."
    )


def _build_funnel_caption(view: View, limits: FunnelLimits | None) -> str:
    adjective = "smaller" if view.measure.has_events else "less precise"
    text = (
        f"Each mark is one area. Those on the left are {adjective}, so chance can move them "
        "further."
    )
    if not view.has_size.any():
        return "No area has a sampling error, so there is no funnel."
    if np.ptp(view.size[view.has_size]) == 0:
        text = "Each mark is one area, and all are measured with the same precision."
    if not view.has_verdicts:
        return text
    if not limits:
        return f"{text} The areas share no known benchmark and unit, so no limits are drawn."
    metadata, comparison = view.metadata, view.benchmark_test
    sentences = [text, comparison.report_text.funnel_caption.format(rate=view.measure.noun)]
    if not limits.are_curves:
        sentences.append(
            "Each area has its own peers, and so its own limits: the ticks above and below."
        )
    elif (
        view.effect
        or metadata.basis in ("weighted", "standardised")
        or view.result.estimates.estimate_bounds
    ):
        sentences.append(
            "The limits are approximate, so a mark near them may be on the wrong side."
        )
    elif view.result.estimates.direct_estimates.df is not None:
        sentences.append(
            "They take each standard error as known: a small sample must lie further out."
        )
    if (
        metadata.test not in BENCHMARK_TESTS
        or comparison.compute_funnel_p_values is not comparison.compute_p_values
    ):
        sentences.append("The verdicts come from another test, so they need not follow the limits.")
    elif metadata.level is not None and not np.isclose(1 - metadata.level, P_VALUES[0]):
        sentences.append(
            f"The verdicts are at {100 * metadata.level:g}%, so need not follow the limits."
        )
    elif view.has_possible_verdicts:
        sentences.append(
            "About 1 area in 20 would pass the inner limits by chance, so a hollow triangle is "
            "only an alert. A filled one stands out even among so many areas."
        )
    return " ".join(sentences)


def _build_ranked_caption(view: View) -> str:
    text = (
        "Each mark is one area's estimate, and its bar is the interval. The order is less sure "
        "than it looks wherever bars overlap."
    )
    if view.common_benchmark is None:
        return text
    line_label = (
        f"the {view.reference_name.lower()}"
        if view.benchmark_test.prior_benchmark
        else view.benchmark_label
    )
    text += f" The dashed line is {line_label}."
    lower, upper = view.limits[:, view.is_drawn & (view.tier == 0)]
    if view.benchmark_test.prior_benchmark and np.any(
        (lower > view.common_benchmark) | (upper < view.common_benchmark)
    ):
        text += " A bar can clear it and still be within the usual variation among peers."
    return text
