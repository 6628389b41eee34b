"""Generates tables with known sums, and audits their reports independently of fabtables."""

import itertools
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from report_helpers import read_page_data, read_summary
from scipy.optimize import linprog

# Each group is a set of atoms. One that is a union of others is their sum.
YEARS = {f"{2019 + k}": {k} for k in range(5)}
LAYOUTS = {
    "one group": {"all": {0}},
    "years": YEARS,
    "causes": {"Falls": {0}, "Road": {1}, "Fire": {2}, "Injuries": {0, 1, 2}},
    "nested": {f"Q{k + 1}": {k} for k in range(4)}
    | {"H1": {0, 1}, "H2": {2, 3}, "Y": {0, 1, 2, 3}},
    "overlapping": YEARS | {f"{2019 + k} - {21 + k}": {k, k + 1, k + 2} for k in range(3)},
    "breakdowns": {"M": {0, 1}, "F": {2, 3}, "Young": {0, 2}, "Old": {1, 3}, "All": {0, 1, 2, 3}},
    "no whole": {"M": {0, 1}, "F": {2, 3}, "Young": {0, 2}, "Old": {1, 3}},
    "crossed": {
        f"{sex}|{age}": {2 * s + a for s in sexes for a in ages}
        for sex, sexes in {"M": [0], "F": [1], "Persons": [0, 1]}.items()
        for age, ages in {"Young": [0], "Old": [1], "Any": [0, 1]}.items()
    },
}
SHARED_POPULATION_LAYOUTS = "causes", "nested"


class Table(NamedTuple):
    frame: pd.DataFrame  # as published; `true` has every count
    options: dict
    sums: list  # pairs of row index lists whose counts have equal sums
    traits: str


def generate_table(rng):
    layout = rng.choice(list(LAYOUTS))
    groups, area_count = LAYOUTS[layout], rng.choice([5, 5, 7, 12, 30])
    atom_count = len(set().union(*groups.values()))
    n = (
        np.rint(np.exp(rng.normal(7.5, 0.7, (area_count, 1))) * rng.uniform(0.7, 1.3, atom_count))
        + 40
    )
    typical_count = rng.choice([3, 10, 25])  # the lowest gives zeros
    y = rng.binomial(
        n.astype(int), typical_count / 2000 * rng.uniform(0.6, 1.5, (area_count, atom_count))
    )

    totals = rng.choice(["none", "none", "grand", "subtotals", "both"])
    regions = np.array_split(np.arange(area_count), 2 if area_count < 12 else 3)
    members_by_label, is_subtotal_first = {}, rng.random() < 0.5
    for region_index, region in enumerate(regions):
        parts = {f"Area {area:02}": [area] for area in region}
        subtotal = (
            {f"Region {region_index} total": list(region)}
            if totals in ("subtotals", "both")
            else {}
        )
        members_by_label |= subtotal | parts if is_subtotal_first else parts | subtotal
    if totals in ("grand", "both"):
        members_by_label["Whole land"] = list(range(area_count))

    rows = []
    for (group, group_atoms), (label, members) in itertools.product(
        groups.items(), members_by_label.items()
    ):
        population = n[members][
            :, [0] if layout in SHARED_POPULATION_LAYOUTS else list(group_atoms)
        ].sum()
        true_count = y[members][:, list(group_atoms)].sum()
        rows.append({"area": label, "group": group, "n": population, "true": true_count})
    frame = pd.DataFrame(rows)
    has_masks = rng.random() < 0.3
    is_masked = has_masks & frame.true.between(1, 4) & (rng.random(len(frame)) < 0.5)
    frame.insert(3, "y", frame.true.mask(is_masked))
    options = {"by": "group"} | ({"exposure": "n"} if rng.random() < 0.5 else {})
    if layout == "crossed":
        frame[["sex", "age"]], options["by"] = frame.group.str.split("|", expand=True), "sex,age"

    def get_row_index(group, label):
        return list(groups).index(group) * len(members_by_label) + list(members_by_label).index(
            label
        )

    sums = [
        tuple([get_row_index(group, label) for group in side] for side in sides)
        for sides, label in itertools.product(_find_equal_unions(groups), members_by_label)
    ]
    sums += [
        (
            [get_row_index(group, label)],
            [get_row_index(group, f"Area {area:02}") for area in members],
        )
        for group, (label, members) in itertools.product(groups, members_by_label.items())
        if not label.startswith("Area")
    ]
    traits = f"{layout}, {area_count} areas, totals: {totals}, "
    traits += f"typically {typical_count}, masks: {has_masks}"
    return Table(frame, options, sums, traits)


def _find_equal_unions(groups):
    """Return each group with each of its partitions, or if none exists, the two partitions of the
    whole population."""
    splits = [
        ([total], list(parts))
        for total, size in itertools.product(groups, range(2, 5))
        for parts in itertools.combinations(groups, size)
        if sorted(atom for part in parts for atom in groups[part]) == sorted(groups[total])
    ]
    return splits or ([(["M", "F"], ["Young", "Old"])] if "M" in groups else [])


def get_published_frame(table):
    return table.frame.drop(columns=["true", *(["group"] if "sex" in table.frame else [])])


class AuditResult(NamedTuple):
    disclosed_rows: list  # rows whose minimum and maximum feasible counts are equal
    undersized_sums: list  # sums whose suppressed parts total less than `min_count`
    suppressed: int


def audit_report(table, path, min_count):
    """Audit the report at `path`. The reader is assumed to know every n, every sum, and the exact
    event count of each published overall rate."""
    frame, data = table.frame, read_page_data(path)
    labels = [
        column["values"] for column in data["columns"] if column["role"] in ("label", "group")
    ]
    page_row_by_key = {
        (area, "|".join(by)): row for row, (area, *by) in enumerate(zip(*labels, strict=True))
    }
    page_rows = [page_row_by_key[key] for key in zip(frame.area, frame.group, strict=True)]
    events = [column["values"] for column in data["columns"] if column["header"] == "events"]
    published_counts = np.array(events[0] if events else [None] * len(frame), float)[page_rows]
    is_suppressed, true_counts = np.isnan(published_counts), frame.true.to_numpy()
    assert (published_counts == true_counts)[~is_suppressed].all() and (
        true_counts[~is_suppressed] >= min_count
    ).all()

    sums = list(table.sums)
    for panel, text in zip(
        data["panels"], re.split('data-panel="', read_summary(path))[1:], strict=True
    ):
        if "The overall rate is" in text:
            is_in_overall = np.isin(page_rows, panel["rows"]) & frame.area.str.startswith("Area")
            # The rate includes the blank areas only if it comes from the file's totals.
            true_rate = true_counts[is_in_overall].sum() / frame.n[is_in_overall].sum()
            per_rate = panel["reference"] / true_rate
            if not np.isclose(per_rate, 10 ** np.rint(np.log10(per_rate)), rtol=1e-5):
                is_in_overall &= frame.y.notna()
            sums.append(([], np.flatnonzero(is_in_overall).tolist()))

    undersized_sums, equations = [], np.zeros((len(sums), len(frame)))
    for index, (left, right) in enumerate(sums):
        equations[index, left], equations[index, right] = 1, -1
        for known, parts in ((left, right), (right, left)):
            suppressed_rows = [row for row in parts if is_suppressed[row]]
            if (
                suppressed_rows
                and not is_suppressed[known].any()
                and true_counts[suppressed_rows].sum() < min_count
            ):
                undersized_sums.append((left, right))

    unknowns, disclosed_rows = np.flatnonzero(is_suppressed), []
    matrix = equations[:, unknowns]
    upper_bounds = frame.n[unknowns] if "exposure" not in table.options else [1e9] * len(unknowns)
    program = {
        "A_eq": matrix,
        "b_eq": matrix @ true_counts[unknowns],
        "bounds": [(0, bound) for bound in upper_bounds],
    }
    can_differ = np.zeros(len(unknowns), bool)
    for index, row in enumerate(unknowns):
        for sign in (-1, 1):
            if not can_differ[index]:  # an earlier solution may already have varied this row
                extreme = linprog(sign * np.eye(len(unknowns))[index], **program).x
                can_differ |= np.abs(extreme - true_counts[unknowns]) > 0.5
        if not can_differ[index]:
            disclosed_rows.append(int(row))
    return AuditResult(
        disclosed_rows, undersized_sums, data["values"]["versus"].count("suppressed")
    )
