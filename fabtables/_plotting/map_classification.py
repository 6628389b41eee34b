"""Choropleth classification: the class of each area, and the fill of each class."""

import itertools
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .._option_names import flag
from .._types import Codes, Floats, Mask
from .options import MAP_VARIABLES
from .verdict_styles import VERDICT_KINDS, get_verdict_styles
from .view import View

CLASS_COUNT = 6
MODELLED_LABEL = "Modelled only"
# ColorBrewer's YlGnBu and Purples (colorbrewer2.org). Lightness is monotonic, for greyscale print.
PALETTES = {
    "estimate": ["#edf8b1", "#c7e9b4", "#7fcdbb", "#41b6c4", "#1d91c0", "#225ea8", "#1f2f88"],
    "width": ["#efedf5", "#dadaeb", "#bcbddc", "#9e9ac8", "#807dba", "#6a51a3", "#4a1486"],
}
# Breaks above a ratio of 1, by increasing spread. The breaks below 1 are their reciprocals.
RATIO_BREAKS = (1.02, 1.05, 1.1), (1.05, 1.1, 1.25), (1.1, 1.25, 1.5), (1.1, 1.5, 2), (1.25, 2, 4)
DIVERGING_FILLS = "#2166ac", "#67a9cf", "#d1e5f0", "#f5f5f0", "#fddbc7", "#ef8a62", "#b2182b"


class MapClass(NamedTuple):
    name: str
    fill: str
    hatch: str | None = None  # distinguishes a missing value from a pale fill


# Classes for shapes without a value, in legend order.
UNCOMPARED_CLASS = MapClass("Not compared", "#ffffff", "-----")
UNRELIABLE_CLASS = MapClass("Too unreliable", "#ffffff", "+++++")
SUPPRESSED_CLASS = MapClass("Suppressed", "#ffffff", "xxxxx")
NO_INTERVAL_CLASS = MapClass("No interval", "#ffffff", "|||||")
NO_DATA_CLASS = MapClass("Missing or withheld", "#ffffff", ".....")
NO_ROW_CLASS = MapClass("Not in the table", "#ffffff", "/////")
MISSING_CLASSES = [
    UNCOMPARED_CLASS,
    UNRELIABLE_CLASS,
    NO_INTERVAL_CLASS,
    NO_DATA_CLASS,
    SUPPRESSED_CLASS,
    NO_ROW_CLASS,
]


class Classification(NamedTuple):
    title: str
    classes: list[MapClass]  # the last class is `NO_ROW_CLASS`
    codes: Codes  # class index per row
    is_modelled: Mask  # the rows whose class comes from the model, for lack of a direct estimate

    def get_shape_codes(self, rows: Codes) -> Codes:
        """Return each shape's class index. `rows` holds its row index, or −1 if it has none."""
        return np.where(rows < 0, len(self.classes) - 1, self.codes[rows])


def get_map_variables(view: View) -> list[str]:
    """Return the values of `show` that `view` supports."""
    is_supported = {"versus": view.has_verdicts, "model": view.result.model_estimates is not None}
    return [show for show in MAP_VARIABLES if is_supported.get(show, True)]


def check_map_variable(view: View, show: str) -> None:
    """Raise `InputError` if `show` needs verdicts or a model's estimates that `view` lacks."""
    if show == "model" and view.result.model_estimates is None:
        raise InputError(
            f"{flag.show('model')} needs the output of fit or summarize, and cannot be used with "
            f"{flag.suppress} or {flag.round_to}, which withhold the model's estimates.",
            code="conflicting-options",
        )
    if show == "versus" and not view.has_verdicts:
        raise InputError(
            f"{flag.show('versus')} maps the verdicts, and {flag.benchmark('none')} gives none. "
            "Omit one of the two options.",
            code="conflicting-options",
        )


def classify_areas(view: View, show: str) -> Classification:
    check_map_variable(view, show)
    if show == "versus":
        title = "Change" if view.is_temporal_change else f"Against {view.benchmark_label}"
        verdict_styles = [
            get_verdict_styles(view)[VERDICT_KINDS[tier]]
            for tier in sorted(VERDICT_KINDS, reverse=True)
        ]
        classes = [MapClass(style.name, style.fill) for style in verdict_styles]
        codes = (max(VERDICT_KINDS) - view.flag_tier).astype(int)
    else:
        title, values = _get_mapped_values(view, show)
        publishable_values = values[~np.isnan(values) if show == "model" else view.is_publishable]
        if show == "estimate" and view.measure.null_value is not None:
            classes, breaks = _build_diverging_classes(view, publishable_values)
        else:
            classes, breaks = _classify_by_quantiles(
                publishable_values, PALETTES["width" if show == "width" else "estimate"]
            )
        codes = np.searchsorted(breaks, values, "right")

    missing_masks = {  # the last class that applies to a row takes precedence
        UNCOMPARED_CLASS: np.isnan(view.tier) & (show == "versus"),
        UNRELIABLE_CLASS: ~view.is_publishable,
        NO_INTERVAL_CLASS: ~view.is_drawn,
        NO_DATA_CLASS: ~view.is_drawn
        & np.isnan(view.estimate)
        & ~view.has_count
        & ~view.is_only_modelled,
        SUPPRESSED_CLASS: view.is_suppressed,
    }
    is_modelled = view.is_only_modelled & (show in ("estimate", "model"))
    uses_model = ~np.isnan(view.model_estimate) if show == "model" else is_modelled
    for code, mask in enumerate(missing_masks.values(), len(classes)):
        codes[mask & ~uses_model] = code
    return Classification(title, [*classes, *missing_masks, NO_ROW_CLASS], codes, is_modelled)


def _get_mapped_values(view: View, show: str) -> tuple[str, Floats]:
    """Return the legend title, and each row's value of the variable `show`."""
    if show == "estimate":
        return view.unit.title, np.where(view.is_only_modelled, view.model_estimate, view.estimate)
    if show == "model":
        return f"Model's estimate ({view.unit.title.lower()})", view.model_estimate
    if view.is_log:
        return "Upper end over lower end", np.exp(view.widths)
    return f"Width of the interval ({view.unit.title.lower()})", view.widths


def _classify_by_quantiles(values: Floats, palette: list[str]) -> tuple[list[MapClass], Floats]:
    """Return quantile classes of `values`, and the breaks between them.

    A minimum or maximum that is frequent enough to fill a class, as 0 often is, gets a separate
    class, as does infinity. The other values are divided among the remaining classes.
    """
    values = values if len(values) else np.zeros(1)
    minimum, maximum = values.min(), values.max()
    min_class_size = max(len(values) / CLASS_COUNT, 2)
    has_minimum_class = minimum < maximum and np.sum(values == minimum) >= min_class_size
    has_maximum_class = minimum < maximum and (
        np.sum(values == maximum) >= min_class_size or np.isinf(maximum)
    )
    interior_values = values[
        ~((has_minimum_class & (values == minimum)) | (has_maximum_class & (values == maximum)))
    ]

    names, breaks = _compute_quantile_breaks(
        interior_values, CLASS_COUNT - int(has_minimum_class) - int(has_maximum_class)
    )
    if has_minimum_class:
        if len(names) > 1:
            names[0] = f"Over {_format_break(minimum)}, {names[0].lower()}"
        names.insert(0, _format_break(minimum))
        breaks.insert(0, np.nextafter(minimum, np.inf))
    if has_maximum_class:
        if names[-1].endswith("or more") and np.isfinite(maximum):
            names[-1] += f", under {_format_break(maximum)}"
        names.append(_format_break(maximum))
        breaks.append(maximum)
    classes = list(map(MapClass, names, _interpolate_palette(palette, len(names)), strict=False))
    return classes, np.array(breaks if len(interior_values) else breaks[:1])


def _compute_quantile_breaks(values: Floats, class_count: int) -> tuple[list[str], list[float]]:
    """Return the labels of up to `class_count` equal-frequency classes, and rounded breaks."""
    if not len(values):
        return [], []
    minimum, maximum, class_count = values.min(), values.max(), min(class_count, len(values))
    if minimum == maximum:
        return [_format_break(minimum)], []
    spread = np.ptp(np.quantile(values, [0.1, 0.9])) or maximum - minimum
    decimals = int(1 - np.floor(np.log10(spread)))
    breaks = (
        np.unique(np.round(np.quantile(values, np.arange(1, class_count) / class_count), decimals))
        + 0.0
    )
    breaks = breaks[(breaks > minimum) & (breaks <= maximum)]
    edges = [f"{edge:,.{max(decimals, 0)}f}".replace("-", "−") for edge in breaks]
    return _format_class_labels(edges) if edges else [
        f"{_format_break(minimum)} to {_format_break(maximum)}"
    ], breaks.tolist()


def _format_break(value: float) -> str:
    rounded_value = float(f"{value:.4g}") + 0.0
    return f"{rounded_value:,.12g}".replace("-", "−").replace("inf", "∞")


def _interpolate_palette(palette: list[str], colour_count: int) -> list[str]:
    """Return `colour_count` evenly spaced colours, from the first in `palette` to the last."""
    channels = np.array([list(bytes.fromhex(colour[1:])) for colour in palette]).T
    positions = np.linspace(0, len(palette) - 1, colour_count)
    interpolated_channels = np.rint(
        [np.interp(positions, range(len(palette)), channel) for channel in channels]
    )
    return ["#" + bytes(colour).hex() for colour in interpolated_channels.T.astype(int).tolist()]


def _build_diverging_classes(view: View, values: Floats) -> tuple[list[MapClass], Floats]:
    """Return diverging classes, symmetric about the measure's neutral value, and their breaks."""
    assert view.measure.null_value is not None
    values = values[np.isfinite(values)]
    if view.effect == "difference":
        spread = np.quantile(np.abs(values), 0.8) if len(values) else 0
        upper_breaks = float(f"{spread or 1:.1g}") * np.array([0.2, 0.5, 1])
        breaks = np.array([float(f"{edge:.3g}") for edge in (*-upper_breaks[::-1], *upper_breaks)])
    else:
        null_value = view.per * view.measure.null_value
        factors = values[values > 0] / null_value
        spread = np.quantile(np.maximum(factors, 1 / factors), 0.8) if len(factors) else 1
        upper_breaks = np.array(
            next((row for row in RATIO_BREAKS if row[-1] >= spread), RATIO_BREAKS[-1])
        )
        breaks = null_value * np.append(np.round(1 / upper_breaks[::-1], 2), upper_breaks)
    fills = DIVERGING_FILLS[::-1] if view.higher_is == "better" else DIVERGING_FILLS
    return list(
        map(MapClass, _format_class_labels(list(map(_format_break, breaks))), fills, strict=False)
    ), breaks


def _format_class_labels(edges: list[str]) -> list[str]:
    interior_labels = [
        f"{lower_edge} to {upper_edge}" for lower_edge, upper_edge in itertools.pairwise(edges)
    ]
    return [f"Under {edges[0]}", *interior_labels, f"{edges[-1]} or more"]
