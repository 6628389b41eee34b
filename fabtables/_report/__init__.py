"""The single-file HTML report: its text, its data, and the script that draws its charts.

Every statistic is computed in Python and stored once. The script only formats and draws.
"""

import itertools
from pathlib import Path
from typing import Any

import jinja2

from .. import __version__
from .._inference.funnel_limits import FunnelLimits, compute_funnel_limits
from .._plotting.options import MapOptions
from .._plotting.panels import Panel, Series, build_series
from .._plotting.verdict_styles import get_verdict_styles
from .._plotting.view import View
from . import (
    analyst_section,
    answer_text,
    captions,
    change_text,
    chart_data,
    disclosure_statement,
    method_text,
    summary_text,
)
from .encoding import encode_number
from .formatting import isolate_name
from .table import build_table_data
from .verdict_text import define_possible_tier


def build_template_context(view: View, map_options: MapOptions) -> dict[str, Any]:
    """Return the template context that derives from `view`."""
    series, layout = build_series(view), view.result.estimates.required_layout
    has_periods = any(len(periods) > 1 for periods in series)
    area_codes = layout.require_area_codes() if has_periods else layout.areas.codes
    map_context = None
    if map_options.shapes is not None:
        from .map import build_map  # loads GDAL and PROJ

        view, map_context = build_map(view, area_codes, series, map_options)

    panels = list(itertools.chain(*series))
    panel_views = [view.take(panel.rows) for panel in panels]
    funnel_limits = compute_funnel_limits(
        [panel_view.funnel for panel_view in panel_views],
        chart_data.compute_curve_point_count(view, len(panels)),
    )
    panel_inputs = list(zip(panel_views, panels, funnel_limits, strict=True))
    initial_panel = len(series[0]) - 1
    return {
        "version": __version__,
        "view": view,
        "panels": [
            _build_panel_text(panel_view, panel_limits)
            for panel_view, _, panel_limits in panel_inputs
        ],
        "initial_panel": initial_panel,
        "selector_titles": _get_selector_titles(view, panels),
        "has_periods": has_periods,
        "noun": view.names.noun,
        "verdict_styles": get_verdict_styles(view),
        "interval_explanation": summary_text.explain_intervals(view),
        "data_notes": summary_text.build_shared_notes(view),
        "disclosure": disclosure_statement.build_statement(view),
        "change_explanation": change_text.explain_changes(view),
        "possible_definition": view.substitute_noun(define_possible_tier(view)),
        "method_paragraphs": method_text.build_paragraphs(view),
        "suggested_options": analyst_section.suggest_options(view, panel_views, has_periods),
        "notes": analyst_section.summarize_notes(view),
        "map": map_context,
        "data": {
            **build_table_data(view),
            **chart_data.build_shared_data(view),
            **answer_text.build_shared_data(view),
            **change_text.build_script_data(view),
            "area": area_codes.tolist(),
            "noun": view.names.noun,
            "filter": view.filter_label,
            "panels": list(itertools.starmap(_build_panel_data, panel_inputs)),
            "series": _get_panel_indices(series),
            "opening": initial_panel,
        },
    }


def render_report(
    context: dict[str, Any],
    *,
    title: str,
    has_custom_title: bool,
    command: str,
    warnings: list[str],
) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters["isolate"] = isolate_name
    template = environment.get_template("report.html")
    return template.render(
        context, title=title, has_custom_title=has_custom_title, command=command, warnings=warnings
    )


def _get_selector_titles(view: View, panels: list[Panel]) -> dict[str, str]:
    """Return the title of each selector that has several options, keyed by its element's id."""
    columns, periods = (
        view.result.estimates.groups.columns,
        view.result.estimates.required_layout.periods,
    )
    period_columns = periods.columns if periods and panels[0].period_label else ()
    titles = {}
    if len({panel.selector_label for panel in panels}) > 1:
        titles["group"] = ", ".join(
            column for index, column in enumerate(columns) if index not in period_columns
        )
    if len({panel.period_label for panel in panels}) > 1:
        titles["period"] = ", ".join(columns[index] for index in period_columns)
    return titles


def _build_panel_text(view: View, funnel_limits: FunnelLimits | None) -> dict[str, Any]:
    """Return the template's text for one panel."""
    return {
        "heading": view.group_name,
        "findings": summary_text.build_findings(view),
        "captions": captions.build_captions(view, funnel_limits),
    }


def _build_panel_data(
    view: View, panel: Panel, funnel_limits: FunnelLimits | None
) -> dict[str, Any]:
    """Return the script's data for one panel."""
    return {
        "name": panel.name,
        "period": panel.period,
        "subject": panel.subject,
        "selection": {"group": panel.selector_label, "period": panel.period_label},
        "description": summary_text.describe_scope(view),
        **answer_text.build_panel_data(view),
        "rows": panel.rows.tolist(),
        "decimals": view.decimals,
        "reference": None
        if view.common_benchmark is None
        else encode_number(view.common_benchmark, view.decimals),
        "referenceName": view.reference_name,
        "hasMultipleGroups": view.has_multiple_groups,
        **chart_data.build_panel_data(view, panel.rows, funnel_limits),
    }


def _get_panel_indices(series: list[Series]) -> list[list[int]]:
    counter = itertools.count()
    return [[next(counter) for _ in panels] for panels in series]
