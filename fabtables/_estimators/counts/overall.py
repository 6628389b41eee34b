"""Each group's overall value, for a file with one row per area."""

import numpy as np

from ..._inference.columns import N_EFF_COLUMN
from ..._inference.estimates import Estimates, OverallValues
from ..._io.source import normalize_header
from ..._layout.totals_option import format_totals_option
from ..._log import log
from ..._option_names import flag
from ..._validation.area_inputs import AreaInputs


def compute_overall_values(estimates: Estimates) -> OverallValues:
    """Return each group's overall value: the grand total's estimate, or else the pooled value.

    If some areas are blank, totals that include them are pooled instead. Published estimates cannot
    be pooled, so without a grand total they are averaged.
    """
    groups, area_estimates, is_grand_total = (
        estimates.groups,
        estimates.direct_estimates.estimate,
        estimates.required_layout.is_grand_total,
    )
    area_sizes = estimates.get_sizes()
    overall_values = groups.compute_averages(
        area_estimates, np.where(estimates.is_total, 0, np.nan_to_num(area_sizes))
    )
    covered_values = estimates.pool_covering_totals().estimate
    overall_values = np.where(np.isnan(covered_values), overall_values, covered_values)
    is_grand_total = is_grand_total & ~np.isnan(area_estimates)
    has_grand_total = np.bincount(groups.codes[is_grand_total], minlength=len(overall_values)) > 0
    is_average = (
        ~np.isnan(overall_values)
        & ~has_grand_total
        & np.isnan(covered_values)
        & (estimates.input_kind in ("published", "given"))
    )
    if has_grand_total.any():
        total_values = groups.compute_averages(
            area_estimates, np.where(is_grand_total, np.nan_to_num(area_sizes, nan=1), 0)
        )
        total_values[groups.codes[is_grand_total & ~estimates.is_total]] = (
            np.nan
        )  # the row is an unconfirmed total
        overall_values = np.where(has_grand_total, total_values, overall_values)
    is_sum = has_grand_total & (estimates.input_kind != "published")
    return OverallValues(overall_values, bool(is_average.any()), is_sum=is_sum)


def is_overall_known(estimates: Estimates, inputs: AreaInputs) -> bool:
    """Return True if any group has an overall value that its areas can be compared with."""
    has_value = not np.isnan(estimates.get_overall_benchmark()).all()
    return has_value and not _is_unpooled_average(estimates, inputs)


def _is_unpooled_average(estimates: Estimates, inputs: AreaInputs) -> bool:
    """Return True for an average weighted by effective size or precision.

    An average weighted by n equals the pooled value.
    """
    is_weighted_by_n = estimates.input_kind == "given" and not any(
        normalize_header(inputs.get_header(quantity)) == N_EFF_COLUMN
        for quantity in inputs.column_indices
    )
    return bool(
        estimates.overall_values and estimates.overall_values.is_average and not is_weighted_by_n
    )


def warn_about_overall_benchmark(estimates: Estimates, inputs: AreaInputs) -> None:
    """Warn if the overall value, which is the benchmark, is only an average or a sum."""
    overall_estimates, measure_noun = estimates.overall_values, estimates.measure.noun
    assert overall_estimates is not None
    if overall_estimates.is_sum is not None and overall_estimates.is_sum.any():
        log.warning(
            f"{estimates.source_name}: the rows share their total's people, so the overall "
            f"{measure_noun} is their sum, and none is compared with it. To compare areas, choose "
            f"one cause with {flag.where}, or give the causes' column to {flag.by}."
        )
    if _is_unpooled_average(estimates, inputs):
        log.warning(
            f"{estimates.source_name} does not give the overall {measure_noun}, so the benchmark "
            "is the average of the areas, weighted by their precision. "
            f"{format_average_hint(estimates, inputs)}"
        )


def format_average_hint(estimates: Estimates, inputs: AreaInputs) -> str:
    hint = f"Give the true {estimates.measure.noun} as {flag.benchmark}"
    if estimates.input_kind != "published" or estimates.layout is None:
        return f"{hint}."
    is_confirmed_total, is_possible_total = estimates.layout.totals
    if is_possible_total.any():
        option = format_totals_option(
            inputs.source, is_possible_total, is_confirmed=is_confirmed_total
        )
        return f"{hint}, or if the possible totals contain it, give {option}."
    if is_confirmed_total.any():  # naming one total would rank the other totals as areas
        return f"{hint}, or use {flag.where} to leave out every total but the one that holds it."
    precision = np.where(
        np.isnan(estimates.direct_estimates.estimate), 0, estimates.direct_estimates.size
    )
    group_rows = estimates.groups.split_rows(np.arange(len(estimates))).values()
    is_most_precise = np.isin(
        np.arange(len(estimates)),
        [member_rows[precision[member_rows].argmax()] for member_rows in group_rows],
    )
    option = format_totals_option(inputs.source, is_most_precise, is_confirmed_total)
    return (
        f"{hint}, or name the row that holds it. For the most precise row, that is {option}. "
        "Name any other totals too, such as regions, or they are ranked among their own parts."
    )
