"""The estimator for posterior draws: from a model's draws to one estimate per area."""

import functools
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import special

from ..._errors import InputError, format_list
from ..._inference.pipeline import EstimatorOutput
from ..._io.draws.elements import Draws
from ..._io.options import ReadOptions
from ..._io.reader import read_source
from ..._io.source import Source
from ..._log import log
from ..._option_names import flag
from ..._options.resolved_options import ResolvedOptions
from ..._stats.compilation import map_in_parallel
from ..._types import Floats
from ..._validation.column_options import parse_covariate_term
from ..._validation.column_validator import ColumnRole, ColumnValidator, get_table_body
from ..._validation.row_filters import get_applicable_conditions
from .agreement import check_draws_against_counts
from .area_output import build_area_output, resolve_area_benchmarks
from .area_statistics import FittedCells, compute_direct_estimates, compute_model_summaries
from .direct_estimates import MAX_LOGIT, CellCounts
from .draws.label_matching import ElementMatcher
from .draws.reader import read_draws
from .element_table import ElementRows, match_elements, read_elements
from .factors import Factor
from .groups import CellGroups, build_domain_group_factor, read_group_column
from .input_counts import drop_unpopulated_counts
from .options import AreaOutputOptions, ElementOptions, TargetOptions
from .poststratify import Areas, apply_crosswalk
from .predictions import make_weighted_sums


def estimate_from_draws(
    draws: Any, element_options: ElementOptions, options: ResolvedOptions
) -> EstimatorOutput:
    target_options, read_options = (
        options.make(TargetOptions),
        options.make(ReadOptions.from_arguments),
    )
    _require_consistent_options(
        element_options, target_options, AreaOutputOptions.from_options(options)
    )
    rows, rates = _read_element_rates(
        draws, options.variable, options.scale, element_options, read_options
    )
    source = rows.validator.source
    output_options = AreaOutputOptions.from_options(
        options, has_counts=bool(rows.counts)
    ).resolve_for_columns(source.has_column)
    if not rows.counts:
        _check_output_without_counts(output_options, element_options, source)
    names, cells = _build_fitted_cells(rows, element_options, target_options, rates.T, read_options)
    has_cells = len(cells.unit.labels) < source.row_count
    if not element_options.trust_input:
        check_draws_against_counts(rates, cells.counts.n, cells.counts.y, cells.accuracy, has_cells)
    is_overall_known = cells.has_population or bool(cells.counts.n.any())
    output_options = output_options.resolve_benchmark(
        is_overall_known and cells.areas.has_comparable_areas()
    )
    is_unweighted = not element_options.rake and cells.weights is None
    if output_options.direct == "assisted" and is_unweighted and has_cells:
        log.warning(
            "The respondents are not raked, so an uneven sample can bias the estimates. Name the "
            f"columns that split an area into cells, as in {flag.rake('sex,age')}."
        )

    def read_benchmark_column(header: str) -> Floats:
        validator = rows.validator.with_roles(
            {"benchmark": ColumnRole("number", header, flag.benchmark)}
        )
        return validator.read_values("benchmark", allow_missing=True)

    benchmarks = resolve_area_benchmarks(cells.areas, output_options, read_benchmark_column)
    statistics = compute_direct_estimates(cells, output_options.direct) if rows.counts else {}
    statistics |= compute_model_summaries(
        cells, output_options.analysis_options.procedure.level, output_options.prior == "cavity"
    )
    has_infinite_logits = np.isnan(statistics["mu"]) & ~np.isnan(statistics["posterior_mean"])
    if has_infinite_logits.any():
        log.warning(
            f"{format_list(names.column(0).filter(has_infinite_logits).to_pylist(), 5)}: some "
            "draws are exactly 0 or 1, so mu and tau2 are missing. Save the logits, and use "
            f"{flag.scale('logit')}."
        )
    summary = (
        f"{cells.areas.format_count()}, from {len(rates):,} draws for each of "
        f"{source.format_row_counts()}."
    )
    return build_area_output(names, cells, statistics, output_options, benchmarks).append_summary(
        summary
    )


def _check_output_without_counts(
    output_options: AreaOutputOptions, element_options: ElementOptions, source: Source
) -> None:
    """Raise an InputError if an option needs counts; otherwise log why there are no intervals."""
    hint = (
        f"Pass a file with the counts to {flag.domains}, and name their columns with {flag.n} "
        f"and {flag.y}."
    )
    if (
        output_options.has_kind_columns
        or element_options.rake
        or not element_options.accuracy.is_perfect
        or output_options.analysis_options.specified_test_options
    ):
        raise InputError(
            "intervals, verdicts, the cavity prior, the assisted estimate and the correction for "
            f"an imperfect test need each element's counts. {hint}",
            code="counts-required",
        )
    cause = (
        "The draws have no counts"
        if element_options.domains is None
        else f"{source.name} has no n and y"
    )
    log.warning(
        f"{cause}, so there are no FAB intervals, and mu and tau2 are the moments of the draws. "
        "A posterior's moments are not a valid prior for the data that it was fitted to. FAB "
        f"intervals need each element's counts. {hint}"
    )


def _require_consistent_options(
    element_options: ElementOptions,
    target_options: TargetOptions,
    output_options: AreaOutputOptions,
) -> None:
    if element_options.rake and output_options.direct != "assisted":
        raise InputError(
            f"{flag.rake} applies only to the assisted estimate: add {flag.direct('assisted')}.",
            code="option-requires-option",
        )
    if element_options.domains is None and (element_options.headers or target_options.to):
        raise InputError(
            f"the options that name columns need {flag.domains('FILE')}, which holds them.",
            code="option-requires-option",
        )
    if (target_options.to or element_options.population_count) and not element_options.domain:
        raise InputError(
            f"to poststratify, name the column of each row's domain with {flag.domain}.",
            code="option-requires-option",
        )
    if target_options.to and target_options.crosswalk is None:
        raise InputError(
            f"{flag.to} needs {flag.crosswalk}. To report by a column of {flag.domains}, use "
            f"{flag.domain}.",
            code="option-requires-option",
        )


def _read_element_rates(
    draws_input: Any,
    variable: str,
    scale: str,
    element_options: ElementOptions,
    read_options: ReadOptions,
) -> tuple[ElementRows, Floats]:
    """Return one row per selected element, and their rates as draws × rows."""
    table = None
    if element_options.domains is not None:
        table = get_table_body(
            read_source(
                element_options.domains,
                [*element_options.headers, "n", "y", "estimate"],
                read_options,
            )
        )
    is_known_label = ElementMatcher(table).has_labels if table else lambda _: False
    draws = _convert_to_probabilities(
        read_draws(draws_input, variable, is_known_label, read_options), scale
    )
    # The table's row count resolves an ambiguous orientation, unless the draws are square.
    if draws.ambiguity_message and (table is None or len(draws.values) == len(draws.indices)):
        raise InputError(
            f"in the draws of {variable}, {draws.ambiguity_message}", code="suspect-draws"
        )

    applicable_conditions = get_applicable_conditions(table, read_options.where) if table else []
    for condition in read_options.where:
        if condition not in (*applicable_conditions, *draws.applied_conditions):
            raise InputError(
                f"{flag.where(condition)}: neither the draws nor {flag.domains} has such a column.",
                code="column-not-found",
            )
    if table:
        return match_elements(table, draws, element_options, applicable_conditions)
    element_table = pa.table({"domain": list(map(draws.format_element, range(len(draws.indices))))})
    return read_elements(
        Source.from_table(element_table, "the draws"), element_options
    ), draws.values


def _convert_to_probabilities(draws: Draws, scale: str) -> Draws:
    draw_values = draws.values
    if scale == "logit" and draw_values.min() >= 0 and draw_values.max() <= 1:
        log.warning(
            f"Every draw is from 0 to 1. If they are probabilities, leave out {flag.scale}."
        )
    elif all((draw == np.rint(draw)).all() for draw in draw_values):
        raise InputError(
            f"every draw of {draws.variable} is an integer, so they are predictions of "
            "outcomes, not rates. Pass draws of the rates: in R, use posterior_epred "
            "instead of posterior_predict.",
            code="draws-are-predictions",
        )
    if scale == "logit":
        return draws._replace(values=special.expit(draw_values))
    is_out_of_range = (draw_values.min(axis=0) < 0) | (draw_values.max(axis=0) > 1)
    if is_out_of_range.any():
        raise InputError(
            f"{draws.format_element(int(is_out_of_range.argmax()))} has draws outside [0, 1]. "
            f"If they are logits, add {flag.scale('logit')}.",
            code="draws-out-of-range",
        )
    return draws


def _build_fitted_cells(
    rows: ElementRows,
    element_options: ElementOptions,
    target_options: TargetOptions,
    rates: Floats,
    read_options: ReadOptions,
) -> tuple[pa.Table, FittedCells]:
    """Return the areas' names, and their cells. `rates` is cells × draws."""
    validator, source = rows.validator, rows.validator.source
    n, y = rows.counts or np.zeros((2, source.row_count))
    if element_options.domain:
        levels = validator.read_levels(element_options.domain, flag.domain)
        domain = Factor.from_levels(levels)
    else:
        domain = Factor("", [""] * source.row_count, np.arange(source.row_count))
    areas, groups = Areas.from_factor(domain), None
    if group_factors := [
        Factor.from_levels(read_group_column(validator, header, flag.by))
        for header in element_options.by
    ]:
        group_factors = [
            column._replace(name=header)
            for column, header in zip(group_factors, element_options.by, strict=True)
        ]
        groups = CellGroups.from_factors(group_factors, [source] * len(group_factors))
    unit = build_domain_group_factor(domain, groups) or domain

    if element_options.population_count:
        population = validator.read_values("population")
        n, y = drop_unpopulated_counts(n, y, population, source.name)
        if target_options.crosswalk is not None:
            areas = apply_crosswalk(areas, levels, target_options, read_options)
        areas = areas.split_by_groups(groups)
        label_table = areas.build_label_table()
    elif len(unit.labels) < source.row_count:
        raise InputError(
            f"{source.name} has several rows per area. If they are cells, name their weights with "
            f"{flag.population_count}. If they are groups, name their columns with {flag.by} or "
            f"{flag.period}.",
            code="multiple-rows-per-area",
        )
    elif target_options.to:
        raise InputError(
            f"{flag.crosswalk} needs each row's population: add {flag.population_count}.",
            code="option-requires-option",
        )
    else:
        population, label_table = np.ones(source.row_count), _select_label_columns(validator)
        areas = Areas.from_factor(unit).split_by_groups(groups)  # preserves the row order

    counts = CellCounts(population, n, y)
    margins = [
        Factor.from_levels(validator.read_levels(parse_covariate_term(term)[0], flag.rake))
        for term in element_options.rake
    ]
    return label_table, FittedCells(
        areas=areas,
        counts=counts,
        unit=unit,
        compute_weighted_sums=make_weighted_sums(rates),
        compute_mean_logits=functools.partial(_compute_mean_logits, rates),
        margins=margins,
        weights=None if margins or not rows.counts else _read_respondent_weights(validator, counts),
        has_population=bool(element_options.population_count),
        groups=groups,
        accuracy=element_options.accuracy,
    )


def _select_label_columns(validator: ColumnValidator) -> pa.Table:
    """Return the columns other than the counts, for a table with one row per area."""
    source = validator.source
    count_column_indices = [
        column_index
        for role, column_index in validator.column_indices.items()
        if role != "respondent_weight"
    ]
    label_table = source.to_table().select(
        [
            column_index
            for column_index in range(len(source.schema))
            if column_index not in count_column_indices
        ]
    )
    return (
        label_table
        if label_table.num_columns
        else pa.table({"domain": np.arange(1, source.row_count + 1)})
    )


def _compute_mean_logits(rates: Floats) -> Floats:
    def compute_block_means(block: Floats) -> Floats:
        return np.clip(special.logit(block), -MAX_LOGIT, MAX_LOGIT).mean(axis=1)

    return np.concatenate(
        map_in_parallel(compute_block_means, np.array_split(rates, len(rates) // 256 + 1))
    )


def _read_respondent_weights(validator: ColumnValidator, counts: CellCounts) -> Floats | None:
    if "respondent_weight" not in validator.column_indices:
        return None
    weights = validator.read_values("respondent_weight", allow_missing=True)
    rule = "a cell with respondents needs a weight above 0"
    validator.check_rule("respondent_weight", weights, (weights > 0) | (counts.n == 0), rule)
    return np.nan_to_num(weights)
