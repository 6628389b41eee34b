"""Detection of the columns that contain periods, and the readings that their headers allow."""

import re
from collections.abc import Sequence

import numpy as np

from .._io.source import normalize_header
from . import dates, period_formats
from .dates import EXCEL_FORMAT, NUMBER_FORMAT, WEEKS_PER_YEAR, YearPart
from .period_formats import Spans

MAX_SAMPLED_LABELS = 20  # the number of labels parsed to detect a column of dates

_YEAR_WORDS = "years?|yr|ann[eé]e|an|jahr|a[nñ]o|anno|jaar|år|rok|vuosi|год|年"
_PART_WORDS = {
    2: "half|semester",
    4: "quarter|qtr|quartal|trimestre|kwartaal",
    12: "month|monat|mois|mes|mese|maand|yyyymm",
    WEEKS_PER_YEAR: "week|wk|woche|kw|semaine|semana|settimana|vecka|yyyyww",
}
_DATE_WORDS = "date|day|datum|fecha"
_TIME_WORDS = "|".join(
    [_YEAR_WORDS, *_PART_WORDS.values(), _DATE_WORDS, "p[eé]riod[eo]?|wave|round|time|season|when"]
)
_QUALIFIERS = (
    "time|report(ing)?|survey|fiscal|financial|calendar|school|academic|epi|iso|mmwr|ref|data|of"
    "|no|num(ber)?|code|name|ending|end|start|death|diagnosis|test|admission|discharge"
)
_SEASON_PATTERN = re.compile(r"spring|summer|autumn|fall|winter|season|\bfy|年")


def detect_period_columns(headers: Sequence[str], labels_by_column: list[list[str]]) -> list[int]:
    """Return the index of the first date column, plus a sub-annual column if the dates are years.

    Without a date column, return the first column of any other time unit.
    """
    varying_columns = [
        column_index for column_index, labels in enumerate(labels_by_column) if len(labels) > 1
    ]
    date_columns = [
        column_index
        for column_index, labels in enumerate(labels_by_column)
        if _contains_dates(headers[column_index], labels)
    ]
    cyclic_columns = [
        column_index
        for column_index, labels in enumerate(labels_by_column)
        if _contains_year_parts(headers[column_index], labels)
    ]
    for column_index in sorted(
        date_columns, key=lambda column_index: column_index not in varying_columns
    )[:1]:
        are_years = parse_whole_years(headers[column_index], labels_by_column[column_index])
        finest_columns = sorted(
            set(cyclic_columns) - {column_index}, key=lambda index: -len(labels_by_column[index])
        )[:1]
        period_columns = [column_index, *finest_columns] if are_years else [column_index]
        if set(period_columns) & set(varying_columns):
            return period_columns
    return [
        column_index
        for column_index in varying_columns
        if column_index in cyclic_columns or _matches_keywords(_TIME_WORDS, headers[column_index])
    ][:1]


def find_plausible_readings(header: str, labels: list[str]) -> dict[str, Spans]:
    """Return the distinct readings of `labels`, without those that `header` excludes."""
    has_years = all(map(dates.contains_year, labels)) or _mentions(f"{_YEAR_WORDS}|season", header)
    is_cyclic = _mentions("|".join(_PART_WORDS.values()), header)  # weeks 50 to 52 precede 1 to 3
    number_pattern = r"-?\d{1,4}(\.\d+)?" + ("" if is_cyclic else r"( to \d{1,4})?")
    if all(re.fullmatch(r"\d{4}", label) for label in labels):
        # 2122 and 2223 are fiscal years, and neither years nor numbers.
        if labels[1:] and all(int(label[2:]) == int(label[:2]) + 1 for label in labels):
            return {}
        if short_readings := _find_short_year_readings(header, labels):
            return period_formats.remove_equivalent_readings(short_readings)
    if not has_years and all(re.fullmatch(number_pattern, label) for label in labels):
        return {NUMBER_FORMAT: {}}
    readings = {
        label_format: spans
        for label_format, spans in period_formats.find_readings(labels).items()
        if label_format != "%b %y" or (has_years and not _are_regular_days(labels))
        if has_years or label_format != dates.YEAR_FORMAT or not labels[0][0].isdecimal()
    }
    if not readings and all(re.fullmatch(r"\d{1,4}", label) for label in labels):
        return {NUMBER_FORMAT: {}}
    preferred_formats = {
        label_format
        for directive, parts_per_year in {"%V": WEEKS_PER_YEAR, "%m": 12, "%q": 4}.items()
        if _mentions(_PART_WORDS[parts_per_year], header)
        for label_format in readings
        if directive in label_format
    }
    if not preferred_formats and all(re.match(r"\d{4}-\d\d", label) for label in labels):
        preferred_formats = {"%Y %m"}  # ISO 8601
    if (
        EXCEL_FORMAT in readings
        and (is_cyclic or _mentions(_DATE_WORDS, header))
        and all(1970 <= span.start < 2050 for span in readings[EXCEL_FORMAT].values())
    ):
        preferred_formats = {EXCEL_FORMAT}
    return period_formats.remove_equivalent_readings(
        {name: spans for name, spans in readings.items() if name in preferred_formats} or readings
    )


def _find_short_year_readings(header: str, labels: list[str]) -> dict[str, Spans]:
    """Return the readings of four-digit `labels`, if they may be a year and a month or a week.

    They may if `header` names that unit, or if they cross a year, as 2312 and 2401 do.
    """
    are_years = all(map(dates.contains_year, labels))
    crosses_year = not are_years and len({label[:2] for label in labels}) > 1
    if _matches_keywords(_YEAR_WORDS, header):
        return {}
    readings = {
        label_format: spans
        for label_format, parts_per_year in {"%y%m": 12, "%y%V": WEEKS_PER_YEAR}.items()
        if crosses_year or _mentions(_PART_WORDS[parts_per_year], header)
        if (spans := period_formats.parse_labels(labels, label_format))
    }
    other_format = dates.YEAR_FORMAT if are_years else NUMBER_FORMAT
    other_spans = readings and period_formats.parse_labels(labels, other_format)
    return readings | {other_format: other_spans} if other_spans else readings


def _are_regular_days(labels: list[str]) -> bool:
    """Return True if labels such as Oct-31 and Nov-01 are days at intervals of at most a week."""
    spans = period_formats.parse_labels([f"{label} 2020" for label in labels], "%b %d %Y") or {}
    days = np.sort([span.start / dates.DAY for span in spans.values()])
    gaps = np.sort(np.rint(np.diff(days, append=days[:1] + 366)))[:-1]  # the year is a cycle
    has_several_months = len({label[:3] for label in spans}) > 1
    return has_several_months and bool(gaps[-1] <= 7)


def parse_whole_years(header: str, labels: list[str]) -> Spans | None:
    """Return the spans of `labels` if each is one calendar or fiscal year."""
    spans = find_plausible_readings(header, labels).get(dates.YEAR_FORMAT)
    return spans if spans and all(end - start == 1 for start, end in spans.values()) else None


def parse_year_parts(header: str, labels: list[str]) -> dict[str, YearPart]:
    """Parse each label as a part of a year. Return an empty dict unless all have the same unit."""
    year_parts = [
        dates.parse_year_part(text) or dates.parse_month_range(text)
        for text in map(dates.normalize_date_label, labels)
    ]
    for parts_per_year, keywords in _PART_WORDS.items():
        if _matches_keywords(keywords, header) and all(
            label.isdecimal() and int(label) <= parts_per_year for label in labels
        ):
            year_parts = [YearPart(int(label), parts_per_year) for label in labels]
    are_uniform = all(year_parts) and len({part.parts_per_year for part in year_parts if part}) == 1
    return {
        label: part for label, part in zip(labels, year_parts, strict=True) if part and are_uniform
    }


def is_time_header(header: str) -> bool:
    return _mentions(_TIME_WORDS, header)


def is_fiscal_header(header: str) -> bool:
    return _mentions("(fiscal|financial|school|academic)(year)?|s?fy|season", header)


def _split_header(header: str) -> str:
    return normalize_header(re.sub(r"(?<=[a-z])(?=[A-Z])|[_.()/-]", " ", header))


def _matches_keywords(keywords: str, header: str) -> bool:
    """Return True if `header` matches `keywords`, with only `_QUALIFIERS` before or after."""
    pattern = rf"(({_QUALIFIERS}) ?)*({keywords})s?( ?({_QUALIFIERS}))*"
    return bool(re.fullmatch(pattern, _split_header(header)))


def _mentions(keywords: str, header: str) -> bool:
    """Return True if a word of `header` is one of `keywords`, as in year_week or epiweek."""
    pattern = rf"\b({_QUALIFIERS}|year|melde|kalender)?({keywords})s?\b"
    return bool(re.search(pattern, _split_header(header)))


def _contains_dates(header: str, labels: list[str]) -> bool:
    if _matches_keywords(_YEAR_WORDS, header) and period_formats.parse_labels(labels, "%Y"):
        return True  # includes two-digit years, such as 20, 21 and 22
    labels_with_years = list(filter(dates.contains_year, labels))
    if 2 * len(labels_with_years) <= len(labels):
        return False
    # Labels such as "Smoking in 2019" and "Obesity in 2020" are not periods.
    are_uniform = len({re.sub(r"\d+", "", label) for label in labels_with_years}) == 1
    if are_uniform or _matches_keywords(_TIME_WORDS, header):
        return True
    time_label_count = sum(
        bool(_SEASON_PATTERN.search(label.lower()) or period_formats.find_readings([label]))
        for label in labels_with_years[:MAX_SAMPLED_LABELS]
    )
    return 2 * time_label_count >= min(len(labels), MAX_SAMPLED_LABELS)


def _contains_year_parts(header: str, labels: list[str]) -> bool:
    """Q1 may be a quintile and M1 a tumour stage, so one-letter units need a header of time."""
    has_unit_words = all(re.search(r"[^\W\d]{2}", label) for label in labels)
    return bool(parse_year_parts(header, labels)) and (has_unit_words or is_time_header(header))
