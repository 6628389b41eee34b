"""Populations for the MRP study: a set of cells, and each cell's true rate."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special

from .._estimators.mrp.cells import SurveyCells
from .._estimators.mrp.distances import compute_haversine_distances
from .._estimators.mrp.factors import Factor
from .._estimators.mrp.model import fit_model, resolve_engine
from .._estimators.mrp.options import ModelOptions, SamplerOptions
from .._types import Floats

ZIP_COUNT = 30
BANDWIDTH_KM = 5.0  # the paper's bandwidth
DOMAIN_PRIOR_BY_TRUTH = {"independent": "independent", "spatial": "gaussian-process"}

# Each age band's population share and relative testing rate.
AGE_BAND_PARAMETERS = {
    "0-17": (0.22, 0.4),
    "18-34": (0.23, 0.7),
    "35-64": (0.38, 1.2),
    "65-74": (0.1, 1.8),
    "75+": (0.07, 1.8),
}
RACE_SHARES = {"white": 0.7, "black": 0.15, "other": 0.15}
TYPICAL_RATE, SEX_EFFECT, GROUP_SD, ZIP_SD = 0.035, 0.2, 0.25, 0.6
MIN_TESTS, MAX_TESTS = 40, 1200  # the range of a ZIP code's log-uniform test count


class FactorSpec(NamedTuple):
    """A demographic factor of the sparse scenario."""

    shares: tuple[float, ...]
    concentration: float  # the Dirichlet concentration of each state's shares
    response_rates: tuple[float, ...]  # each level's relative sampling probability
    effect_range: float  # the range of the factor's effects, on the logit scale
    interaction_sd: float = 0.0  # the SD of the factor's interaction with the state


STATE_COUNT, RESPONDENT_COUNT, STATE_SD = 50, 5000, 0.3
FACTOR_SPECS = {
    "sex": FactorSpec((0.5, 0.5), 2000, (1.1, 0.9), 0.35),
    "race": FactorSpec((0.72, 0.12, 0.16), 15, (1.1, 0.8, 0.65), 0.6, 0.15),
    "age": FactorSpec((0.21, 0.17, 0.16, 0.17, 0.15, 0.14), 300, (0.8, 1, 0.9, 1.1, 1.3, 1), 0.6),
    "education": FactorSpec((0.12, 0.28, 0.31, 0.18, 0.11), 100, (0.3, 1, 1, 1.3, 1.3), 0.85, 0.15),
}


class Scenario(NamedTuple):
    survey: SurveyCells
    rates: dict[str, Floats]  # each cell's rate, under each truth
    domain_priors: tuple[str, ...] = (
        "gaussian-process",
        "global-local",
    )  # the domain priors to fit
    # If True, each sample draws new cell sizes, with means `survey.n`.
    has_random_sizes: bool = False


def build_model_options(domain_prior: str, bandwidth: float) -> ModelOptions:
    return ModelOptions(
        domain_prior, [bandwidth] if ModelOptions(domain_prior).is_gaussian_process else None
    )


def simulate_zip_scenario(seed: int) -> Scenario:
    """Return 30 ZIP codes in a 40 km square, by sex, age and race. Older ages are oversampled."""
    rng = np.random.default_rng(seed)
    zip_index, is_male, age, race = np.array(
        list(
            itertools.product(
                *map(range, (ZIP_COUNT, 2, len(AGE_BAND_PARAMETERS), len(RACE_SHARES)))
            )
        )
    ).T
    age_share, testing_rate = np.array(list(AGE_BAND_PARAMETERS.values())).T
    race_share = rng.dirichlet(10 * np.array(list(RACE_SHARES.values())), ZIP_COUNT)
    share = 0.5 * age_share[age] * race_share[zip_index, race]
    population = np.ceil(rng.lognormal(np.log(15_000), 0.6, ZIP_COUNT)[zip_index] * share)
    test_counts = np.exp(rng.uniform(np.log(MIN_TESTS), np.log(MAX_TESTS), ZIP_COUNT))
    n = rng.poisson(test_counts[zip_index] * share * testing_rate[age]).astype(float)
    distances = compute_haversine_distances(
        42 + rng.uniform(0, 0.36, ZIP_COUNT), -84 + rng.uniform(0, 0.48, ZIP_COUNT)
    )

    base_logits = special.logit(TYPICAL_RATE) + SEX_EFFECT * (is_male - 0.5)
    for codes in (age, race):
        effect = rng.normal(0, GROUP_SD, codes.max() + 1)
        base_logits = base_logits + (effect - effect.mean())[codes]
    kernel = np.exp(-0.5 * (distances / BANDWIDTH_KM) ** 2) + 1e-9 * np.eye(ZIP_COUNT)
    effects = (
        rng.normal(0, ZIP_SD, ZIP_COUNT),
        np.linalg.cholesky(kernel) @ rng.normal(0, ZIP_SD, ZIP_COUNT),
    )
    rates = {
        truth: special.expit(base_logits + zip_effects[zip_index])
        for truth, zip_effects in zip(DOMAIN_PRIOR_BY_TRUTH, effects, strict=True)
    }

    zip_factor = Factor("zip", [f"Z{index + 1:02}" for index in range(ZIP_COUNT)], zip_index)
    varying_factors = [
        Factor("age", list(AGE_BAND_PARAMETERS), age),
        Factor("race", list(RACE_SHARES), race),
    ]
    margins = [Factor("male", ["0", "1"], is_male), *varying_factors]
    survey = SurveyCells(
        n=n,
        y=np.zeros_like(n),
        population=population,
        domain=zip_factor,
        varying_factors=varying_factors,
        fixed_names=["male"],
        fixed_design=is_male[:, None].astype(float),
        margins=margins,
        distances=distances,
    )
    return Scenario(survey, rates)


def simulate_sparse_scenario(seed: int) -> Scenario:
    """Return a national poll: 5,000 respondents in 50 states of 180 cells, most of them empty.

    Response rates differ widely between levels, and two factors interact with the state, which the
    fitted model omits. The truth `strong` doubles all effects except the states'.
    """
    rng = np.random.default_rng(seed)
    level_counts = [STATE_COUNT, *(len(spec.shares) for spec in FACTOR_SPECS.values())]
    state, *codes = np.indices(level_counts).reshape(len(level_counts), -1)
    population = rng.lognormal(np.log(3e6), 1, STATE_COUNT)[state]
    response_rates, effects, factors = np.ones(len(state)), np.zeros(len(state)), []
    for (name, spec), code in zip(FACTOR_SPECS.items(), codes, strict=True):
        level_count = len(spec.shares)
        population *= rng.dirichlet(spec.concentration * np.array(spec.shares), STATE_COUNT)[
            state, code
        ]
        response_rates *= np.array(spec.response_rates)[code]
        effects += spec.effect_range * np.linspace(-0.5, 0.5, level_count)[code]
        effects += rng.normal(0, spec.interaction_sd, (STATE_COUNT, level_count))[state, code]
        factors.append(Factor(name, [f"{name} {index + 1}" for index in range(level_count)], code))
    state_effects = rng.normal(-0.3, STATE_SD, STATE_COUNT)[state]
    population = np.ceil(population)
    n = RESPONDENT_COUNT * population * response_rates / (population @ response_rates)
    state_factor = Factor("state", [f"S{index + 1:02}" for index in range(STATE_COUNT)], state)
    survey = SurveyCells(
        n=n,
        y=np.zeros_like(n),
        population=population,
        domain=state_factor,
        varying_factors=factors[1:],
        fixed_names=["sex"],
        fixed_design=codes[0][:, None].astype(float),
        margins=factors,
    )
    rates = {
        "sparse": special.expit(state_effects + effects),
        "strong": special.expit(state_effects + 2 * effects),
    }
    return Scenario(survey, rates, ("independent",), has_random_sizes=True)


def fit_scenario(survey: SurveyCells, bandwidth: float, sampler: SamplerOptions) -> Scenario:
    """Return the paper's scenario: each truth is one posterior draw from a fit to `survey`."""
    rates = {}
    for truth, domain_prior in DOMAIN_PRIOR_BY_TRUTH.items():
        model = build_model_options(domain_prior, bandwidth)
        posterior = fit_model(survey, model, resolve_engine(sampler, model))
        rates[truth] = special.expit(posterior.compute_logits(np.arange(len(survey.n)))[:, -1])
    return Scenario(survey, rates)
