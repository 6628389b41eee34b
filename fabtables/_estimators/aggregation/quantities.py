"""The arithmetic of a sum, for each form of input."""

import numpy as np

from ..._stats.valid_ranges import compute_estimate
from ..._types import Floats, Mask
from ..._validation.column_options import PUBLISHED_PRECISION
from .plan import AggregationPlan


def sum_quantities(
    plan: AggregationPlan, values: dict[str, Floats], sizes: Floats, is_valid: Mask
) -> tuple[dict[str, Floats], Mask]:
    """Return each quantity of the sums, and a mask of the missing parts.

    `values` are the rows' unscaled quantities. The summed `sizes` have the key "size". A row of
    size 0 has no estimate of its own, but is a valid part.
    """
    sizes = np.where(np.isfinite(sizes) & (sizes >= 0), sizes, np.nan)
    is_empty, summed_sizes = sizes == 0, plan.sum_parts(sizes)
    is_missing = ~(is_valid & (sizes > 0)) & ~is_empty

    def sum_terms(terms: Floats) -> Floats:
        return plan.sum_parts(np.select([is_missing, is_empty], [np.nan, 0], terms))

    with np.errstate(all="ignore"):
        if "y" in values:
            events = np.where(np.isnan(values["y"]), sizes * compute_estimate(values), values["y"])
            # An expected count or a person-time may be rounded to 0 beside real events.
            is_missing |= is_empty & ((events < 0) | ((events > 0) & ("n" in values)))
            is_empty &= ~(events > 0)
            sums = {"y": sum_terms(events)}
            sums["estimate"] = sums["y"] / summed_sizes
            return sums | {"size": summed_sizes}, is_missing

        name = "mean" if "mean" in values else "estimate"
        estimates, averages = values[name], sum_terms(sizes * values[name]) / summed_sizes
        sums = {name: averages, "size": summed_sizes}
        if "sd" in values:  # the standard deviation of the combined sample
            deviations = estimates - averages[plan.codes]
            squares = sum_terms((sizes - 1) * values["sd"] ** 2 + sizes * deviations**2)
            sums["sd"] = np.sqrt(squares / np.maximum(summed_sizes - 1, 1))
        # Independent errors add in quadrature, as does the distance to each limit.
        for quantity in values.keys() & PUBLISHED_PRECISION:
            is_limit = quantity in ("lower", "upper")
            errors = np.nan_to_num(values[quantity] - is_limit * estimates)  # NaN if controlled
            summed_errors = np.sqrt(sum_terms((sizes * errors) ** 2)) / summed_sizes
            sums[quantity] = (
                is_limit * averages + (-1 if quantity == "lower" else 1) * summed_errors
            )
    return sums, is_missing
