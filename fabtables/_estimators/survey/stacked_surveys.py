"""Detection of several surveys stacked in one file, whose strata share their codes.

If stratum 1 of 2021 and stratum 1 of 2023 are treated as one stratum, each year's variance includes
the other year's PSUs, with totals of 0. That is detectable only if the years' PSUs differ, and only
then does it change a year's standard errors.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from ..._io.options import Condition
from ..._io.source import Source
from ..._layout.periods import infer_periods
from ..._log import log
from ..._option_names import flag
from ..._types import Codes, Floats, Mask
from ..._validation.labels import MISSING_LABELS, factorize_rows
from ..._validation.levels import Levels
from ..domains.options import DomainOptions
from .options import DesignOptions

FALSE_POSITIVE_RATE = 1e-4  # the rate for a column independent of the PSUs in each stratum


def iter_wave_columns(
    source: Source, domain_options: DomainOptions, where: Sequence[Condition]
) -> Iterator[Levels]:
    """Yield the columns that may identify a row's survey wave.

    Any `--by` column qualifies. Areas often have separate PSUs, so a `--domain` or `--where` column
    qualifies only if it contains periods.
    """
    headers = *domain_options.by, *domain_options.domain, *(condition.column for condition in where)
    for header in dict.fromkeys(headers):
        if (column_index := source.find_column(header)) is not None:
            levels = Levels(source, column_index, MISSING_LABELS)
            labels = [(label,) for label in levels.labels]
            if header in domain_options.by or (labels and infer_periods([levels.name], labels)):
                yield levels


def warn_about_stacked_surveys(
    source: Source, wave: Levels, stratum: Codes, psu: Codes, design_options: DesignOptions
) -> None:
    """Warn if some value of `wave` has only some of its stratum's PSUs."""
    has_separate_psus = _find_rows_with_separate_psus(wave.codes, stratum, psu)
    if has_separate_psus.any():
        row_index = int(has_separate_psus.argmax())
        strata = ",".join([wave.name, *design_options.strata])
        log.warning(
            f"In {len(np.unique(stratum[has_separate_psus])):,} of "
            f"{stratum.max() + 1:,} strata the PSUs differ by {wave.name}, first at "
            f"{source.format_location(row_index)}. If each {wave.name} is a survey of its own, the "
            f"standard errors are wrong: give {flag.strata(strata)}. If the file is one "
            "survey, they are right."
        )


def _find_rows_with_separate_psus(wave: Codes, stratum: Codes, psu: Codes) -> Mask:
    """Return a mask of the rows whose wave occupies significantly few of its stratum's PSUs.

    A block is a (stratum, wave) pair. A block with a single PSU cannot be a survey's stratum, and
    is never flagged.
    """
    block, first_rows = factorize_rows([stratum, wave + 1])
    _, pair_rows = factorize_rows([block, psu])  # one row index per (block, PSU) pair
    psu_counts = np.bincount(block[pair_rows])
    row_counts, psu_row_counts = (
        np.bincount(block),
        np.bincount(block[pair_rows], np.bincount(psu)[psu[pair_rows]]),
    )
    stratum_row_counts = np.bincount(stratum)[stratum[first_rows]]
    stratum_psu_counts = np.bincount(stratum[np.unique(psu, return_index=True)[1]])[
        stratum[first_rows]
    ]
    # The probability that `row_counts` random rows all fall in some set of `psu_counts` PSUs.
    log_p_value = _compute_log_binomial(psu_row_counts, row_counts) - _compute_log_binomial(
        stratum_row_counts, row_counts
    )
    log_p_value += _compute_log_binomial(stratum_psu_counts, psu_counts)
    is_significant = log_p_value < np.log(FALSE_POSITIVE_RATE / len(first_rows))
    return (is_significant & (psu_counts > 1) & (wave[first_rows] >= 0))[block]


def _compute_log_binomial(n: np.ndarray, k: np.ndarray) -> Floats:
    return -np.log1p(n) - special.betaln(n - k + 1, k + 1)
