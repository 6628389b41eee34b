"""Small groups fitted together get the priors that each gets alone."""

import numpy as np

from fabtables._stats import fay_herriot


def test_stacked_priors_equal_those_of_separate_fits(monkeypatch):
    monkeypatch.setattr(fay_herriot, "MAX_BATCH_ELEMENTS", 200)  # a batch ends inside a group
    random = np.random.default_rng(0)
    se = random.lognormal(0, 0.7, (12, 7))
    x = random.normal(random.normal(0, 5, (12, 1)), np.hypot(se, np.arange(12)[:, None] / 4))
    x[3, 2] = np.nan
    expected = [
        fay_herriot.fit_held_out_priors(group_x, group_se, None, np.empty((7, 0)))
        for group_x, group_se in zip(x, se, strict=True)
    ]
    np.testing.assert_allclose(fay_herriot.fit_stacked_priors(x, se), np.swapaxes(expected, 0, 1))
