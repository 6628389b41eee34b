"""The label, colour and marker of each verdict, shared by the plots and the HTML report."""

from typing import NamedTuple

import numpy as np

from .._types import Labels, Mask, Rows
from .view import LEVEL_LABELS, View

VERDICT_KINDS = {tier: word.replace(" ", "-") for tier, word in LEVEL_LABELS.items()}  # CSS classes
UNCOMPARED_KIND = "uncompared"
# The marker colour, the map fill, and the lighter fill of the "possibly" tier.
_WARM_COLOURS, _COOL_COLOURS = ("#8f2d04", "#9c3406", "#eda475"), ("#1673b1", "#3d97d3", "#b3d9f2")


class VerdictStyle(NamedTuple):
    """A verdict's style. Hues are distinct under colour blindness, and markers in greyscale."""

    kind: str
    name: str
    colour: str
    fill: str
    marker: str  # a matplotlib marker code
    is_hollow: bool = False

    @property
    def is_similar(self) -> bool:
        return self.kind == VERDICT_KINDS[0]


def get_verdict_styles(view: View) -> dict[str, VerdictStyle]:
    """Return the style of each verdict kind, in drawing order.

    The warm colour marks higher values, unless `view.higher_is` is "better". Without verdicts,
    every row has the neutral style of tier 0.
    """
    colours_by_sign = (
        {1: _COOL_COLOURS, -1: _WARM_COLOURS}
        if view.higher_is == "better"
        else {1: _WARM_COLOURS, -1: _COOL_COLOURS}
    )
    neutral_name = view.verdict_labels[0].capitalize() if view.has_verdicts else "Estimate"
    styles = [VerdictStyle(VERDICT_KINDS[0], neutral_name, "#8c8c8c", "#e6e6e6", "o")]
    for sign, marker in ((-1, "v"), (1, "^")):
        colour, fill, light_fill = colours_by_sign[sign]
        possible_name, name = (view.format_verdict(tier).capitalize() for tier in (sign, 2 * sign))
        styles.append(
            VerdictStyle(
                VERDICT_KINDS[sign], possible_name, colour, light_fill, marker, is_hollow=True
            )
        )
        styles.append(VerdictStyle(VERDICT_KINDS[2 * sign], name, colour, fill, marker))
    styles.append(VerdictStyle(UNCOMPARED_KIND, "Not compared", "#444444", "#ffffff", "s"))
    return {style.kind: style for style in styles}


def get_verdict_kinds(view: View) -> Labels:
    """Return each row's kind of verdict."""
    verdict_kinds = np.full(
        len(view.tier), UNCOMPARED_KIND if view.has_verdicts else VERDICT_KINDS[0], object
    )
    for tier, verdict_kind in VERDICT_KINDS.items():
        verdict_kinds[view.tier == tier] = verdict_kind
    return verdict_kinds


def group_by_verdict(view: View, rows: Rows) -> list[tuple[VerdictStyle, Mask, str]]:
    """Return the style, mask and legend label of each verdict kind that occurs in `rows`."""
    verdict_kinds = get_verdict_kinds(view)[rows]
    groups = (
        (style, verdict_kinds == verdict_kind)
        for verdict_kind, style in get_verdict_styles(view).items()
    )
    return [
        (style, is_member, _format_legend_label(style.name, is_member.sum()))
        for style, is_member in groups
        if is_member.any()
    ]


def _format_legend_label(name: str, area_count: int) -> str:
    """Return a label such as "Higher (3)", or "Higher (worse): 3" if `name` ends in a bracket."""
    return f"{name}: {area_count:,}" if name.endswith(")") else f"{name} ({area_count:,})"
