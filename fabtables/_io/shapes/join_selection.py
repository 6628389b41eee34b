"""Select the layer and property that hold the rows' keys. An ambiguous join is an error."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely

from ..._errors import InputError, format_list
from ..._option_names import flag
from ..._types import Codes, Labels
from ..label_normalization import normalize_label
from .layer import Layer

# Names that GIS programs use for the feature index, as normalized by `_normalize_name`.
_FEATURE_INDEX_PATTERN = re.compile(
    r"(objectid|fid|oid|ogcfid|ogrfid|gid|cartodbid|rowid|index)\d*"
)
_MAX_DBF_NAME_LENGTH = 10


def normalize_join_key(label: str) -> str:
    """Apply `normalize_label` after removing the prefix of a Census Bureau GEO_ID."""
    return normalize_label(re.sub(r"^\d{3}\w{4}US(?=\d)", "", label))


@dataclass(frozen=True)
class JoinKeys:
    """The join keys of the table's rows."""

    column_name: str
    labels: Labels
    row_by_key: dict[str, int]  # the first row index for each normalized key
    option: str = flag.key  # the option that selects the column, for messages

    @cached_property
    def integer_keys(self) -> set[int] | None:
        """Return the keys as integers, or None unless all are integers."""
        if all(key.isdecimal() for key in self.row_by_key):
            return {int(key) for key in self.row_by_key}
        return None


@dataclass(frozen=True, eq=False)
class JoinCandidate:
    """A candidate join of one layer's shapes to the rows, on one property."""

    layer: Layer
    property: str
    option_value: str  # the --shapes-key value that selects it
    row_indices: Codes  # the row index of each shape, or −1 if unmatched
    is_specified: bool  # True if --shapes-key selects the property
    matches_key_name: bool

    @cached_property
    def matched_rows(self) -> Codes:
        return np.unique(self.row_indices[self.row_indices >= 0])

    @cached_property
    def shapes_per_row(self) -> float:
        return np.count_nonzero(self.row_indices >= 0) / len(self.matched_rows)

    def format_option(self) -> str:
        return flag.shapes_key(self.option_value)


def choose_join(
    layers: list[Layer], keys: JoinKeys, shapes_key: str | None, file_name: str
) -> JoinCandidate:
    """Return the layer and the property that hold the rows' keys.

    `shapes_key` is the value of --shapes-key, and `file_name` is for messages.
    """
    candidates = _build_candidates(layers, keys, shapes_key, file_name)
    matching_candidates = [candidate for candidate in candidates if len(candidate.matched_rows)]
    if not matching_candidates:
        raise _make_no_match_error(candidates, keys, file_name)
    matching_candidates.sort(
        key=lambda candidate: (-len(candidate.matched_rows), candidate.shapes_per_row)
    )

    plausible_candidates = _select_plausible_candidates(matching_candidates)
    best_candidate = plausible_candidates[0]
    conflicting_candidates = [
        candidate_join
        for candidate_join in plausible_candidates[1:]
        if _is_conflicting_join(candidate_join, best_candidate, keys)
    ]
    if conflicting_candidates:
        alternatives_text = "; ".join(
            f"{candidate.format_option()} matches {len(candidate.matched_rows):,}"
            for candidate in [best_candidate, *conflicting_candidates[:5]]
        )
        raise InputError(
            f"{file_name} has several joins to {keys.column_name} that assign different shapes to "
            f"the rows. Of {len(keys.row_by_key):,} keys, {alternatives_text}. Add the correct "
            "option.",
            code="ambiguous-shape-join",
        )
    if not best_candidate.is_specified:
        _reject_feature_index(best_candidate, keys, file_name)
        _reject_row_numbers(best_candidate, keys, file_name)
        _reject_duplicate_names(best_candidate, keys, file_name)
    return best_candidate


def depends_on_shape_order(candidate: JoinCandidate, keys: JoinKeys) -> bool:
    """Return True if the property is only a sequential index, not named after the key column."""
    if candidate.is_specified or _normalize_name(keys.column_name) in _normalize_name(
        candidate.property
    ):
        return False
    property_keys = [
        normalize_join_key(label) for label in candidate.layer.properties[candidate.property]
    ]
    return any(
        property_keys == [str(number) for number in range(start, start + len(property_keys))]
        for start in (0, 1)
    )


def _build_candidates(
    layers: list[Layer], keys: JoinKeys, shapes_key: str | None, file_name: str
) -> list[JoinCandidate]:
    all_properties = [(layer, name) for layer in layers for name in layer.properties]

    def format_option_value(layer: Layer, name: str) -> str:
        return name if len(layers) == 1 else f"{layer.name}/{name}"

    selected_properties = all_properties
    if shapes_key is not None:
        selected_properties = [
            (layer, name)
            for layer, name in all_properties
            if shapes_key in (name, f"{layer.name}/{name}")
        ]
    if not selected_properties:
        property_list_text = (
            format_list((format_option_value(layer, name) for layer, name in all_properties), 30)
            or "none"
        )
        raise InputError(
            f"{file_name} has no property {shapes_key or keys.column_name!r}. Its properties are "
            f"{property_list_text}.",
            code="shape-property-not-found",
        )
    return [
        JoinCandidate(
            layer=layer,
            property=name,
            option_value=format_option_value(layer, name),
            row_indices=_match_rows(layer.properties[name], keys),
            is_specified=shapes_key is not None,
            matches_key_name=_matches_key_name(name, keys.column_name),
        )
        for layer, name in selected_properties
    ]


def _match_rows(labels: Labels, keys: JoinKeys) -> Codes:
    row_by_label = {
        label: keys.row_by_key.get(normalize_join_key(label), -1) for label in set(labels)
    }
    return np.array([row_by_label[label] for label in labels], np.intp)


def _normalize_name(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def _matches_key_name(name: str, key_column: str) -> bool:
    """Compare `name` with `key_column`, ignoring case, punctuation and .dbf name truncation."""
    return _normalize_name(name) in (
        _normalize_name(key_column),
        _normalize_name(key_column[:_MAX_DBF_NAME_LENGTH]),
    )


def _is_feature_index(candidate: JoinCandidate) -> bool:
    return _FEATURE_INDEX_PATTERN.fullmatch(_normalize_name(candidate.property)) is not None


def _select_plausible_candidates(matching_candidates: list[JoinCandidate]) -> list[JoinCandidate]:
    """Return the plausible candidates, best first."""
    name_matches = [candidate for candidate in matching_candidates if candidate.matches_key_name]
    other_matches = [
        candidate for candidate in matching_candidates if not candidate.matches_key_name
    ]
    # A feature index matches any small integers, so it is excluded from the maximum match count.
    non_index_candidates = [
        candidate for candidate in matching_candidates if not _is_feature_index(candidate)
    ] or matching_candidates
    max_match_count = len(non_index_candidates[0].matched_rows)

    def filter_by_match_count(candidates: list[JoinCandidate]) -> list[JoinCandidate]:
        return [
            candidate
            for candidate in candidates
            if 2 * len(candidate.matched_rows) > max_match_count
        ]

    if filter_by_match_count(name_matches):
        return filter_by_match_count(name_matches)
    return filter_by_match_count(other_matches) + name_matches


def _is_conflicting_join(
    other_candidate: JoinCandidate, best_candidate: JoinCandidate, keys: JoinKeys
) -> bool:
    """Return True if `other_candidate` gives a different join from `best_candidate`, and is equally
    plausible."""
    # A layer of counties repeats the code of each state, and some state names.
    is_reliable_match = (
        keys.integer_keys is None or other_candidate.property == best_candidate.property
    )
    if is_reliable_match and other_candidate.shapes_per_row >= 2 * best_candidate.shapes_per_row:
        return False
    if other_candidate.layer is not best_candidate.layer:
        return not _are_duplicate_joins(other_candidate, best_candidate)
    is_matched_by_both = (other_candidate.row_indices >= 0) & (best_candidate.row_indices >= 0)
    if (other_candidate.row_indices != best_candidate.row_indices)[is_matched_by_both].any():
        return True
    shared_rows = np.intersect1d(other_candidate.matched_rows, best_candidate.matched_rows)
    return not np.isin(shared_rows, best_candidate.row_indices[is_matched_by_both]).all()


def _are_duplicate_joins(first_candidate: JoinCandidate, second_candidate: JoinCandidate) -> bool:
    """Return True if two candidates are equal, as when a zip has one layer in two formats."""
    if not np.array_equal(first_candidate.row_indices, second_candidate.row_indices):
        return False
    bounds = (
        shapely.bounds(first_candidate.layer.geometry),
        shapely.bounds(second_candidate.layer.geometry),
    )
    return np.allclose(*bounds, rtol=1e-6, equal_nan=True)


def _make_no_match_error(
    candidates: list[JoinCandidate], keys: JoinKeys, file_name: str
) -> InputError:
    examples = (
        f"{candidate.option_value} = {candidate.layer.properties[candidate.property][0]}"
        for candidate in candidates
    )
    return InputError(
        f"no property of {file_name} matches {keys.column_name}, which contains "
        f"{format_list(keys.labels, 3)}. Its first shape has {format_list(examples, 8)}. Set "
        f"{keys.option} to a column that matches one of those properties.",
        code="no-matching-shapes",
    )


def _reject_feature_index(best_candidate: JoinCandidate, keys: JoinKeys, file_name: str) -> None:
    if (
        _is_feature_index(best_candidate)
        and not best_candidate.matches_key_name
        and keys.integer_keys
    ):
        raise InputError(
            f"in {file_name}, {keys.column_name} matches {best_candidate.property!r}, which is "
            "usually only a feature index. If it does contain the area codes, add "
            f"{best_candidate.format_option()}. Otherwise set {keys.option} to a column that "
            f"matches one of {format_list(best_candidate.layer.properties, 8)}.",
            code="suspected-shape-index",
        )


def _reject_row_numbers(best_candidate: JoinCandidate, keys: JoinKeys, file_name: str) -> None:
    """Raise InputError if the keys appear to be row numbers.

    Row numbers 1 to 50 match most US state codes, and nearly all of them incorrectly.
    """
    # The threshold is below 1 because some rows may have been dropped.
    if not keys.integer_keys or len(keys.integer_keys) < 0.8 * max(keys.integer_keys):
        return
    normalized_labels = map(
        normalize_join_key, best_candidate.layer.properties[best_candidate.property]
    )
    codes = {int(code) for code in normalized_labels if code.isdecimal()}
    keys_without_shape, codes_without_row = keys.integer_keys - codes, codes - keys.integer_keys
    if not keys_without_shape or not codes_without_row:
        return
    skipped_numbers = set(range(1, max(keys.integer_keys))) - keys.integer_keys
    if len(skipped_numbers - codes) > len(keys_without_shape):  # the keys share the codes' gaps
        return
    if best_candidate.matches_key_name:
        # A matching name outweighs one recoded area, but not a systematic mismatch.
        unmatched_interior_keys = [
            number
            for number in keys_without_shape
            if number < max(keys.integer_keys & codes, default=0)
        ]
        is_off_by_one = 0 in keys_without_shape | codes_without_row and len(
            keys_without_shape
        ) == len(codes_without_row)
        if min(len(unmatched_interior_keys), len(codes_without_row)) < 2 and not is_off_by_one:
            return
    raise InputError(
        f"{keys.column_name} ranges from {min(keys.integer_keys)} to {max(keys.integer_keys)}, as "
        f"row numbers do, but the property {best_candidate.property!r} of {file_name} lacks "
        f"{format_list(sorted(keys_without_shape), 4)} and has "
        f"{format_list(sorted(codes_without_row), 4)}. If {keys.column_name} does contain those "
        f"codes, add {best_candidate.format_option()}. If it contains row numbers, set "
        f"{keys.option} to a column of codes or names.",
        code="suspected-row-number-key",
    )


def _reject_duplicate_names(best_candidate: JoinCandidate, keys: JoinKeys, file_name: str) -> None:
    """Raise InputError if many keys each match several distant shapes.

    For example, one state's county names recur throughout a national map.
    """
    bounds = shapely.bounds(best_candidate.layer.geometry)
    row_indices = np.where(np.isnan(bounds[:, 0]), -1, best_candidate.row_indices)
    repeated_rows = np.flatnonzero(np.bincount(row_indices[row_indices >= 0]) > 1)
    dispersed_rows = [
        row for row in repeated_rows if _are_shapes_dispersed(bounds[row_indices == row])
    ]
    if len(dispersed_rows) > max(len(best_candidate.matched_rows) / 10, 1):
        raise InputError(
            f"in {file_name}, distant shapes share the {best_candidate.property!r} "
            f"{format_list(keys.labels[dispersed_rows], 4)}. If each is one multipart area, add "
            f"{best_candidate.format_option()}. If they are different areas, set {keys.option} to "
            "a column of unique codes.",
            code="duplicate-shape-key",
        )


def _are_shapes_dispersed(bounds: np.ndarray) -> bool:
    """Return True if the union bounding box's diagonal exceeds twice the sum of the diagonals."""
    lower_corners, upper_corners = bounds[:, :2], bounds[:, 2:]
    extent = np.linalg.norm(upper_corners.max(axis=0) - lower_corners.min(axis=0))
    return bool(extent > 2 * np.linalg.norm(upper_corners - lower_corners, axis=1).sum())
