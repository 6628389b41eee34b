"""Colours, matplotlib settings and headless output, shared by all figures."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import matplotlib as mpl
import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from .._errors import InputError
from .._io.writer import check_output_path, write_atomically
from .fonts import add_fallback_fonts, is_font_installed, suppress_glyph_warnings

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, VERMILION, SKY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9"
GREY = "#777777"
BROWN = "#7A3000"  # has sufficient contrast against ORANGE
FIGURE_EXTENSIONS = (".png", ".svg", ".pdf")
THETA_LABEL = "True proportion θ"
# The rcParams that journals may require and that cannot break a layout.
_FONT_SETTINGS = "font.sans-serif", "font.serif", "font.monospace", "pdf.fonttype", "svg.fonttype"


@contextlib.contextmanager
def use_default_rcparams(overrides: dict[str, Any] | None = None) -> Iterator[None]:
    """Replace the user's rcParams with matplotlib's defaults, updated by `overrides`."""
    with matplotlib.style.context(["default", overrides or {}]), suppress_glyph_warnings():
        yield


def get_user_font_rcparams() -> dict[str, Any]:
    """Return the user's font rcParams, which the `plot` command preserves."""
    settings: dict[str, Any] = {
        name: value for name, value in mpl.rcParams.copy().items() if name in _FONT_SETTINGS
    }
    families = [family for family in mpl.rcParams["font.family"] if is_font_installed(family)]
    return settings | {"font.family": families or ["DejaVu Sans"]}


def draw_without_tex(draw: Callable[[], Axes]) -> Axes:
    """Call `draw` under the user's rcParams with TeX disabled: TeX parses & and % in labels."""
    with mpl.rc_context({"text.usetex": False}), suppress_glyph_warnings():
        ax = draw()
        for text in ax.findobj(Text):
            text.set_usetex(False)
        add_fallback_fonts(ax)
    return ax


def create_figure(width: float, height: float) -> Figure:
    """Return a figure that is not registered with pyplot, and so needs no backend."""
    return Figure((width, height), layout="constrained")


def create_axes(width: float, height: float) -> Axes:
    """Return axes on a new pyplot figure, which a notebook or `plt.show()` displays."""
    import matplotlib.pyplot as plt

    try:
        _, ax = plt.subplots(figsize=(width, height), layout="constrained")
    except ImportError:  # the user's backend cannot be loaded, but a figure can still be saved
        return create_figure(width, height).subplots()
    return ax


def check_figure_path(path: Path, inputs: Iterable[object] = ()) -> None:
    check_output_path(path, inputs)
    if path.suffix.lower() not in FIGURE_EXTENSIONS:
        raise InputError(
            f"cannot infer the figure format of {path} from its extension; expected one of "
            f"{', '.join(FIGURE_EXTENSIONS)}.",
            code="unknown-output-format",
        )


def save_figure(figure: Figure, path: Path) -> None:
    """Write `figure` to `path` reproducibly, without a timestamp or random ids."""
    file_format = path.suffix[1:].lower()
    metadata = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(file_format)
    with write_atomically(path) as temporary_path, mpl.rc_context({"svg.hashsalt": "fabtables"}):
        figure.savefig(temporary_path, format=file_format, dpi=130, metadata=metadata)
