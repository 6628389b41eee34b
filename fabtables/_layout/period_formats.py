"""The formats under which all of a column's period labels parse, and the errors if there is not
exactly one."""

import datetime
import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence

from .._option_names import flag
from . import dates
from .dates import DAY, EXCEL_FORMAT, FILE_ORDER_FORMAT, NUMBER_FORMAT, YEAR_FORMAT, TimeSpan

Spans = Mapping[str, TimeSpan]  # each label's span

# Any separator matches a space.
_SEPARATED_FORMATS = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d"),
    *("%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y"),
    *("%Y %m", "%m %Y", "%b %Y", "%Y %b", "%b %y", "%Y M%m", "M%m %Y"),
    *("%G %V", "%V %G", "%G W%V", "W%V %G", "%G W%V %u", "%Y %q", "%q %Y"),
)
# Formats without separators, by the length of the longest label. Leading zeros are optional.
_COMPACT_FORMATS = {
    5: ("%Y%q", "%Y%m", "%G%V", EXCEL_FORMAT, NUMBER_FORMAT),
    6: ("%Y%m", "%G%V", "%Y%q"),
    8: ("%Y%m%d", "%d%m%Y", "%m%d%Y"),
}
SPACING_TOLERANCE = 0.01  # relative; a leap day does not make two readings differ


def parse_labels(labels: Sequence[str], label_format: str) -> Spans | None:
    """Return each label's span, or None unless all of `labels` match `label_format`."""
    spans = {}
    for label in labels:
        if (span := dates.parse_span(label, label_format)) is None:
            return None
        spans[label] = span
    if not re.search("%[UVW]", label_format):
        return spans
    return dates.select_week_calendar(
        lambda starts_on_sunday: {
            label: dates.parse_span(label, label_format, starts_on_sunday) or span
            for label, span in spans.items()
        }
    )


def find_readings(labels: Sequence[str]) -> dict[str, Spans]:
    """Return the spans of `labels` under each format that parses all of them."""
    texts = [dates.normalize_date_label(label) for label in labels]
    readings = {}
    if year_spans := parse_labels(labels, YEAR_FORMAT):
        lengths = {
            year_spans[label].end - year_spans[label].start
            for label, text in zip(labels, texts, strict=True)
            if dates.YEAR_AND_NUMBER_PATTERN.fullmatch(text)
        }
        # Months or weeks would not give ranges of one length, as 2010-11 and 2011-12 do.
        if len(lengths) <= 1:
            return {YEAR_FORMAT: year_spans}
        if all(a.end <= b.start for a, b in itertools.pairwise(sorted(year_spans.values()))):
            readings[YEAR_FORMAT] = year_spans
    formats = list(_SEPARATED_FORMATS)
    endpoints = [endpoint for text in texts for endpoint in text.split(" to ")]
    if all(re.fullmatch(r"\d{5,}(\.\d+)?", endpoint) for endpoint in endpoints):
        formats += _COMPACT_FORMATS.get(max(len(text.partition(".")[0]) for text in endpoints), ())
    elif all(re.fullmatch(r"\d{4}(\.\d+)?", text) for text in texts):  # such as 2020.25
        formats.append(NUMBER_FORMAT)
        if {6, 7} <= set(map(len, texts)):  # 2020.1 may be 2020.10, stored as a float
            return {}
    for label_format in formats:
        if spans := parse_labels(labels, label_format):
            readings[label_format] = spans
    return readings or ({YEAR_FORMAT: year_spans} if year_spans else {})


def remove_equivalent_readings(readings: Mapping[str, Spans]) -> dict[str, Spans]:
    """Return the first of each set of `readings` that have the same order and spacing."""

    def are_equivalent(spans: Spans, other_spans: Spans) -> bool:
        return all(
            math.isclose(
                spans[later].start - spans[earlier].start,
                other_spans[later].start - other_spans[earlier].start,
                rel_tol=SPACING_TOLERANCE,
            )
            for earlier, later in itertools.pairwise(sorted(spans, key=spans.__getitem__))
        )

    distinct_readings: dict[str, Spans] = {}
    for label_format, spans in readings.items():
        if not any(are_equivalent(spans, other) for other in distinct_readings.values()):
            distinct_readings[label_format] = spans
    return distinct_readings


def match_reformatted_dates(
    labels: Iterable[str], original_labels: Iterable[str]
) -> dict[str, str]:
    """Return the original of each date among `labels`, which a spreadsheet may have reformatted.

    The result is empty unless exactly one such mapping covers all the dates.
    """
    readings, original_readings = (
        find_readings(list(filter(dates.contains_year, dict.fromkeys(texts)))).values()
        for texts in (labels, original_labels)
    )
    mappings = set()
    for spans, original_spans in itertools.product(readings, original_readings):
        label_by_span = {span: label for label, span in original_spans.items()}
        if all(span in label_by_span for span in spans.values()):
            mappings.add(tuple((label, label_by_span[span]) for label, span in spans.items()))
    return dict(mappings.pop()) if len(mappings) == 1 else {}


def describe_ambiguity(readings: Mapping[str, Spans]) -> str:
    """Return each reading's first and last period, with the option that selects it."""
    descriptions = []
    for label_format, spans in readings.items():
        first_label, *_, last_label = sorted(spans, key=spans.__getitem__)
        descriptions.append(
            f"With {flag.period_format(_insert_separator(label_format, first_label))} they run "
            f"from {_describe_label(first_label, label_format, spans[first_label])} to "
            f"{_describe_label(last_label, label_format, spans[last_label])}."
        )
    return (
        f"fit {len(readings)} formats, which differ in order or spacing. {' '.join(descriptions)}"
    )


def describe_mismatch(labels: Sequence[str]) -> str:
    """Return the reason that no format parses all of `labels`, with the options that apply."""
    formats_by_label: dict[str, list[str]] = {}
    for label in labels:
        formats_by_label[label] = list(find_readings([label]) if dates.contains_year(label) else ())
        if len(formats_by_label) > 1 and not set.intersection(*map(set, formats_by_label.values())):
            break
    examples = [
        f"{label!r} has "
        + (
            " or ".join(_insert_separator(name, label) for name in formats_by_label[label])
            or "no known format"
        )
        for label in dict.fromkeys([labels[0], list(formats_by_label)[-1]])
    ]
    return (
        f"look like dates, but no one format parses them all: {', and '.join(examples)}. Write "
        f"them in one format, exclude other labels with {flag.where}, or give their strptime "
        f"format, or {NUMBER_FORMAT}, as {flag.period_format}. If the file lists them from "
        f"earliest to latest, give {flag.period_format(FILE_ORDER_FORMAT)}."
    )


def _insert_separator(label_format: str, label: str) -> str:
    separator = re.search(r"[-/._]", label)
    return label_format.replace(" ", separator[0]) if separator else label_format


def _describe_label(label: str, label_format: str, span: TimeSpan) -> str:
    if label_format == NUMBER_FORMAT:
        return f"the number {label}"
    if label_format == YEAR_FORMAT:
        return f"{label!r} (from the year {span.start:.0f})"
    if "%d" not in label_format and label_format != EXCEL_FORMAT:
        unit = "week" if "%V" in label_format else "quarter" if "%q" in label_format else "month"
        return f"the {unit} {label!r}"
    date = datetime.date(2000, 1, 1) + datetime.timedelta((span.start - 2000) / DAY + 1e-6)
    return f"{label!r} ({date.day} {date:%B %Y})"
