"""Coverage of `fit` by area and week, and by area and sex.

    python benchmarks/mrp_groups.py [SAMPLES] [PRIOR] [POPULATION ...]

The truth is fixed and known, and every sample goes through `fabtables.fit`, by Laplace. The model
has effects for sex, age, race, area, group, and area by group. The truth also has effects that it
lacks: age by area, and age by group; and a few areas are far from the rest in some groups.
"""

import sys
import warnings
from collections import defaultdict

import numpy as np
import pandas as pd
from common import print_header, print_row
from scipy import special

import fabtables

AGE_SHARES, RACE_SHARES = np.array([0.22, 0.23, 0.38, 0.17]), np.array([0.7, 0.18, 0.12])
AREAS_PER_COUNTY = 5


def simulate_population(area_count, rng):
    """Return cells whose mix of ages and races differs by area, with the time-invariant effects on
    their logits and sampling weights. The areas' samples differ twenty-fold."""
    area, sex, age, race = np.indices((area_count, 2, len(AGE_SHARES), len(RACE_SHARES))).reshape(
        4, -1
    )
    share = rng.dirichlet(60 * AGE_SHARES, area_count)[area, age] / 2
    share *= rng.dirichlet(15 * RACE_SHARES, area_count)[area, race]
    cells = pd.DataFrame({"area": area, "sex": sex, "age": age, "race": race})
    cells["county"] = area // AREAS_PER_COUNTY
    cells["people"] = np.ceil(rng.lognormal(np.log(20_000), 0.6, area_count)[area] * share)
    cells["logit"] = 0.2 * sex + np.array([-0.4, 0.2, 0, 0.3])[age] + np.array([0, 0.4, 0.2])[race]
    cells["logit"] += rng.normal(0, 0.4, area_count)[area]
    cells["logit"] += rng.normal(0, 0.15, (area_count, len(AGE_SHARES)))[area, age]
    cells["sampling_weight"] = share * np.exp(rng.uniform(0, np.log(20), area_count))[area]
    cells["sampling_weight"] *= (
        np.array([0.5, 0.8, 1.1, 1.7])[age] * np.array([1.1, 0.8, 0.7])[race]
    )
    return cells


def simulate_weekly_tests(area_count=40, week_count=12):
    """Tests for an infection. Its wave starts among the young, while testing grows and moves from
    the old to everyone. Each area has AR(1) weekly effects, and four have a sharp outbreak."""
    rng = np.random.default_rng(0)
    cells = simulate_population(area_count, rng).merge(
        pd.DataFrame({"week": range(week_count)}), how="cross"
    )
    time, age_score = cells.week / (week_count - 1), cells.age / 1.5 - 1
    weekly_effects = rng.normal(0, 0.25, (area_count, week_count))
    for week in range(1, week_count):
        weekly_effects[:, week] = (
            0.7 * weekly_effects[:, week - 1] + np.sqrt(0.51) * weekly_effects[:, week]
        )
    for area, start in enumerate(rng.integers(0, week_count - 2, 4)):
        weekly_effects[area, start : start + 2] += 1
    cells["logit"] += -2.8 + 1.2 * np.sin(np.pi * time) + 0.6 * (time - 0.5) * age_score
    cells["logit"] += weekly_effects[cells.area, cells.week]
    cells["sampling_weight"] *= (0.5 + time) * np.exp(0.8 * (0.5 - time) * age_score)
    cells["sampling_weight"] *= rng.lognormal(0, 0.3, (area_count, week_count))[
        cells.area, cells.week
    ]
    return cells, "week", 60 * area_count * week_count


def simulate_poll_by_sex(area_count=80):
    """A poll that young men seldom answer, and in which the sexes differ most among the young."""
    rng = np.random.default_rng(0)
    cells = simulate_population(area_count, rng)
    is_young_man = (cells.sex == 1) & (cells.age < 2)
    gap = 0.15 * rng.standard_t(4, (area_count, 2))
    cells["logit"] += -0.9 + 0.5 * is_young_man + gap[cells.area, cells.sex]
    cells["sampling_weight"] *= np.where(is_young_man, 0.5, 1)
    return cells, "sex", 50 * area_count * 2


def run_simulation(name, scenario, level, sample_count, prior):
    cells, group, sample_size = scenario
    rate = special.expit(cells.logit)
    sums = (
        cells.assign(cases=cells.people * rate).groupby([level, group])[["cases", "people"]].sum()
    )
    truth = (sums.cases / sums.people).to_numpy()
    population = cells.drop_duplicates(["area", "sex", "age", "race"])
    population = population[["area", "county", "sex", "age", "race", "people"]]
    options = {"domain": "area", "y": "y", "n": "n", "population_count": "people", "to": level}
    options |= {"fixed": "sex", "varying": "age,race", "by": group, "prior": prior}
    options |= {"engine": "laplace", "compare": True, "totals": "none"}

    totals, rng = defaultdict(lambda: np.zeros((3, len(truth)))), np.random.default_rng(1)
    for seed in range(sample_count):
        n = rng.multinomial(sample_size, cells.sampling_weight / cells.sampling_weight.sum())
        sample = cells.assign(n=n, y=rng.binomial(n, rate))[n > 0]
        sample = sample.drop(columns=["people", "logit", "sampling_weight"])
        rows = fabtables.fit(sample, population, seed=seed, **options).domains
        rows = rows.astype({level: int}).set_index([level, group]).loc[sums.index]
        is_sampled = (rows.n > 0).to_numpy()
        for method in ("credible", "classical", "fab"):
            lower, upper = rows.loc[is_sampled, [f"{method}_lower", f"{method}_upper"]].to_numpy().T
            is_covered = (lower <= truth[is_sampled]) & (truth[is_sampled] <= upper)
            totals[method][:, is_sampled] += [np.ones(len(lower)), is_covered, upper - lower]
    for method, (count, is_covered, width) in totals.items():
        coverage = np.sort(is_covered / count)
        worst_decile = coverage[: len(coverage) // 10].mean()
        statistics = is_covered.sum() / count.sum(), worst_decile, coverage[0]
        ratio = width.sum() / totals["classical"][2].sum()
        print_row(name, method, *(f"{statistic:.3f}" for statistic in (*statistics, ratio)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", fabtables.FabtablesWarning)
    sample_count, prior, *selected_names = [*sys.argv[1:], *["200", "cavity"][len(sys.argv) - 1 :]]
    scenarios = {
        "area-week": (simulate_weekly_tests(), "area"),
        "area-sex": (simulate_poll_by_sex(), "area"),
        "county-week": (simulate_weekly_tests(), "county"),
    }
    print_header("Rows", "Interval", "Mean coverage", "Worst tenth", "Worst row", "Over classical")
    for name in selected_names or scenarios:
        run_simulation(name, *scenarios[name], int(sample_count), prior)
