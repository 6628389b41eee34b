"""Posterior draws from any engine, and the linear predictor of each cell."""

import functools
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse

from ..._inference.coefficients import Coefficient
from ..._types import Codes, Floats
from .cells import SurveyCells
from .diagnostics import Diagnostics
from .likelihood import compute_log_likelihood


def build_design_matrix(survey: SurveyCells) -> sparse.csr_array:
    """Return the design matrix, with one row per cell.

    The columns are the intercept, the fixed effects, and the levels of each varying effect.
    """
    cell_indices = np.arange(len(survey.n))
    ones = np.ones(len(cell_indices))
    indicators = [
        sparse.csr_array((ones, (cell_indices, term.codes)), (len(cell_indices), len(term.labels)))
        for term in survey.varying_factors
    ]
    fixed_design = sparse.csr_array(np.column_stack([ones, survey.fixed_design]))
    return sparse.hstack([fixed_design, *indicators], format="csr")


@dataclass(frozen=True)
class Posterior:
    """Posterior draws. Each array has one column per draw, with the chains concatenated."""

    survey: SurveyCells
    coefficients: Floats  # one row per column of `build_design_matrix`
    scales: Floats  # one row per varying effect, then the domain, then any interaction
    domain_effects: Floats  # one row per domain, sampled or not
    chain_count: int
    is_divergent: Floats | None  # None if the draws are independent, not from MCMC
    interactions: Floats | None = None  # one row per domain and group, sampled or not
    spatial_fraction: Floats | None = None  # BYM2's rho

    def summarize_coefficients(self, level: float) -> list[Coefficient]:
        """Return the posterior mean, sd and credible limits of the fixed effects and the scales.

        A numeric column's coefficient is per unit of the column, and the intercept is at its zero.
        """
        survey = self.survey
        means, sds = np.array(
            [(0, 1), *(survey.standardizations.get(name, (0, 1)) for name in survey.fixed_names)]
        ).T
        fixed_effects = self.coefficients[: len(sds)] / sds[:, None]
        fixed_effects[0] -= means @ fixed_effects
        scale_names = [factor.name for factor in survey.random_factors]
        scales = list(zip(scale_names, self.scales, strict=True))
        if self.spatial_fraction is not None:
            scales.append((f"rho:{survey.domain.name}", self.spatial_fraction))

        def summarize_draws(
            kind: Literal["coefficient", "scale"], term: str, draws: Floats
        ) -> Coefficient:
            limits = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2])
            return Coefficient(term, kind, draws.mean(), draws.std(ddof=1), *limits)

        fixed_terms = zip(["intercept", *survey.fixed_names], fixed_effects, strict=True)
        return [
            *(summarize_draws("coefficient", term, draws) for term, draws in fixed_terms),
            *(summarize_draws("scale", term, draws) for term, draws in scales),
        ]

    def get_parameter_draws(self) -> dict[str, Floats]:
        """Return the draws of each parameter by name, omitting unsampled levels' local effects."""
        survey, local_terms = self.survey, [(self.survey.domain, self.domain_effects)]
        if self.interactions is not None:
            local_terms.append((survey.unit, self.interactions))
        fixed_names = ["intercept", *(f"beta:{name}" for name in survey.fixed_names)]
        draws = dict(zip(fixed_names, self.coefficients, strict=False))
        for factor, scale in zip(survey.random_factors, self.scales, strict=True):
            draws[f"sigma:{factor.name}"] = scale
        if self.spatial_fraction is not None:
            draws[f"rho:{survey.domain.name}"] = self.spatial_fraction
        effect_names = [
            f"effect:{term.name}={label}"
            for term in survey.varying_factors
            for label in term.labels
        ]
        draws.update(zip(effect_names, self.coefficients[len(fixed_names) :], strict=True))
        return draws | {
            f"effect:{factor.name}={factor.labels[level]}": level_draws[level]
            for factor, level_draws in local_terms
            for level in np.unique(factor.codes[survey.n > 0])
        }

    @functools.cached_property
    def diagnostics(self) -> Diagnostics:
        if self.is_divergent is None:
            return Diagnostics(np.nan, float(self.scales.shape[1]), 0, 0)
        parameter_draws = np.column_stack(list(self.get_parameter_draws().values()))
        return Diagnostics.from_draws(
            parameter_draws.reshape(self.chain_count, -1, parameter_draws.shape[1]),
            self.is_divergent,
        )

    def compute_logits(self, cells: Codes) -> Floats:
        eta = self._design[cells] @ self.coefficients
        eta += self.get_local_effects(cells)
        return eta

    def get_local_effects(self, cells: Codes) -> Floats:
        """Return the effect of each cell's domain, plus its domain × group interaction."""
        effects = self.domain_effects[self.survey.domain.codes[cells]]
        if self.interactions is not None:
            effects += self.interactions[self.survey.unit.codes[cells]]
        return effects

    def compute_mean_logits(self) -> Floats:
        local_effect_means = self.domain_effects.mean(axis=1)[self.survey.domain.codes]
        if self.interactions is not None:
            local_effect_means += self.interactions.mean(axis=1)[self.survey.unit.codes]
        return self._design @ self.coefficients.mean(axis=1) + local_effect_means

    def compute_log_likelihood(self) -> Floats:
        """Return the log likelihood as draws × sampled cells, without the binomial coefficients."""
        survey, cell_indices = self.survey, np.flatnonzero(self.survey.n)
        return compute_log_likelihood(
            survey.n[cell_indices],
            survey.y[cell_indices],
            self.compute_logits(cell_indices).T,
            survey.accuracy,
        )

    @functools.cached_property
    def _design(self) -> sparse.csr_array:
        return build_design_matrix(self.survey)
