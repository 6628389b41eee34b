"""Font fallback for labels in any script."""

import contextlib
import warnings
from collections.abc import Iterator

from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text

from .._errors import format_list
from .._log import log
from .._option_names import flag

# Bundled with matplotlib 3.11 and later. It has a placeholder glyph for every character.
_LAST_RESORT_FONT = "Last Resort High-Efficiency"


@contextlib.contextmanager
def suppress_glyph_warnings() -> Iterator[None]:
    """Suppress matplotlib's missing-glyph warnings, which recur on every layout and draw."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def is_font_installed(family: str) -> bool:
    try:
        font_manager.findfont(FontProperties(family=[family]), fallback_to_default=False)
    except ValueError:
        return False
    return True


def add_fallback_fonts(artist: Artist) -> None:
    """Append fallback font families to each `Text` in `artist` whose font lacks glyphs."""
    missing_characters_by_text = {
        text: _find_missing_characters(text) for text in artist.findobj(Text)
    }
    missing_characters: set[str] = set().union(*missing_characters_by_text.values())
    fallback_families = []
    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: font.name):
        if not missing_characters:
            break
        if font.name == _LAST_RESORT_FONT or font.style != "normal" or font.weight != 400:
            continue
        supported_characters = _find_supported_characters(font.fname, missing_characters)
        if supported_characters:
            fallback_families.append(font.name)
            missing_characters -= supported_characters
    if missing_characters:
        labels = dict.fromkeys(
            text.get_text()
            for text in missing_characters_by_text
            if missing_characters_by_text[text] & missing_characters
        )
        log.warning(
            f"No installed font has every letter of {format_list(labels, 3)}, so the plot shows "
            f"boxes for some. Install a font for that script, or give {flag.label} another column."
        )
        if is_font_installed(_LAST_RESORT_FONT):
            fallback_families.append(
                _LAST_RESORT_FONT
            )  # matplotlib does not warn if it is explicit
    for text, characters in missing_characters_by_text.items():
        if characters:
            text.set_fontfamily([*text.get_fontfamily(), *fallback_families])


def _find_missing_characters(text: Text) -> set[str]:
    characters = {
        character for character in text.get_text() if character.isprintable() and character > "~"
    }
    if not characters or not text.get_visible():
        return set()
    for family in filter(is_font_installed, text.get_fontfamily()):
        characters -= _find_supported_characters(
            font_manager.findfont(FontProperties(family=[family])), characters
        )
    return characters


def _find_supported_characters(font_file: str, characters: set[str]) -> set[str]:
    try:
        font = font_manager.get_font(font_file)
    except OSError, RuntimeError:  # matplotlib's font cache can list deleted files
        return set()
    return {character for character in characters if font.get_char_index(ord(character))}
