"""Poisson tails at large counts."""

import numpy as np
import pytest
from scipy import special, stats

import fabtables
from fabtables._stats.gamma import compute_gamma_cdf


@pytest.mark.parametrize("count", [1e7, 1e8, 1e9])
@pytest.mark.parametrize("z", [4.6, 7])
def test_p_value_of_large_count_matches_wilson_hilferty(count, z):
    expected_count = count - z * count**0.5
    cube_root_z = ((expected_count / count) ** (1 / 3) - 1 + 1 / (9 * count)) * 3 * count**0.5
    rows = {"y": [count], "e": [expected_count]}
    result = fabtables.annotate(rows, expected="e", mu=0, tau=0.1, benchmark=1, trust_input=True)
    assert result["fab_p"][0].as_py() == pytest.approx(2 * stats.norm.cdf(cube_root_z), rel=1e-5)


def test_cdf_matches_scipy_at_small_shapes():
    shape, x = np.meshgrid([0.01, 0.5, 1, 7, 300], [0, 1e-200, 1e-9, 0.3, 5, 250, 1e40, np.inf])
    np.testing.assert_allclose(compute_gamma_cdf(shape, x), special.gammainc(shape, x), rtol=1e-11)
