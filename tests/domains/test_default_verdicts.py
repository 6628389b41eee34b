"""Under the defaults, a domain's verdict agrees with its interval, in any order of the rows."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

from fabtables import standardize, survey

AGES = ["0-34", "35-64", "65+"]
SIDES = {"lower": -1, "possibly lower": -1, "similar": 0, "possibly higher": 1, "higher": 1}


def simulate_respondents(random, area_count):
    """The first area has few respondents and much of the weight."""
    area = np.repeat(np.arange(area_count), random.integers(1, 12, area_count))
    logit = random.normal(-1, 0.9, area_count)[area] + random.normal(0, 0.3, len(area))
    psu = np.repeat(np.arange(len(area)), random.integers(5, 30, len(area)))
    weight = random.lognormal(3, 0.5, len(psu)) * np.where(area[psu] == 0, area_count / 2, 1)
    design = {"area": area[psu], "stratum": psu % 5, "psu": psu, "weight": weight}
    return pd.DataFrame(design | {"y": random.binomial(1, special.expit(logit)[psu])})


def simulate_cells(random, area_count):
    """The areas differ widely in size and in age structure."""
    shares = random.dirichlet([0.8, 3, 3], area_count)
    people = np.ceil(20 + random.lognormal(10, 1.2, (area_count, 1)) * shares).astype(int)
    rates = np.outer(random.lognormal(0, 0.4, area_count), [5e-4, 3e-3, 3e-2])
    index = pd.MultiIndex.from_product([range(area_count), AGES], names=["area", "age"])
    counts = {"n": people.ravel(), "y": random.binomial(people, rates).ravel()}
    return index.to_frame(index=False).assign(**counts)


SURVEY_OPTIONS = {"y": "y", "weight": "weight", "strata": "stratum", "psu": "psu"}
COMMANDS = {
    "survey": (simulate_respondents, survey, SURVEY_OPTIONS),
    "direct": (simulate_cells, standardize, {"per": 100_000}),
    "indirect": (simulate_cells, standardize, {"indirect": True}),
}


def count_contradictions(table):
    expected = np.sign(
        table.fab_benchmark.clip(table.fab_lower, table.fab_upper) - table.fab_benchmark
    )
    return (table.fab_versus.map(SIDES) != expected).sum()


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize("area_count", [3, 8, 70])
def test_verdicts_agree_with_intervals_in_any_row_order(command, area_count):
    simulate, function, options = COMMANDS[command]
    random, sides = np.random.default_rng(area_count), set()
    for _ in range(1 if area_count > 10 else 3):
        rows = simulate(random, area_count)
        table, shuffled = (
            function(frame, domain="area", **options)
            for frame in (rows, rows.sample(frac=1, random_state=0))
        )
        assert count_contradictions(table) == 0
        pd.testing.assert_frame_equal(shuffled, table, rtol=1e-6, atol=0)
        sides.update(table.fab_versus.map(SIDES))
    assert area_count < 10 or sides == {-1, 0, 1}
