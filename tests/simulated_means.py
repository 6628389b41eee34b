"""Samples' means and sds with known true means, for tests and benchmarks/ratios_and_means.py."""

import numpy as np
import pandas as pd
from scipy import stats

from fabtables import annotate

SAMPLES = {"mean": "x", "sd": "sd"}
UNUSUAL_AREAS = {"high": 2.0, "low": 0.5}  # true means, where the other areas' are near 1


def draw_unit_values(distribution, random, size):
    """Return values whose expectation is 1."""
    match distribution:
        case "lognormal":  # CV 1.31
            return random.lognormal(-0.5, 1, size)
        case "exponential":  # CV 1
            return random.exponential(1, size)
        case "60% zeros":  # CV 2
            return (random.random(size) < 0.4) * random.exponential(2.5, size)
        case "mild lognormal":  # CV 0.4
            return random.lognormal(-np.log(1.16) / 2, np.sqrt(np.log(1.16)), size)
    raise ValueError(f"unknown distribution {distribution!r}")


def summarize_samples(values, truths):
    """Return a row for each replicate and area, from values by replicate, area and observation."""
    replicate, area = np.indices(truths.shape).reshape(2, -1)
    n = np.count_nonzero(~np.isnan(values), axis=2).ravel()
    sd = np.nanstd(values, axis=2, ddof=1).ravel()
    columns = {"x": np.nanmean(values, axis=2).ravel(), "sd": sd, "n": n, "se": sd / np.sqrt(n)}
    return pd.DataFrame({"replicate": replicate, "area": area, "truth": truths.ravel(), **columns})


def simulate_skewed(distribution, n, replicate_count, area_count=30, seed=0):
    """Return areas whose true means vary by 15%, apart from one high area and one low area.

    `n` is one sample size, or one for each area.
    """
    random = np.random.default_rng(seed)
    truths = random.lognormal(0, 0.15, (replicate_count, area_count))
    truths[:, :2] = list(UNUSUAL_AREAS.values())
    values = truths[..., None] * draw_unit_values(distribution, random, (*truths.shape, np.max(n)))
    values = np.where(np.arange(np.max(n)) < np.reshape(n, (-1, 1)), values, np.nan)
    return summarize_samples(values, truths)


def simulate_normal(truths, sd, n, replicate_count, seed=0):
    truths = np.tile(truths, (replicate_count, 1))
    errors = np.random.default_rng(seed).normal(size=(*truths.shape, n))
    return summarize_samples(truths[..., None] + np.reshape(sd, (-1, 1)) * errors, truths)


def annotate_replicates(frame, columns=SAMPLES, **options):
    """Analyse each replicate as a group, and add `is_covered` and `width`."""
    rows = annotate(frame, **columns, by="replicate", key="area", totals="none", **options)
    rows["is_covered"] = (rows.fab_lower <= rows.truth) & (rows.truth <= rows.fab_upper)
    return rows.assign(width=rows.fab_upper - rows.fab_lower)


def compute_t_widths(rows):
    return 2 * stats.t.isf(0.025, rows.n - 1) * rows.se
