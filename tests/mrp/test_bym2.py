import json

import numpy as np
import pandas as pd
import pytest
import shapely
from helpers import (
    assert_cli_error,
    assert_mentions,
    build_cli_arguments,
    get_public_data_path,
    raises_error,
    run_cli,
    skip_without_cmdstan,
    write_input_file,
)
from monte_carlo_tolerances import MAX_STANDARD_ERRORS, compute_monte_carlo_error
from scipy import linalg, special, stats

from fabtables import fit
from fabtables._estimators.mrp import engines
from fabtables._estimators.mrp.adjacency import compute_icar_covariance, read_adjacency
from fabtables._io.reader import read_source
from fabtables._io.shapes.reader import read_layers
from fabtables._validation.levels import Levels

COLUMNS = {"domain": "d", "y": "y", "n": "n", "population_count": "people"}
WEST_BY_DOMAIN = {"a": 0, "b": 1, "c": 2, "d": 5, "e": 6, "f": 9}  # a chain, a pair and an island
# The Laplacians' pseudoinverses, each divided by the geometric mean of its diagonal.
ICAR_COVARIANCE = linalg.block_diag(
    np.array([[5, -1, -4], [-1, 2, -1], [-4, -1, 5]]) / np.cbrt(50), [[1, -1], [-1, 1]], 1
)


def build_shapes(wests=WEST_BY_DOMAIN, width=1):
    features = [
        {
            "type": "Feature",
            "properties": {"code": label},
            "geometry": shapely.geometry.mapping(shapely.box(west, 0, west + width, 1)),
        }
        for label, west in reversed(wests.items())
    ]
    return {"type": "FeatureCollection", "features": features}


def build_levels(labels):
    return Levels(read_source({"d": list(labels)}), 0)


def build_cells(labels):
    return pd.DataFrame({"d": list(labels), "n": 30, "people": 500}).assign(
        y=lambda cells: 7 + cells.index
    )


@pytest.mark.parametrize("width", [1, 0.9999, 1.01], ids=["touching", "gaps", "overlaps"])
def test_icar_covariance_is_scaled_per_component(width):
    shapes = build_shapes(WEST_BY_DOMAIN | {"not a domain": 8}, width)
    adjacency = read_adjacency(shapes, None, build_levels(WEST_BY_DOMAIN))
    np.testing.assert_allclose(compute_icar_covariance(adjacency), ICAR_COVARIANCE, atol=1e-12)


def test_adjacency_of_states_from_topojson():
    path = get_public_data_path("maps/us_counties.topojson")
    states = pd.read_csv(get_public_data_path("ces2018-poll/fips_state.csv"), dtype=str)
    layer = next(layer for layer in read_layers(path) if layer.name.endswith("states"))
    states = states[states.fips.isin(layer.properties["id"])]
    adjacency = read_adjacency(path, None, build_levels(states.fips)).toarray()
    neighbours = {
        state: " ".join(sorted(states.state[row]))
        for state, row in zip(states.state, adjacency, strict=True)
    }
    assert neighbours["TN"] == "AL AR GA KY MO MS NC VA"
    assert neighbours["UT"] == "AZ CO ID NM NV WY"  # New Mexico touches it at one point
    assert (neighbours["ME"], neighbours["AK"], neighbours["HI"]) == ("NH", "", "")


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["stanli", "cmdstan"])
def test_posterior_matches_importance_sampling(engine):
    """The model has BYM2, an interaction and an imperfect test, and domain c has no sample."""
    if engine == "cmdstan" and engines.choose_engine("auto") != "cmdstan":
        skip_without_cmdstan("no CmdStan is installed, so only stanli was tested")
    cells = pd.DataFrame({"d": np.repeat(list(WEST_BY_DOMAIN), 2), "g": ["p", "q"] * 6})
    cells = cells.assign(
        n=[8, 8, 2, 0, 0, 0, 4, 4, 1, 0, 2, 2], y=[7, 6, 1, 0, 0, 0, 0, 1, 0, 0, 1, 0], people=1
    )
    result = fit(
        cells[cells.n > 0], cells, **COLUMNS, varying="d:g", domain_prior="bym2", totals="none",
        shapes=build_shapes(), sensitivity=0.8, specificity=0.9, engine=engine,
        hyperpriors=dict.fromkeys(["intercept", "scale"], "normal(1)"),
        chains=2, warmup=300, draws=3000,
    )  # fmt: skip

    rng, size = np.random.default_rng(0), 200_000
    intercept, scale, interaction_scale = rng.normal(size=(3, size, 1))
    rho = rng.beta(0.5, 0.5, (size, 1))
    spatial_effects = rng.multivariate_normal(np.zeros(6), ICAR_COVARIANCE, size)
    effects = np.sqrt(rho) * spatial_effects + np.sqrt(1 - rho) * rng.normal(size=(size, 6))
    rates = special.expit(
        intercept
        + scale * effects.repeat(2, axis=1)
        + interaction_scale * rng.normal(size=(size, 12))
    )
    weights = special.softmax(stats.binom.logpmf(cells.y, cells.n, 0.1 + 0.7 * rates).sum(axis=1))
    expected = np.hstack(
        [abs(scale), abs(interaction_scale), rho, rates.reshape(size, 6, 2).mean(axis=2)]
    )
    names = ["sigma:d", "sigma:d:g", "rho:d", *(f"theta[{index}]" for index in range(1, 7))]
    for power in (1, 2):
        draws, means = result.draws[names] ** power, weights @ expected**power
        errors = np.hypot(
            compute_monte_carlo_error(draws, 2),
            np.sqrt(weights**2 @ (expected**power - means) ** 2),
        )
        assert (abs(draws.mean() - means) < MAX_STANDARD_ERRORS * errors).all()


def test_command_reports_graph_and_domain_without_shape():
    wests = {f"area {index}": index for index in range(12)}
    path = write_input_file(build_cells(wests).to_csv(index=False))
    del wests["area 5"]
    result = run_cli(
        "fit", path, "--population", path, *build_cli_arguments(COLUMNS), "--totals", "none",
        "--shapes", write_input_file(json.dumps(build_shapes(wests)), "shapes.json"),
        "--domain-prior", "bym2",
        "--engine", "stanli", "--chains", 1, "--warmup", 100, "--draws", 100,
    )  # fmt: skip
    assert_mentions(result.stderr, "'area 5'", "islands", "9 pairs of neighbours in 2 connected")


@pytest.mark.parametrize(
    ("shapes", "code", "mention"),
    [
        (None, "option-requires-option", "shapes"),
        (build_shapes(width=0.5), "no-adjacent-shapes", "touch"),
        (build_shapes({"a": 0, "b": 1, "c": 2}), "no-matching-shapes", "'f'"),
        (build_shapes({"x": 0, "z": 1}), "no-matching-shapes", "`domain`"),
    ],
)
def test_unusable_shapes_are_rejected(shapes, code, mention):
    cells = build_cells(WEST_BY_DOMAIN)
    with raises_error(code, mention):
        fit(cells, cells, **COLUMNS, domain_prior="bym2", shapes=shapes, totals="none")


def test_laplace_rejects_bym2():
    path = write_input_file(build_cells(WEST_BY_DOMAIN).to_csv(index=False))
    assert_cli_error(
        "prior-unsupported-by-engine", "fit", path, "--population", path,
        *build_cli_arguments(COLUMNS), "--domain-prior", "bym2", "--engine", "laplace",
        "--shapes", write_input_file(json.dumps(build_shapes()), "s.json"), mentions=["bym2"],
    )  # fmt: skip
