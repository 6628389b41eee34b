"""Metamorphic tests: renaming columns or adding irrelevant ones changes no interval."""

import numpy as np
import pandas as pd
import pytest
from helpers import get_limits
from metamorphic_transforms import generate_transforms
from report_helpers import read_summary

from fabtables import annotate, report

FORMS = {
    "counts": {},
    "by sex": {"by": "sex", "covariates": "region"},
    "published": {"estimate": "share_yes", "se": "error"},
    "ratio": {"expected": "predicted"},
    "rate": {"exposure": "n", "per": 1000},
    "mean": {"mean": "share_yes", "se": "error"},
}


def simulate_cells(random):
    frame = pd.DataFrame({"area": np.arange(24) // 2, "sex": ["f", "m"] * 12})
    frame = frame.assign(
        region="R" + (frame.area // 4).astype(str), area="A" + frame.area.astype(str)
    )
    frame["n"] = random.integers(40, 900, 24)
    frame["y"] = random.binomial(frame.n, random.uniform(0.15, 0.3, 24))
    share = (frame.y / frame.n).round(4)
    error = np.sqrt(1.5 * share * (1 - share) / frame.n).round(4)
    return frame.assign(share_yes=share, error=error, predicted=(0.22 * frame.n).round(2))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_annotate_is_invariant_under_transforms(form, seed):
    random = np.random.default_rng(seed)
    frame, options = simulate_cells(random), FORMS[form] | {"preset": "recommended"}
    expected = get_limits(annotate(frame, **options))
    for transform_name, transformed in generate_transforms(
        frame, ["area", "sex", "region"], random
    ):
        actual = get_limits(annotate(transformed, **options))
        np.testing.assert_allclose(actual, expected, rtol=1e-6, err_msg=transform_name)


@pytest.mark.slow
def test_report_is_invariant_under_transforms():
    def get_report_summary(table):
        report(table, "out.html")
        return read_summary("out.html").split("Most clearly")[0]

    random = np.random.default_rng(0)
    frame = simulate_cells(random)
    expected = get_report_summary(frame)
    for transform_name, transformed in generate_transforms(
        frame, ["area", "sex", "region"], random, formats=[]
    ):
        assert get_report_summary(transformed) == expected, transform_name
