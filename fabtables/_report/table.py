"""The public table, which the report displays and exports, and `--save-table` writes.

It holds the report's columns in display units, and no other input column.
"""

import re
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from .._inference import columns as output
from .._inference.changes import ChangeEstimates
from .._io.format_writers import deduplicate_names
from .._log import record_warnings, suppress_logging
from .._plotting.view import CHANGE_LABELS, View
from .._types import Floats, Mask
from .answer_text import get_estimate_title
from .change_text import ChangeColumn, get_change_columns
from .encoding import dictionary_encode, encode_numbers
from .row_notes import build_row_notes

SIZE_TITLES = {"weighted": "Respondents", "modelled": "Respondents", "standardised": "Population"}
REQUIRED_ROLES = "label", "estimate", "lower", "upper"
COUNT_DIGITS = 12  # significant digits of counts and sizes
FORMULA_PREFIX_PATTERN = re.compile(
    r"\s*[=+\-@]|[\t\r]"
)  # duplicated in `_report/templates/download.js`


class Column(NamedTuple):
    role: str  # the script's identifier for the column
    title: str  # the heading displayed in the report
    header: str  # the column name written to files
    values: list[Any]
    is_text: bool = False


def build_table_data(view: View) -> dict[str, Any]:
    return {
        "columns": [
            {
                "role": role,
                "title": title,
                "header": header,
                "isText": is_text,
                "values": dictionary_encode(values),
            }
            for role, title, header, values, is_text in _build_columns(view)
        ],
        "hasCodes": view.names.codes is not None
        or (
            view.names.keys is not None
            and view.names.keys_are_specified
            and view.names.key_heading != view.names.heading
        ),
        "unit": view.unit.suffix,
        "estimateChangeFormat": None
        if view.metadata.time_unit is None
        else {"isRatio": view.is_log, "unit": view.unit.suffix},
    }


def build_public_table(view: View, is_for_spreadsheet: bool) -> pa.Table:
    """Return the public table.

    If `is_for_spreadsheet`, prefix an apostrophe to each cell that a spreadsheet would evaluate as
    a formula.
    """

    def escape_text(text: str) -> str | None:
        return (
            f"'{text}"
            if is_for_spreadsheet and FORMULA_PREFIX_PATTERN.match(text)
            else text or None
        )

    columns = _build_columns(view)
    arrays = [
        pa.array(map(escape_text, column.values), pa.string())
        if column.is_text
        else pa.array(np.array(column.values, object).astype(float), from_pandas=True)
        for column in columns
    ]
    return pa.table(arrays, [escape_text(column.header) or "" for column in columns])


def _build_columns(view: View) -> list[Column]:
    decimals = _get_max_decimals(view)
    required_roles = (*REQUIRED_ROLES, "versus") if view.has_verdicts else REQUIRED_ROLES

    def make_number_column(role: str, title: str, header: str, values: Floats) -> Column:
        return Column(role, title, header, encode_numbers(values, decimals))

    value_columns = [
        make_number_column(
            "estimate", get_estimate_title(view), output.ESTIMATE_COLUMN, view.estimate
        ),
        make_number_column("lower", "Lower", output.LOWER_COLUMN, view.limits[0]),
        make_number_column("upper", "Upper", output.UPPER_COLUMN, view.limits[1]),
        _make_text_column(
            "versus",
            "Compared" if view.has_verdicts else "Status",
            "versus",
            _format_verdicts(view),
        ),
        _make_text_column("judgement", "", "judgement", _format_judgements(view)),
        *_build_model_columns(view, decimals),
        *_build_rank_columns(view),
        *(
            column
            for change_column in get_change_columns(view)
            for column in _build_change_columns(view, change_column)
        ),
        *_build_size_columns(view, decimals),
        _make_text_column(
            "reliability", "Reliability", output.RELIABILITY_COLUMN, view.reliability.tolist()
        ),
        _make_text_column("note", "Note", output.NOTE_COLUMN, build_row_notes(view)),
    ]
    if view.metadata.per and (view.measure.has_unit or view.per != 1):
        value_columns.append(
            make_number_column("per", "", "rates_are_per", np.full(len(view.labels), view.per))
        )
    value_columns += [
        _make_text_column("description", "", header, [text] * len(view.labels))
        for header, text in (
            ("estimate_is", view.value_title if view.qualifiers else ""),
            ("rows_are_for", view.filter_label),
        )
    ]
    name_columns, value_columns = (
        [
            column
            for column in columns
            if column.role in required_roles or set(column.values) - {None, ""}
        ]
        for columns in (_build_name_columns(view), value_columns)
    )
    # On a header collision, rename the user's column and keep the generated column's header.
    with record_warnings(), suppress_logging():
        headers = deduplicate_names([column.header for column in value_columns + name_columns])
    name_headers = headers[len(value_columns) :]
    return [
        column._replace(header=header)
        for column, header in zip(name_columns, name_headers, strict=True)
    ] + value_columns


def _get_max_decimals(view: View) -> int:
    """Return the decimal places needed for the narrowest interval."""
    widths = np.ptp(view.limits[:, view.is_drawn], axis=0)
    return int(np.clip(1 - np.floor(np.log10(widths[widths > 0].min(initial=1))), 0, 12))


def _make_text_column(role: str, title: str, header: str, values: list[str]) -> Column:
    return Column(role, title, header, values, is_text=True)


def _build_name_columns(view: View) -> list[Column]:
    names, groups = view.names, view.result.estimates.groups
    columns = [_make_text_column("label", names.heading, names.heading, names.labels.tolist())]
    keys_by_heading = {names.code_heading: names.codes, names.key_heading: names.keys}
    for heading, keys in keys_by_heading.items():
        if keys is not None and heading is not None and heading != names.heading:
            columns.append(_make_text_column("key", heading, heading, keys.tolist()))
    for column_index, heading in enumerate(groups.columns):
        labels = np.array([group_labels[column_index] for group_labels in groups.labels], object)
        columns.append(_make_text_column("group", heading, heading, labels[groups.codes].tolist()))
    return columns


def _format_verdicts(view: View) -> list[str]:
    labels = np.array(_label_tiers(view.verdict_labels, view.tier, view.is_drawn), object)
    labels[view.is_only_modelled] = "modelled"
    labels[view.is_total] = "total"
    labels[view.result.estimates.is_suppressed] = "suppressed"
    return labels.tolist()


def _format_judgements(view: View) -> list[str]:
    if view.higher_is is None:
        return [""] * len(view.tier)
    labels = {tier: view.get_polarity_label(tier) for tier in (-2, 2)}
    labels |= {tier: f"possibly {view.get_polarity_label(tier)}" for tier in (-1, 1)}
    return _label_tiers(labels, view.tier, view.is_drawn)


def _label_tiers(labels: dict[int, str], tiers: Floats, is_labelled: Mask) -> list[str]:
    return [labels.get(tier, "") for tier in np.where(is_labelled, tiers, np.nan).tolist()]


def _build_model_columns(view: View, decimals: int) -> list[Column]:
    if (model := view.result.model_estimates) is None:
        return []
    level_text = "" if model.level is None else f"{100 * model.level:g}% "
    title = f"Model's estimate ({level_text}credible interval)"
    return [
        Column(role, title, header, encode_numbers(view.per * values, decimals))
        for role, header, values in (
            ("model", "model_estimate", model.estimate),
            ("model_lower", "model_lower", model.limits[0]),
            ("model_upper", "model_upper", model.limits[1]),
        )
    ]


def _build_rank_columns(view: View) -> list[Column]:
    if view.result.ranks is None:
        return []
    roles = "rank", "rank_lower", "rank_upper", "rank_count"
    headers = *output.RANK_COLUMNS, "rank_is_out_of"
    return [
        Column(role, "Rank (could be)", header, encode_numbers(values))
        for role, header, values in zip(roles, headers, view.result.ranks, strict=True)
    ]


def _build_change_columns(view: View, change_column: ChangeColumn) -> list[Column]:
    change_estimates: ChangeEstimates = change_column.results
    name, (lower, upper) = change_column.name, change_column.per * change_estimates.limits
    estimate = np.where(np.isnan(lower), np.nan, change_column.per * change_estimates.estimate)
    values_by_role = {name: estimate, f"{name}_lower": lower, f"{name}_upper": upper}
    verdicts = _label_tiers(CHANGE_LABELS, change_estimates.tier, ~np.isnan(lower))
    periods = np.where(np.isnan(lower), "", change_estimates.reference_period).tolist()
    unit_columns = [_make_text_column("change_periods", "", "change_is_from", periods)]
    if (changes := view.result.changes) and change_estimates.measure.is_trend:
        unit_columns = [
            _make_text_column("time_unit", "", "trend_is_per", [changes.time_unit] * len(lower)),
            _make_text_column("trend_periods", "", "trend_is_over", periods),
        ]
    return [
        *(
            Column(role, change_column.title, role, encode_numbers(values, view.decimals))
            for role, values in values_by_role.items()
        ),
        _make_text_column(f"{name}_versus", change_column.title, f"{name}_versus", verdicts),
        *unit_columns,
    ]


def _build_size_columns(view: View, decimals: int) -> list[Column]:
    """Return the count, size and standard error columns, titled by measure and input kind."""
    estimates, measure_labels = view.result.estimates, view.measure.labels
    count_columns = []
    if estimates.events is not None:
        count_columns.append(
            (measure_labels.events_heading, measure_labels.events_heading.lower(), estimates.events)
        )
    if not estimates.n_is_effective:
        title = measure_labels.size_heading
        if view.measure.has_trials:
            title = SIZE_TITLES.get(estimates.input_kind, title)
        count_columns.append((title, measure_labels.size_column, view.n))
    columns = [
        Column("count", title, header, encode_numbers(values, 0, COUNT_DIGITS))
        for title, header, values in count_columns
    ]
    if view.has_effective_sizes:
        columns.append(
            Column("count", "Effective size", output.N_EFF_COLUMN, encode_numbers(view.size))
        )
    if estimates.direct_estimates.se is not None and not view.effect:
        standard_errors = encode_numbers(estimates.direct_estimates.se, decimals)
        columns.append(Column("error", "Standard error", output.SE_COLUMN, standard_errors))
    return columns
