"""Coverage with replicate weights, in domains of few PSUs:
python benchmarks/replicate_coverage.py [SAMPLES]

Each sample has 40 strata of two PSUs, with 4 to 60 respondents in each and uneven weights. A domain
holds 1 to 10 of the PSUs. Its truth is the mean rate of the PSUs that it might have drawn.
Domains' logits have heavy tails, and the PSUs of some domains vary three times as much as others',
which neither the prior nor the pooled correlation allows for.
"""

import sys
import warnings

import numpy as np
from common import print_header, print_row
from scipy import linalg, special

import fabtables

STRATUM_COUNT = 40
PSU_COUNT = 2 * STRATUM_COUNT
DOMAIN_PSUS = np.repeat([1, 2, 3, 4, 10], [12, 5, 4, 4, 3])
DISTINCT_PSU_COUNTS = np.unique(DOMAIN_PSUS)
STRATUM, SIDE = np.arange(PSU_COUNT) // 2, np.tile([1, -1], STRATUM_COUNT)
HADAMARD = linalg.hadamard(64)[1:]


def make_half_sample_factors(perturbation):
    return 1 + perturbation * SIDE[:, None] * HADAMARD[STRATUM]


def make_bootstrap_factors(rng):
    """Return Rao and Wu's factors, with the PSUs drawn from the whole sample."""
    draws = rng.multinomial(PSU_COUNT - 1, np.full(PSU_COUNT, 1 / PSU_COUNT), 100)
    return draws.T * PSU_COUNT / (PSU_COUNT - 1)


def make_successive_difference_factors():
    signs = linalg.hadamard(128)[1 : PSU_COUNT + 2]
    return 1 + np.diff(signs, axis=0) / 2**1.5


def make_replicate_designs(rng):
    """Return each method's factors, as PSUs × replicates, and the options that name it."""
    return {
        "`acs`": (make_successive_difference_factors(), {"replicate_type": "acs"}),
        "`brr`": (make_half_sample_factors(1), {"replicate_type": "brr"}),
        "Fay's, ρ = 0.5": (make_half_sample_factors(0.5), {"replicate_scale": 4 / 64}),
        "`jk1`": ((1 - np.eye(PSU_COUNT)) * PSU_COUNT / (PSU_COUNT - 1), {"replicate_type": "jk1"}),
        "`jk2`": (1 + SIDE[:, None] * np.eye(STRATUM_COUNT)[STRATUM], {"replicate_type": "jk2"}),
        "`bootstrap`": (make_bootstrap_factors(rng), {"replicate_type": "bootstrap"}),
    }


def draw_survey(rng):
    """Return the respondents, and each domain's true proportion."""
    logit = -0.8 + 0.4 * rng.standard_t(4, len(DOMAIN_PSUS))
    psu_sd = rng.uniform(0.4, 1.2, len(DOMAIN_PSUS))
    quantiles = special.ndtri((np.arange(400) + 0.5) / 400)
    truth = special.expit(logit[:, None] + psu_sd[:, None] * quantiles).mean(axis=1)

    area = rng.permutation(np.repeat(np.arange(len(DOMAIN_PSUS)), DOMAIN_PSUS))
    rate = special.expit(rng.normal(logit[area], psu_sd[area]))
    psu = np.repeat(np.arange(PSU_COUNT), rng.integers(4, 61, PSU_COUNT))
    weight = 2 + rng.lognormal(2.5, 0.4, PSU_COUNT)[psu] * rng.lognormal(0, 0.4, len(psu))
    return {"area": area[psu], "psu": psu, "w": weight, "y": rng.binomial(1, rate[psu])}, truth


def calibrate_replicates(replicates, weight, rng):
    """Scale each replicate to the full weights' totals in six groups, as by age and sex."""
    group = rng.integers(0, 6, len(weight))
    members = np.eye(6)[group].T
    return replicates * ((members @ weight)[:, None] / (members @ replicates))[group]


def check_coverage(respondents, truth, weight, replicates, options):
    columns = {f"rw{k + 1}": column for k, column in enumerate(replicates.T)}
    columns |= respondents | {"w": weight}
    rows = fabtables.survey(columns, domain="area", y="y", weight="w", replicates="rw*", **options)
    return (rows["fab_lower"].to_numpy() <= truth) & (truth <= rows["fab_upper"].to_numpy())


def main(sample_count):
    rng, results = np.random.default_rng(0), {}
    for _ in range(sample_count):
        respondents, truth = draw_survey(rng)
        weight = respondents["w"]
        for name, (factors, options) in make_replicate_designs(rng).items():
            exact = weight[:, None] * factors[respondents["psu"]]
            forms = [
                (weight, exact),
                (weight.round(), exact.round()),
                (weight.round(), calibrate_replicates(exact, weight, rng).round()),
            ]
            sample = [check_coverage(respondents, truth, *form, options) for form in forms]
            results.setdefault(name, []).append(sample)

    print("Coverage with weights that are exact / rounded / calibrated and rounded.")
    print_header(
        "Replicates",
        *(f"{psu_count} PSU{'s' if psu_count > 1 else ''}" for psu_count in DISTINCT_PSU_COUNTS),
    )
    for name, by_sample in results.items():
        by_domain = np.mean(by_sample, axis=0)
        coverages = [
            by_domain[:, psu_count == DOMAIN_PSUS].mean(axis=1) for psu_count in DISTINCT_PSU_COUNTS
        ]
        print_row(
            name, *(" / ".join(f"{coverage:.3f}" for coverage in forms) for forms in coverages)
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", fabtables.FabtablesWarning)
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 60)
