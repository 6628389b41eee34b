"""Simulated input files for the speed benchmarks. Each function takes the number of areas."""

import numpy as np
import pandas as pd
from scipy import special

AREAS_PER_REGION = 25
POLL_TERMS = {"sex": 2, "age": 5, "race": 2, "degree": 2}  # the levels of each: 40 cells an area
AGE_BANDS = ["0-24", "25-44", "45-64", "65-84", "85+"]


def simulate_counts(area_count, periods=(2024,)):
    """Return y of n, with a lognormal n near 250 and a rate near 8%, for each area and period."""
    rng, shape = np.random.default_rng(area_count), (area_count, len(periods))
    n = np.rint(rng.lognormal(5.5, 1, (area_count, 1)) * rng.uniform(0.8, 1.2, shape)) + 5
    logit = rng.normal(special.logit(0.08), 0.3, (area_count, 1)) + rng.normal(0, 0.05, shape)
    area_indices = np.repeat(np.arange(area_count), len(periods))
    return pd.DataFrame(
        {
            "area": [f"Area {index}" for index in area_indices],
            "region": [f"Region {index}" for index in area_indices // AREAS_PER_REGION],
            "period": np.tile(periods, area_count),
            "y": rng.binomial(n.astype(int), special.expit(logit)).ravel(),
            "n": n.ravel().astype(int),
        }
    )


def simulate_two_years(area_count):
    return simulate_counts(area_count, (2023, 2024))


def simulate_ten_years(area_count):
    return simulate_counts(area_count, range(2015, 2025))


def simulate_means(area_count):
    rng, rows = np.random.default_rng(area_count), simulate_counts(area_count)
    se = 10 / np.sqrt(rows.pop("n"))
    score = rng.normal(50, np.hypot(3, se))
    return rows.drop(columns="y").assign(score=score.round(2), se=se.round(3))


def simulate_deaths_by_age(area_count):
    rng = np.random.default_rng(area_count)
    shares = rng.dirichlet([30, 26, 25, 16, 3], area_count)
    n = np.ceil(rng.lognormal(10, 1, (area_count, 1)) * shares).astype(int)
    rates = rng.lognormal(0, 0.15, (area_count, 1)) * [0.0006, 0.002, 0.007, 0.03, 0.14]
    return pd.DataFrame(
        {
            "area": np.repeat([f"Area {index}" for index in range(area_count)], len(AGE_BANDS)),
            "age": AGE_BANDS * area_count,
            "y": rng.binomial(n, rates).ravel(),
            "n": n.ravel(),
        }
    )


def simulate_respondents(area_count):
    """Return 100 respondents an area, in PSUs of about 60 that each span five areas."""
    rng, row_count, psu_count = np.random.default_rng(0), 100 * area_count, area_count * 5 // 3
    psu = rng.integers(0, psu_count, row_count)
    area = (psu * area_count // psu_count + rng.integers(0, 5, row_count)) % area_count
    logit = rng.normal(-1.5, 0.4, area_count)[area] + rng.normal(0, 0.3, psu_count)[psu]
    return pd.DataFrame(
        {
            "area": area,
            "stratum": psu // 10,
            "psu": psu,
            "y": rng.binomial(1, special.expit(logit)),
            "weight": rng.lognormal(5, 0.5, row_count).round(2),
        }
    )


def simulate_cells(area_count):
    """Return each cell's population and true rate, with a sample of about 12 people an area."""
    rng = np.random.default_rng(0)
    area, *terms = np.indices((area_count, *POLL_TERMS.values())).reshape(5, -1)
    logit = rng.normal(-1, 0.4, area_count)[area] + np.array([0.3, 0.15, -0.2, 0.25]) @ terms
    n, rate = rng.poisson(0.3, len(area)), special.expit(logit)
    return pd.DataFrame(
        {
            "area": area,
            **dict(zip(POLL_TERMS, terms, strict=True)),
            "people": rng.integers(50, 2000, len(area)),
            "n": n,
            "y": rng.binomial(n, rate),
            "rate": rate,
        }
    )


def simulate_sample(area_count):
    return simulate_cells(area_count).query("n > 0").drop(columns=["people", "rate"])


def simulate_population(area_count):
    return simulate_cells(area_count).drop(columns=["n", "y", "rate"])


def simulate_cell_counts(area_count):
    cells = simulate_cells(area_count)[["area", "people", "n", "y"]]
    return cells.assign(element=cells.index + 1)


def simulate_draws(area_count, draw_count=200):
    """Return draws of each cell's rate, with CmdStan's column names."""
    rng, cells = np.random.default_rng(0), simulate_cells(area_count)
    area_errors = rng.normal(0, 0.3, (draw_count, area_count))[:, cells.area]
    theta = special.expit(special.logit(cells.rate.to_numpy()) + area_errors).round(6)
    columns = [f"theta.{index + 1}" for index in range(len(cells))]
    return pd.concat(
        [pd.DataFrame({"lp__": rng.normal(size=draw_count)}), pd.DataFrame(theta, columns=columns)],
        axis=1,
    )
