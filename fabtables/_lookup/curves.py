"""The spending function s(θ) of each prior, as a piecewise constant curve."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import ndimage, special

from .._stats import exact
from .._stats.methods import Procedure
from .._types import Floats

# Knots on three scales: Lei and Si's grid, the prior, and the prior predictive distribution.
UNIFORM_KNOTS = np.arange(101) / 100
PRIOR_Z_SCORES = np.linspace(-4, 4, 25)
PREDICTIVE_Z_SCORES = np.linspace(-6, 6, 37)
GUARD_FACTOR = 4 / 3  # the guard's maximum rejection rate in each tail, as a multiple of α
MEDIAN_FILTER_SIZE = 5  # the window size, in knots
CURVE_KNOT_COUNT = len(UNIFORM_KNOTS) + len(PRIOR_Z_SCORES) + len(PREDICTIVE_Z_SCORES)


def compute_guard_z(procedure: Procedure) -> float:
    """Return the normal quantile of the guard on score tests in `queries/nearest.sql`."""
    return max(special.ndtri(1 - GUARD_FACTOR * procedure.alpha), 0.0)


def compute_predictive_scale(n: Floats, mu: Floats, tau2: Floats) -> tuple[Floats, Floats]:
    """Return the approximate center and standard deviation of arcsin √x under the prior."""
    rate = special.expit(mu)
    return np.arctan(np.exp(mu / 2)), 0.5 * np.sqrt(1 / n + tau2 * rate * special.expit(-mu))


def tabulate_curves(procedure: Procedure, priors: pa.Table) -> pa.Table:
    n, mu, tau2 = (priors[name].to_numpy()[:, None] for name in ("n", "mu", "tau2"))
    center, sd = compute_predictive_scale(n, mu, tau2)
    knot_sets = [
        np.broadcast_to(UNIFORM_KNOTS, (len(n), len(UNIFORM_KNOTS))),
        special.expit(mu + np.sqrt(tau2) * PRIOR_Z_SCORES),
        np.sin(np.clip(center + sd * PREDICTIVE_Z_SCORES, 0, np.pi / 2)) ** 2,
    ]
    theta = np.sort(np.concatenate(knot_sets, axis=1), axis=1)
    flat_columns = (np.broadcast_to(column, theta.shape).ravel() for column in (n, theta, mu, tau2))
    s = exact.compute_spending(procedure, *flat_columns).reshape(theta.shape)
    # s oscillates as single counts enter the risk interval, leaving gaps in the confidence set.
    # Algorithm 2 skips most gaps, but SQL stops at the first, so a median filter removes them.
    s = ndimage.median_filter(s, size=(1, MEDIAN_FILTER_SIZE), mode="nearest")

    # Each piece extends to the midpoints between knots. Adjacent pieces with equal s are merged.
    edges = np.pad((theta[:, 1:] + theta[:, :-1]) / 2, [(0, 0), (1, 1)], constant_values=(0, 1))
    is_change = np.pad(s[:, 1:] != s[:, :-1], [(0, 0), (1, 1)], constant_values=True)
    is_first_knot, is_last_knot = is_change[:, :-1], is_change[:, 1:]
    s = s[is_first_knot]
    pieces = {
        "theta_from": edges[:, :-1][is_first_knot],
        "theta_to": edges[:, 1:][is_last_knot],
        "s": s,
        "z_lower": special.ndtri(procedure.alpha * (1 - s)),
        "z_upper": -special.ndtri(procedure.alpha * s),
    }
    table = priors.take(np.nonzero(is_first_knot)[0])
    for name, column_values in pieces.items():
        table = table.append_column(name, pa.array(column_values.astype(np.float32)))
    return table.filter(pc.field("theta_from") < pc.field("theta_to"))
