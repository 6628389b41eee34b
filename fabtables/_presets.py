"""The presets: the defaults that every command reads. An explicit option overrides its preset.

SQL's default method is generated from these. `queries/annotate.sql` and `queries/summarize.sql`
duplicate the other values; tests compare them.
"""

from typing import Literal, NamedTuple

from ._errors import require_choice

PresetName = Literal["paper", "recommended"]
FLAT_MU, FLAT_TAU2 = 0.0, 100.0  # the fallback prior, which gives nearly the classical interval


class Preset(NamedTuple):
    method: str
    uses_effective_size: bool  # whether n_eff, if present, replaces n
    direct: str  # the estimate from cells
    draws_prior: str
    counts_prior: str  # the prior kind for a file that has no prior
    adds_intervals: bool  # whether `fit` and `summarize` add intervals
    test: str
    multiplicity: str
    has_default_benchmark: bool  # whether a command that derives its priors has a default benchmark
    uses_classical_fallback: bool  # whether an area with no fitted prior still gets an interval
    assigns_folds_by_key: bool  # whether the folds of held-out priors ignore the order of the rows
    detects_rounding: bool  # whether counts that their publisher rounded are detected

    @property
    def size_column(self) -> str:
        """Return the name of the sample size column that the intervals use."""
        return "n_eff" if self.uses_effective_size else "n"


DEFAULT_PRESET: PresetName = "recommended"
PRESETS = {
    "paper": Preset(
        method="wilson",
        uses_effective_size=False,
        direct="observed",
        draws_prior="posterior",
        counts_prior="given",
        adds_intervals=False,
        test="fab",
        multiplicity="all",
        has_default_benchmark=False,
        uses_classical_fallback=False,
        assigns_folds_by_key=False,
        detects_rounding=False,
    ),
    "recommended": Preset(
        method="clopper-pearson",
        uses_effective_size=True,
        direct="assisted",
        draws_prior="cavity",
        counts_prior="held-out",
        adds_intervals=True,
        test="classical",
        multiplicity="group",
        has_default_benchmark=True,
        uses_classical_fallback=True,
        assigns_folds_by_key=True,
        detects_rounding=True,
    ),
}


def get_preset(name: str) -> Preset:
    require_choice("preset", name, PRESETS)
    return PRESETS[name]
