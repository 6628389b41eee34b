"""Matching a file's age bands to the bands of a standard or a reference."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._errors import InputError, format_list
from ..._io.label_normalization import normalize_label
from ..._option_names import flag
from ..._types import Codes
from ..._validation.levels import Levels
from .age_bands import MIN_TOP_CODE_AGE, OPEN_ENDED_AGE, AgeBand, require_bands


class AgeTable(NamedTuple):
    """The ages of a standard or a reference."""

    name: str
    option: str  # the option that specified the table
    labels: Sequence[str]


class CommonBands(NamedTuple):
    """The finest bands that are unions of both the file's bands and the table's."""

    labels: list[str]
    file_codes: Codes  # the common band of each of the file's labels
    table_codes: Codes  # the common band of each table label; −1 for ages that the file lacks


def match_bands(age_levels: Levels, table: AgeTable) -> CommonBands:
    """Match `age_levels` to the bands of `table`: by label if the table has every label, and
    otherwise by age range."""
    level_by_key = {normalize_label(label): level for level, label in enumerate(age_levels.labels)}
    table_keys = [normalize_label(label) for label in table.labels]
    if level_by_key.keys() <= set(table_keys):
        table_codes = np.array([level_by_key.get(key, -1) for key in table_keys])
        return CommonBands(age_levels.labels, np.arange(len(age_levels)), table_codes)

    table_bands = _open_oldest_band(require_bands(table.labels, table.name), other_bands=[])
    file_bands = _open_oldest_band(
        require_bands(age_levels.labels, age_levels.source_name, table_bands),
        other_bands=table_bands,
    )
    label_by_band = dict(zip(file_bands, age_levels.labels, strict=True))
    for younger_band, older_band in itertools.pairwise(sorted(label_by_band)):
        if younger_band.overlaps(older_band):
            wider_band, other_band = (
                (older_band, younger_band)
                if older_band.contains(younger_band)
                else (younger_band, older_band)
            )
            raise build_overlap_error(
                age_levels, label_by_band[wider_band], label_by_band[other_band]
            )

    common_band_by_file_band = {}
    for band, label in label_by_band.items():
        coarser_bands = [
            other_band
            for other_band in table_bands
            if other_band.contains(band) and _is_partitioned_by(other_band, file_bands)
        ]
        if _is_partitioned_by(band, table_bands):
            common_band_by_file_band[band] = band
        elif coarser_bands:
            common_band_by_file_band[band] = coarser_bands[0]
        else:
            raise InputError(
                f"{age_levels.source_name}: the band {label!r} ({band}) is not a union of the "
                f"bands of {table.name}: {format_list(table.labels, 30)}. Merge the input's bands "
                f"until their limits match, or pass {table.option} a file with the input's bands.",
                code="incompatible-age-bands",
            )
    common_bands = sorted(set(common_band_by_file_band.values()))

    def find_common_index(band: AgeBand) -> int:
        return next(
            (index for index, common_band in enumerate(common_bands) if common_band.contains(band)),
            -1,
        )

    return CommonBands(
        labels=[label_by_band.get(band, str(band)) for band in common_bands],
        file_codes=np.array([find_common_index(band) for band in file_bands]),
        table_codes=np.array([find_common_index(band) for band in table_bands]),
    )


def build_overlap_error(age_levels: Levels, wider_label: str, other_label: str) -> InputError:
    return InputError(
        f"{age_levels.source_name}: the bands {wider_label!r} and {other_label!r} overlap. If "
        f"{wider_label!r} only duplicates the population of other bands, exclude it with "
        f"{flag.where(f'{age_levels.name}!={wider_label}')}. Otherwise that would drop its "
        "population: merge the rows until every domain has the same bands.",
        code="overlapping-age-bands",
    )


def _open_oldest_band(bands: list[AgeBand], other_bands: list[AgeBand]) -> list[AgeBand]:
    """Return `bands`, with the oldest made open-ended where that is implied.

    The oldest band is open-ended if it includes 99, as 85-99 does, or if it is a single year from
    85 on, which is a top code. It stays closed if one of `other_bands` starts where it stops.
    """
    oldest_band = max(bands)
    is_top_code = (
        oldest_band.stop == oldest_band.start + 1 and oldest_band.start >= MIN_TOP_CODE_AGE
    )
    is_closed = any(band.start == oldest_band.stop for band in other_bands)
    if is_closed or not (oldest_band.stop > OPEN_ENDED_AGE or is_top_code):
        return bands
    return [AgeBand(band.start, math.inf) if band == oldest_band else band for band in bands]


def _is_partitioned_by(outer_band: AgeBand, bands: list[AgeBand]) -> bool:
    """Return True if the `bands` inside `outer_band` cover it, with no gap and no overlap."""
    contained_bands = sorted({band for band in bands if outer_band.contains(band)})
    starts, stops = (
        [band.start for band in contained_bands],
        [band.stop for band in contained_bands],
    )
    return [*starts, outer_band.stop] == [outer_band.start, *stops]
