"""Dispatch of validated rows to the kernels for a procedure's test, with no table lookup."""

from types import ModuleType

import numpy as np

from .._types import Floats
from . import lei_si, tails
from .anchor import Anchor
from .methods import NormalTest, Procedure, TailTest

_MODULES_BY_TEST: dict[type, ModuleType] = {NormalTest: lei_si, TailTest: tails}


def compute_intervals(
    procedure: Procedure,
    n: Floats,
    x: Floats,
    mu: Floats,
    tau2: Floats,
    anchor: Anchor | None = None,
) -> Floats:
    """Return as rows the lower and upper limits. Lei and Si's methods choose s by their own
    algorithm, and ignore `anchor`."""
    if isinstance(procedure.test, TailTest):
        return tails.compute_intervals(procedure, n, x, mu, np.sqrt(tau2), anchor)
    return lei_si.compute_intervals(procedure, n, x, mu, np.sqrt(tau2))


def compute_spending(
    procedure: Procedure, n: Floats, theta: Floats, mu: Floats, tau2: Floats
) -> Floats:
    return _MODULES_BY_TEST[type(procedure.test)].compute_spending(
        procedure, n, theta, mu, np.sqrt(tau2)
    )


def compute_classical_intervals(procedure: Procedure, n: Floats, x: Floats) -> Floats:
    return _MODULES_BY_TEST[type(procedure.test)].compute_classical_intervals(procedure, n, x)
