"""Generate the files in this directory. All the data are simulated."""

import csv
import itertools
import json
from pathlib import Path

import numpy as np
from scipy.special import expit, gammaincinv, logit

OUTPUT_DIRECTORY = Path(__file__).parent
AGES = {"18-34": (0.3, -0.4, 0.5), "35-64": (0.5, 0.0, 1.0), "65+": (0.2, 0.5, 1.8)}


def write_csv(name, header, rows):
    with (OUTPUT_DIRECTORY / name).open("w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *rows])


def generate_counties(random, count=3000):
    """Counts with the prior that made them, and the counts alone."""
    poverty = np.round(random.beta(4, 22, count), 3)
    mu = np.round(-2.2 + 4 * (poverty - 0.15), 3)
    n = np.rint(np.exp(random.uniform(np.log(8), np.log(1000), count))).astype(int)
    y = random.binomial(n, expit(random.normal(mu, 0.35)))
    code = [f"{1001 + 2 * k:05}" for k in range(count)]
    tau2 = [0.1225] * count
    write_csv(
        "counties.csv", ["code", "n", "y", "mu", "tau2"], zip(code, n, y, mu, tau2, strict=True)
    )
    rows = zip(code, poverty, n, y, strict=True)
    write_csv("screening.csv", ["code", "poverty", "tested", "positive"], rows)


def generate_poll(random, count=12):
    """A sample that is older than its population, by district, sex and age."""
    names = [f"District {letter}" for letter in "ABCDEFGHIJKL"[:count]]
    effects = random.normal(0, 0.4, count)
    sizes = np.exp(random.uniform(np.log(15), np.log(400), count))
    people = random.lognormal(np.log(40_000), 0.5, count)
    sample, census = [], []
    for d, sex, age in itertools.product(range(count), ("female", "male"), AGES):
        share, effect, response = AGES[age]
        n = random.poisson(sizes[d] * share * response / 2)
        y = random.binomial(n, expit(-1 + effects[d] + effect + 0.3 * (sex == "male")))
        if n > 0:
            sample.append([names[d], sex, age, n, y])
        census.append([names[d], sex, age, round(people[d] * share / 2)])
    write_csv("poll.csv", ["district", "sex", "age", "asked", "yes"], sample)
    write_csv("census.csv", ["district", "sex", "age", "people"], census)
    lat, lon = (np.round(random.uniform(low, low + 0.3, count), 4) for low in (45, -100))
    write_csv("districts.csv", ["district", "lat", "lon"], zip(names, lat, lon, strict=True))


def generate_draws(random, count=6):
    """Simulated posterior draws of six cells, which make up three schools."""
    n = random.integers(10, 60, count)
    y = random.binomial(n, 0.3)
    theta = expit(random.normal(logit((y + 6) / (n + 20)), 0.25, (200, count)))
    write_csv("draws.csv", [f"theta[{k + 1}]" for k in range(count)], np.round(theta, 4))
    school = np.repeat(["North", "South", "West"], 2)
    rows = zip(range(1, count + 1), school, random.integers(100, 300, count), n, y, strict=True)
    write_csv("cells.csv", ["element", "domain", "population", "n", "y"], rows)


def generate_chains(random, count=500):
    """Two chains in the layout of CmdStan's CSV, for eight schools of three grades each.

    They are exact draws from the posterior of a model with a known pattern across the grades, and
    a N(-1, 0.4²) prior for each school's logit."""
    school, grade = np.divmod(np.arange(24), 3)
    pupils, pattern = random.integers(80, 200, 24), np.array([-0.4, 0, 0.4])[grade]
    n = random.poisson(np.array([14, 8, 3])[grade] * random.uniform(0.4, 2, 8)[school])
    y = random.binomial(n, expit(random.normal(-1, 0.4, 8)[school] + pattern))
    weight = np.round((np.bincount(grade, pupils) / np.bincount(grade, n))[grade], 2)
    columns = range(1, 25), school + 101, grade + 9, pupils, n, y, weight
    header = ["element", "domain", "grade", "population", "n", "y", "respondent_weight"]
    write_csv("grades.csv", header, zip(*columns, strict=True))
    write_csv("schools.csv", ["domain", "name"], ((101 + k, f"School {k + 1}") for k in range(8)))

    grid = np.linspace(-4, 2, 2001)
    eta = grid[:, None] + pattern
    density = np.exp((y * eta - n * np.logaddexp(0, eta)).reshape(-1, 8, 3).sum(axis=2).T)
    density *= np.exp(-0.5 * ((grid + 1) / 0.4) ** 2)
    for chain in (1, 2):
        levels = np.array(
            [
                random.choice(grid, count, p=school_density / school_density.sum())
                for school_density in density
            ]
        ).T
        lines = ["# Simulated", "# stan_version_major = 2", f"# num_samples = {count}"]
        lines.append(",".join(["lp__", *(f"theta.{k + 1}" for k in range(24))]))
        for draw in expit(levels[:, school] + pattern):
            lines.append(",".join(["0", *(f"{rate:.3f}" for rate in draw)]))
        (OUTPUT_DIRECTORY / f"chain-{chain}.csv").write_text("\n".join([*lines, ""]))


def generate_survey(random, count=40):
    """Respondents in clusters, in four strata that are sampled at different rates."""
    effects, rows = random.normal(0, 0.35, count), []
    for psu in range(240):
        county, stratum = int(count * random.random() ** 1.5), psu % 4
        rate = expit(-1.5 + effects[county] + 0.15 * stratum + random.normal(0, 0.3))
        for _ in range(random.integers(4, 14)):
            answer = "" if random.random() < 0.02 else 2 - random.binomial(1, rate)
            weight = round((60 + 50 * stratum) * random.lognormal(0, 0.3), 1)
            rows.append([f"County {county + 1:02}", stratum + 1, psu + 1, weight, answer])
    write_csv("people.csv", ["county", "stratum", "psu", "weight", "smokes"], rows)


def generate_deaths(random, count=40):
    """Deaths by county and age, where the counties differ in how old they are."""
    bands = {"0-34": 0.00004, "35-54": 0.0006, "55-64": 0.002, "65-74": 0.005, "75+": 0.02}
    rows = []
    for county in range(count):
        shares = np.array([45, 26, 13, 9, 7]) * np.exp(random.normal(0, 0.15) * np.arange(5))
        people = np.ceil(random.lognormal(10, 1.1) * shares / shares.sum()).astype(int)
        died = random.binomial(people, np.array(list(bands.values())) * random.lognormal(0, 0.15))
        rows += [
            [f"County {county + 1:02}", *cell] for cell in zip(bands, died, people, strict=True)
        ]
    write_csv("deaths.csv", ["county", "age", "deaths", "people"], rows)


def generate_margins(random, count=30):
    """Percentages with 90% margins of error, as a census office publishes them."""
    n = random.integers(40, 400, count)
    p = random.binomial(n, expit(random.normal(-2, 0.6, count))) / n
    moe = 1.645 * np.sqrt(np.maximum(p * (1 - p), 1 / n) / n)
    names = (f"Tract {k + 1}" for k in range(count))
    rows = zip(names, np.round(100 * p, 1), np.round(100 * moe, 1), strict=True)
    write_csv("tracts.csv", ["tract", "poverty", "margin"], rows)


def generate_state(random, column_count=22, row_count=15):
    """Counts for the counties of a made-up state, and their shapes: a warped, jittered grid.
    In state.csv the smallest counties' counts are suppressed, and in counts.csv they are not."""
    x, y = np.meshgrid(np.arange(column_count + 1.0), np.arange(row_count + 1.0), indexing="ij")
    corners = np.stack([x + 0.8 * np.sin(y / 2.5), y + 0.6 * np.sin(x / 3)], -1)
    corners = np.round(
        (corners + random.uniform(-0.3, 0.3, corners.shape)) * (0.3, 0.24) + (-40, 35), 3
    )
    trees = (
        "Alder Ash Box Aspen Beech Birch Cedar Elm Fir Hazel Holly Larch Maple Oak Pine Rowan Yew"
    )
    suffixes = (
        "Bay Bend Bluff Creek Dale Falls Ford Glen Grove Hill Lake Mills Park Point Ridge Vale"
    )
    names = random.permutation(
        [" ".join(words) for words in itertools.product(trees.split(), suffixes.split())]
    )
    rows, complete, features = [], [], []
    for i, j in itertools.product(range(column_count), range(row_count)):
        if abs(2 * i / column_count - 0.95) ** 3 + abs(2 * j / row_count - 0.93) ** 3 < 0.85:
            code, hotspot = (
                f"{1001 + 2 * len(rows):05}",
                np.exp(-((i - 16) ** 2 + (j - 4) ** 2) / 14),
            )
            poverty = round(
                0.08 + 0.05 * (1 - j / row_count) + 0.1 * hotspot + random.gamma(2, 0.012), 3
            )
            n = int(np.ceil(random.lognormal(5.2, 1)))
            positive = random.binomial(n, expit(random.normal(-2.9 + 6 * poverty, 0.2)))
            rows.append([code, names[len(rows)], poverty, n, "" if n < 25 else positive])
            complete.append([code, rows[-1][1], n, positive])
            ring = corners[[i, i + 1, i + 1, i, i], [j, j, j + 1, j + 1, j]].tolist()
            geometry = {"type": "Polygon", "coordinates": [ring]}
            features.append({"type": "Feature", "properties": {"code": code}, "geometry": geometry})
    write_csv("state.csv", ["code", "county", "poverty", "n", "y"], rows)
    write_csv("counts.csv", ["code", "county", "n", "y"], complete)
    collection = {"type": "FeatureCollection", "features": features}
    (OUTPUT_DIRECTORY / "state.geojson").write_text(
        json.dumps(collection, separators=(",", ":")) + "\n"
    )


def generate_hospitals(random, count=80):
    """Infections, with the number that a national model would predict from each case mix."""
    days = np.rint(random.lognormal(10.3, 1, count)).astype(int)
    kind = random.choice(["community", "teaching"], count, p=[0.75, 0.25])
    predicted = np.round(days * 2e-4 * random.lognormal(0, 0.25, count), 2)
    ratio = random.lognormal(-0.1 + 0.25 * (kind == "teaching"), 0.25)
    names = (f"Hospital {k + 1:02}" for k in range(count))
    rows = zip(names, kind, days, predicted, random.poisson(predicted * ratio), strict=True)
    write_csv(
        "hospitals.csv", ["hospital", "kind", "patient_days", "predicted", "infections"], rows
    )


def generate_progress(random, count=60):
    """Pupils' progress scores, which centre on 0, summarised for each school."""
    rows = []
    for school in range(count):
        free_meals = round(random.beta(3, 9), 2)
        truth = random.normal(1.5 - 6 * free_meals, 1.2)
        scores = random.normal(truth, 6, int(np.ceil(random.lognormal(2.4, 1))))
        sd = round(scores.std(ddof=1), 2) if len(scores) > 1 else ""
        rows.append(
            [f"School {school + 1:02}", free_meals, len(scores), round(scores.mean(), 2), sd]
        )
    write_csv("progress.csv", ["school", "free_meals", "pupils", "score", "sd"], rows)


def generate_patients(random, count=20):
    """A row for each patient, with the outcome in words."""
    rows = []
    for hospital in range(count):
        risk = expit(random.normal(-2, 0.4))
        for _ in range(random.integers(10, 60)):
            died = random.choice(["yes", "no", "unknown"], p=[0.98 * risk, 0.98 * (1 - risk), 0.02])
            rows.append([f"{hospital + 1:03}", died])
    write_csv("patients.csv", ["hospital", "died"], rows)


def generate_downloads(random, count=20):
    """A file for each year, as an agency exports them: with small counts suppressed, a total and a
    footer, and a column that changed its name."""
    people, risk = random.lognormal(10.5, 1, count), random.lognormal(-7.3, 0.25, count)
    for year, heading in ((2022, "people"), (2023, "population")):
        n = np.rint(people * random.normal(1, 0.01, count)).astype(int)
        y = random.poisson(n * risk)
        rows = [
            [
                f"{1001 + 2 * k:05}",
                f"County {k + 1:02}",
                "Suppressed" if y[k] < 5 else y[k],
                f"{n[k]:,}",
            ]
            for k in range(count)
        ]
        rows += [["", "Total", y.sum(), f"{n.sum():,}"], ["Source: simulated."]]
        write_csv(f"cases-{year}.csv", ["code", "county", "cases", heading], rows)


def generate_published_ratios(random, count=20):
    """Ratios with their exact upper limits, but not the expected counts behind them."""
    expected = random.lognormal(1.5, 0.9, count)
    observed = random.poisson(expected * random.lognormal(0, 0.3, count))
    ratio, upper = np.round([observed / expected, gammaincinv(observed + 1, 0.975) / expected], 3)
    rows = zip((f"Hospital {k + 1:02}" for k in range(count)), observed, ratio, upper, strict=True)
    write_csv("ratios.csv", ["hospital", "observed", "ratio", "upper"], rows)


def generate_long_and_wide(random, count=12, years=(2021, 2022, 2023)):
    """One set of counts in two of the shapes that agencies publish: a row for each figure, and a
    column for each year, with flags as Eurostat writes them."""
    people = np.rint(random.lognormal(11, 0.6, (count, 1)) * random.normal(1, 0.01, (count, 3)))
    cases = random.poisson(people * random.lognormal(np.log(6e-4), 0.25, (count, 1)))
    names, figures = [f"Region {k + 1:02}" for k in range(count)], {"Numerator": cases}
    figures["Denominator"] = people.astype(int)
    rows = [
        [names[k], year, measure, values[k, year_index]]
        for k, (year_index, year) in itertools.product(range(count), enumerate(years))
        for measure, values in figures.items()
    ]
    write_csv("long.csv", ["region", "year", "measure", "value"], rows)
    rows = [
        [unit, names[k], *values[k, :2], ":" if (unit, k) == ("cases", 4) else f"{values[k, 2]} p"]
        for unit, values in zip(("cases", "people"), figures.values(), strict=True)
        for k in range(count)
    ]
    write_csv("wide.csv", ["unit", "region", *years], rows)


def generate_admissions(random, count=60, years=range(2019, 2025)):
    """Admissions fall by 4% a year in most districts. In District 07 they rise by 15% a year, and
    in District 21 they jump by 70% in the last year."""
    people = np.rint(random.lognormal(11, 0.6, (count, 1)) * 1.004 ** np.arange(len(years)))
    slopes = random.normal(np.log(0.96), 0.015, (count, 1))
    slopes[6] = np.log(1.15)
    rates = random.lognormal(np.log(1.2e-3), 0.2, (count, 1)) * np.exp(slopes * range(len(years)))
    rates[20, -1] *= 1.7
    admitted = random.poisson(people * rates)
    rows = [
        [f"District {k + 1:02}", year, admitted[k, year_index], int(people[k, year_index])]
        for (year_index, year), k in itertools.product(enumerate(years), range(count))
    ]
    write_csv("admissions.csv", ["district", "year", "admitted", "people"], rows)


def generate_stillbirths(random, count=48, years=range(2019, 2025)):
    """Small hospitals in six regions. The rate is 35% higher in the North."""
    regions = np.resize(["Coast", "East", "Hills", "North", "South", "West"], count)
    births = random.poisson(random.lognormal(7.2, 0.7, (count, 1)), (count, len(years)))
    rates = random.lognormal(np.log(4e-3), 0.2, count) * np.where(regions == "North", 1.35, 1)
    stillbirths = random.binomial(births, rates[:, None])
    rows = [
        [f"Hospital {k + 1:02}", regions[k], year, stillbirths[k, index], births[k, index]]
        for (index, year), k in itertools.product(enumerate(years), range(count))
    ]
    write_csv("stillbirths.csv", ["hospital", "region", "year", "stillbirths", "births"], rows)


GENERATORS = [
    generate_counties,
    generate_poll,
    generate_draws,
    generate_chains,
    generate_survey,
    generate_deaths,
    generate_margins,
    generate_state,
    generate_hospitals,
    generate_progress,
    generate_patients,
    generate_downloads,
    generate_published_ratios,
    generate_long_and_wide,
    generate_admissions,
    generate_stillbirths,
]

if __name__ == "__main__":
    for seed, generate in enumerate(GENERATORS):
        generate(np.random.default_rng(seed))
