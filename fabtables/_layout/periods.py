"""Ordering of the periods among the `--by` groups.

Periods are sorted if every label parses under one format. Labels that look like dates are otherwise
unresolved, and no change is computed from them. Other labels keep the file's order. A second column
is part of the period only if it contains months, quarters or weeks.
"""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._error_codes import ErrorCode
from .._errors import InputError
from .._io.source import normalize_header
from .._option_names import flag
from .._types import Floats
from . import dates, period_formats
from .dates import (
    EXCEL_FORMAT,
    FILE_ORDER_FORMAT,
    NUMBER_FORMAT,
    WEEKS_PER_YEAR,
    TimeSpan,
    YearPart,
)
from .groups import Groups
from .period_detection import (
    detect_period_columns,
    find_plausible_readings,
    is_fiscal_header,
    parse_whole_years,
    parse_year_parts,
)
from .period_formats import Spans

Period = tuple[str, ...]  # one label per period column
YEAR = "year"
SPACING_TOLERANCE = 0.07  # in steps
MONTH_TOLERANCE = 0.13  # in months, which have 28 to 31 days and count as evenly spaced

_NON_PERIOD_LABEL_PATTERN = re.compile(
    r"\b(all|total|overall|combined|unknown|missing|average)\b", re.IGNORECASE
)
# Labels with no full year that still look like dates: Oct 28, 28/10, 28.10., 01-20, 2301, 08:00,
# W51-20, 20W51 and Spring 22.
_PARTIAL_DATE_PATTERN = re.compile(
    rf"(?<![a-z])({dates.MONTH_PATTERN})(?![a-z])|\d/\d|^\d\d[-.]\d\d$|^\d{{4,}}$|\d:\d\d"
    r"|^\d\d?\. ?\d\d?\.|^\d\d?-\d\d?-\d|^(spring|summer|autumn|fall|winter)\W*\d"
    rf"|^({dates.YEAR_PART_PATTERN}) ?\d\d?\W+\d\d$|^\d\d\W*({dates.YEAR_PART_PATTERN}) ?\d\d?$"
)


class OrderProblem(NamedTuple):
    """The reason that the order or the spacing of some dates is unknown."""

    code: ErrorCode
    message: str


class Periods(NamedTuple):
    columns: tuple[int, ...]  # indices into the group columns
    order: list[Period]  # periods in ascending order; excludes labels such as "All years"
    spans: Mapping[Period, TimeSpan] | None = None  # None unless every period's span is known
    unit: str = YEAR  # the time unit of `spans`
    are_specified: bool = False
    label_format: str | None = None  # the user-specified format
    problem: OrderProblem | None = None  # if set, `order` is suitable only for display

    def get_period(self, labels: Sequence[str]) -> Period:
        return tuple(labels[column] for column in self.columns)

    @property
    def names(self) -> list[str]:
        return [", ".join(period) for period in self.order]

    def require_order(self, source_name: str) -> None:
        """Raise InputError if the labels look like dates, but do not have exactly one reading."""
        if self.problem:
            raise InputError(f"{source_name}: {self.problem.message}", code=self.problem.code)

    def find_overlap(self) -> tuple[str, str] | None:
        """Return the names of two overlapping periods, or None."""
        for earlier, later in itertools.pairwise(self.order if self.spans else ()):
            assert self.spans is not None
            earlier_span, later_span = self.spans[earlier], self.spans[later]
            if earlier_span == later_span or earlier_span.end > later_span.start + 3 * dates.DAY:
                return ", ".join(earlier), ", ".join(later)
        return None

    def compute_steps(self) -> tuple[Floats, float] | None:
        """Return each period's midpoint, in steps from the first, and the length of a step in
        `unit`. Return None if the spacing is unknown."""
        if not self.spans or len(self.order) < 2:
            return None
        midpoints = np.array([self.spans[period] for period in self.order]).mean(axis=1)
        times, gaps = midpoints - midpoints[0], np.diff(midpoints)
        if not (gaps > 0).all():
            return None
        # The shortest gap may itself be several steps, as in 2010, 2012 and 2015.
        for subdivisions in (1, 2, 3):
            steps = np.append(0, np.cumsum(np.rint(gaps / gaps.min() * subdivisions)))
            step = times[-1] / steps[-1]
            if np.abs(times / step - steps).max() <= SPACING_TOLERANCE / subdivisions:
                return steps, float(step)
        months = np.rint(12 * times)
        is_monthly = np.abs(12 * times - months).max() <= MONTH_TOLERANCE and np.diff(months).all()
        if self.unit == YEAR and is_monthly:
            return months, 1 / 12
        return times / gaps.min(), float(gaps.min())


def format_period_range(first_name: str, last_name: str) -> str:
    """Return a label for the periods from `first_name` to `last_name`, which parses as they do."""
    are_years = all(re.fullmatch(dates.FULL_YEAR_PATTERN, name) for name in (first_name, last_name))
    return f"{first_name}{'-' if are_years else ' to '}{last_name}"


def infer_periods(
    headers: Sequence[str],
    group_labels: Sequence[Sequence[str]],
    specified_headers: Sequence[str] = (),
    label_format: str | None = None,
) -> Periods | None:
    """Infer the periods from `group_labels`, which contains each group's labels in file order.

    Raise InputError if `label_format` is specified and does not match them.
    """
    labels_by_column = [_filter_period_labels(labels) for labels in zip(*group_labels, strict=True)]
    period_columns = [
        column_index
        for name in specified_headers
        for column_index, header in enumerate(headers)
        if _matches_header(header, name)
    ]
    if len(period_columns) == 2:  # sort the year column before the month column
        period_columns.sort(
            key=lambda column_index: bool(
                parse_year_parts(headers[column_index], labels_by_column[column_index])
            )
        )
    period_columns = period_columns or detect_period_columns(headers, labels_by_column)
    if not period_columns:
        if label_format is not None:
            raise InputError(
                f"{flag.period_format} has no effect without a column of periods. Specify the "
                f"column with {flag.period}.",
                code="option-has-no-effect",
            )
        return None
    distinct_periods = dict.fromkeys(
        tuple(labels[column_index] for column_index in period_columns) for labels in group_labels
    )
    periods = Periods(
        tuple(period_columns),
        [period for period in distinct_periods if all(map(_is_period_label, period))],
        are_specified=bool(specified_headers),
        label_format=label_format,
    )
    period_headers = [headers[column_index] for column_index in period_columns]
    if label_format == FILE_ORDER_FORMAT or not periods.order:
        return periods
    if label_format is not None:
        return _apply_format(periods, period_headers, label_format)
    return _order_periods(periods, period_headers)


def restore_period_order(
    groups: Groups, periods: Periods, names: Sequence[str] | None, label_format: str | None = None
) -> Periods:
    """Return `periods` with the reading that the recorded `names` had under `label_format`.

    Since they were recorded, the rows may have been sorted or filtered, and a spreadsheet may have
    reformatted the dates. A format that is specified for `periods` takes precedence.
    """
    headers = [groups.columns[column_index] for column_index in periods.columns]
    recorded_order = [tuple(name.rsplit(", ", len(headers) - 1)) for name in names or ()]
    if periods.label_format or {len(period) for period in recorded_order} != {len(headers)}:
        return periods
    recorded_periods = infer_periods(headers, recorded_order, headers, label_format)
    assert recorded_periods is not None
    if (present_periods := set(periods.order)) <= set(recorded_periods.order):
        return recorded_periods._replace(
            columns=periods.columns,
            order=[period for period in recorded_periods.order if period in present_periods],
            are_specified=periods.are_specified,
        )
    if periods.problem and recorded_periods.spans:
        recorded_spans = set(recorded_periods.spans.values())
        for spans in period_formats.find_readings(_join_labels(periods)).values():
            if set(spans.values()) <= recorded_spans:
                return _sort_by_labels(periods, spans)._replace(problem=None)
    return periods


def _apply_format(periods: Periods, headers: list[str], label_format: str) -> Periods:
    if label_format not in (EXCEL_FORMAT, NUMBER_FORMAT) and not re.search("%[YyGF]", label_format):
        raise InputError(
            f"{flag.period_format} must be {EXCEL_FORMAT}, {NUMBER_FORMAT}, {FILE_ORDER_FORMAT}, "
            f"or a strptime format with a year, such as %d/%m/%Y; got {label_format!r}.",
            code="period-format-mismatch",
        )
    labels = _join_labels(periods)
    # The labels of several columns are joined by spaces, which %G%V does not have.
    joined_format = re.sub(r"(%\w)(?=%)", r"\1 ", label_format) if headers[1:] else label_format
    if (spans := period_formats.parse_labels(labels, joined_format)) is None:
        label = next(label for label in labels if not dates.parse_span(label, joined_format))
        raise InputError(
            f"the period {label!r} in {_format_headers(headers)} does not match "
            f"{flag.period_format(label_format)}. Correct the format or the label, or exclude the "
            f"label with {flag.where}.",
            code="period-format-mismatch",
        )
    unit = headers[0] if label_format == NUMBER_FORMAT else YEAR
    return _sort_by_labels(periods, spans)._replace(unit=unit)


def _order_periods(periods: Periods, headers: list[str]) -> Periods:
    """Return `periods` in the order that their labels determine, or else in the file's order."""
    labels = _join_labels(periods)
    first_labels, last_labels = (
        list(dict.fromkeys(period[index] for period in periods.order)) for index in (0, -1)
    )
    readings: dict[str, Spans] = {}
    if len(headers) <= 2 and (year_parts := parse_year_parts(headers[-1], last_labels)):
        if len(headers) == 1:
            return _order_year_parts(periods, headers, None, year_parts)
        if year_spans := parse_whole_years(headers[0], first_labels):
            return _order_year_parts(periods, headers, year_spans, year_parts)
    elif len(headers) != 2:  # three columns may be a year, a month and a day
        readings = find_plausible_readings(" ".join(headers), labels)
    if len(readings) == 1:
        return _apply_format(periods, headers, *readings)

    subject = f"the periods in {_format_headers(headers)}"
    if readings:
        orders = [_sort_by_labels(periods, spans).order for spans in readings.values()]
        file_orders = periods.order, periods.order[::-1]
        message = f"{subject} {period_formats.describe_ambiguity(readings)}"
        return periods._replace(
            order=next((order for order in orders if order in file_orders), orders[0]),
            problem=OrderProblem(code="ambiguous-period-format", message=message),
        )
    sort_keys = [_extract_sort_key(period) for period in periods.order]
    if all(sort_keys) and len(set(sort_keys)) == len(sort_keys):
        return periods._replace(order=sorted(periods.order, key=_extract_sort_key))
    if band_order := _sort_bands(periods):
        return periods._replace(order=band_order)
    if len(labels) < 2 or not any(map(_resembles_date, labels)):
        return _sort_numbered_labels(periods)
    years = [match[0] for label in labels if (match := re.search(dates.FULL_YEAR_PATTERN, label))]
    is_descending = len(set(years)) > 1 and years == sorted(years, reverse=True)
    message = f"{subject} {period_formats.describe_mismatch(labels)}"
    return periods._replace(
        order=periods.order[:: -1 if is_descending else 1],
        problem=OrderProblem(code="unparsed-periods", message=message),
    )


def _extract_sort_key(period: Period) -> tuple[int, ...]:
    """Return the year of a label with no other number, such as "Census 2011", followed by the
    numbers in the other columns. Return () for any other period."""
    match = re.fullmatch(rf"\D*({dates.FULL_YEAR_PATTERN})\D*", period[0])
    is_sortable = match and all(map(str.isdecimal, period[1:]))
    return (int(match[1]), *map(int, period[1:])) if match and is_sortable else ()


def _sort_bands(periods: Periods) -> list[Period]:
    """Sort adjacent bands, such as ages 5-9, 10-14 and 15+. Return [] for any other labels."""
    matches = [re.fullmatch(r"(\d\d?)(?:-(\d\d?)|\+)", label) for label in _join_labels(periods)]
    bands = sorted(
        (int(match[1]), int(match[2] or 99), period)
        for match, period in zip(matches, periods.order, strict=True)
        if match
    )
    are_adjacent = all(
        lower < upper and next_lower - upper in (0, 1)
        for (lower, upper, _), (next_lower, *_) in itertools.pairwise(bands)
    )
    return [period for *_, period in bands] if all(matches) and are_adjacent else []


def _sort_numbered_labels(periods: Periods) -> Periods:
    """Sort labels that differ only in one number, such as "Wave 2", unless the file's order could
    be that of a cycle, as in terms 2, 3, 1."""
    parts = [re.fullmatch(r"(\D+)(\d+)(\D*)", label) for label in _join_labels(periods)]
    if not all(parts) or len({part.group(1, 3) for part in parts if part}) > 1:
        return periods
    numbers = [int(part[2]) for part in parts if part]
    if np.sum(np.diff(numbers) < 0) == 1 and numbers[0] - numbers[-1] > (len(numbers) == 2):
        return periods
    return periods._replace(order=[periods.order[index] for index in np.argsort(numbers)])


def _resembles_date(label: str) -> bool:
    return dates.contains_year(label) or bool(_PARTIAL_DATE_PATTERN.search(label.casefold()))


def _join_labels(periods: Periods) -> list[str]:
    return [" ".join(period) for period in periods.order]


def _format_headers(headers: Sequence[str]) -> str:
    return " and ".join(map(repr, headers))


def _matches_header(header: str, name: str) -> bool:
    return normalize_header(header) in (
        normalize_header(name),
        normalize_header(name).rpartition("#")[0] if "#" in name else None,
    )


def _is_period_label(label: str) -> bool:
    return bool(label) and not _NON_PERIOD_LABEL_PATTERN.search(label)


def _filter_period_labels(labels: Sequence[str]) -> list[str]:
    """Return the distinct labels that may be periods."""
    return list(filter(_is_period_label, dict.fromkeys(labels)))


def _order_year_parts(
    periods: Periods, headers: list[str], year_spans: Spans | None, year_parts: dict[str, YearPart]
) -> Periods:
    """Order sub-annual periods, whose first column contains `year_spans`, if any.

    A fiscal year or a season may start at any part, so use the first start under which the file is
    sorted, ascending or descending. The default is calendar order.
    """
    part_numbers = sorted({part.number for part in year_parts.values()})
    cycle_length = next(iter(year_parts.values())).parts_per_year
    unit = {2: "half-year", 4: "quarter", 12: "month", WEEKS_PER_YEAR: "week"}[cycle_length]
    if cycle_length == WEEKS_PER_YEAR and part_numbers[-1] < WEEKS_PER_YEAR:
        cycle_length -= 1

    def sort_periods(first_part: int) -> Periods:
        def compute_span(period: Period, starts_on_sunday: bool) -> TimeSpan:
            part = year_parts[period[-1]]
            is_next_year = part.number < first_part
            if year_spans:
                return part.to_span(year_spans[period[0]].start + is_next_year, starts_on_sunday)
            index = part.number + cycle_length * is_next_year
            return TimeSpan(index, index + 1)

        spans = dates.select_week_calendar(
            lambda starts_on_sunday: {
                period: compute_span(period, starts_on_sunday) for period in periods.order
            }
        )
        return _sort_periods(periods, spans)._replace(unit=YEAR if year_spans else unit)

    first_parts = part_numbers if part_numbers[-1] - part_numbers[0] > 1 else part_numbers[:1]
    calendar_periods = sort_periods(part_numbers[0])
    # A shuffled file may be sorted under some start by chance, which then leaves longer gaps.
    max_duration = _compute_duration(calendar_periods) + 14 * dates.DAY if year_spans else np.inf
    candidates = (
        candidate
        for file_order, first_part in itertools.product(
            (periods.order, periods.order[::-1]), first_parts
        )
        if (candidate := sort_periods(first_part)).order == file_order
        and _compute_duration(candidate) <= max_duration
    )
    sorted_periods = next(candidates, None)
    # The labels of a fiscal year do not give its first month. Without years, the order is in doubt
    # if the periods cross a new year needlessly, or would be consecutive if they did cross it.
    if year_spans:
        years = list(map(dates.normalize_date_label, year_spans))
        is_fiscal = is_fiscal_header(headers[0]) or not all(map(str.isdecimal, years))
        has_month_names = bool(re.search(dates.MONTH_PATTERN, " ".join(year_parts).casefold()))
        # 2022/23 does not run from January to December, nor from week 1 over a gap to week 52.
        is_sorted_by_label = (
            sorted_periods == calendar_periods
            and any(re.search(r"\d ?[-/] ?\d", year) for year in years)
            and (part_numbers[0], part_numbers[-1]) == (1, cycle_length)
            and (len(part_numbers) < cycle_length or has_month_names)
        )
        is_calendar_part = cycle_length > 4 or has_month_names  # Q1 is any year's first quarter
        is_unknown = is_fiscal and is_calendar_part and (is_sorted_by_label or not sorted_periods)
    else:
        order = (sorted_periods or calendar_periods).order
        numbers = [year_parts[period[0]].number for period in order]
        gaps = np.diff([*numbers, numbers[0]]) % cycle_length
        is_unknown = (len(numbers) == 2 and numbers[0] > numbers[1] and gaps[0] > 1) or (
            len(numbers) > 2 and cycle_length > 4 and gaps[-1] == 1 and np.sum(gaps > 1) == 1
        )
    message = (
        f"the periods in {_format_headers(headers)} do not show which {unit} is the first. Add "
        f"a column of calendar years to {flag.period}. If the file lists them from earliest to "
        f"latest, give {flag.period_format(FILE_ORDER_FORMAT)}."
    )
    return (sorted_periods or calendar_periods)._replace(
        problem=OrderProblem(code="unparsed-periods", message=message) if is_unknown else None
    )


def _compute_duration(periods: Periods) -> float:
    assert periods.spans is not None
    return periods.spans[periods.order[-1]].end - periods.spans[periods.order[0]].start


def _sort_by_labels(periods: Periods, spans: Spans) -> Periods:
    return _sort_periods(periods, {period: spans[" ".join(period)] for period in periods.order})


def _sort_periods(periods: Periods, spans: Mapping[Period, TimeSpan]) -> Periods:
    return periods._replace(order=sorted(periods.order, key=spans.__getitem__), spans=spans)
