"""Metamorphic transforms: changes to a file that must not affect any command's numbers.

Pass each input from `generate_transforms` to a command, and compare its output with that of the
original frame by `assert_same_or_rejected`.
"""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather

from fabtables import InputError

# The labels have distinct normalized forms and none denotes a missing value, so each is a valid
# area or category.
EDGE_CASE_LABELS = [
    # like totals
    *("Total", "All", "Both sexes", "All ages", "Overall", "Sum", "Grand Total", "Subtotal"),
    *("Persons", "Combined", "National", "Statewide", "All Saints", "Total knee replacement"),
    *("Ensemble", "Gesamt", "Tous", "合計", "T", "Pooled"),
    # like footers and comments
    *("Lake of the Woods", "Source", "Notes", "Note: new", "(a)", "Page 1", "St. Mary's."),
    *("Prince of Wales-Hyder Census Area of the State of Alaska", "*Star", "[B]"),
    # like missing values, outcomes and headers
    *("None", "Null", "Unknown", "Missing", "Other", "N", "Y", "Yes", "No", "True", "False"),
    *("estimate", "mu", "area", "id"),
    # like numbers and dates
    *("0", "007", "1e3", "2019.", "-1", "3.5%", "1,200", "1-4", "85+", "2020-01-02", "Inf"),
    # like syntax
    *(
        'The "Old" Town',
        "Bath, North",
        "a;b",
        "a|b",
        "O'Brien",
        "=1+1",
        "<b>",
        "$x$",
        "{0}",
        "a\\b",
    ),
    *("Doña Ana", "Łódź"),
]
FORMATS = ["csv", "tsv", "csv.gz", "parquet", "arrow", "xlsx", "jsonl"]


def build_label_mapping(labels, rng):
    """Map each distinct label to an edge-case label, with a numeric suffix once those run out."""
    words = rng.permutation(EDGE_CASE_LABELS).tolist()
    names = {}
    for index, label in enumerate(dict.fromkeys(labels)):
        cycle, word_index = divmod(index, len(words))
        names[label] = f"{words[word_index]} {cycle + 1}" if cycle else words[word_index]
    return names


def relabel_frames(frames, columns, rng):
    """Return `frames` with edge-case labels in `columns`, mapped consistently so that they join."""
    frames = [frame.copy() for frame in frames]
    for column in columns:
        frames_with_column = [frame for frame in frames if column in frame]
        labels = pd.concat([frame[column] for frame in frames_with_column]).dropna()
        names = build_label_mapping(labels, rng)
        for frame in frames_with_column:
            frame[column] = frame[column].map(names)
    return frames


def generate_unused_columns(row_count, rng):
    """Return columns, by header, that are typical of downloads and that no option specifies."""
    categories = rng.choice(EDGE_CASE_LABELS, 3, replace=False)
    return {
        "OBJECTID": np.arange(1, row_count + 1),
        "total": rng.integers(1, 5000, row_count),
        "share": rng.random(row_count).round(3),
        "ages": ["All ages"] * row_count,
        "intake": rng.choice(["Both sexes", "Both sexes", "Boys", "Girls"], row_count),
        "kind": rng.choice(categories, row_count),
        "remark": np.where(
            rng.random(row_count) < 0.2, rng.choice(EDGE_CASE_LABELS, row_count), None
        ),
        "empty": [None] * row_count,
    }


def add_unused_column(frame, rng):
    """Return `frame` with an unused column at a random index."""
    unused = generate_unused_columns(len(frame), rng)
    existing_headers = {str(header).lower() for header in frame}
    header = str(
        rng.choice([header for header in unused if header.lower() not in existing_headers])
    )
    extended = frame.copy()
    extended.insert(int(rng.integers(frame.shape[1] + 1)), header, unused[header])
    return extended


def shuffle_columns(frame, rng):
    return frame.iloc[:, rng.permutation(frame.shape[1])]


def shuffle_rows(frame, rng):
    """Shuffle the rows of a file that is joined to another, such as a population table."""
    return frame.iloc[rng.permutation(len(frame))].reset_index(drop=True)


def write_frame(frame, extension, stem="disguised"):
    """Write `frame` to the current directory in the format of `extension`, and return the path."""
    path = f"{stem}.{extension}"
    if extension == "parquet":
        frame.to_parquet(path, index=False)
    elif extension == "arrow":
        pyarrow.feather.write_feather(pa.Table.from_pandas(frame, preserve_index=False), path)
    elif extension == "xlsx":
        writer_options = {"options": {"strings_to_formulas": False}}
        frame.to_excel(path, index=False, engine="xlsxwriter", engine_kwargs=writer_options)
    elif extension == "jsonl":
        frame.to_json(path, orient="records", lines=True, double_precision=15)
    else:
        frame.to_csv(path, index=False, sep="\t" if extension == "tsv" else ",")
    return path


def generate_transforms(frame, label_columns, rng, formats=FORMATS):
    """Yield each transform's name and the resulting frame or path. Row order is preserved."""
    (relabelled,) = relabel_frames([frame], label_columns, rng)
    yield "renamed", relabelled
    yield "an unused column", add_unused_column(frame, rng)
    yield "columns reordered", shuffle_columns(frame, rng)
    for extension in formats:
        yield f"saved as {extension}", write_frame(frame, extension)
    changed = shuffle_columns(add_unused_column(relabelled, rng), rng)
    extension = rng.choice(FORMATS)
    yield f"all at once, as {extension}", write_frame(changed, extension)


def assert_same_or_rejected(compute, expected, transform_name, options=()):
    """Assert that `compute` returns `expected`, or raises an InputError that names one of
    `options`.

    Return True if it raised, so that a test can bound the rejection rate.
    """
    try:
        actual = compute()
    except InputError as error:
        assert any(option in str(error) for option in options), f"{transform_name}: {error}"
        return True
    np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-12, err_msg=transform_name)
    return False
