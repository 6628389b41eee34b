"""The spending function of a prior."""

import numpy as np
from scipy import special

from .._errors import InputError
from .._options.keywords import public_api
from .._plotting.figures import (
    BLUE,
    GREY,
    THETA_LABEL,
    VERMILION,
    Axes,
    create_axes,
    draw_without_tex,
)
from .._stats.arguments import require_exactly_one, validate_arguments
from .._stats.methods import MethodName, Penalty, Procedure
from .._stats.valid_ranges import compute_tau2
from .arrays import spending

SPENDING_FIGURE_SIZE = 8, 4


@public_api()
def plot_spending(
    ax: Axes | None = None,
    *,
    n: float,
    mu: float,
    tau2: float | None = None,
    tau: float | None = None,
    method: MethodName = "clopper-pearson",
    penalty: Penalty | None = None,
    level: float = 0.95,
) -> Axes:
    """Draw s(θ) for one prior, over the range of θ in which it changes.

    s(θ) is the share of the error rate α that the test of θ spends on its upper tail. The classical
    interval has 0.5 everywhere.

    Parameters
    ----------
    ax : matplotlib Axes, optional
        The target axes; by default the axes of a new figure.
    n : float
        The number of trials.
    mu, tau2, tau : float
        The prior's mean of logit θ, and either its variance or its sd.
    method, penalty, level : optional
        As for `interval`.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> plot_spending(n=100, mu=0, tau=1).get_xlabel()
    'True proportion θ'
    """
    procedure = Procedure.from_options(method, penalty, level)
    shape, argument_arrays = validate_arguments(
        n=n, mu=mu, **require_exactly_one(tau2=tau2, tau=tau)
    )
    if shape:
        raise InputError(
            "plot_spending requires scalars for n and the prior; got arrays.",
            code="expected-scalar",
        )
    n, mu, variance = (
        argument_arrays["n"][0],
        argument_arrays["mu"][0],
        compute_tau2(argument_arrays)[0],
    )
    prior_median, prior_lower_bound, prior_upper_bound = special.expit(
        mu + np.array([0, -4, 4]) * np.sqrt(variance)
    )
    sampling_margin = 4 * np.sqrt(prior_median * (1 - prior_median) / n) + 2 / n
    theta = np.linspace(
        max(prior_lower_bound - sampling_margin, 0),
        min(prior_upper_bound + sampling_margin, 1),
        1001,
    )
    s = spending(theta, n=n, mu=mu, tau2=variance, **vars(procedure))

    def draw() -> Axes:
        axes = ax or create_axes(*SPENDING_FIGURE_SIZE)
        axes.plot(theta, s, color=BLUE, linewidth=1.2, label="s(θ)")
        axes.axhline(0.5, color=GREY, linestyle=":", label="Classical interval")
        axes.axvline(prior_median, color=VERMILION, linestyle="--", label="Prior median")
        axes.set(
            xlabel=THETA_LABEL, ylabel="Share of α spent on the upper tail", ylim=(-0.03, 1.03)
        )
        axes.set_title(
            f"{procedure}\nn = {n:,.10g}, μ = {mu:g}, τ² = {variance:g}", fontsize="medium"
        )
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
        return axes

    return draw_without_tex(draw)
