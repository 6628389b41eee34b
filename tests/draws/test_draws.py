"""Input formats of posterior draws, and the matching of their elements to areas."""

import sys
from unittest.mock import Mock

import cmdstanpy
import numpy as np
import pandas as pd
import pytest
import rdata
import xarray as xr
from helpers import (
    CASES,
    assert_cli_error,
    get_numeric_columns,
    get_public_data_path,
    raises_error,
    read_cli_rows,
    run_cli,
    write_input_file,
)

from fabtables import connect, summarize

TWO_AREAS, JOINS = CASES / "two.csv", CASES / "joins"
VALUES = np.array([[0.09, 0.79], [0.11, 0.81]])


def get_posterior_means(draws, **options):
    return np.asarray(summarize(draws, **options)["posterior_mean"]).tolist()


def test_elements_match_areas_by_code_or_name():
    assert get_posterior_means(
        CASES / "coords.csv", domains=CASES / "coords_areas.csv"
    ) == pytest.approx([0.1, 0.5, 0.8])
    padded = pd.read_csv(CASES / "coords_areas.csv").assign(fips=["36061", "06037", "17031.0"])
    assert get_posterior_means(CASES / "coords.csv", domains=padded) == pytest.approx(
        [0.1, 0.5, 0.8]
    )
    areas = pd.read_csv(CASES / "named_areas.csv")
    assert get_posterior_means(CASES / "named.csv", domains=areas) == pytest.approx([0.8, 0.1, 0.5])
    for incomplete_areas, mentions in (
        (areas[1:], ["column 'area'", "'theta[East]'"]),
        (areas[["n", "y"]], ["no column"]),
    ):
        with raises_error("missing-element-rows", *mentions):
            summarize(CASES / "named.csv", domains=incomplete_areas)
    with connect() as connection:
        connection.register(
            "cells", areas.assign(element=areas.area, domain=areas.area, population=1)
        )
        rows = connection.sql(f"FROM fab_summarize('{CASES}/named.csv', 'cells')").df()
    assert rows.posterior_mean.tolist() == pytest.approx([0.8, 0.1, 0.5])


@pytest.mark.parametrize(
    "headers",
    [
        ("theta[Doña Ana, NM]", "theta[Yuma]"),
        ("theta.Doña.Ana..NM.", "theta.Yuma."),
        ("Doña Ana, NM", "Yuma"),
    ],
)
def test_mangled_element_names_match_areas(headers):
    areas = pd.DataFrame({"county": ["Yuma", "Doña Ana, NM"], "n": 50, "y": [40, 5]})
    assert get_posterior_means(
        pd.DataFrame(VALUES, columns=headers), domains=areas
    ) == pytest.approx([0.8, 0.1])


def test_matrix_with_named_indices_matches_cells():
    draws = pd.read_csv(CASES / "matrix.csv").rename(
        columns=lambda name: name.replace("[1", "[A").replace("[2", "[B")
    )
    cells = pd.read_csv(CASES / "matrix_cells.csv")
    assert get_posterior_means(draws, domains=cells[::-1]) == pytest.approx([0.82, 0.8, 0.12, 0.1])
    assert get_posterior_means(draws, domains=cells.drop(columns="age")) == pytest.approx(
        [0.1, 0.12, 0.8, 0.82]
    )


def test_order_that_contradicts_counts_is_rejected():
    run_cli("summarize", CASES / "epred.csv", "--domains", TWO_AREAS)
    swapped = ["summarize", CASES / "epred.csv", "--domains", CASES / "two_swapped.csv"]
    assert_cli_error("unverified-row-order", *swapped, mentions=["`element`"])
    actual = get_numeric_columns(
        read_cli_rows(*swapped, "--match-by", "position"), "posterior_mean"
    )
    assert actual == pytest.approx([0.1, 0.8])
    command = ["summarize", CASES / "matrix.csv", "--domains", CASES / "matrix_cells.csv"]
    command += ["--domain", "area", "--population-count", "population"]
    assert_cli_error("unverified-row-order", *command, mentions=["--element-order rows"])
    actual = get_numeric_columns(
        read_cli_rows(*command, "--element-order", "rows"), "posterior_mean"
    )
    assert actual == pytest.approx([0.11, 0.81])


def test_wrong_order_is_detected_in_sparse_cells():
    rng = np.random.default_rng(0)
    rates = rng.beta(2, 5, 1500)  # reversed, they contradict the counts by 14 standard errors
    cells = pd.DataFrame({"n": 1, "y": rng.binomial(1, rates)})
    summarize(rates * [[0.99], [1.01]], domains=cells)
    with raises_error("unverified-row-order"):
        summarize(rates * [[0.99], [1.01]], domains=cells[::-1])


def test_permuted_id_column_requires_match_by():
    draws, areas = JOINS / "theta.csv", pd.read_csv(JOINS / "ids.csv")
    expected = pd.read_csv(draws).mean().to_numpy()
    for ids in (areas.id, areas.id - 1):
        with raises_error("ambiguous-element-order", "match_by='id'", "match_by='position'"):
            summarize(draws, domains=areas.assign(id=ids), domain="id")
    assert get_posterior_means(draws, domains=areas, match_by="id") == pytest.approx(
        expected[areas.id - 1]
    )
    assert get_posterior_means(draws, domains=areas, match_by="position") == pytest.approx(expected)
    assert get_posterior_means(draws, domains=areas.sort_values("id")) == pytest.approx(expected)


def test_permuted_matrix_indices_require_match_by():
    draws = pd.DataFrame(
        {f"theta[{i},{j}]": [i / 10 + j / 100] * 2 for i in (1, 2) for j in (1, 2, 3)}
    )
    by_columns = pd.DataFrame({"area": [1, 2] * 3, "age": [1, 1, 2, 2, 3, 3]})
    for cells, options in ((by_columns, {}), (by_columns[::-1], {"match_by": "area,age"})):
        expected = cells.area / 10 + cells.age / 100
        assert get_posterior_means(draws, domains=cells, **options) == pytest.approx(
            expected.tolist()
        )
    with raises_error("ambiguous-element-order", "match_by='area,age'"):
        summarize(draws, domains=by_columns[::-1])


def test_draws_are_joined_on_shared_columns():
    draws, cells = pd.read_csv(JOINS / "epred.csv"), pd.read_csv(JOINS / "cells.csv")
    options = {"variable": ".epred", "domain": "state", "population_count": "people"}
    expected = draws.groupby("state")[".epred"].mean()[["B", "A"]].tolist()
    assert expected[0] == pytest.approx(0.40, abs=0.005)
    renumbered = cells.assign(**{".row": [1, 2, 3, 4]})
    for input_draws, table in ((draws, cells), (draws.merge(cells), cells), (draws, renumbered)):
        assert get_posterior_means(input_draws, domains=table, **options) == pytest.approx(expected)
    with raises_error(
        "position-contradicts-labels", "row 1, column 'state'", "match_by='position'"
    ):
        summarize(draws.drop(columns="age"), domains=cells, **options)


def test_ambiguous_label_columns_require_match_by():
    draws = pd.DataFrame(VALUES, columns=["theta[A]", "theta[B]"])
    areas = pd.DataFrame({"neighbour": ["A", "B"], "area": ["B", "A"]})
    with raises_error("ambiguous-index-columns", "'neighbour', 'area'"):
        summarize(draws, domains=areas)
    assert get_posterior_means(draws, domains=areas, match_by="area") == pytest.approx([0.8, 0.1])


@pytest.mark.parametrize("multiplier", [1, 7])
def test_summarize_rejects_integer_draws(multiplier):
    predictions = multiplier * pd.read_csv(JOINS / "predict01.csv")
    with raises_error("draws-are-predictions", "posterior_epred") as error:
        summarize(predictions, domains=JOINS / "cells.csv")
    assert "logit" not in str(error.value)


def test_ambiguous_draw_column_is_rejected():
    long_table = pd.DataFrame({"i": [1, 2] * 3, "j": [1, 1, 2, 2, 3, 3], "theta": [0.1, 0.8] * 3})
    with raises_error("suspect-draws", "'j' or 'i'"):
        summarize(long_table)
    assert get_posterior_means(long_table, domains=TWO_AREAS) == pytest.approx([0.1, 0.8])


def make_data_array():
    return xr.DataArray(VALUES[None], dims=["chain", "draw", "area"], coords={"area": ["A", "B"]})


def make_data_tree():
    array = make_data_array()
    return xr.DataTree.from_dict(
        {
            "posterior": xr.Dataset({"theta": array[:, :, ::-1]}),
            "warmup_posterior": xr.Dataset({"theta": array / 9}),
        }
    )


def test_netcdf_draws_match_areas_by_coordinate():
    pytest.importorskip("h5py", reason="h5py is not installed; it has no build for Python 3.15")
    make_data_tree().to_netcdf("fit.nc", engine="h5netcdf")
    assert get_posterior_means("fit.nc", domains=TWO_AREAS) == pytest.approx([0.1, 0.8])


def test_classic_netcdf_does_not_need_h5py(monkeypatch):
    xr.Dataset({"theta": make_data_array()}).to_netcdf("fit.nc", engine="scipy")
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert get_posterior_means("fit.nc", domains=TWO_AREAS) == pytest.approx([0.1, 0.8])


@pytest.mark.parametrize(
    ("python_version", "expected_hint"),
    [
        ((3, 14, 0), "pip install 'fabtables[formats]'"),
        ((3, 15, 0), "Python 3.14"),
    ],
)
def test_netcdf_error_explains_why_h5py_is_missing(python_version, expected_hint, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    monkeypatch.setattr(
        "fabtables._io.draws.library_objects.sys", Mock(version_info=python_version)
    )
    path = write_input_file(b"\x89HDF\r\n\x1a\n", "fit.nc")
    assert_cli_error("missing-dependency", "summarize", path, mentions=["h5py", expected_hint])


def make_draws_formats():
    rdata.write_rds("draws.rds", pd.DataFrame(VALUES, columns=["V1", "V2"]))
    long_table = pd.read_csv(CASES / "long.csv")
    return {
        "write.csv": CASES / "epred.csv",
        "X": pd.DataFrame(VALUES, columns=["X1", "X2"]),
        "numbers": write_input_file("1,2\n0.09,0.79\n0.11,0.81\n"),
        "from 0": pd.DataFrame(VALUES),
        "array": VALUES,
        "rds": "draws.rds",
        "tidybayes": CASES / "long.csv",
        "with a scalar": long_table.assign(sigma=[1.5, 2.5] * 2)[::-1],
        "gathered": long_table.rename(columns={"theta": ".value"}).assign(**{".variable": "theta"}),
        "ggmcmc": pd.DataFrame(
            {
                "Iteration": long_table[".draw"],
                "Parameter": [f"theta[{i}]" for i in long_table.i],
                "value": long_table.theta,
            }
        ),
        "no counter": long_table[["i", "theta"]],
        "ArviZ long": CASES / "arviz_long.csv",
        "tree": make_data_tree(),
        "stacked": make_data_array().stack(sample=["chain", "draw"]),
        "pathfinder": cmdstanpy.CmdStanPathfinder.from_files(
            CASES / "pf.csv", CASES / "pf_config.json"
        ),
        "variational": cmdstanpy.CmdStanVB.from_files(CASES / "vb.csv", CASES / "vb_config.json"),
        "variational CSV": CASES / "vb.csv",
        "variational frame": pd.read_csv(CASES / "vb.csv", comment="#"),
    }


def test_all_draws_formats_give_equal_means():
    for name, draws in make_draws_formats().items():
        assert get_posterior_means(draws, domains=TWO_AREAS) == pytest.approx([0.1, 0.8]), name


def test_non_draw_rows_are_rejected_or_dropped():
    assert_cli_error("no-draws", "summarize", CASES / "optimize.csv")
    assert_cli_error("weighted-draws", "summarize", CASES / "weighted.csv")
    assert_cli_error(
        "unbalanced-draws",
        "summarize",
        write_input_file("i,theta,.draw\n1,0.1,1\n1,0.2,2\n2,0.8,1\n"),
    )
    with connect() as connection:
        connection.register("draws", pd.read_csv(CASES / "vb.csv", comment="#"))
        connection.register(
            "cells", pd.read_csv(TWO_AREAS).assign(element=[1, 2], domain=[1, 2], population=1)
        )
        rows = connection.sql("FROM fab_summarize('draws', 'cells')").df()
    assert rows.posterior_mean.tolist() == pytest.approx([0.1, 0.8])


def test_real_stan_output_with_non_draw_rows():
    for name in ("bern_optimized_params", "eight_schools_mle_iters"):
        assert_cli_error("no-draws", "summarize", get_public_data_path(f"stan-csv/{name}.csv"))
    path = get_public_data_path("stan-csv/bern_variational_params.csv")
    assert get_posterior_means(path) == pytest.approx(
        [pd.read_csv(path, comment="#").theta[1:].mean()], rel=1e-12
    )
    truncated_path = get_public_data_path("stan-csv/rstan_doc_ex_incomplete_2.csv")
    assert (
        "is truncated"
        in run_cli("summarize", truncated_path, "--variable", "mu", "--scale", "logit").stderr
    )


def test_generated_quantities_exclude_warmup_rows():
    preamble = "# stan_version_major = 2\n# method = {}\n"
    fit = "# num_samples = 2\n# num_warmup = 1\n# save_warmup = true\nlp__\n1\n1\n1\n"
    generated_csv = (
        preamble.format("generate_quantities") + "#  fitted_params = /away/my fit.csv\ntheta\n"
    )
    assert (
        "saved its warm-up"
        in run_cli("summarize", write_input_file(generated_csv + "0.9\n0.1\n0.3\n")).stderr
    )
    write_input_file(preamble.format("sample") + fit, "my fit.csv")
    for rows in ("0.9\n0.1\n0.3\n", "0.1\n0.3\n"):
        assert get_posterior_means(write_input_file(generated_csv + rows)) == pytest.approx([0.2])


@pytest.mark.parametrize("preamble", ["", "# stan_version_major = 2\n"])
@pytest.mark.parametrize("line_ending", ["\n", "\r\n"])
def test_wide_csv_ignores_invalid_values_in_unused_columns(preamble, line_ending):
    values = np.random.default_rng(0).uniform(size=(30, 80))
    frame = pd.DataFrame(values, columns=[f"theta.{k + 1}" for k in range(80)])
    frame.insert(0, "stepsize__", ["-nan(ind)", "1.#INF"] * 15)
    text = preamble + frame[frame.columns[::-1]].to_csv(index=False, lineterminator=line_ending)
    assert get_posterior_means(write_input_file(text)) == pytest.approx(
        values.mean(axis=0), rel=1e-14
    )


def test_codes_are_distinguished_from_positions_and_counts():
    areas = pd.DataFrame({"other": ["01", "02"], "code": ["02", "01"], "n": 50, "y": [40, 5]})
    for draws in (
        pd.DataFrame(VALUES, columns=["theta[01]", "theta[02]"]),
        xr.DataArray(VALUES[:, ::-1], dims=["draw", "code"], coords={"code": [2, 1]}),
    ):
        assert get_posterior_means(draws, domains=areas, domain="code") == pytest.approx([0.8, 0.1])
    long_table = (
        pd.read_csv(CASES / "long.csv").assign(fips=[7, 7, 9, 9]).rename(columns={"i": ".row"})
    )
    assert get_posterior_means(long_table, domains=areas.assign(code=[9, 7])) == pytest.approx(
        [0.8, 0.1]
    )
    with raises_error("missing-element-rows", "no column"):
        summarize(pd.DataFrame(VALUES, columns=["theta[5]", "theta[40]"]), domains=areas)
    mangled = pd.DataFrame(VALUES, columns=["theta.District.9.", "theta.St..Louis."])
    assert get_posterior_means(
        mangled, domains=areas.assign(code=["St. Louis", "District 9"])
    ) == pytest.approx([0.8, 0.1])


def test_long_table_is_distinguished_from_scalar_variable(issued_warnings):
    values = np.tile(VALUES, (3, 1))
    array = xr.DataArray(values, dims=["draw", "area"], coords={"area": ["A", "B"]}, name="theta")
    long_table = array.to_dataframe().reset_index().rename(columns={"draw": "rep"})
    for draws in (array.to_dataframe(), long_table):
        assert get_posterior_means(draws) == pytest.approx([0.1, 0.8])
    with raises_error("unbalanced-draws"):
        summarize(long_table[1:])
    for extra_columns in (
        {"stepsize": [0.1] * 3 + [0.2] * 3},
        {"iter": [1, 2, 3] * 2},
        {".chain": [1] * 4 + [2] * 2},
    ):
        assert get_posterior_means(
            pd.DataFrame(extra_columns | {"theta": values[:, 0]})
        ) == pytest.approx([0.1])
    assert "one chain has 2 rows, and another 4" in issued_warnings.text
