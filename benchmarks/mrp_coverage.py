"""Coverage of `fit` where the truth is known, in sparse and skewed polls.

    python benchmarks/mrp_coverage.py DATA [SAMPLES] [ENGINE] [POPULATION ...]

DATA is the directory of public data sets. Every sample goes through `fabtables.fit`, so each prior
is refitted, and any dependence on the area's own data affects the coverage.
"""

import sys
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from common import print_header, print_row
from scipy import special

import fabtables

CES_SPANS = {"sex": 0.35, "race": 0.6, "age": 0.6, "edu": 0.85}  # of each factor's logit effects


def load_chem97_population(data_directory):
    """A cell's true rate is its observed one. Pupils with better GCSEs are sampled more."""
    pupils = pd.read_csv(data_directory / "chem97/chem97.csv")
    pupils["gcse"] = pd.qcut(pupils.gcsescore, 6, labels=False)
    pupils["age"] = pd.qcut(pupils.age, 3, labels=False)
    cells = pupils.assign(area=pupils.lea, success=pupils.score >= 8)
    cells = cells.groupby(["area", "gender", "gcse", "age"], as_index=False).agg(
        people=("success", "size"), rate=("success", "mean")
    )
    cells["sampling_weight"] = cells.people * np.exp(0.25 * cells.gcse)
    return cells, {"fixed": "gender", "varying": "gcse,age"}


def simulate_ces_population(data_directory, strength):
    """Return the census's cells, sampled with a real poll's margins. The truth has state-by-race
    and state-by-education effects, which the model lacks."""
    rng = np.random.default_rng(0)
    cells = pd.read_csv(data_directory / "ces2018-poll/pstrat_poll.csv", dtype={"state": str})
    poll = pd.read_csv(data_directory / "ces2018-poll/CES_data_aggregated.csv")
    codes = (
        pd.read_csv(data_directory / "ces2018-poll/fips_state.csv", dtype=str)
        .set_index("state")
        .fips
    )
    cells, poll["area"] = (
        cells.rename(columns={"state": "area", "total": "people"}),
        poll.state.map(codes),
    )
    cells["sampling_weight"] = cells.people * 1.0
    for name in ["area", *CES_SPANS] * 20:
        target_totals = cells[name].map(poll.groupby(name).total.sum())
        cells["sampling_weight"] *= target_totals / cells.groupby(name).sampling_weight.transform(
            "sum"
        )
    state = pd.factorize(cells.area)[0]
    logit = rng.normal(-0.3, 0.3, 50)[state]
    for name, span in CES_SPANS.items():
        level = pd.factorize(cells[name])[0]
        logit += strength * span * (level / level.max() - 0.5)
        if name in ("race", "edu"):
            logit += strength * rng.normal(0, 0.15, (50, level.max() + 1))[state, level]
    return cells.assign(rate=special.expit(logit)), {"fixed": "sex", "varying": "race,age,edu"}


def simulate_unusual_areas():
    """30 areas by age, of which the first five are unusual: area 0 holds a third of the population
    but a tenth of the sample, and areas 1 to 4 are 3 to 5 sds from the mean. The truth has
    area-by-age effects, which the model lacks, and older people are oversampled."""
    rng = np.random.default_rng(0)
    area, age = np.indices((30, 4)).reshape(2, -1)
    area_effects = np.r_[0.4, 1.25, -1.25, 0.75, -0.75, rng.normal(0, 0.25, 25)]
    logits = -0.8 + area_effects[area] + 0.3 * (age - 1.5) + rng.normal(0, 0.15, len(area))
    age_shares = rng.dirichlet([10] * 4, 30).ravel()
    area_sizes = np.r_[3.6, 2, 2, 3, 3, np.geomspace(0.3, 2, 25)]
    cells = {
        "area": area,
        "age": age,
        "people": np.ceil(np.where(area == 0, 145_000, 10_000) * age_shares),
        "sampling_weight": area_sizes[area] * age_shares * np.exp(0.25 * age),
        "rate": special.expit(logits),
        "is_unusual": area < 5,
    }
    return pd.DataFrame(cells), {"varying": "age", "totals": "none"}


def simulate_interactions():
    """The unusual areas, with area-by-age effects whose sd is 0.5 and whose tails are heavy. Each
    area has its own response rate at each age, which raking the whole sample cannot correct."""
    cells, options = simulate_unusual_areas()
    rng = np.random.default_rng(2)
    interactions = 0.5 * np.sqrt(3 / 5) * rng.standard_t(5, len(cells))
    cells["rate"] = special.expit(special.logit(cells.rate) + interactions)
    cells["sampling_weight"] *= rng.lognormal(0, 0.6, len(cells))
    return cells, options | {"varying": "age,area:age"}


def simulate_map():
    """The unusual areas on a map: a 6 by 4 grid, a separate row of four, and two islands. Logits
    rise by 1.5 from west to east, with a step that BYM2 lacks. Unusual areas are scattered."""
    cells, options = simulate_unusual_areas()
    corners = np.array([*np.ndindex(6, 4), *((x, 5) for x in range(4)), (0, 7), (5, 7)])
    x, y = np.random.default_rng(2).permutation(corners).T
    trend = 0.2 * (x - 2.5) + 0.5 * ((x > 2) - 0.5)
    cells["rate"] = special.expit(special.logit(cells.rate) + trend[cells.area])
    features = [
        {"type": "Feature", "properties": {"area": area}, "geometry": box.__geo_interface__}
        for area, box in enumerate(shapely.box(x, y, x + 1, y + 1))
    ]
    shapes = {"type": "FeatureCollection", "features": features}
    sampler = {"engine": "stanli", "chains": 1, "warmup": 200, "draws": 1000}
    return cells, options | {"domain_prior": "bym2", "shapes": shapes} | sampler


def simulate_imperfect_test(logit_shift, specificity):
    """The unusual areas, whose outcome is a test with a sensitivity of 0.7."""
    cells, options = simulate_unusual_areas()
    cells["rate"] = special.expit(special.logit(cells.rate) + logit_shift)
    return cells, options | {"sensitivity": 0.7, "specificity": specificity}


def get_test_line(options):
    """Return the intercept and slope of the chance of a positive test, given the true rate."""
    false_positive_rate = 1 - options.get("specificity", 1)
    return false_positive_rate, options.get("sensitivity", 1) - false_positive_rate


def count_contradictions(rows):
    """Return the number of rows whose verdict disagrees with their interval."""
    includes_benchmark = rows.fab_benchmark.between(rows.fab_lower, rows.fab_upper)
    return int((includes_benchmark != (rows.fab_versus == "similar")).sum())


def compute_intervals(cells, options):
    """Return a mask of the sampled areas, the number of contradictions, and each method's limits
    from one fit."""
    columns = {"domain": "area", "y": "y", "n": "n", "population_count": "people"}
    sampled_cells = cells[cells.n > 0]
    fit = fabtables.fit(sampled_cells, cells, **columns, **options)
    rows = fit.domains
    terms = sampled_cells.assign(
        x=sampled_cells.people * sampled_cells.y / sampled_cells.n,
        v=sampled_cells.people**2 / sampled_cells.n,
    )
    sums = terms.groupby("area")[["people", "x", "v", "n"]].sum().reindex(cells.area.unique())
    is_sampled = sums.n.notna().to_numpy()
    sums, rows = sums[is_sampled], rows[is_sampled]
    x, n_eff = np.minimum(sums.x / sums.people, 1), sums.people**2 / sums.v
    intercept, slope = get_test_line(options)
    rates = np.array([fit.draws[f"theta[{k + 1}]"] for k in np.flatnonzero(is_sampled)])
    logits = special.logit(intercept + slope * rates)
    posterior = {"mu": logits.mean(axis=1), "tau2": logits.var(axis=1)}

    def correct_limits(limits):
        return np.clip((np.array(limits) - intercept) / slope, 0, 1)

    return (
        is_sampled,
        count_contradictions(rows),
        {
            "Credible": (rows.credible_lower, rows.credible_upper),
            "The paper's settings": correct_limits(
                fabtables.interval(n=sums.n, estimate=x, **posterior, preset="paper")
            ),
            "Classical": correct_limits(
                fabtables.classical(n=n_eff, estimate=x, method="clopper-pearson")
            ),
            "The default": (rows.fab_lower, rows.fab_upper),
        },
    )


def run_simulation(name, cells, options, sample_size, sample_count):
    by_area = cells.assign(successes=cells.people * cells.rate).groupby("area", sort=False)
    truth = (by_area.successes.sum() / by_area.people.sum()).to_numpy()
    totals, rng = defaultdict(lambda: np.zeros((3, len(truth)))), np.random.default_rng(1)
    contradiction_count, (intercept, slope) = 0, get_test_line(options)
    for seed in range(sample_count):
        n = rng.multinomial(sample_size, cells.sampling_weight / cells.sampling_weight.sum())
        sample = cells.assign(n=n, y=rng.binomial(n, intercept + slope * cells.rate))
        is_sampled, contradictions, limits_by_method = compute_intervals(
            sample, options | {"seed": seed}
        )
        contradiction_count += contradictions
        for method, limits in limits_by_method.items():
            lower, upper = np.array(limits)
            is_covered = (lower <= truth[is_sampled]) & (truth[is_sampled] <= upper)
            totals[method][:, is_sampled] += [np.ones(len(lower)), is_covered, upper - lower]
    for method, (count, is_covered, width) in totals.items():
        coverages = np.sort(is_covered / count)
        statistics = (
            is_covered.sum() / count.sum(),
            coverages[: len(coverages) // 10].mean(),
            coverages[0],
            width.sum() / count.sum(),
            width.sum() / totals["Classical"][2].sum(),
        )
        print_row(name, method, *(f"{value:.3f}" for value in statistics))
    if "is_unusual" in cells:
        count, is_covered, _ = totals["The default"][:, by_area.is_unusual.first().to_numpy()]
        print(
            f"{name}: the default's coverage in each hard area is {(is_covered / count).round(3)}"
        )
    print(f"{name}: {contradiction_count} verdicts contradict their intervals")


if __name__ == "__main__":
    warnings.simplefilter("ignore", fabtables.FabtablesWarning)
    directory, sample_count, engine, *selected_names = [
        *sys.argv[1:],
        *["400", "laplace"][len(sys.argv) - 2 :],
    ]
    data_directory = Path(directory)
    populations = {
        "unusual": (simulate_unusual_areas(), 2000),
        "interaction": (simulate_interactions(), 2000),
        "interaction-large": (simulate_interactions(), 20_000),
        "bym2": (simulate_map(), 2000),
        "sensitivity": (simulate_imperfect_test(0, 1), 2000),
        "sensitivity-rare": (simulate_imperfect_test(-2.5, 0.98), 6000),
        "chem97": (load_chem97_population(data_directory), 3000),
        "ces": (simulate_ces_population(data_directory, 1), 5000),
        "strong": (simulate_ces_population(data_directory, 2), 5000),
        "strong-large": (simulate_ces_population(data_directory, 2), 20_000),
    }
    coverage_headers = "Mean coverage", "Worst tenth", "Worst area"
    print_header("World", "Interval", *coverage_headers, "Mean width", "Over classical")
    for name in selected_names or populations:
        (cells, terms), sample_size = populations[name]
        run_simulation(name, cells, {"engine": engine} | terms, sample_size, int(sample_count))
