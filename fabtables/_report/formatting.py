"""Formatting of numbers and lists for sentences. `templates/formats.js` mirrors it."""

import re
from collections.abc import Iterable

import numpy as np

from .._measures.changes.change import RATIO
from .._measures.measure import Measure
from .._plotting.view import View

# Right-to-left scripts and directional controls. `templates/formats.js` has the same pattern.
RIGHT_TO_LEFT_PATTERN = re.compile(
    r"[\u0590-\u08ff\u200f\u202a-\u202e\u2066-\u2068\ufb1d-\ufdff\ufe70-\ufefc"
    r"\U00010800-\U00010fff\U0001e800-\U0001efff]"
)


def format_value(view: View, value: float) -> str:
    return f"{round(value, view.decimals) + 0.0:,.{view.decimals}f}{view.unit.suffix}".replace(
        "-", "−"
    )


def format_change(measure: Measure, value: float, view: View) -> str:
    """Format a change as text, such as "down 4%" or "up 1.2 points"."""
    if np.isinf(value):
        return f"{'up' if value > 0 else 'down'} without limit"
    if measure.effect == RATIO:
        value, suffix = 100 * (value - 1), "%"
        magnitude = f"{abs(value):,.{0 if abs(value) >= 9.95 else 1}f}".removesuffix(".0")
    else:
        magnitude, suffix = f"{abs(value):,.{view.decimals}f}", measure.get_unit(view.per).suffix
    if not magnitude.strip("0."):
        return "unchanged"
    return f"{'up' if value > 0 else 'down'} {magnitude}{suffix}"


def format_count(count: int | np.integer, singular: str, plural: str) -> str:
    return f"{count:,} {singular if count == 1 else plural}"


def isolate_name(name: str) -> str:
    """Wrap `name` in a Unicode bidirectional isolate if it could reorder the text around it."""
    return f"\N{FSI}{name}\N{PDI}" if RIGHT_TO_LEFT_PATTERN.search(name) else name


def format_names(names: Iterable[str], max_names: int | None = None) -> str:
    """Join up to `max_names` of `names`, with the omitted count and no trailing period."""
    names = list(map(isolate_name, names))
    overflow_text = (
        f"; and {len(names) - max_names:,} more" if max_names and len(names) > max_names else ""
    )
    return ("; ".join(names[:max_names]) + overflow_text).removesuffix(".")
