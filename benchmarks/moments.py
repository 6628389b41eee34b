"""Priors from moments: their widths on real data, and SQL against Python.

python benchmarks/moments.py TABLES DATA

DATA is the directory of public data sets that the tests read.
"""

import sys
import warnings
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
from common import (
    print_header,
    print_row,
)

import fabtables

# For each link, the options that read the columns `value` and `base`.
COLUMN_OPTIONS = {
    "logit": {"y": "value", "n": "base"},
    "log": {"y": "value", "expected": "base"},
    "identity": {"mean": "value", "se": "base"},
}


def load_data_sets(directory):
    """Yield the name, link and rows of each data set."""

    def read_csv(name, **options):
        return pd.read_csv(directory / name, **options)

    kidney = read_csv("kidney-cancer/KidneyCancerClean.csv", comment="#")
    rats = read_csv("small-classics/rat-tumors.csv", comment="#")
    surgery = read_csv("small-classics/surgical-mortality.csv", comment="#")
    schools, heart = (
        read_csv("chem97/chem97_school_counts.csv"),
        read_csv("rates/michigan_heart.csv"),
    )
    lung = read_csv("rates/pennLC.csv").groupby("county").sum()
    georgia, milk = read_csv("rates/georgia_acs.csv"), read_csv("means/milk_fh.csv")
    lip = read_csv("ratios/scotland_lip.csv")
    glasgow = read_csv("ratios/glasgow_respiratory_2007_2011.csv")
    mrsa = read_csv("ratios/cdph_mrsa_2023.csv", encoding="cp1252").query("Facility_ID > 0")
    zones = read_csv("means/chetty_hendren_cz.csv")
    for name, link, value, base, group in [
        ("Kidney cancer, US counties", "logit", kidney.dc, kidney["pop"], 0),
        ("Heart deaths, Michigan, by age and year", "logit", heart.deaths, heart.population,
            heart.age + heart.year.astype(str)),
        ("Lung cancer, Pennsylvania", "logit", lung.cases, lung.population, 0),
        ("Men's deaths, Georgia", "logit", georgia["deaths.male"], georgia["pop.at.risk.male"], 0),
        ("Chemistry grades, English schools", "logit", schools.y, schools.n, 0),
        ("Tumours in rats", "logit", rats.y, rats.K, 0),
        ("Deaths after surgery", "logit", surgery.y, surgery.K, 0),
        ("Lip cancer, Scotland", "log", lip.cases, lip.expected, 0),
        ("Admissions, Glasgow, by year", "log", glasgow.observed, glasgow.expected, glasgow.year),
        ("MRSA, California", "log", mrsa.Infections_Reported, mrsa.Infections_Predicted, 0),
        ("Spending on milk", "identity", milk.yi, milk.SD, 0),
        ("Mobility, US commuting zones", "identity", zones.theta25, zones.se25, 0),
        ("Income, Georgia", "identity", georgia.income, georgia["income.se"], 0),
    ]:  # fmt: skip
        rows = pd.DataFrame({"value": value, "base": base, "part": group})
        yield name, link, rows.dropna().query("base > 0").reset_index(drop=True)


def build_query(**options):
    arguments = ", ".join(f"{name} := {value!r}" for name, value in options.items())
    return f"FROM fab_annotate('rows', {arguments})"


def get_limits(rows):
    return rows[["fab_lower", "fab_upper"]].to_numpy().T


def print_widths(database, directory):
    print_header(
        "Data", "Rows", "Width over the fitted prior's", "SQL's error, as a share of the width"
    )
    for name, link, rows in load_data_sets(directory):
        options = COLUMN_OPTIONS[link] | {"benchmark": "none", "by": "part", "totals": "none"}
        fitted, exact = (
            get_limits(fabtables.annotate(rows, prior=prior, trust_input=True, **options))
            for prior in ("held-out", "moments")
        )
        database.register("rows", rows)
        query = build_query(
            benchmark="none", totals="none", group_by="part", **COLUMN_OPTIONS[link]
        )
        sql_limits = get_limits(database.sql(query).df())
        ratio = np.ptp(sql_limits, axis=0).mean() / np.ptp(fitted, axis=0).mean()
        error = np.max(np.abs(sql_limits - exact) / np.ptp(exact, axis=0))
        print_row(name, f"{len(rows):,}", f"{ratio:.3f}", f"{error:.2%}")
    database.unregister("rows")


if __name__ == "__main__":
    warnings.simplefilter("ignore", fabtables.FabtablesWarning)
    tables, data_directory = map(Path, sys.argv[1:])
    with duckdb.connect(tables / "fab.duckdb", read_only=True) as connection:
        print_widths(connection, data_directory)
