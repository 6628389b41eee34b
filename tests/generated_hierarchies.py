"""A generator of tables with nested and crossed totals, as agencies publish them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

LEVELS = ["nation", "region", "district", "town"]
STYLES = ["blanks", "keywords", "level", "level and parent", "names only"]


class Hierarchy(NamedTuple):
    frame: pd.DataFrame
    is_total: np.ndarray
    traits: list[str]


def generate_hierarchy(rng):
    """Return a table with two to four levels, for one or two years."""
    levels = ["nation", *LEVELS[-rng.integers(1, 4) :]]
    style = rng.choice(STYLES)
    traits = [f"{len(levels)} levels", str(style)]

    def sample_trait(trait, probability):
        if rng.random() < probability:
            traits.append(trait)
        return trait in traits

    towns = _generate_towns(levels, rng)
    sample_trait("by sex", 0.25)
    if "by sex" not in traits:
        sample_trait("nation by sex", 0.2)
    # With names only, nothing but the nation's sum reveals the other levels.
    if len(levels) > 2 and style != "names only":
        sample_trait("no nation", 0.25)
        if "no nation" not in traits:
            sample_trait("overlapping total", 0.2)
    sample_trait("unknown residence", 0.15)
    frame = pd.concat(
        [
            _build_year(towns, levels, traits, rng).assign(year=year)
            for year in range(2020, 2020 + rng.integers(1, 3))
        ],
        ignore_index=True,
    )
    if sample_trait("rounded totals", 0.2):
        frame.loc[frame.is_total, ["n", "y"]] = frame.loc[frame.is_total, ["n", "y"]].round(-1)
    elif sample_trait("all rounded", 0.2):
        frame[["n", "y"]] = 5 * (frame[["n", "y"]] / 5).round()
    if sample_trait("blank rows", 0.3):
        is_blank = ~frame.is_total & (frame.n <= frame.n.quantile(0.1))
        frame = frame.astype({"n": float, "y": float})
        frame.loc[is_blank, ["n", "y"] if rng.random() < 0.5 else ["y"]] = np.nan
    if sample_trait("shuffled", 0.3):
        frame = frame.iloc[rng.permutation(len(frame))]
    elif sample_trait("by level", 0.5):
        frame = frame.sort_values(["year", "depth"], kind="stable")
    frame = frame.reset_index(drop=True)
    return Hierarchy(_apply_style(frame, levels, style), frame.is_total.to_numpy(bool), traits)


def _generate_towns(levels, rng):
    towns = pd.DataFrame({"nation": ["Erewhon"]})
    for level in levels[1:]:
        child_counts = rng.integers(*((2, 5) if len(levels) > 2 else (6, 40)), len(towns))
        towns = towns.loc[towns.index.repeat(child_counts + (level == "town"))]
        towns = towns.reset_index(drop=True)
        towns[level] = [f"{level.title()} {k}" for k in range(len(towns))]
    towns["n"] = 100 + rng.lognormal(7.5, rng.uniform(0.3, 1), len(towns))
    # The rate depends on the first level, so that a missed subtotal changes the pooled value.
    codes = pd.factorize(towns[levels[1]])[0]
    return towns.assign(rate=rng.uniform(0.05, 0.4, codes.max() + 1)[codes])


def _build_year(towns, levels, traits, rng):
    cells = towns.merge(pd.DataFrame({"sex": ["Female", "Male"]}), "cross")
    cells["n"] = (cells.n * rng.uniform(0.4, 0.6, len(cells))).astype(int)
    cells["y"] = rng.binomial(cells.n, cells.rate * np.where(cells.sex == "Male", 1.2, 0.8))
    blocks = []
    for depth in range("no nation" in traits, len(levels)):
        keys = levels[: depth + 1]
        block = cells.groupby(keys, as_index=False)[["n", "y"]].sum().assign(sex="Both sexes")
        block["is_total"] = depth < len(levels) - 1 or "by sex" in traits
        if "by sex" in traits or ("nation by sex" in traits and depth == 0):
            by_sex = cells.groupby([*keys, "sex"], as_index=False)[["n", "y"]].sum()
            block = pd.concat([block, by_sex.assign(is_total=depth < len(levels) - 1)])
        if depth == 1 and "overlapping total" in traits:
            parts = block[block[levels[1]].isin(block[levels[1]].unique()[:2])]
            if block[levels[1]].nunique() > 2:
                overlap = parts.groupby(["nation", "sex"], as_index=False)[["n", "y"]].sum()
                block = pd.concat([block, overlap.assign(**{levels[1]: "Metro"}, is_total=True)])
        if depth == 0 and "unknown residence" in traits:
            block[["n", "y"]] = (block[["n", "y"]] * rng.uniform(1.002, 1.015)).astype(int)
        blocks.append(block.assign(depth=depth))
    rows = pd.concat(blocks, ignore_index=True)
    rows = rows.sort_values(levels, na_position="first", kind="stable")
    return rows if rows.sex.nunique() > 1 else rows.drop(columns="sex")


def _apply_style(frame, levels, style):
    if style in ("blanks", "keywords"):
        labels = frame[levels[1:]].fillna("" if style == "blanks" else "Total")
    else:
        paths = frame[levels].to_numpy()
        labels = pd.DataFrame({"name": paths[frame.index, frame.depth]})
        if style != "names only":
            labels.insert(0, "level", np.array(levels)[frame.depth])
        if style == "level and parent":
            labels["parent"] = np.where(frame.depth > 0, paths[frame.index, frame.depth - 1], "")
    return pd.concat([frame.filter(["year", "sex"]), labels, frame[["y", "n"]]], axis=1)
