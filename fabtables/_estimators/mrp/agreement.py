"""Checks that the overall count agrees with a test's stated accuracy, and with a user's draws."""

import numpy as np
from scipy import special

from ..._errors import InputError
from ..._log import log
from ..._measures.accuracy import Accuracy
from ..._option_names import flag
from ..._types import Floats

MAX_Z_SCORE = 4
MAX_CELL_ODDS_RATIO = 1.1
MAX_AREA_ODDS_RATIO = 4 / 3  # an area's draws may be poststratified, while its counts are not


def check_accuracy_against_counts(n: Floats, y: Floats, accuracy: Accuracy) -> None:
    """Raise an InputError if no prevalence could give the overall rate of positive tests."""
    observed_rate = y.sum() / n.sum()
    nearest_rate = np.clip(observed_rate, 1 - accuracy.specificity, accuracy.sensitivity)
    standard_error = np.sqrt(nearest_rate * (1 - nearest_rate) / n.sum())
    if abs(observed_rate - nearest_rate) > MAX_Z_SCORE * standard_error:
        option = flag.specificity if observed_rate < nearest_rate else flag.sensitivity
        raise InputError(
            f"the overall rate of positive tests is {observed_rate:.3g}, but any prevalence would "
            f"give {1 - accuracy.specificity:.3g} to {accuracy.sensitivity:.3g}. Raise {option}.",
            code="accuracy-contradicts-counts",
        )


def check_draws_against_counts(
    rates: Floats, n: Floats, y: Floats, accuracy: Accuracy, has_cells: bool
) -> None:
    """Raise an InputError if `rates`, as draws × rows, contradict the sum of `y`.

    The expected count weights each row by its sample size, not its population, so the cells of an
    unrepresentative sample pass. `queries/summarize.sql` has the same rule.
    """
    trials, successes = n.sum(), y.sum()
    if not trials:
        return
    expected_rates = accuracy.to_apparent(rates @ n / trials)
    overall_rates = np.array([successes / trials, expected_rates.mean()])
    variance = max(
        expected_rates.var(ddof=1), *(overall_rates * (1 - overall_rates) / trials), trials**-2
    )
    z_score = np.ptp(overall_rates) / np.sqrt(variance)
    odds_ratio = np.exp(np.ptp(special.logit((overall_rates * trials + 0.5) / (trials + 1))))
    if z_score <= MAX_Z_SCORE or odds_ratio <= MAX_CELL_ODDS_RATIO:
        return

    test_options = f"{flag.sensitivity} and {flag.specificity}"
    causes = [
        f"the draws are not of true prevalence, or {test_options} differ from the model's"
        if not accuracy.is_perfect
        else f"the draws are of true prevalence and the counts are of an imperfect test (add "
        f"{test_options})",
        f"the draws are on another scale or of another outcome (check {flag.scale}, "
        f"{flag.variable} and {flag.y})",
        f"the rows of {flag.domains} are in the wrong order (see {flag.match_by})",
    ]
    if not has_cells:
        causes.append(
            "the draws are poststratified and the counts are from an unrepresentative sample, "
            f"which biases the direct estimates (pass each cell's draws, with {flag.domain} and "
            f"{flag.population_count})"
        )
    message = (
        f"the counts have an overall rate of {overall_rates[0]:.3g}, but the draws predict "
        f"{overall_rates[1]:.3g} for the same sample, {z_score:.0f} standard errors away. Likely "
        f"causes: {'; '.join(causes)}."
    )
    if has_cells or odds_ratio > MAX_AREA_ODDS_RATIO:
        raise InputError(
            f"{message} If the input is correct, add {flag.trust_input}.",
            code="draws-contradict-counts",
        )
    log.warning(message[0].upper() + message[1:])
