"""Splitting the groups of `--by` into report panels, and ordering the panels into time series."""

from typing import NamedTuple

import numpy as np

from .._types import Rows
from .view import View

MAX_SUBSET_PANELS = 60  # with more groups of disjoint areas, only the combined panel is shown


class Panel(NamedTuple):
    name: str
    rows: Rows
    period: str = ""
    subject: str = ""  # the series' non-period labels, such as an indicator
    is_subset: bool = False  # True if the groups partition the areas
    period_label: str = ""  # the period, or a label such as "All years" that is in no series

    @property
    def selector_label(self) -> str:
        """Return the panel's name without its period."""
        return self.subject if self.period_label else self.name


Series = list[Panel]  # one subject's panels in period order, or a single panel


def build_series(view: View) -> list[Series]:
    """Return the series of panels, in file order.

    The report initially shows the last panel of the first series.
    """
    groups, all_rows = view.result.estimates.groups, np.arange(len(view.labels))
    rows_by_group = dict(sorted(groups.split_rows(all_rows).items(), key=lambda item: item[1][0]))
    if len(rows_by_group) == 1:
        return [[Panel("", all_rows)]]
    names = list(map(_join_labels, groups.labels))

    if not view.result.estimates.required_layout.repeats_areas:
        subset_panels = [
            Panel(names[group], rows, is_subset=True) for group, rows in rows_by_group.items()
        ]
        panels = [
            Panel(view.substitute_noun("All areas"), all_rows),
            *(subset_panels if len(subset_panels) <= MAX_SUBSET_PANELS else []),
        ]
        return [[panel] for panel in panels]

    periods = view.result.estimates.required_layout.periods
    if periods is None:
        return [[Panel(names[group], rows)] for group, rows in rows_by_group.items()]
    period_indices = {period: period_index for period_index, period in enumerate(periods.order)}
    panels_by_subject: dict[tuple[str, ...], dict[int, Panel]] = {}
    single_panels = []
    for group, rows in rows_by_group.items():
        labels = groups.labels[group]
        period = periods.get_period(labels)
        subject_labels = tuple(
            label
            for column_index, label in enumerate(labels)
            if column_index not in periods.columns
        )
        panel = Panel(
            names[group],
            rows,
            subject=_join_labels(subject_labels),
            period_label=_join_labels(period),
        )
        if period in period_indices:
            panel = panel._replace(period=panel.period_label)
            panels_by_subject.setdefault(subject_labels, {})[period_indices[period]] = panel
        else:
            single_panels.append([panel])
    return [
        [panel_by_period[period_index] for period_index in sorted(panel_by_period)]
        for panel_by_period in panels_by_subject.values()
    ] + single_panels


def _join_labels(labels: tuple[str, ...]) -> str:
    return ", ".join(label or "(blank)" for label in labels)


def append_groups_to_labels(view: View) -> View:
    """Append each row's group to its label, if `view` has the same areas in several groups."""
    groups = view.result.estimates.groups
    if not np.ptp(groups.codes) or not view.result.estimates.required_layout.repeats_areas:
        return view
    labels = view.labels + ", " + np.array(groups.names, object)[groups.codes]
    heading = ", ".join([view.names.heading, *groups.columns])
    return view.with_names(view.names.with_labels(heading, labels))
