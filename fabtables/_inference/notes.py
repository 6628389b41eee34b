"""Per-row notes: the reason for a missing interval, or a caveat. Null where there is no note."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._types import Mask

type Notes = pa.StringArray


def create_empty_notes(row_count: int) -> Notes:
    return pa.nulls(row_count, pa.string())


def add_note(notes: Notes, mask: Mask, text: str) -> Notes:
    """Return `notes` with `text` appended in the rows where `mask` is True."""
    if not mask.any():
        return notes
    return join_notes(notes, pc.if_else(mask, text, None))


def join_notes(notes: Notes, added_notes: Notes) -> Notes:
    if added_notes.null_count == len(added_notes):
        return notes
    if notes.null_count == len(notes):
        return added_notes
    return pc.coalesce(pc.binary_join_element_wise(notes, added_notes, "; "), notes, added_notes)


def scatter_rows(values: pa.Array, mask: Mask) -> pa.Array:
    """Return an array with `values` at the rows where `mask` is True, and null elsewhere."""
    if mask.all():
        return values
    return values.take(pa.array(np.cumsum(mask) - 1, mask=~mask))
