"""Codes in order of first appearance."""

import numpy as np
import pandas as pd
import pytest

from fabtables._validation.labels import factorize_rows


@pytest.mark.parametrize("spread", [1, 7, 1000, 2**62])
@pytest.mark.parametrize("row_count", [1, 500])
def test_codes_and_first_rows_match_pandas(spread, row_count):
    columns = np.random.default_rng(0).integers(-spread, spread, (2, row_count))
    codes, first_rows = factorize_rows(list(columns))
    index = pd.MultiIndex.from_arrays(columns)
    assert codes.tolist() == index.factorize()[0].tolist()
    assert first_rows.tolist() == np.flatnonzero(~index.duplicated()).tolist()
