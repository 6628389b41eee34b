"""The report's text and script data for each area's latest change and trend."""

from typing import Any, NamedTuple

import numpy as np

from .._inference.changes import ChangeEstimates, OmissionReason, OverallChanges, OverallScope
from .._measures.changes.change import RATIO, Change
from .._plotting.view import View
from .._types import Mask
from .encoding import CHART_DIGITS, encode_numbers
from .formatting import format_change, format_count, isolate_name
from .verdict_text import describe_change_counts, explain_possible_tier, list_most_significant_areas

REFERENCE_RATES_CAVEAT = (
    "A change in the ratio is a change in the rate only if the expected counts always come from "
    "the same reference rates."
)
# {name} is "change", "trend", "ratio" or "difference", and {unit} is "period" or "group".
OMISSION_EXPLANATIONS: dict[str, str] = {
    OmissionReason.REBASED: (
        "The expected counts add up to the observed total in each {unit}, allowing for any missing "
        "figures, so changes are relative to the whole, and do not show whether the overall rate "
        "rose or fell."
    ),
    OmissionReason.NO_TOTAL: (
        "There is no overall {name}, because the rows count the same people, and their total is "
        "not given for every {unit}."
    ),
    OmissionReason.UNMATCHED: (
        "There is no overall {name}, because too few areas have figures for every {unit} compared."
    ),
    OmissionReason.CONTRADICTED: (
        "There is no overall {name}, because the overall figure points one way, and every area the "
        "other."
    ),
    OmissionReason.UNDEFINED: (
        "There is no overall {name}, because the overall figure for a {unit} is missing or zero."
    ),
}


class ChangeColumn(NamedTuple):
    """The latest change or the trend, with its display settings."""

    name: str  # "change" or "trend"; also the column header
    title: str
    results: ChangeEstimates
    per: float  # display multiplier


def get_change_columns(view: View) -> list[ChangeColumn]:
    changes, column_specs = view.result.changes, []
    if changes and changes.latest_change:
        column_specs.append(("change", "Change", changes.latest_change))
    if changes and changes.trend:
        odds_suffix = " in odds" if _is_odds_trend(changes.trend.measure) else ""
        column_specs.append(
            ("trend", f"Trend{odds_suffix}, each {changes.time_unit}", changes.trend)
        )
    return [
        ChangeColumn(name, title, change_estimates, _get_per(view, change_estimates.measure))
        for name, title, change_estimates in column_specs
    ]


def build_script_data(view: View) -> dict[str, Any]:
    """Return the script's data for formatting changes and drawing the trend line."""
    changes = view.result.changes
    return {
        "changeFormats": {
            column.name: {
                "isRatio": column.results.measure.effect == RATIO,
                "unit": column.results.measure.get_unit(view.per).suffix,
            }
            for column in get_change_columns(view)
        },
        "fitted": encode_numbers(view.per * changes.fitted_values, view.decimals, CHART_DIGITS)
        if changes and changes.trend
        else None,
    }


def explain_changes(view: View) -> list[str]:
    """Return the sentences that define the changes, or explain why there are none."""
    changes, noun = view.result.changes, view.measure.noun
    if changes is None:
        return []
    sentences = []
    if changes.latest_change:
        sentences.append("A change is from the period before, which is its baseline.")
    if changes.trend:
        subject = "odds" if _is_odds_trend(changes.trend.measure) else noun
        sentences.append(
            f"A trend is the steady change in the {subject}, each {changes.time_unit}, that best "
            "fits all the periods."
        )
        if view.is_suppressed.any():
            sentences.append(view.substitute_noun("Areas with a suppressed period have no trend."))
        if _has_trend_omitted_for_gap(view, changes.trend):
            sentences.append(
                view.substitute_noun(
                    "Areas with no figures for a period have no trend, if a small count may have "
                    "been withheld."
                )
            )
    if any(np.isfinite(overall.estimate).any() for overall in changes.overall_changes):
        sentences.append(
            view.substitute_noun(
                "An overall change uses the same areas, with the same weights, in each period."
            )
        )
    if changes.latest_change:
        sentences += map(
            view.substitute_noun, _explain_verdicts(view, changes.latest_change.multiplicity)
        )
    if sentences and view.measure.null_value is not None:
        sentences.append(REFERENCE_RATES_CAVEAT)
    return [
        *sentences,
        *(
            f"The page gives no {subject}: {reason}."
            for subject, reason in changes.omission_reasons.items()
        ),
    ]


def _has_trend_omitted_for_gap(view: View, trend: ChangeEstimates) -> bool:
    """Return True if an area without a trend has a blank period, or a period with no row."""
    area_codes = view.result.estimates.required_layout.areas.codes
    row_counts = np.bincount(area_codes)[area_codes]
    has_gap = (np.isnan(view.estimate) & ~view.is_suppressed) | (row_counts < row_counts.max())
    return bool(np.any(has_gap & np.isnan(trend.limits[0]) & ~view.is_total))


def _explain_verdicts(view: View, multiplicity: str | None) -> list[str]:
    if multiplicity is None:
        return ["Each has an interval, which takes the periods to be independent."]
    allowance_phrase = "make no allowance" if multiplicity == "none" else "allow"
    sentences = [
        "Each has an interval and a verdict of its own, which take the periods to be "
        f"independent. These verdicts {allowance_phrase} for looking at many areas."
    ]
    if any(np.any(np.abs(column.results.tier) == 1) for column in get_change_columns(view)):
        sentences.append(
            explain_possible_tier("the area's interval points to a change", multiplicity)
        )
    return sentences


def build_paragraphs(view: View) -> list[list[str]]:
    """Return the paragraphs on changes in the summary of one panel."""
    changes = view.result.changes
    if changes is None:
        return [_describe_saved_scope(view)]
    paragraphs: list[list[str]] = []
    for overall in changes.overall_changes:
        is_trend = overall.measure.is_trend
        change_estimates = changes.trend if is_trend else changes.latest_change
        is_included = ~view.is_total & (
            ~np.isnan(change_estimates.limits[0])
            if change_estimates
            else overall.reference_period != ""
        )
        if not is_included.any():
            continue
        row = int(is_included.argmax())
        period_name = isolate_name(overall.reference_period[row])
        period_phrase = f"Over {period_name}" if is_trend else f"Since {period_name}"
        sentences, prefix = [], f"{period_phrase}, "
        if reason := overall.omission_reason[row]:
            explanation = _explain_omission(view, reason, "trend" if is_trend else "change")
            if not any(explanation in paragraph for paragraph in paragraphs):
                sentences.append(explanation)
        elif np.ptp(overall.estimate[is_included]) == 0:
            sentences.append(f"{period_phrase}, {_describe_overall_change(view, overall, row)}.")
            prefix = "By their trends, " if is_trend else "In that time "
        if change_estimates:
            sentences += _summarize_verdicts(view, change_estimates, is_included, prefix)
        paragraphs.append(sentences)
    return paragraphs


def _describe_overall_change(view: View, overall: OverallChanges, row: int) -> str:
    assert view.result.changes is not None
    measure, adjective = overall.measure, "average" if overall.is_average else "overall"
    noun = "odds" if _is_odds_trend(measure) else view.measure.noun
    change_text = format_change(measure, _get_per(view, measure) * overall.estimate[row], view)
    if not measure.is_trend:
        predicate = f"is {change_text}"
    elif change_text == "unchanged":
        predicate = "stayed level"
    else:
        predicate = f"went {change_text} each {view.result.changes.time_unit}"
    if excluded_count := int(overall.excluded_count[row]):
        predicate += f", leaving out {_format_excluded_areas(view, excluded_count)}"
    return f"the {adjective} {noun} {predicate}"


def _describe_saved_scope(view: View) -> list[str]:
    """Return a sentence on what the overall change of a saved contrast or trend omits, if any."""
    record, groups = view.metadata.overall_scope, view.result.estimates.groups
    if record is None or np.ptp(groups.codes) > 0:
        return []
    (excluded_count,), (reason,) = OverallScope.from_record(
        record, [", ".join(groups.labels[groups.codes[0]])]
    )
    name, unit = view.measure.noun, "period" if view.metadata.time_unit else "group"
    if view.metadata.time_unit and not view.measure.is_trend:
        name = "change"
    if reason:
        return [_explain_omission(view, reason, name, unit)]
    excluded_areas = _format_excluded_areas(view, int(excluded_count), unit)
    return [f"The overall {name} leaves out {excluded_areas}."] if excluded_count else []


def _explain_omission(view: View, reason: str, name: str, unit: str = "period") -> str:
    return view.substitute_noun(OMISSION_EXPLANATIONS[reason].format(name=name, unit=unit))


def _format_excluded_areas(view: View, area_count: int, unit: str = "period") -> str:
    areas = format_count(area_count, "area that lacks", "areas that lack")
    return view.substitute_noun(f"{areas} figures for a {unit}")


def _summarize_verdicts(
    view: View, change_estimates: ChangeEstimates, is_included: Mask, prefix: str
) -> list[str]:
    """Return sentences that count and name the changed areas. `prefix` starts sentence 1."""
    if change_estimates.multiplicity is None:
        return []
    first_sentence, *remaining_sentences = describe_change_counts(
        change_estimates.tier[is_included]
    )
    first_sentence = prefix + first_sentence
    tiers = np.where(is_included & view.is_publishable, change_estimates.tier, np.nan)
    return [
        *map(
            view.substitute_noun,
            [first_sentence[0].upper() + first_sentence[1:], *remaining_sentences],
        ),
        *list_most_significant_areas(
            view.full_names, tiers, change_estimates.evidence_rank, is_change=True
        ),
    ]


def _get_per(view: View, measure: Change) -> float:
    return 1 if measure.effect == RATIO else view.per


def _is_odds_trend(measure: Change) -> bool:
    return measure.is_trend and measure.base.has_trials
