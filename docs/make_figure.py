"""Draw the README's figure, by exact sums over the count: python docs/make_figure.py"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from scipy import special, stats

import fabtables

N, PRIOR_MEDIAN, TAU = 40, 0.15, 0.3
STYLES = {"FAB": ("#0072B2", "-"), "Classical": ("#777777", "--"), "Credible": ("#D55E00", "-")}

counts, prior = np.arange(N + 1), {"mu": special.logit(PRIOR_MEDIAN), "tau": TAU}
intervals = {
    "FAB": fabtables.interval(n=N, y=counts, method="clopper-pearson", **prior),
    "Classical": fabtables.classical(n=N, y=counts, method="clopper-pearson"),
    "Credible": fabtables.credible(n=N, y=counts, **prior),
}
truth = np.linspace(0.005, 0.45, 1500)[:, None]
probabilities = stats.binom.pmf(counts, N, truth)

figure = Figure((9, 3.4), layout="constrained")
coverage_axes, width_axes = figure.subplots(1, 2)
for name, (lower, upper) in intervals.items():
    colour, linestyle = STYLES[name]
    line = {"color": colour, "linestyle": linestyle, "linewidth": 1.6, "label": name}
    coverage_axes.plot(
        truth, (probabilities * ((lower <= truth) & (truth <= upper))).sum(axis=1), **line
    )
    width_axes.plot(truth, 100 * probabilities @ (upper - lower), **line)

prior_range = special.expit(prior["mu"] + np.array([-1.96, 1.96]) * TAU)
for ax in (coverage_axes, width_axes):
    ax.axvspan(*prior_range, color="#000000", alpha=0.06, linewidth=0)
    ax.text(prior_range.mean(), 0.03, "Most areas", ha="center", transform=ax.get_xaxis_transform())
    ax.set(xlabel="The area's true rate", xlim=(0, 0.45))
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.spines[["top", "right"]].set_visible(False)
coverage_axes.axhline(0.95, color="black", linewidth=0.6)
coverage_axes.set(title="How often a 95% interval holds the truth", ylim=(0, 1.02))
coverage_axes.set_yticks([0, 0.25, 0.5, 0.75, 0.95])
coverage_axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
width_axes.set(title="Its average width", ylabel="Percentage points", ylim=(0, None))
width_axes.legend(frameon=False, loc="lower right")
figure.savefig(Path(__file__).parent / "figures" / "why.png", dpi=130)
