"""`--ranks`, against Holm's procedure over scipy's tests."""

import numpy as np
import pandas as pd
import pytest
from helpers import EXAMPLES, assert_cli_error, raises_error, read_cli_rows
from saved_results import load_saved_result
from scipy import stats

import fabtables

RANK_COLUMNS = ["fab_rank", "fab_rank_lower", "fab_rank_upper"]


def compute_reference_limits(area_count, compute_p_value, alpha=0.05):
    """Return Mogstad et al.'s limits. `compute_p_value(i, j)` tests that i is higher than j."""
    areas = range(area_count)
    p = {(i, j): compute_p_value(i, j) for i in areas for j in areas if i != j}
    limits = []
    for area in areas:
        family = sorted((value, pair) for pair, value in p.items() if area in pair)
        lower, upper = 1, area_count
        for step, (value, (higher_area, _)) in enumerate(family):
            if value > alpha / (len(family) - step):
                break
            lower, upper = lower + (higher_area != area), upper - (higher_area == area)
        limits.append([lower, upper])
    return limits


def compute_fisher_p_value(y1, n1, y2, n2):
    return stats.hypergeom.sf(y1 - 1, n1 + n2, n1, y1 + y2)


def generate_counts(seed, area_count=25):
    rng = np.random.default_rng(seed)
    n = np.geomspace(3, 20_000, area_count).astype(int)
    y = rng.binomial(n, rng.beta(1, 3, area_count))
    return pd.DataFrame({"area": [f"Area {k}" for k in range(area_count)], "n": n, "y": y})


def get_rank_limits(rows):
    return rows[RANK_COLUMNS[1:]].to_numpy().tolist()


@pytest.mark.parametrize(("seed", "level"), [(0, 0.95), (1, 0.95), (2, 0.8)])
def test_proportions_match_fishers_test(seed, level):
    rows = fabtables.annotate(generate_counts(seed), ranks=True, level=level)
    y, n = rows.y, rows.n
    expected = compute_reference_limits(
        len(rows), lambda i, j: compute_fisher_p_value(y[i], n[i], y[j], n[j]), 1 - level
    )
    assert get_rank_limits(rows) == expected
    assert rows.fab_rank.tolist() == stats.rankdata(-y / n, "min").tolist()


def test_rates_match_the_conditional_binomial_test():
    rows = fabtables.annotate(generate_counts(3), exposure="n", ranks=True, trust_input=True)
    y, n = rows.y, rows.n
    expected = compute_reference_limits(
        len(rows), lambda i, j: stats.binom.sf(y[i] - 1, y[i] + y[j], n[i] / (n[i] + n[j]))
    )
    assert get_rank_limits(rows) == expected


@pytest.mark.parametrize("seed", range(3))
def test_means_with_standard_errors_match_the_z_test(seed):
    rng = np.random.default_rng(seed)
    x, se = rng.normal(2 * np.arange(5)), rng.uniform(0.3, 1.5, 5)
    rows = fabtables.annotate(pd.DataFrame({"x": x, "se": se}), mean="x", se="se", ranks=True)
    expected = compute_reference_limits(
        5, lambda i, j: stats.norm.sf((x[i] - x[j]) / np.hypot(se[i], se[j]))
    )
    assert get_rank_limits(rows) == expected != [[1, 5]] * 5


@pytest.mark.parametrize("sizes", [(4, 5), (3, 40), (20, 20)])
def test_two_tied_areas_are_covered_by_exact_sums(sizes):
    outcomes = np.indices(np.add(sizes, 1)).reshape(2, -1).T
    counts = {
        "outcome": np.repeat(np.arange(len(outcomes)), 2),
        "area": np.tile(["a", "b"], len(outcomes)),
        "n": np.tile(sizes, len(outcomes)),
        "y": outcomes.ravel(),
    }
    options = {"mu": 0, "tau": 1, "totals": "none", "trust_input": True}
    rows = fabtables.annotate(pd.DataFrame(counts), by="outcome", ranks=True, **options)
    is_separated = (rows.fab_rank_lower == rows.fab_rank_upper).to_numpy()[::2]
    theta = np.linspace(0.01, 0.99, 99)[:, None, None]
    error_rates = stats.binom.pmf(outcomes[is_separated], sizes, theta).prod(axis=2).sum(axis=1)
    assert 0 < error_rates.max() <= 0.05


def test_shares_of_one_sample_allow_for_their_correlation():
    answers = pd.DataFrame({"answer": ["yes", "no"], "n": 100, "y": [59, 41]})
    assert compute_fisher_p_value(59, 100, 41, 100) < 0.025 < stats.binom.sf(58, 100, 0.5)
    rows = fabtables.annotate(answers, ranks=True)
    assert get_rank_limits(rows) == [[1, 2], [1, 2]]


def test_batches_of_pairs_do_not_change_the_ranks(monkeypatch):
    counts = pd.concat([generate_counts(year).assign(year=year, se=50) for year in range(5)])
    for options in ({}, {"mean": "y", "se": "se"}):
        outputs = []
        for batch_pairs in (100, 1300, 10_000):
            monkeypatch.setattr("fabtables._inference.ranks.BATCH_PAIRS", batch_pairs)
            outputs.append(fabtables.annotate(counts, by="year", ranks=True, **options))
        assert outputs[0].equals(outputs[1]) and outputs[0].equals(outputs[2])


def test_ties_share_a_rank_and_totals_and_invalid_rows_have_none():
    counts = pd.DataFrame(
        {
            "area": [*"ABCDEFG", "Total"],
            "n": [301, 602, 417, 523, 288, 356, 0, 2487],
            "y": [31, 62, 208, 13, 41, 22, 0, 377],
        }
    )
    rows = fabtables.annotate(counts, ranks=True)
    assert rows.fab_rank[:6].tolist() == [3, 3, 1, 6, 2, 5]
    assert rows[RANK_COLUMNS][6:].isna().all(axis=None)
    assert rows.fab_rank_upper.max() == 6


def test_each_group_is_ranked_alone():
    years = [generate_counts(year).assign(year=year) for year in (2020, 2021)]
    rows = fabtables.annotate(pd.concat(years), by="year", ranks=True)
    alone = fabtables.annotate(years[1], ranks=True)
    assert rows[rows.year == 2021][RANK_COLUMNS].equals(alone[RANK_COLUMNS])


def test_suppressed_ranks_use_only_rounded_figures():
    counts = generate_counts(4).assign(n=lambda rows: rows.n + 40)
    saved = fabtables.annotate(counts, ranks=True)
    result = load_saved_result(saved, suppress=8)
    is_shown = ~result.estimates.is_suppressed
    y, n = result.estimates.events[is_shown], result.estimates.n[is_shown]
    assert not (y % 5).any() and not is_shown.all()
    expected = compute_reference_limits(
        len(y), lambda i, j: compute_fisher_p_value(y[i] - 2, n[i] + 2, y[j] + 2, n[j] - 2)
    )
    rank, *limits, area_count = np.array(result.ranks)[:, is_shown]
    assert np.transpose(limits).tolist() == expected
    assert rank.tolist() == stats.rankdata(-y / n, "min").tolist()
    assert set(area_count) == {len(y)}
    assert np.isnan(np.array(result.ranks)[:, ~is_shown]).all()


def test_saved_table_is_ranked_among_its_remaining_rows():
    saved = fabtables.annotate(generate_counts(5), ranks=True)
    assert load_saved_result(saved).ranks.upper.tolist() == saved.fab_rank_upper.tolist()
    assert load_saved_result(saved[:10]).ranks.upper.max() == 10
    assert load_saved_result(fabtables.annotate(generate_counts(5))).ranks is None


def test_saved_changes_keep_their_ranks_and_cannot_gain_them():
    counts = pd.concat([generate_counts(year)[8:].assign(year=year) for year in (2020, 2021)])
    options = {"across": "year", "baseline": 2020}
    saved = fabtables.contrast(counts, **options, ranks=True)
    ranks = load_saved_result(saved).ranks
    assert ranks.lower.tolist() == saved.fab_rank_lower.tolist()
    assert set(ranks.area_count) == {17} and ranks.lower.max() > 1
    with raises_error("cannot-recompute-ranks", "ranks"):
        load_saved_result(fabtables.contrast(counts, **options), ranks=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        "survey people.csv --domain county --y smokes --success 1 --weight weight",
        "standardize deaths.csv --domain county --y deaths --n people",
        "standardize deaths.csv --domain county --y deaths --n people --indirect",
        f"summarize chain-1.csv --domains {EXAMPLES}/grades.csv",
    ],
)
def test_commands_write_integer_ranks(command):
    name, file, *arguments = command.split()
    rows = read_cli_rows(name, EXAMPLES / file, *arguments, "--ranks")
    rows = [row for row in rows if row["fab_lower"]]
    rank, lower, upper = np.array([[int(row[name]) for row in rows] for name in RANK_COLUMNS])
    estimates = np.array([float(row["estimate"]) for row in rows])
    assert rank.tolist() == stats.rankdata(-estimates, "min").tolist()
    assert (lower <= rank).all() and (rank <= upper).all() and upper.max() == len(rows)


def test_oversized_group_is_refused():
    counts = pd.DataFrame({"n": 50, "y": np.arange(10_001) % 50})
    counts.to_csv("in.csv", index=False)
    assert_cli_error(
        "too-many-areas-to-rank", "annotate", "in.csv", "--ranks", mentions=["10,001", "--by"]
    )
