"""The report's plain-language summary. Each sentence is included only if it holds for the data."""

import numpy as np

from .._measures.changes.change import RATIO, Change
from .._plotting.view import View
from . import change_text
from .change_text import get_change_columns
from .formatting import format_change, format_count, format_value, isolate_name
from .method_text import describe_approximation
from .verdict_text import build_verdict_paragraphs


def build_findings(view: View) -> list[str]:
    """Return the summary paragraphs of one panel."""
    introduction = [
        view.substitute_noun(_describe_area_counts(view)),
        _describe_input_kind(view),
        view.substitute_noun(_describe_overall_value(view)),
    ]
    paragraphs = [
        [
            *introduction,
            view.substitute_noun(_describe_unreliable_areas(view)),
            view.substitute_noun(_describe_suppressed_areas(view)),
        ]
    ]
    if view.is_drawn.any():
        paragraphs += build_verdict_paragraphs(view)
        paragraphs += change_text.build_paragraphs(view)
    return [" ".join(filter(None, parts)) for parts in paragraphs if any(parts)]


def explain_intervals(view: View) -> str:
    level = view.metadata.level
    frequency_phrase = "most of the time" if level is None else f"{level * 100:g}% of the time"
    text = view.substitute_noun(
        "Chance plays a part in every figure, the more so where data are few. Each area's interval "
        f"is the range in which its true {view.measure.noun} probably lies. Ranges made in this "
        f"way are meant to hold the true value {frequency_phrase}, however unusual the area."
    )
    if level is not None and view.is_drawn.any() and describe_approximation(view):
        text += " Here that share is approximate."
    return text


def build_shared_notes(view: View) -> list[str]:
    """Return the paragraphs on how to read the figures of every panel."""
    notes = [
        _explain_model_estimates(view),
        _explain_test_correction(view),
        _explain_sums(view),
        _explain_ranks(view),
        _explain_ratio_changes(view),
    ]
    return list(filter(None, notes))


def _explain_model_estimates(view: View) -> str:
    if view.result.is_model_withheld:
        return "The model's estimates are withheld, since they could reveal the hidden counts."
    if view.result.model_estimates is None:
        return ""
    return view.substitute_noun(
        "Use the model's estimate, which also draws on the other areas, as the best single guess "
        "at each rate; use the direct estimate and its interval, which hold even where the model "
        "is wrong, to judge whether one area really differs."
    )


def _explain_test_correction(view: View) -> str:
    if (accuracy := view.metadata.accuracy).is_perfect:
        return ""
    return (
        "The rates are corrected for an imperfect test, which is taken to find "
        f"{100 * accuracy.sensitivity:g}% of true cases, and to be wrongly positive for "
        f"{100 * (1 - accuracy.specificity):g}% of other people. The events in the table are "
        "positive tests."
    )


def _explain_sums(view: View) -> str:
    to, pool, sentences = view.metadata.to, view.metadata.pool, []
    if to:
        sentences.append(f"Each figure combines all the source's rows for one {isolate_name(to)}.")
    if pool:
        sentences.append(
            f"Each period shown combines {pool} consecutive periods of the source, and none of "
            "those is used twice."
        )
    return " ".join(sentences)


def _explain_ranks(view: View) -> str:
    if view.result.ranks is None:
        return ""
    return view.substitute_noun(
        f"Ranks count from the highest {'direct ' if view.result.model_estimates else ''}estimate. "
        "Chance can move them a great deal, so each has the range in which the true rank probably "
        "lies. Only the areas that have an interval here are ranked."
    )


def _explain_ratio_changes(view: View) -> str:
    """Return the sentence that relates percentage changes to ratios, if the page has both."""
    if view.is_log and view.metadata.time_unit is not None:
        ratio_views = "The charts and the download give"
    elif any(column.results.measure.effect == RATIO for column in get_change_columns(view)):
        ratio_views = "The download gives"
    else:
        return ""
    return (
        f"{ratio_views} each change as a ratio: 0.65 is the same as down 35%, and 1.20 is the same "
        "as up 20%."
    )


def describe_scope(view: View) -> str:
    """Return the filter and the group of a panel, such as "sex: F; year: 2021"."""
    phrases = [view.filter_label, view.group_name]
    return "; ".join(map(isolate_name, filter(None, dict.fromkeys(phrases))))


def _describe_area_counts(view: View) -> str:
    area_count = np.count_nonzero(~view.is_total)
    text = f"This report covers {format_count(area_count, 'area', 'areas')}"
    if missing_count := area_count - np.count_nonzero(view.is_drawn | view.is_suppressed):
        text += f", of which {format_count(missing_count, 'has', 'have')} no interval"
    if modelled_count := np.count_nonzero(view.is_only_modelled):
        text += f". For {modelled_count:,} there is only the model's estimate"
    if total_count := np.count_nonzero(view.is_total):
        text += f". The table also has {format_count(total_count, 'total', 'totals')} of other rows"
    names = view.names.identifiers[~view.is_total]
    if not view.has_multiple_groups and 0 < 2 * len(set(names) - {""}) <= area_count:
        text += ". Their names repeat, and each row is counted as one area"
    return f"{text}."


def _describe_input_kind(view: View) -> str:
    metadata, measure = view.metadata, view.measure
    age_sentence = f" They are for {view.age_range_label}." if view.age_range_label else ""
    if isinstance(measure, Change):
        is_change_in_ratio = measure.base.null_value is not None and metadata.time_unit is not None
        caveat = f" {change_text.REFERENCE_RATES_CAVEAT}" if is_change_in_ratio else ""
        return _define_change(view, measure) + age_sentence + caveat
    if measure.null_value is not None:
        null_value_text = f"{view.per * measure.null_value:,g}"
        text = (
            f"Each ratio is observed events over expected events, so {null_value_text} is as "
            f"expected, and {0.8 * view.per:,g} is 20% fewer."
        )
        if metadata.basis == "standardised":
            text += (
                f" They are indirectly standardised, to allow for differences in age.{age_sentence}"
            )
        elif metadata.basis == "published":
            text += " The intervals rest on the ratios' published limits."
        return text
    return {
        "standardised": (
            "The rates are age-standardised, so that places with older or younger people can be "
            f"compared fairly.{age_sentence}"
        ),
        "weighted": "The rates are weighted estimates from a survey.",
        "modelled": "The rates are from a survey.",
        "published": "The intervals rest on the estimates' published errors or limits.",
    }.get(metadata.basis, "")


def _define_change(view: View, measure: Change) -> str:
    metadata, base_noun = view.metadata, measure.base.noun
    if metadata.basis == "standardised" and measure.base.null_value is None:
        base_noun = f"age-standardised {base_noun}"
    if measure.is_trend:
        effect_noun = "factor" if view.is_log else "amount"
        subject = "odds change" if measure.base.has_trials else f"{base_noun} changes"
        return f"Each trend is the {effect_noun} by which the {subject} in a {metadata.time_unit}."
    noun = "figure" if measure.noun == base_noun else measure.noun
    return (
        f"Each {noun} is the {base_noun} {'over' if view.is_log else 'less'} that for "
        f"{view.baseline}."
    )


def _is_overall_value_restricted(view: View) -> bool:
    """Return True if the overall value excludes suppressed areas."""
    estimates = view.result.estimates
    if estimates.disclosure is None:
        return False
    is_restricted = estimates.disclosure.is_overall_restricted[estimates.groups.codes]
    return bool((is_restricted & view.is_suppressed & ~view.is_total).any())


def _is_overall_value_from_totals(view: View) -> bool:
    estimates = view.result.estimates
    if estimates.overall_values is None or not view.is_total.any():
        return False
    is_equal = np.isclose(
        estimates.pool_covering_totals().estimate, estimates.overall_values.values
    )
    return bool(is_equal[estimates.groups.codes].any())


def _describe_overall_value(view: View) -> str:
    overall_values, noun = view.result.estimates.overall_values, view.measure.noun
    if view.overall_value is None or overall_values is None:
        return ""
    scope_clause = (
        ", with the areas that are not shown here," if overall_values.includes_absent_areas else ""
    )
    if isinstance(view.measure, Change):
        overall_label = (
            f"the {'average' if overall_values.is_average else 'overall'} {view.measure.base.noun}"
        )
        if view.metadata.time_unit is None:
            value_text = format_value(view, view.overall_value)
            text = f"For {overall_label}{scope_clause}, the {noun} is {value_text}."
            return text.replace(",,", ",")
        change_text = format_change(view.measure, view.overall_value, view)
        if not view.measure.is_trend:
            subject = f"{overall_label.capitalize()}{scope_clause}"
            return f"{subject} is {change_text} since {view.baseline}."
        subject = (
            f"The odds of {overall_label}"
            if view.measure.base.has_trials
            else overall_label.capitalize()
        )
        if change_text == "unchanged":
            return f"{subject}{scope_clause} stayed level."
        return f"{subject}{scope_clause} went {change_text} each {view.metadata.time_unit}."
    if not overall_values.is_average:
        text = f"The overall {noun}{scope_clause} is {format_value(view, view.overall_value)}"
        has_no_data = np.isnan(view.estimate) & ~view.is_suppressed & ~view.is_total
        exclusions = []
        if has_no_data.any() and view.metadata.basis in ("counts", "given", "samples"):
            exclusions.append("the areas whose figures are missing")
        if _is_overall_value_restricted(view):
            exclusions.append("the suppressed areas")
        if _is_overall_value_from_totals(view):
            text += ", from the totals, which include the areas whose figures are missing"
        elif exclusions:
            text += f", without {' or '.join(exclusions)}"
        if (
            overall_values.is_sum is not None
            and overall_values.is_sum[view.result.estimates.groups.codes].any()
        ):
            text += ". It is the sum of the rows, which count the same people"
        return f"{text}."
    if view.benchmark_label != "the average":
        return ""
    weight_name = view.measure.labels.weighting_description
    if not np.isnan(view.n).all() and not view.result.estimates.n_is_effective:
        weight_name = "size"
    return (
        f"The average of their {noun}s, weighted by {weight_name}{scope_clause or ','} is "
        f"{format_value(view, view.overall_value)}. That need not be the overall {noun}."
    )


def _describe_unreliable_areas(view: View) -> str:
    unreliable_count = np.count_nonzero(~view.is_total & (view.reliability == "suppress"))
    if not unreliable_count:
        return ""
    subject = format_count(unreliable_count, "area is", "areas are")
    return f"By NCHS's rules, {subject} too unreliable to publish."


def _describe_suppressed_areas(view: View) -> str:
    suppressed_count = np.count_nonzero(view.is_suppressed)
    if not suppressed_count:
        return ""
    subject = format_count(suppressed_count, "area is", "areas are")
    return f"{subject} suppressed, and not counted below."
