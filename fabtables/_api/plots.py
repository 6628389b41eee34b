"""The plots of a table with intervals, each on a matplotlib `Axes`."""

from collections.abc import Callable, Mapping
from typing import Any

from .._errors import InputError
from .._io.options import MissingArgument, ReadOptions, WhereArgument
from .._loading.options import LoadOptions
from .._loading.result_loader import load_result, read_rows
from .._option_names import flag
from .._options.choices import DecimalMark, HigherIs, MapQuantity, Multiplicity, Suppress, TestName
from .._options.keywords import public_api
from .._options.resolved_options import ResolvedOptions
from .._plotting import forest, funnel, ranked
from .._plotting.figures import Axes, create_axes, draw_without_tex
from .._plotting.options import MapOptions
from .._plotting.panels import append_groups_to_labels
from .._plotting.view import View
from .._stats.methods import MethodName
from .._validation.column_options import ColumnOptions

_RENDERERS: dict[str, tuple[Callable[..., tuple[float, float]], Callable[..., Axes]]] = {
    "forest": (forest.get_figure_size, forest.draw_forest),
    "ranked": (ranked.get_figure_size, ranked.draw_ranked),
    "funnel": (funnel.get_figure_size, funnel.draw_funnel),
}
_SHARED_PARAMETER_DOCS = """frame : path, pandas or polars DataFrame, or Arrow table
    The output of any command. If it has metadata, no keyword is needed.
ax : matplotlib Axes, optional
    The target axes; by default the axes of a new figure.
method, level : optional
    The method and confidence level of the intervals, for a table without metadata."""


def _add_shared_parameter_docs[Plot: Callable[..., Axes]](plot: Plot) -> Plot:
    plot.__doc__ = (plot.__doc__ or "").replace("SHARED_PARAMETERS", _SHARED_PARAMETER_DOCS)
    return public_api("plot")(plot)


@_add_shared_parameter_docs
def plot_forest(
    frame: Any,
    ax: Axes | None = None,
    *,
    label: str | None = None,
    key: str | None = None,
    noun: str | None = None,
    higher_is: HigherIs | None = None,
    where: WhereArgument = None,
    suppress: Suppress = None,
    round_to: int | None = None,
    per: float | None = None,
    benchmark: str | float | None = None,
    test: TestName | None = None,
    multiplicity: Multiplicity | None = None,
    suffix: str = "",
    method: MethodName | None = None,
    level: float | None = None,
    n: str | None = None,
    y: str | None = None,
    estimate: str | None = None,
    se: str | None = None,
    moe: str | None = None,
    moe_level: float = 0.9,
    lower: str | None = None,
    upper: str | None = None,
    limits_level: float = 0.95,
    expected: str | None = None,
    exposure: str | None = None,
    ratio: str | None = None,
    mean: str | None = None,
    sd: str | None = None,
    percent: bool = False,
    missing: MissingArgument = None,
    sheet: str | None = None,
    skip: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: DecimalMark | None = None,
) -> Axes:
    """Draw each area's estimate, FAB interval and verdict.

    The classical and credible intervals and the posterior mean are drawn too, if `frame` has them
    from ``compare=True``. With more than 60 areas, only the extremes are labelled.

    Parameters
    ----------
    SHARED_PARAMETERS

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import fabtables
    >>> counts = {"area": list("ABCDEF"), "n": [200] * 6, "y": [18, 25, 21, 44, 19, 23]}
    >>> rows = fabtables.annotate(counts)
    >>> plot_forest(rows, per=100).get_xlabel()
    'Percent'
    """
    return _plot_from_arguments("forest", locals())


@_add_shared_parameter_docs
def plot_ranked(
    frame: Any,
    ax: Axes | None = None,
    *,
    label: str | None = None,
    key: str | None = None,
    noun: str | None = None,
    higher_is: HigherIs | None = None,
    where: WhereArgument = None,
    suppress: Suppress = None,
    round_to: int | None = None,
    per: float | None = None,
    benchmark: str | float | None = None,
    test: TestName | None = None,
    multiplicity: Multiplicity | None = None,
    suffix: str = "",
    method: MethodName | None = None,
    level: float | None = None,
    n: str | None = None,
    y: str | None = None,
    estimate: str | None = None,
    se: str | None = None,
    moe: str | None = None,
    moe_level: float = 0.9,
    lower: str | None = None,
    upper: str | None = None,
    limits_level: float = 0.95,
    expected: str | None = None,
    exposure: str | None = None,
    ratio: str | None = None,
    mean: str | None = None,
    sd: str | None = None,
    percent: bool = False,
    missing: MissingArgument = None,
    sheet: str | None = None,
    skip: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: DecimalMark | None = None,
) -> Axes:
    """Draw the intervals in order, each marked by its verdict against the benchmark.

    Parameters
    ----------
    SHARED_PARAMETERS

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import fabtables
    >>> counts = {"area": list("ABCDEF"), "n": [200] * 6, "y": [18, 25, 21, 44, 19, 23]}
    >>> rows = fabtables.annotate(counts)
    >>> plot_ranked(rows).get_yticklabels()[-1].get_text()
    'D'
    """
    return _plot_from_arguments("ranked", locals())


@_add_shared_parameter_docs
def plot_funnel(
    frame: Any,
    ax: Axes | None = None,
    *,
    label: str | None = None,
    key: str | None = None,
    noun: str | None = None,
    higher_is: HigherIs | None = None,
    where: WhereArgument = None,
    suppress: Suppress = None,
    round_to: int | None = None,
    per: float | None = None,
    benchmark: str | float | None = None,
    test: TestName | None = None,
    multiplicity: Multiplicity | None = None,
    suffix: str = "",
    method: MethodName | None = None,
    level: float | None = None,
    n: str | None = None,
    y: str | None = None,
    estimate: str | None = None,
    se: str | None = None,
    moe: str | None = None,
    moe_level: float = 0.9,
    lower: str | None = None,
    upper: str | None = None,
    limits_level: float = 0.95,
    expected: str | None = None,
    exposure: str | None = None,
    ratio: str | None = None,
    mean: str | None = None,
    sd: str | None = None,
    percent: bool = False,
    missing: MissingArgument = None,
    sheet: str | None = None,
    skip: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: DecimalMark | None = None,
) -> Axes:
    """Draw each estimate against its sample size, with control limits around the benchmark.

    Parameters
    ----------
    SHARED_PARAMETERS

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import fabtables
    >>> counts = {"area": list("ABCDEF"), "n": [200] * 6, "y": [18, 25, 21, 44, 19, 23]}
    >>> rows = fabtables.annotate(counts)
    >>> plot_funnel(rows).get_xlabel()
    'Size, n (log scale)'
    """
    return _plot_from_arguments("funnel", locals())


@_add_shared_parameter_docs
def plot_map(
    frame: Any,
    ax: Axes | None = None,
    *,
    shapes: Any,
    shapes_key: str | None = None,
    show: MapQuantity = "estimate",
    label: str | None = None,
    key: str | None = None,
    noun: str | None = None,
    higher_is: HigherIs | None = None,
    where: WhereArgument = None,
    suppress: Suppress = None,
    round_to: int | None = None,
    per: float | None = None,
    benchmark: str | float | None = None,
    test: TestName | None = None,
    multiplicity: Multiplicity | None = None,
    suffix: str = "",
    method: MethodName | None = None,
    level: float | None = None,
    n: str | None = None,
    y: str | None = None,
    estimate: str | None = None,
    se: str | None = None,
    moe: str | None = None,
    moe_level: float = 0.9,
    lower: str | None = None,
    upper: str | None = None,
    limits_level: float = 0.95,
    expected: str | None = None,
    exposure: str | None = None,
    ratio: str | None = None,
    mean: str | None = None,
    sd: str | None = None,
    percent: bool = False,
    missing: MissingArgument = None,
    sheet: str | None = None,
    skip: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: DecimalMark | None = None,
) -> Axes:
    """Draw a map of the estimates, of the intervals' widths, or of the verdicts.

    Parameters
    ----------
    SHARED_PARAMETERS

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import fabtables
    >>> counts = {"area": list("ABCDEF"), "n": [200] * 6, "y": [18, 25, 21, 44, 19, 23]}
    >>> rows = fabtables.annotate(counts)
    >>> import shapely
    >>> squares = [shapely.box(x, 50, x + 1, 51).__geo_interface__ for x in range(6)]
    >>> features = [
    ...     {"type": "Feature", "properties": {"area": name}, "geometry": square}
    ...     for name, square in zip("ABCDEF", squares)
    ... ]
    >>> ax = plot_map(rows, shapes={"type": "FeatureCollection", "features": features})
    >>> ax.get_title()
    '95% FAB intervals (clopper-pearson)'
    """
    return _plot_from_arguments("map", locals())


def _plot_from_arguments(plot_kind: str, arguments: Mapping[str, Any]) -> Axes:
    """Draw a plot, given the arguments of a public plot function."""
    options, ax = ResolvedOptions("plot", arguments), arguments["ax"]
    return run_plot(plot_kind, arguments["frame"], options, lambda *size: ax or create_axes(*size))


def run_plot(
    plot_kind: str, frame: Any, options: ResolvedOptions, get_axes: Callable[[float, float], Axes]
) -> Axes:
    """Draw a saved result.

    `get_axes` takes the preferred width and height in inches, and returns the target `Axes`.
    """
    column_options, load_options, read_options = (
        options.make(ColumnOptions),
        options.make(LoadOptions),
        options.make(ReadOptions.from_arguments),
    )
    map_options = options.make(MapOptions)
    if plot_kind != "map":
        options.reject_options(["shapes"], f"without {flag.kind('map')}")
    elif map_options.shapes is None:
        raise InputError(
            f"a map requires boundaries: specify {flag.shapes('FILE')}.", code="missing-option"
        )
    result = load_result(
        read_rows(frame, column_options, read_options),
        column_options,
        load_options,
        read_options.where,
    )
    view = View(result, column_options.per or result.metadata.per or 1, options.higher_is)
    if plot_kind == "map":
        return _draw_map(view, map_options, get_axes)
    if not view.is_drawn.any():
        raise InputError(
            "no area is left to draw: each is suppressed, or is a total.", code="no-areas-to-plot"
        )
    view = append_groups_to_labels(view)
    get_size, draw = _RENDERERS[plot_kind]
    return draw_without_tex(lambda: draw(view, get_axes(*get_size(view))))


def _draw_map(
    view: View, map_options: MapOptions, get_axes: Callable[[float, float], Axes]
) -> Axes:
    from .._plotting import maps, projection, shape_join  # these load GDAL and PROJ

    shapes = shape_join.read_shapes(map_options, view)
    projected_shapes = projection.project_shapes(shapes)
    return draw_without_tex(
        lambda: maps.draw_map(
            view,
            shapes,
            projected_shapes,
            map_options.show,
            get_axes(*maps.get_figure_size(projected_shapes)),
        )
    )
