"""The layout summary: the lines that a run logs, and the record stored in the result metadata.

Inference can be wrong, so each inferred property is logged with the option that overrides it. The
largest areas are logged too, because an undetected total is nearly always among them.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from .._io.source import Source
from .._log import log
from .._option_names import flag
from .._types import Floats, Mask
from .layout import Layout
from .totals_option import format_totals_option, format_totals_placeholder

MAX_LISTED_TOTALS = 3  # the number of totals listed in a line
MAX_RECORDED_LABELS = 200
MAX_LARGEST_AREAS = 5
MAX_ALIGNED_WIDTH = 60  # the number of characters before a line's option


def log_layout(layout: Layout, source: Source | None, row_sizes: Floats, size_name: str) -> Layout:
    """Log `layout`, and return it with `record` set.

    `row_sizes` is each row's size and `size_name` its description. `source` is None if the command
    computed the areas itself, in which case there are no totals.
    """
    record: dict[str, Any] = {
        "areas": _serialize_areas(layout),
        "periods": _serialize_periods(layout),
        "totals": _serialize_totals(layout),
    }
    lines = [_format_areas_line(layout, record["areas"], flag.key if source else flag.domain)]
    if layout.groups.columns:
        lines.append(_format_periods_line(layout))
    if source:
        lines += _format_totals_lines(layout, source)
    if largest_areas := [
        f"{area['area']} {area['share']:.1%}" for area in _find_largest_areas(layout, row_sizes)
    ]:
        lines.append(("largest", f"{_join_labels(largest_areas)} of {size_name}", ""))
    width = min(max(len(text) for _, text, option in lines if option), MAX_ALIGNED_WIDTH)
    formatted_lines = [
        f"  {heading:8} {text:{width}}  {option and f'({option})'}"
        for heading, text, option in lines
    ]
    log.info("\n".join(["Read as:", *map(str.rstrip, formatted_lines)]))
    return replace(layout, metadata_record=record)


def log_independent_rows(row_count: int) -> None:
    """Log that a table has no layout, which is unused with given priors and no benchmark."""
    log.info(f"Read as: {row_count:,} separate rows, each with its own prior.")


def _serialize_areas(layout: Layout) -> dict[str, Any]:
    areas = layout.areas
    return {
        "count": int(np.count_nonzero(np.bincount(areas.codes[~layout.totals.is_confirmed]))),
        "key": list(areas.columns),
        "label": list(layout.names.columns),
        "stated": areas.are_specified,
    }


def _serialize_periods(layout: Layout) -> dict[str, Any] | None:
    if (periods := layout.periods) is None:
        return None
    columns = [layout.groups.columns[column_index] for column_index in periods.columns]
    return {"columns": columns, "order": periods.names, "stated": periods.are_specified}


def _serialize_totals(layout: Layout) -> dict[str, Any]:
    (is_confirmed, is_possible), totals_option = layout.totals, layout.options.totals
    return {
        "rows": int(is_confirmed.sum()),
        "labels": _get_distinct_labels(layout, is_confirmed)[:MAX_RECORDED_LABELS],
        "doubtful": _get_distinct_labels(layout, is_possible)[:MAX_RECORDED_LABELS],
        "stated": list(map(str, totals_option.conditions)),
        "sought": totals_option.is_detection_enabled,
    }


def _find_largest_areas(layout: Layout, row_sizes: Floats) -> Any:
    codes = layout.areas.codes
    area_sizes = np.bincount(
        codes, np.where(layout.totals.is_confirmed | ~(row_sizes > 0), 0, row_sizes), 1
    )
    total_size = area_sizes.sum()
    largest_areas: list[dict[str, Any]] = []
    while len(largest_areas) < MAX_LARGEST_AREAS and area_sizes[area := area_sizes.argmax()] > 0:
        (name,) = layout.names.take(np.flatnonzero(codes == area)[-1:]).labels
        largest_areas.append({"area": name, "share": area_sizes[area] / total_size})
        area_sizes[area] = 0
    return largest_areas


def _get_distinct_labels(layout: Layout, is_selected: Mask) -> list[str]:
    return layout.names.take(np.flatnonzero(is_selected)).texts.unique().to_pylist()


def _join_labels(texts: list[str]) -> str:
    return ("; " if any("," in text for text in texts) else ", ").join(texts)


def _format_areas_line(
    layout: Layout, areas_record: dict[str, Any], option: str
) -> tuple[str, str, str]:
    key, label = (" and ".join(map(repr, areas_record[field])) for field in ("key", "label"))
    text = f"{areas_record['count']:,}, by {key or 'row'}"
    if label and not set(areas_record["label"]) <= set(areas_record["key"]):
        text += f", named by {label}"
    is_area = ~layout.totals.is_confirmed
    if (
        label
        and not layout.groups.columns
        and 2 * len(_get_distinct_labels(layout, is_area)) <= is_area.sum()
    ):
        return (
            "areas",
            f"{text}, but the names repeat",
            f"{flag.by}, if that is by year or the like",
        )
    return "areas", text, option if option != flag.key else f"{flag.key}, {flag.label}"


def _format_periods_line(layout: Layout) -> tuple[str, str, str]:
    periods, groups = layout.periods, layout.groups
    if periods is None or not periods.order:
        columns_text = " and ".join(map(repr, groups.columns))
        return (
            "periods",
            f"none among the {len(groups.labels):,} groups of {columns_text}",
            flag.period,
        )
    columns_text, names = (
        " and ".join(repr(groups.columns[column_index]) for column_index in periods.columns),
        periods.names,
    )
    text = f"{len(names):,} in {columns_text}, from {names[0]} to {names[-1]}"
    if periods.problem:
        return "periods", f"{len(names):,} in {columns_text}, order unknown", flag.period_format
    file_order = list(dict.fromkeys(map(periods.get_period, groups.labels)))
    if not periods.spans and periods.order == [p for p in file_order if p in periods.order]:
        text += ", as the file has them"
    return "periods", text, flag.period


def _format_totals_lines(layout: Layout, source: Source) -> list[tuple[str, str, str]]:
    def format_rows(is_selected: Mask) -> str:
        labels = _get_distinct_labels(layout, is_selected)
        overflow_text = (
            f" and {len(labels) - MAX_LISTED_TOTALS:,} more"
            if len(labels) > MAX_LISTED_TOTALS
            else ""
        )
        count_text = f", in {is_selected.sum():,} rows" if is_selected.sum() > len(labels) else ""
        return f"{_join_labels(labels[:MAX_LISTED_TOTALS])}{overflow_text}{count_text}"

    is_confirmed, is_possible = layout.totals
    if is_confirmed.any():
        lines = [
            (
                "totals",
                format_rows(is_confirmed),
                f"{format_totals_option(source, is_confirmed, is_confirmed, 2)}, or "
                f"{flag.totals('none')}",
            )
        ]
    else:
        column = next(iter(layout.names.columns), "COL")
        text = "none found" if layout.options.totals.is_detection_enabled else "none, as stated"
        lines = [("totals", text, format_totals_placeholder(column))]
    if is_possible.any():
        lines.append(
            (
                "doubtful",
                format_rows(is_possible),
                format_totals_option(source, is_possible, is_confirmed, 2),
            )
        )
    return lines
