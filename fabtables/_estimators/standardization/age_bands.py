"""Parsing of age band labels."""

import itertools
import math
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ..._errors import InputError, format_list
from ..._io.label_normalization import normalize_digits_and_width, normalize_label
from ..._types import Mask
from ..._validation.numerals import SUPPRESSED_PATTERN

OPEN_ENDED_AGE = 99  # the last band is open-ended if it includes this age
MAX_AGE = 120  # any band that includes this age is open-ended
MAX_CODED_BANDS = 30  # a longer sequence of bare numbers must be single years
MIN_TOP_CODE_AGE = 85  # a last band that starts at this age or later is open-ended
_STOP_WORD_PATTERN = r"\b(aged?s?|group|years?|yrs?|y|old|of|ans|jahre?|años)\b|^[xy](?=\d)"
_BAND_PATTERNS = {
    "below": r"(?:<|under|less than|below|younger than|lt|unter) ?(\d+)",
    "up to": r"(?:<=|≤|up to) ?(\d+)|(\d+) (?:and|or) (?:under|younger|less)",
    "from": r"(?:>=|≥|ge) ?(\d+)|(\d+) ?(?:\+|plus|(?:and|or|&) (?:over|older|above|up|more))",
    "over": r"(?:>|over|above|older than) ?(\d+)",
    "between": r"(\d+) ?(?:-| |to|through|bis|à) ?(\d+)",
    "until": r"(\d+) ?(?:-| |to|through|bis|à) ?(?:<|under) ?(\d+)",
    "cut": r"([(\[])(-inf|-?\d+) ?, ?(inf|\d+)([)\]])",
}
_ALL_AGES_PATTERN = r"((grand )?total|all|overall|insgesamt)\W*(all)?[ _]?(ages?( groups?)?)?\W*"
_DATE_PATTERN = r"[A-Z][a-z]{2}-|-[A-Z][a-z]{2}|\d{4}-"


class AgeBand(NamedTuple):
    start: float
    stop: float  # exclusive

    def __str__(self) -> str:
        if self.stop == math.inf:
            return f"{self.start:.0f}+"
        if self.stop == self.start + 1:
            return f"{self.start:.0f}"
        return f"{self.start:.0f}-{self.stop - 1:.0f}"

    def overlaps(self, other: AgeBand) -> bool:
        return self.start < other.stop and other.start < self.stop

    def contains(self, other: AgeBand) -> bool:
        return self.start <= other.start and other.stop <= self.stop


def parse_band(label: str) -> AgeBand | None:
    """Parse `label` without context, and return None if it is not an age band.

    A bare number other than 0 may be an age, the start of a band or a code, so it gives None.
    """
    text = _normalize_age_label(label)
    if re.fullmatch("0+", text):
        return AgeBand(0, 1)
    for form, pattern in _BAND_PATTERNS.items():
        if match := re.fullmatch(pattern, text):
            start, stop = _compute_band_limits(form, [part for part in match.groups() if part])
            if start >= stop:
                return None
            return AgeBand(start, math.inf if stop > MAX_AGE else stop)
    return None


def parse_bands(
    labels: Sequence[str], known_bands: Collection[AgeBand] = ()
) -> list[AgeBand | None]:
    """Parse the `labels` of one column together, with None for each that is not an age band.

    The other labels and a standard's `known_bands` disambiguate bare numbers and shared limits.
    """
    bands = [parse_band(label) for label in labels]
    age_by_index = {
        index: int(text)
        for index, text in enumerate(map(_normalize_age_label, labels))
        if text.isdecimal()
    }
    if _are_single_years(set(age_by_index.values()), has_age_zero_band=AgeBand(0, 1) in bands):
        for index, age in age_by_index.items():
            bands[index] = AgeBand(age, age + 1)
    elif age_by_index:
        open_ended_starts = [band.start for band in bands if band and band.stop == math.inf]
        start_ages = sorted([*set(age_by_index.values()), *set(open_ended_starts)])
        other_bands = [
            band for index, band in enumerate(bands) if band and index not in age_by_index
        ]
        if _are_band_starts(start_ages, known_bands) and all(
            band == AgeBand(start_ages[-1], math.inf) for band in other_bands
        ):
            stop_by_start = dict(itertools.pairwise([*start_ages, math.inf]))
            for index, age in age_by_index.items():
                bands[index] = AgeBand(age, stop_by_start[age])

    parsed_bands = [band for band in bands if band]
    adjusted_bands = dict(zip(parsed_bands, _resolve_shared_limits(parsed_bands), strict=True))
    return [adjusted_bands[band] if band else None for band in bands]


def require_bands(
    labels: Sequence[str], source_name: str, known_bands: Collection[AgeBand] = ()
) -> list[AgeBand]:
    bands = parse_bands(labels, known_bands)
    if unparsed_labels := [
        label for label, band in zip(labels, bands, strict=True) if band is None
    ]:
        hint = (
            " A spreadsheet may have converted them to dates."
            if re.search(_DATE_PATTERN, unparsed_labels[0])
            else ""
        )
        raise InputError(
            f"{source_name}: cannot parse {format_list(unparsed_labels, 5)} as age bands.{hint} "
            "Write each band like 35-44, under 1 or 85+, or use identical age labels in both "
            "files.",
            code="invalid-age-band",
        )
    return [band for band in bands if band]


def format_age_range(labels: Sequence[str]) -> str | None:
    """Return the age range that `labels` cover, such as "35 and over".

    Return None if they cover all ages, or if a label cannot be parsed.
    """
    bands = sorted(band for band in parse_bands(labels) if band)
    if len(bands) < len(labels):
        return None
    age_ranges = [bands[0]]
    for band in bands[1:]:
        if band.start <= age_ranges[-1].stop:
            age_ranges[-1] = AgeBand(age_ranges[-1].start, max(band.stop, age_ranges[-1].stop))
        else:
            age_ranges.append(band)
    if age_ranges[-1].stop > OPEN_ENDED_AGE:
        age_ranges[-1] = AgeBand(age_ranges[-1].start, math.inf)
    if age_ranges == [AgeBand(0, math.inf)]:
        return None
    return ", ".join(
        str(band).replace("-", " to ").replace("+", " and over") for band in age_ranges
    )


def is_all_ages_label(label: str) -> bool:
    return bool(re.fullmatch(_ALL_AGES_PATTERN, normalize_label(label)))


class SpecialAgeLabels(NamedTuple):
    """Masks of the labels in an age column that denote no single band."""

    is_all_ages: Mask
    is_unknown: Mask


def find_special_age_labels(
    labels: Sequence[str], known_labels: Collection[str] | None = None
) -> SpecialAgeLabels:
    """Return masks of the labels that mean all ages, and an unknown age.

    A band could be named "All" or "Unknown". Such a keyword is therefore recognised only if it is
    not among a standard's `known_labels`; or, with no standard, if all other labels parse as ages.
    """
    keys = [normalize_label(label) for label in labels]
    is_all_ages = np.array([is_all_ages_label(label) for label in labels], bool)
    is_unknown = np.array(
        [bool(re.match(SUPPRESSED_PATTERN, key)) or key == "ns" for key in keys], bool
    )
    other_keys = [
        key
        for key, is_keyword in zip(keys, is_all_ages | is_unknown, strict=True)
        if not is_keyword
    ]
    if known_labels is None:
        is_recognized = np.full(
            len(keys), all(key.isdecimal() or parse_band(key) for key in other_keys)
        )
    else:
        is_recognized = ~np.isin(keys, [normalize_label(label) for label in known_labels])
    return SpecialAgeLabels(
        is_all_ages & is_recognized & bool(other_keys), is_unknown & is_recognized
    )


def _normalize_age_label(label: str) -> str:
    text = re.sub(r"[–—−]", "-", normalize_digits_and_width(label).lower())
    text = re.sub(r"(?<=\d)[.-]$", "+", text.strip())  # R's make.names leaves 70. of 70+
    text = re.sub(r"(?<=\d)\.0(?=[,)\]]|$)", "", text)
    text = re.sub(r"(?<=\d)(?=[a-z])", " ", re.sub(r"[._]", " ", text))
    return " ".join(re.sub(_STOP_WORD_PATTERN, " ", text).split())


def _compute_band_limits(pattern_name: str, match_groups: list[str]) -> tuple[float, float]:
    if pattern_name == "cut":  # from R's cut, whose (0,19] is meant to include age 0
        opening_bracket, lower_limit, upper_limit, closing_bracket = match_groups
        start = float(lower_limit) + 1 if opening_bracket == "(" else float(lower_limit)
        stop = float(upper_limit) + 1 if closing_bracket == "]" else float(upper_limit)
        return start if float(lower_limit) > 0 else 0, stop
    first_age, last_age = float(match_groups[0]), float(match_groups[-1])
    return {
        "below": (0, first_age),
        "up to": (0, first_age + 1),
        "from": (first_age, math.inf),
        "over": (
            first_age if first_age % 5 == 0 else first_age + 1,
            math.inf,
        ),  # over 84 and over 85 both mean 85+
        "between": (first_age, last_age + 1),
        "until": (first_age, last_age),
    }[pattern_name]


def _are_single_years(numeric_labels: set[int], has_age_zero_band: bool) -> bool:
    """Return True if `numeric_labels` are single years of age.

    A sequence that starts at 1, with no band for age 0, may be 1-based codes that exceed the ages
    by 1.
    """
    if len(numeric_labels) <= MAX_CODED_BANDS or max(numeric_labels) - min(numeric_labels) >= len(
        numeric_labels
    ):
        return False
    return (min(numeric_labels) != 1 or has_age_zero_band) and max(numeric_labels) <= MAX_AGE


def _are_band_starts(numeric_labels: list[float], known_bands: Collection[AgeBand]) -> bool:
    """Return True if the sorted `numeric_labels` are the start ages of bands: the start ages of
    `known_bands` from some age on;
    or 0, 5, 10 and so on to at least `MIN_TOP_CODE_AGE`, optionally with 1.

    Category codes would be consecutive integers.
    """
    if len(numeric_labels) < 3 or numeric_labels[-1] - numeric_labels[0] < len(numeric_labels):
        return False
    if numeric_labels == sorted(
        {band.start for band in known_bands if band.start >= numeric_labels[0]}
    ):
        return True
    if not MIN_TOP_CODE_AGE <= numeric_labels[-1] <= MAX_AGE:
        return False
    return [age for age in numeric_labels if age != 1] == list(
        range(0, int(numeric_labels[-1]) + 1, 5)
    )


def _resolve_shared_limits(bands: list[AgeBand]) -> list[AgeBand]:
    """Return `bands`, with each shared limit assigned to the older band.

    If all bands are written like 35-45, 45-55, each stops at the start of the next. The same
    applies to 0-1 followed by 1-4.
    """
    start_ages = {band.start for band in bands}
    shortened_bands = [AgeBand(band.start, max(band.stop - 1, band.start + 1)) for band in bands]
    band_pairs = list(zip(bands, shortened_bands, strict=True))
    has_shared_limit = any(
        shortened_band.stop in start_ages and shortened_band != band
        for band, shortened_band in band_pairs
    )
    has_adjacent_bands = any(band.stop in start_ages and band.stop > 1 for band in bands)
    if has_shared_limit and not has_adjacent_bands:
        return shortened_bands
    return [AgeBand(0, 1) if band == AgeBand(0, 2) and 1 in start_ages else band for band in bands]
