"""Priors from moments, each from sums over the other rows of its group.

The between-area variance is DerSimonian and Laird's (1986). The mean weights each row by the square
root of its size, since a few large areas are often atypical. `queries/moments.sql` has the
same steps, and tests compare the two.
"""

from typing import Literal, NamedTuple

import numpy as np

from .._types import Codes, Floats, Mask
from .compilation import map_in_parallel

Link = Literal["logit", "log", "identity"]

MIN_AREA_COUNT = 5  # the minimum number of areas with data in a group
MIN_TAU2 = 0.05**2  # the lower bound on the logit or log scale, as for a fitted prior
MAX_SUBTRACTED_FRACTION = 0.9999  # of a sum; subtracting a larger term would cancel too many digits
FLOAT_ERROR = 1e-14  # the relative rounding error
BATCH_SIZE = 16_384  # small enough to fit in the CPU cache


class _Sums(NamedTuple):
    """Sums of products of r, the scaled square root of a row's size, and d, its estimate minus the
    group's weighted mean."""

    row_count: Floats
    r: Floats
    rd: Floats
    rr: Floats
    rrd: Floats
    rrdd: Floats
    rrrr: Floats


class _GroupSums:
    """Each group's sums. Scaling the sizes and centring the estimates preserve precision."""

    def __init__(self, estimate: Floats, root_size: Floats, codes: Codes) -> None:
        self.estimate, self.root_size, self.codes = estimate, root_size, codes
        size = root_size * root_size
        self.size_scale = np.bincount(codes, root_size).astype(float)
        self.estimate_offset = np.bincount(codes, size * estimate) / np.bincount(codes, size)
        self.sums = np.zeros((len(_Sums._fields), len(self.size_scale)))
        for rows in _make_batches(len(codes)):
            for sums, terms in zip(self.sums, self.compute_terms(rows), strict=True):
                np.add.at(sums, codes[rows], terms)

    def compute_terms(self, rows: slice) -> _Sums:
        codes = self.codes[rows]
        r = self.root_size[rows] / self.size_scale[codes]
        rd, rr = r * (self.estimate[rows] - self.estimate_offset[codes]), r * r
        return _Sums(np.sign(r), r, rd, rr, r * rd, rd * rd, rr * rr)


def compute_moment_priors(
    link: Link, estimate: Floats, size: Floats, groups: Codes
) -> tuple[Floats, Floats]:
    """Return mu and tau2 for each row, or NaN where its group has too few rows with data.

    `size` is the trials, the expected count or person-time, or a mean's 1/se². A row whose estimate
    or size is NaN gets a prior, but is excluded from the sums. `groups` are codes from 0.
    """
    is_observed = ~np.isnan(estimate) & ~np.isnan(size)
    estimate, root_size = (
        np.where(is_observed, estimate, 0),
        np.sqrt(np.where(is_observed, size, 0)),
    )
    prior, is_dominant = np.empty((2, len(groups))), np.empty(len(groups), bool)

    def compute_batch(rows: slice) -> None:
        with np.errstate(all="ignore"):
            codes, row_terms = groups[rows], group_sums.compute_terms(rows)
            sums = _Sums(*group_sums.sums.take(codes, axis=1))
            held_out_sums = _Sums(*map(np.subtract, sums, row_terms, strict=True))
            has_enough_areas = sums.row_count >= MIN_AREA_COUNT
            batch_prior = _compute_prior(
                link, held_out_sums, group_sums.size_scale[codes], group_sums.estimate_offset[codes]
            )
            prior[:, rows] = np.where(has_enough_areas, batch_prior, np.nan)
            is_dominant[rows] = has_enough_areas & _is_dominant(row_terms, sums)

    with np.errstate(all="ignore"):
        group_sums = _GroupSums(estimate, root_size, groups)
        map_in_parallel(compute_batch, _make_batches(len(groups)))

        # Each iteration recomputes the sums without one dominant row per group (at most three).
        while is_dominant.any():
            pending_rows = np.flatnonzero(is_dominant)
            codes, first_indices = np.unique(groups[pending_rows], return_index=True)
            dominant_rows = pending_rows[first_indices]
            is_peer = np.isin(groups, codes)
            is_peer[dominant_rows] = is_dominant[dominant_rows] = False
            peer_sums = _GroupSums(estimate[is_peer], root_size[is_peer], groups[is_peer])
            held_out_sums = _Sums(*peer_sums.sums[:, codes])
            prior[:, dominant_rows] = _compute_prior(
                link, held_out_sums, peer_sums.size_scale[codes], peer_sums.estimate_offset[codes]
            )
    return prior[0], prior[1]


def _make_batches(row_count: int) -> list[slice]:
    return [slice(start, start + BATCH_SIZE) for start in range(0, row_count, BATCH_SIZE)]


def _is_dominant(row_terms: _Sums, sums: _Sums) -> Mask:
    """Return True where a row is nearly all of its group's size, or of its sum of squares."""
    is_largest = row_terms.rrrr > MAX_SUBTRACTED_FRACTION * sums.rrrr
    return is_largest | (
        row_terms.rrdd * sums.rr > MAX_SUBTRACTED_FRACTION * sums.rrdd * (sums.rr - row_terms.rr)
    )


def _compute_prior(
    link: Link, sums: _Sums, size_scale: Floats, estimate_offset: Floats
) -> tuple[Floats, Floats]:
    centre = estimate_offset + sums.rd / sums.r
    size = (size_scale * sums.r) ** 2 / sums.row_count  # the effective size of `centre`

    def estimate_between_variance(unit_variance: Floats | float) -> Floats:
        sum_of_squares = sums.rrdd - sums.rrd * (sums.rrd / sums.rr)
        excess_sum_of_squares = sum_of_squares - (sums.row_count - 1) * unit_variance / (
            size_scale * size_scale
        )
        return np.maximum(excess_sum_of_squares, 0) / np.maximum(
            sums.rr - sums.rrrr / sums.rr, FLOAT_ERROR * sums.rr
        )

    if link == "identity":
        return centre, estimate_between_variance(1) + 1 / size
    events = size * np.maximum(centre, 0)
    if link == "log":
        p, q = (events + 0.5) / size, np.ones_like(size)
    else:
        p, q = (events + 0.5) / (size + 1), (size * np.maximum(1 - centre, 0) + 0.5) / (size + 1)
    tau2 = np.log1p(estimate_between_variance(p * q) / (p * q) ** 2) + 1 / (events * q + 0.5)
    tau2 = np.maximum(tau2, MIN_TAU2)
    mu = np.log(p / q) + tau2 * (p - 0.5 if link == "logit" else -0.5)
    return np.clip(mu, -100, 100), tau2
