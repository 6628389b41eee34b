"""The collapsed section for analysts at the end of the report."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from .._measures.changes.change import PAIRWISE_PRIOR
from .._option_names import flag, format_option_names
from .._plotting.view import View
from .formatting import format_count, format_names
from .verdict_text import is_majority_different

MAX_NAMES_PER_NOTE = 5
_FILE_NAME_PATTERN = r"[^\\/\n]*?\.[A-Za-z][A-Za-z0-9]{0,7}\b"
_DIRECTORY_PATTERN = re.compile(
    # Matches a rooted path, a path that starts a message, or any path without spaces.
    rf"""((?<![\w.])(?:[A-Za-z]:|~|\.\.?)?[\\/](?=\S)[^:;'"\n]*?|^[^:'"\n]*(?=[\\/]{_FILE_NAME_PATTERN}[:,]))"""
    rf"""[\\/](?={_FILE_NAME_PATTERN})|[^\s'"=(]*[\\/](?=[^\s\\/]*\.[A-Za-z][A-Za-z0-9]{{1,7}}\b)"""
)


def suggest_options(view: View, panel_views: Sequence[View], has_periods: bool) -> list[str]:
    """Return suggestions of options that would extend this report."""
    suggestions = []
    if view.metadata.prior != PAIRWISE_PRIOR and any(map(is_majority_different, panel_views)):
        suggestions.append(
            f"{flag.benchmark('peers')} asks which areas are unusual among the rest."
        )
    if has_periods and not view.result.estimates.required_layout.options.period and not view.effect:
        suggestions.append(
            f"{flag.period}, in place of {flag.by}, adds each area's change and trend."
        )
    return [format_option_names(view.substitute_noun(text)) for text in suggestions]


def summarize_notes(view: View) -> list[str]:
    """Return each distinct `fab_note`, with the count and names of its rows."""
    distinct_notes, note_codes = np.unique(view.notes.astype(str), return_inverse=True)
    groups, summaries = view.result.estimates.groups, []
    group_suffixes = np.array([f" ({name})" if name else "" for name in groups.names], object)
    for code in np.flatnonzero(distinct_notes != ""):
        rows = np.flatnonzero(note_codes == code)
        names = view.labels[rows] + group_suffixes[groups.codes[rows]]
        summaries.append(
            f"{distinct_notes[code]} ({format_count(len(rows), 'row', 'rows')}): "
            f"{format_names(names, MAX_NAMES_PER_NOTE)}."
        )
    return summaries


def strip_directories(text: str, paths: Iterable[object] = ()) -> str:
    """Return `text` with each path reduced to its file name.

    `paths` are replaced literally. Other paths, such as paths in a saved file's warnings, are
    matched by pattern.
    """
    for path in sorted(map(str, paths), key=len, reverse=True):
        if (name := Path(path).name) not in ("", path):
            text = text.replace(path, name).replace(repr(path)[1:-1], name)
    while (stripped_text := _DIRECTORY_PATTERN.sub("", text)) != text:
        text = stripped_text
    return text
