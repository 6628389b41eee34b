"""Parsing of one period label as a time span, under a given format.

`strptime` parses dates, months and week numbers. It has no directives for fiscal years, ranges of
years, quarters or halves, so patterns match those, under any format.
"""

import contextlib
import datetime
import functools
import itertools
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

DAY = 1 / 365.25
YEAR_FORMAT, EXCEL_FORMAT, NUMBER_FORMAT, FILE_ORDER_FORMAT = "%Y", "excel", "number", "file"
WEEKS_PER_YEAR = 53  # the maximum week number

_MONTHS = "january february march april may june july august september october november december"
MONTH_NUMBERS = {"sept": 9} | {
    spelling: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for spelling in (name, name[:3])
}
_PARTS_PER_YEAR = {"h": 2, "half": 2, "m": 12, "month": 12}
_PARTS_PER_YEAR |= dict.fromkeys(("q", "qtr", "quarter", "t"), 4)
_PARTS_PER_YEAR |= dict.fromkeys(("w", "wk", "week", "kw"), WEEKS_PER_YEAR)
# Month names become numbers, because %b and %B depend on the process's locale, which R sets.
_CANONICAL_WORDS = {name: f"mon {number}" for name, number in MONTH_NUMBERS.items()} | {
    word: f"unit{part_count}" for word, part_count in _PARTS_PER_YEAR.items()
}
_EXCEL_EPOCH = datetime.datetime(1899, 12, 30)
_TIME_FORMATS = "%H:%M", "%H:%M:%S", "%I:%M %p", "%I:%M:%S %p"

FULL_YEAR_PATTERN = r"(?:1[89]|20)\d\d"
MONTH_PATTERN = "|".join(sorted(MONTH_NUMBERS, key=len, reverse=True))
# 2010-11 may be a range of years, a month or a week.
YEAR_AND_NUMBER_PATTERN = re.compile(rf"{FULL_YEAR_PATTERN}[-/_.]?\d\d")
_YEAR_PREFIX_PATTERN = r"(?:s?fy|ffy|cy|sy|ay)"
YEAR_PART_PATTERN = "|".join(_PARTS_PER_YEAR)
_ANNOTATION_PATTERN = re.compile(
    r"\s*[(\[]?(?<!%)\b(provisional|preliminary|partial|revised|final|estimated?|ytd|[pre])\b[)\]]?$"
    r"|\s*[*†‡¹²³]+$|(?<=\d)\.0$|(?<=\d)(st|nd|rd|th)\b|\bof\b"
    r"|^(week (ending|starting|beginning|commencing|of)|w/[ec]) ",
    re.IGNORECASE,
)
_TIME_PATTERN = re.compile(r"(.+)[ t](\d\d?:[\d:]+(?: [ap]m)?)(?:\.\d+)? ?(?:z|utc|[-+][\d:]+)?")


class TimeSpan(NamedTuple):
    """The start and the end, in years."""

    start: float
    end: float


class YearPart(NamedTuple):
    """A month, a quarter, a half or a week of any year."""

    number: int
    parts_per_year: int  # 2, 4, 12 or WEEKS_PER_YEAR

    def to_span(self, year: float, starts_on_sunday: bool = False) -> TimeSpan:
        """Week 1 contains 4 January. It starts on Monday in ISO 8601, and on Sunday in MMWR."""
        if self.parts_per_year != WEEKS_PER_YEAR:
            return TimeSpan(
                year + (self.number - 1) / self.parts_per_year,
                year + self.number / self.parts_per_year,
            )
        january_fourth = datetime.datetime(int(year), 1, 4)
        weekday = (january_fourth.weekday() + starts_on_sunday) % 7
        return _build_span(january_fourth + datetime.timedelta(7 * (self.number - 1) - weekday), 7)


def select_week_calendar[T](
    compute_spans: Callable[[bool], Mapping[T, TimeSpan]],
) -> Mapping[T, TimeSpan]:
    """Return `compute_spans(starts_on_sunday)` for the calendar with fewer gaps and overlaps.

    ISO 8601 and MMWR give a week 53 to different years.
    """

    def count_discontinuities(spans: Mapping[T, TimeSpan]) -> int:
        pairs = itertools.pairwise(sorted(spans.values()))
        return sum(abs(later.start - earlier.end) > DAY for earlier, later in pairs)

    return min(map(compute_spans, (False, True)), key=count_discontinuities)


def normalize_date_label(label: str) -> str:
    """Return `label` in lowercase, without annotations that do not affect its time span."""
    text = _ANNOTATION_PATTERN.sub("", label.casefold().strip())
    return " ".join(text.replace("–", "-").replace(",", " ").split())


def contains_year(label: str) -> bool:
    """Return True if `label` contains an unambiguous year, unlike 24 or 3/4."""
    pattern = (
        rf"(?<![\d.]){FULL_YEAR_PATTERN}(\d\d){{0,2}}(?!\d)|\b{_YEAR_PREFIX_PATTERN} ?'?\d\d\b"
        rf"|^\d\d?([/.-])\d\d?\2(\d\d|{FULL_YEAR_PATTERN})\b|\b({MONTH_PATTERN})(-| ?')\d\d$"
        rf"|^\d\d?\.{FULL_YEAR_PATTERN}$"
    )
    return re.search(pattern, normalize_date_label(label)) is not None


def parse_span(label: str, label_format: str, starts_on_sunday: bool = False) -> TimeSpan | None:
    """Return the span of `label`, or None if it does not match `label_format`.

    `label_format` is EXCEL_FORMAT, NUMBER_FORMAT or a `strptime` format, in which %q is a quarter
    and separators are interchangeable. A label may also be a range, such as "A to B".
    """
    if re.search("%[HI]", label_format):
        timestamps = [_call_strptime(text, label_format) for text in label.split(" to ")]
        spans = [_build_span(time.replace(tzinfo=None)) for time in timestamps if time]
        return TimeSpan(spans[0].start, spans[-1].end) if all(timestamps) else None
    text = normalize_date_label(label)

    def parse_endpoint(endpoint: str) -> TimeSpan | None:
        span = _parse_with_format(endpoint, label_format, starts_on_sunday)
        is_ambiguous = label_format != YEAR_FORMAT and YEAR_AND_NUMBER_PATTERN.fullmatch(endpoint)
        if span or is_ambiguous or "%" not in label_format:
            return span
        return _parse_years(endpoint) or _parse_quarter_or_half(endpoint)

    if span := parse_endpoint(text):
        return span
    if match := re.fullmatch(r"(?:ye|(?:year|12 months?) (?:end(?:ing|ed)?|to)) (.*)", text):
        span = parse_endpoint(match[1])
        return span and TimeSpan(span.end - 1, span.end)
    if len(endpoints := re.split(r" - | to ", text)) == 1:
        endpoints = re.split(r"-(?=(?:[a-z]{3,}|q\d) )|(?<=/\d{4})-(?=\d+/)|(?<=-\d\d-\d\d)/", text)
    if len(endpoints) != 2:
        return None
    first_span, last_span = map(parse_endpoint, endpoints)
    if last_span and (month := MONTH_NUMBERS.get(endpoints[0])):  # as in Nov-Jan 2024
        first_span = YearPart(month, 12).to_span((last_span.start + DAY - (month - 1) / 12) // 1)
    return first_span and last_span and TimeSpan(first_span.start, last_span.end)


def parse_year_part(text: str) -> YearPart | None:
    """Parse a month, quarter, half-year or week from normalized text without a year."""
    if text in MONTH_NUMBERS:
        return YearPart(MONTH_NUMBERS[text], 12)
    match = re.fullmatch(rf"({YEAR_PART_PATTERN}) ?(\d\d?)|(\d\d?) ?({YEAR_PART_PATTERN})", text)
    part = match and YearPart(int(match[2] or match[3]), _PARTS_PER_YEAR[match[1] or match[4]])
    return part if part and 1 <= part.number <= part.parts_per_year else None


def parse_month_range(text: str) -> YearPart | None:
    """Parse normalized text such as "jan-mar", if it is a calendar quarter or half-year."""
    match = re.fullmatch(rf"({MONTH_PATTERN})(?: ?- ?| to )({MONTH_PATTERN})", text)
    if match is None:
        return None
    last_month = MONTH_NUMBERS[match[2]]
    month_count = last_month - MONTH_NUMBERS[match[1]] + 1
    is_aligned = month_count in (3, 6) and last_month % month_count == 0
    return YearPart(last_month // month_count, 12 // month_count) if is_aligned else None


def _parse_with_format(text: str, label_format: str, starts_on_sunday: bool) -> TimeSpan | None:
    if label_format in (NUMBER_FORMAT, EXCEL_FORMAT):
        if not re.fullmatch(r"-?\d{1,15}(\.\d+)?", text):
            return None
        if label_format == NUMBER_FORMAT:
            return TimeSpan(float(text), float(text))
        is_valid = 0 < float(text) < 100_000
        return _build_span(_EXCEL_EPOCH + datetime.timedelta(float(text))) if is_valid else None

    time_text = None
    if match := _TIME_PATTERN.fullmatch(text):
        text, time_text = match.groups()
    strptime_format, parts_per_year = _translate_format(label_format)
    timestamp = _call_strptime(_canonicalize_tokens(text), strptime_format)
    if timestamp is None or not 1800 <= timestamp.year < 2100:
        return None
    if parts_per_year:
        number = {1: 1, 12: timestamp.month}.get(parts_per_year, timestamp.minute)
        is_valid = (parts_per_year != WEEKS_PER_YEAR) <= number <= parts_per_year
        part = YearPart(number, parts_per_year)
        return part.to_span(timestamp.year, starts_on_sunday) if is_valid else None
    if time_text is None:
        return _build_span(timestamp)
    times = (_call_strptime(time_text, time_format) for time_format in _TIME_FORMATS)
    time = next(filter(None, times), None)
    return _build_span(datetime.datetime.combine(timestamp, time.time())) if time else None


@functools.cache
def _translate_format(label_format: str) -> tuple[str, int | None]:
    """Return the `strptime` format for canonical tokens, and the number of periods in a year, or
    None for days."""
    label_format = re.sub("%[bB]", " mon %m ", _ANNOTATION_PATTERN.sub("", label_format))
    label_format = label_format.replace("%F", "%Y-%m-%d")
    if re.search("%[dejuwaA]", label_format):
        return _canonicalize_tokens(label_format), None
    directives = {"%[UVW]": WEEKS_PER_YEAR, "%q": 4, "%m": 12, "": 1}
    parts_per_year = next(
        part_count for pattern, part_count in directives.items() if re.search(pattern, label_format)
    )
    # strptime discards a week number that has no weekday, so %M receives the week or the quarter.
    label_format = re.sub("%[UVWq]", "%M", label_format).replace("%G", "%Y")
    return _canonicalize_tokens(label_format), parts_per_year


def _canonicalize_tokens(text: str) -> str:
    """Return the directives, numbers and words of a label or a format, separated by spaces."""
    tokens = re.findall(r"(?:%\w)+|\d+|[^\W\d_]+", text)
    return " ".join(_CANONICAL_WORDS.get(token.casefold(), token) for token in tokens)


def _call_strptime(text: str, strptime_format: str) -> datetime.datetime | None:
    with contextlib.suppress(ValueError, re.PatternError):
        return datetime.datetime.strptime(text, strptime_format)
    return None


def _parse_years(text: str) -> TimeSpan | None:
    """Parse years such as 2017, FY23, 2019/20, 201920 and 2015 - 17."""
    year_pattern = rf"({FULL_YEAR_PATTERN}|\d\d)"
    match = re.fullmatch(
        rf"(?:{_YEAR_PREFIX_PATTERN}|year)? ?'?{year_pattern}(?:( ?[-/_] ?| to |){year_pattern})?",
        text,
    )
    if match is None:
        return None
    start_year = int(match[1]) if len(match[1]) == 4 else 1950 + (int(match[1]) + 50) % 100
    if not match[3]:
        return TimeSpan(start_year, start_year + 1)
    year_difference = (int(match[3]) - start_year) % 100
    max_difference = 30 if match[2] else len(match[1]) == 4
    if not 1 <= year_difference <= max_difference or len(match[3]) > len(match[1]):
        return None
    # 2019/20 is one school or fiscal year, and 2019 - 20 is two years pooled.
    is_one_year = year_difference == 1 and match[2] != " - "
    return TimeSpan(start_year, start_year + (1 if is_one_year else year_difference + 1))


def _parse_quarter_or_half(text: str) -> TimeSpan | None:
    """Parse labels such as 2024Q4, H1 2024, Q4-24 and Q1 2019/20."""
    year_pattern = rf"(?:{_YEAR_PREFIX_PATTERN} ?'?\d\d(?:\d\d)?|{FULL_YEAR_PATTERN})"
    year_pattern += r"(?:[-/]\d\d(?:\d\d)?(?!\d))?"
    match = re.fullmatch(rf"(?P<year>{year_pattern})[-_/. ]*(?P<part>.+)", text)
    match = match or re.fullmatch(rf"(?P<part>.+?)[-_/. ]*(?P<year>{year_pattern})", text)
    match = match or re.fullmatch(r"(?P<part>q\d|\dq)[-/ ]?'?(?P<year>\d\d)", text)
    part, year_span = (
        (parse_year_part(match["part"]), _parse_years(match["year"])) if match else (None, None)
    )
    return (
        part.to_span(year_span.start) if part and year_span and part.parts_per_year <= 4 else None
    )


def _build_span(start: datetime.datetime, day_count: int = 1) -> TimeSpan:
    start_year = 2000 + (start - datetime.datetime(2000, 1, 1)) / datetime.timedelta(1) * DAY
    return TimeSpan(start_year, start_year + day_count * DAY)
