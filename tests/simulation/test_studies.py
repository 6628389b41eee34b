from pathlib import Path

import pandas as pd
import pytest
from helpers import EXAMPLES, assert_cli_error, get_numeric_columns, read_cli_rows, run_cli
from monte_carlo_tolerances import compute_min_proportion

FAST_OPTIONS = ["--chains", 1, "--warmup", 40, "--draws", 40, "--folds", 2]


@pytest.mark.slow
def test_coverage_study_reproduces_paper_figures():
    run_cli("study", "coverage", "-o", "out")
    assert (
        len(list(Path("out").glob("figure*.png")))
        == len(list(Path("out").glob("figure*.csv")))
        == 4
    )
    means = pd.read_csv("out/figure1-credible-coverage.csv").groupby("n").coverage.mean()
    assert means[[5, 50]].tolist() == pytest.approx([0.81, 0.88], abs=0.01)
    counts = pd.read_csv("out/figure3-covering-counts.csv").query(
        "covers and theta == 0.05 and method == 'wald'"
    )
    ranges = counts.groupby("version").y.agg(["min", "max"]).T.to_dict("list")
    # The paper has 3 to 18 with the penalty; docs/paper.md says why ours ends at 17.
    assert ranges == {"original": [3, 11], "FAB": [1, 9], "FAB, all-in": [3, 17]}


@pytest.mark.slow
def test_mrp_study_is_deterministic_and_resumable():
    run_cli("study", "mrp", "-o", "resumed", "--replicates", 1, *FAST_OPTIONS)
    assert (
        "(1 new)"
        in run_cli("study", "mrp", "-o", "resumed", "--replicates", 2, *FAST_OPTIONS).stderr
    )
    run_cli("study", "mrp", "-o", "whole", "--replicates", 2, *FAST_OPTIONS)
    for name in ("choices", "by-domain", "figure5-by-model", "figure6-by-true-rate"):
        assert Path(f"resumed/{name}.csv").read_text() == Path(f"whole/{name}.csv").read_text()
    summary = pd.read_csv("whole/choices.csv")
    assert len(summary) == 8 * (1 + 5 * 2 * 3 + 2) and summary.coverage_se.notna().all()
    selected = summary.query(
        "sampling == 'fresh' and method == 'clopper-pearson' and size == 'n_eff'"
    )
    valid = selected.query("prior != 'posterior'").groupby(["interval", "prior"]).coverage.mean()
    # The models share their samples: 30 domains, under two truths, twice.
    assert len(valid) == 4 and valid.min() >= compute_min_proportion(120, 0.95)
    command = ["study", "mrp", "-o", "whole", "--seed", 2, *FAST_OPTIONS]
    assert_cli_error("study-settings-mismatch", *command, mentions=["whole", "settings.json"])


@pytest.mark.slow
def test_preset_has_nominal_coverage_in_sparse_scenario_unlike_paper_settings():
    options = ["--engine", "laplace", "--folds", 2, "--replicates", 24]
    run_cli("study", "mrp", "-o", "out", "--world", "sparse", *options)
    by_procedure = pd.read_csv("out/choices.csv").groupby(["interval", "method", "prior", "size"])
    coverage, width = by_procedure.coverage.mean(), by_procedure.width.mean()
    preset = "preset", "clopper-pearson", "cavity", "n_eff"
    # Over ten seeds these are 0.969 ± 0.004, 0.863 ± 0.011, and 0.865 ± 0.004 of the width.
    assert coverage[preset] > 0.95 and coverage["fab", "wilson", "posterior", "n"] < 0.92
    assert width[preset] < 0.89 * width["classical", "clopper-pearson", "-", "n_eff"]


@pytest.mark.slow
def test_mrp_study_accepts_user_cells():
    options = (
        "--domain district --y yes --n asked --population-count people --fixed sex --varying age"
    )
    files = [
        EXAMPLES / "poll.csv",
        "--population",
        EXAMPLES / "census.csv",
        "--domains",
        EXAMPLES / "districts.csv",
    ]
    run_cli("study", "mrp", *files, *options.split(), "-o", "out", "--replicates", 1, *FAST_OPTIONS)
    assert pd.read_csv("out/by-domain.csv").domain.nunique() == 12


def test_coverage_command_summary_matches_reference_and_curves():
    setting = ["--n", 20, "--mu", 0, "--tau", 1]
    summary = {(row["interval"], row["method"]): row for row in read_cli_rows("coverage", *setting)}
    # Brown, Cai and DasGupta's limit for Wilson's dip near 0.
    assert float(summary["classical", "wilson"]["worst_coverage"]) == pytest.approx(
        0.838, abs=0.002
    )
    curves = read_cli_rows("coverage", *setting, "--by-theta")
    for procedure, row in summary.items():
        curve = [row for row in curves if (row["interval"], row["method"]) == procedure]
        assert get_numeric_columns(curve, "coverage").mean() == pytest.approx(
            float(row["mean_coverage"]), abs=1e-3
        )
    command = ["coverage", "--n", 10**6, "--mu", 0, "--tau", 1]
    assert_cli_error("invalid-coverage-arguments", *command, mentions=["1 to 100,000"])
