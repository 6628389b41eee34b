"""A sample and its population table, joined into poststratification cells."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..._errors import InputError, format_list
from ..._io.label_normalization import normalize_label
from ..._io.source import Source
from ..._log import log
from ..._measures.accuracy import PERFECT_ACCURACY, Accuracy
from ..._option_names import flag
from ..._types import Codes, Floats, Mask
from ..._validation.column_options import parse_covariate_term
from ..._validation.column_validator import ColumnRole, ColumnValidator
from ..._validation.labels import MISSING_LABELS, factorize_labels, factorize_rows, to_labels
from ..._validation.levels import Levels
from .factors import Factor, cross_factors
from .groups import (
    CellGroups,
    build_domain_group_factor,
    build_group_effects,
    encode_in_file_order,
    read_group_column,
)
from .input_counts import drop_unpopulated_counts, read_population, read_sample
from .model_terms import build_interactions, find_shared_columns, parse_terms, select_default_terms
from .options import ModelVariables

MAX_MARGIN_LEVELS = 10  # a numeric fixed effect with at most this many values is a raking margin


@dataclass(frozen=True)
class SurveyCells:
    """Every cell of the population or the sample. Arrays have one entry per cell."""

    n: Floats
    y: Floats
    population: Floats
    domain: Factor
    varying_factors: list[Factor]
    fixed_names: list[str]
    fixed_design: Floats
    margins: list[Factor]  # the categorical terms, fixed or varying
    # The mean and sd by which each numeric column of `fixed_design` was standardised.
    standardizations: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    distances: Floats | None = None  # km between domains, for the Gaussian process
    icar_covariance: Floats | None = None  # domains × domains, for BYM2
    accuracy: Accuracy = PERFECT_ACCURACY
    groups: CellGroups | None = None
    interaction: Factor | None = None  # a level for each domain in each group
    # The varying effects that cross a domain-level variable with a cell-level one.
    local_interactions: Sequence[Factor] = ()

    @property
    def unit(self) -> Factor:
        """The finest factor with its own effect: domain × group, or else the domain."""
        return self.interaction or self.domain

    @property
    def random_factors(self) -> list[Factor]:
        """The factors that have a scale: the varying effects, the domain, and domain × group."""
        return [*self.varying_factors, self.domain, *filter(None, [self.interaction])]

    def get_sampled_domains(self) -> Codes:
        return np.unique(self.domain.codes[self.n > 0])


class DomainRows(NamedTuple):
    """A file, and each row's domain code, which is −1 if the population lacks the domain."""

    validator: ColumnValidator
    domain: Codes

    @property
    def source(self) -> Source:
        return self.validator.source


class Term(NamedTuple):
    """A variable's levels, and their values if it is numeric."""

    labels: list[str]
    codes: Codes
    level_values: Floats | None


class JoinedCells(NamedTuple):
    """The variables and the counts of every cell."""

    domain: Factor
    factors: dict[str, Factor]
    level_values_by_name: dict[str, Floats | None]  # level values; None for a categorical variable
    population: Floats
    n: Floats
    y: Floats


class CellBuilder:
    """Joins the input files into cells, classifying each variable as cell-level or domain-level."""

    def __init__(
        self,
        variables: ModelVariables,
        domains_key: str | None,
        sample: Source,
        population: Source,
        domain_table: Source | None = None,
    ) -> None:
        has_default_terms, domain = not (variables.fixed or variables.varying), variables.domain
        variables = parse_terms(variables, [sample, population, domain_table or population])
        sample_counts = read_sample(sample, variables, population)
        sample_validator, self.n, self.y = sample_counts.validator, sample_counts.n, sample_counts.y
        population_validator, self.population_counts = read_population(
            population,
            replace(variables, varying=find_shared_columns(variables, sample, population))
            if has_default_terms
            else variables,
            sample_counts,
        )
        self.domains = population_validator.read_levels(domain, flag.domain)
        if has_default_terms:  # after the totals are dropped, since they would count as levels
            variables = select_default_terms(
                variables, sample_validator.source, population_validator
            )
        self.variables, self.option_by_group_column = variables, variables.groups
        self.population = DomainRows(population_validator, self.domains.codes)
        column_index = sample_validator.register_column_role(
            ColumnRole("label", domain, flag.domain)
        )
        self.sample = DomainRows(
            sample_validator, self.domains.match_codes(sample_validator.source, column_index)
        )
        self.files = [self.population, self.sample]  # in the order searched for a column
        if domain_table is not None:
            validator = ColumnValidator(domain_table, {})
            column_index = validator.register_column_role(
                ColumnRole("label", domains_key or domain, flag.domains_key)
            )
            self.files.insert(
                1, DomainRows(validator, self.domains.lookup_codes(validator.source, column_index))
            )

    def build_cells(self, area_column: str | None) -> tuple[SurveyCells, Factor]:
        """Return the cells, and the factor of output areas: `area_column`, or else the domain."""
        variables, population = self.variables, self.population.source
        fixed_names = variables.terms[: len(variables.fixed)]
        varying_names = variables.terms[len(variables.fixed) :]
        option_by_column: dict[str, str] = dict.fromkeys(fixed_names, flag.fixed) | dict.fromkeys(
            varying_names, flag.varying
        )
        if area_column not in (None, variables.domain):
            option_by_column.setdefault(str(area_column), flag.to)
        for name, option in self.option_by_group_column.items():
            option_by_column.setdefault(name, option)
        cells = self._join_cells(option_by_column)
        domains, factors = cells.domain, cells.factors

        n, y = drop_unpopulated_counts(cells.n, cells.y, cells.population, population.name)
        if not n.any():
            raise InputError(
                f"{self.sample.source.name} has no respondents to fit the model to.",
                code="no-respondents",
            )

        design_columns: dict[str, Floats] = {}
        standardizations = {}
        for name in fixed_names:
            if (level_values := cells.level_values_by_name[name]) is None:
                design_columns |= _build_indicator_columns(factors[name])
            else:
                column = level_values[factors[name].codes]
                mean, sd = standardizations[name] = _compute_standardization(name, column, n > 0)
                design_columns[name] = (column - mean) / sd
        varying_margins = [factors[name] for name in varying_names]
        varying_factors = varying_margins[: len(variables.varying)]
        categorical_factors = [
            factors[name]
            for name in fixed_names
            if name not in design_columns or len(factors[name].labels) <= MAX_MARGIN_LEVELS
        ]
        indicator_factors = [
            factor
            for factor in categorical_factors
            if factor.name not in design_columns or len(factor.labels) == 2
        ]
        groups, group_terms = None, []
        if group_factors := [factors[name] for name in self.option_by_group_column]:
            groups = CellGroups.from_factors(
                group_factors,
                [self._find_defining_file(factor.name).source for factor in group_factors],
            )
            group_terms = build_group_effects(
                group_factors, [domains, *indicator_factors, *varying_factors]
            )
        domain_group_factor = build_domain_group_factor(domains, groups)
        unit = domain_group_factor or domains
        components = [
            [factors.get(name, domains) for name in names] for names in variables.interactions
        ]
        interactions = build_interactions(
            components, [domains, unit, *indicator_factors, *varying_factors, *group_terms]
        )
        domain_level_factors = [
            factor for parts in components for factor in parts if domains.is_nested_in(factor)
        ]
        survey = SurveyCells(
            n=n,
            y=y,
            population=cells.population,
            domain=domains,
            varying_factors=varying_factors + interactions + group_terms,
            fixed_names=list(design_columns),
            fixed_design=np.column_stack([np.empty((len(n), 0)), *design_columns.values()]),
            margins=categorical_factors + varying_margins,
            standardizations=standardizations,
            groups=groups,
            interaction=domain_group_factor,
            local_interactions=[
                factor
                for factor in interactions
                if any(map(factor.is_nested_in, domain_level_factors))
                and not unit.is_nested_in(factor)
            ],
        )
        return survey, factors.get(str(area_column), domains)

    def _join_cells(self, option_by_column: dict[str, str]) -> JoinedCells:
        """Join the files on the keys of `option_by_column`.

        Groups absent from the population table, such as weeks, all have the same population. Each
        population cell is replicated for each such group, and its replicates are contiguous.
        """
        variables = self.variables
        term_by_name = dict(
            zip(variables.terms, (*variables.fixed, *variables.varying), strict=False)
        )
        cell_level_names = [name for name in option_by_column if self._is_cell_level(name)]
        replicated_names = self._find_replicated_columns(option_by_column)
        terms = {}
        for name, option in option_by_column.items():
            read_term = (
                self._read_cell_level_term
                if name in cell_level_names
                else self._read_domain_level_term
            )
            read_term = self._read_replicated_term if name in replicated_names else read_term
            terms[name] = read_term(term_by_name.get(name, name), option)

        # The population's rows precede the sample's rows.
        domain = np.concatenate([self.population.domain, self.sample.domain])
        cell, first_indices = factorize_rows(
            [domain, *(terms[name].codes for name in cell_level_names)]
        )
        population_cells, sample_cells = np.split(cell, [self.population.source.row_count])
        replicate_codes, replicate_first_rows = np.zeros_like(sample_cells), np.zeros(1, np.intp)
        if group_names := [
            name for name in self.option_by_group_column if name in replicated_names
        ]:
            group_factors = [
                Factor(name, terms[name].labels, terms[name].codes) for name in group_names
            ]
            replicate_codes, replicate_first_rows = encode_in_file_order(
                group_factors, sample_cells
            )
        replicate_count = len(replicate_first_rows)

        domains = Factor(
            self.domains.name, self.domains.labels, domain[first_indices].repeat(replicate_count)
        )
        factors = {}
        for name, term in terms.items():
            if name in replicated_names:
                codes = np.tile(term.codes[replicate_first_rows], len(first_indices))
            elif name in cell_level_names:
                codes = term.codes[first_indices].repeat(replicate_count)
            else:
                codes = term.codes[domains.codes]
            factors[name] = Factor(name, term.labels, codes)

        n, y = (
            np.bincount(
                sample_cells * replicate_count + replicate_codes, counts, len(domains.codes)
            ).astype(float)
            for counts in (self.n, self.y)
        )
        population = (
            np.bincount(population_cells, self.population_counts, len(first_indices))
            .astype(float)
            .repeat(replicate_count)
        )
        level_values_by_name = {name: term.level_values for name, term in terms.items()}
        return JoinedCells(domains, factors, level_values_by_name, population, n, y)

    def has_column(self, header: str) -> bool:
        return any(rows.source.has_column(header) for rows in self.files)

    def read_benchmarks(self, header: str, survey: SurveyCells) -> Floats:
        """Return each cell's value in the column `header`, or NaN.

        The column must have one value per domain, or one per domain and group.
        """
        rows = self._find_file_with_column(header)
        validator = rows.validator.with_roles(
            {"benchmark": ColumnRole("number", header, flag.benchmark)}
        )
        column_index, benchmark_values = (
            validator.column_indices["benchmark"],
            validator.read_values("benchmark", allow_missing=True),
        )
        if survey.groups is None or not _varies_within_domain(rows, column_index):
            return self.get_domain_values(rows, column_index, benchmark_values, np.nan)[
                survey.domain.codes
            ]

        # Rows and cells are matched on the domain, and on the columns of groups that the file has.
        keys = [np.concatenate([rows.domain, survey.domain.codes])]
        for group_index, name in enumerate(self.option_by_group_column):
            if (group_column_index := rows.source.find_column(name)) is not None:
                source = self._find_defining_file(name).source
                levels = Levels(source, source.require_column(name, flag.by), MISSING_LABELS)
                labels = [group[group_index] for group in survey.groups.labels]
                group_codes = np.array([levels.labels.index(label) for label in labels])
                cell_codes = group_codes[survey.groups.factor.codes]
                keys.append(
                    np.concatenate(
                        [levels.lookup_codes(rows.source, group_column_index), cell_codes]
                    )
                )
        key_codes, first_indices = factorize_rows(keys)
        row_keys, cell_codes = np.split(key_codes, [rows.source.row_count])
        is_known = (rows.domain >= 0) & ~np.isnan(benchmark_values)
        value_by_key = np.full(len(first_indices), np.nan)
        value_by_key[row_keys[is_known][::-1]] = benchmark_values[is_known][::-1]
        rule = f"a benchmark must have one value per {self.domains.name} in each group"
        validator.check_rule(
            "benchmark",
            benchmark_values,
            ~is_known | (benchmark_values == value_by_key[row_keys]),
            rule,
        )
        return value_by_key[cell_codes]

    def _find_file_with_column(self, header: str) -> DomainRows:
        candidates = (rows for rows in self.files if rows.source.find_column(header) is not None)
        return next(candidates, self.sample)

    def _find_defining_file(self, header: str) -> DomainRows:
        """Return the file that defines a variable's levels.

        The domain table defines the groups only if each domain is in one group: it may instead have
        one benchmark row per week.
        """
        rows = self._find_file_with_column(header)
        if (
            header in self.option_by_group_column
            and rows is not self.population
            and self.sample.source.has_column(header)
        ):
            column_index = self.sample.source.require_column(
                header, self.option_by_group_column[header]
            )
            return self.sample if _varies_within_domain(self.sample, column_index) else rows
        return rows

    def _is_cell_level(self, name: str) -> bool:
        """Return True if `name` is in the sample and the population, and varies in a domain."""
        files = self.population, self.sample
        matches = [
            (rows, column_index)
            for rows in files
            if (column_index := rows.source.find_column(name)) is not None
        ]
        return len(matches) == len(files) and any(
            _varies_within_domain(rows, column_index) for rows, column_index in matches
        )

    def _find_replicated_columns(self, option_by_column: dict[str, str]) -> list[str]:
        """Return the sample-only grouping columns, and the sample-only terms constant in each
        group.

        Examples are the week, and a lockdown indicator.
        """
        validator, option_by_group_column = self.sample.validator, self.option_by_group_column
        sample_only_names = [
            name for name in option_by_column if self._find_defining_file(name) is self.sample
        ]
        group_names = [name for name in option_by_group_column if name in sample_only_names]
        if not group_names:
            return []
        levels = [
            read_group_column(validator, name, option_by_column[name]) for name in group_names
        ]
        for name, column in zip(group_names, levels, strict=True):
            if len(column) > 1 and not _varies_within_domain(self.sample, column.column_index):
                self._report_confounded_group(name, option_by_group_column[name])
        log.info(
            f"{self.population.source.name} has no {' or '.join(group_names)}, so each "
            f"{' and '.join(group_names)} has the same people."
        )
        group_factor = cross_factors([Factor.from_levels(column) for column in levels])
        return group_names + [
            name
            for name in sample_only_names
            if name in self.variables.terms
            and name not in group_names
            and _varies_within_domain(
                self.sample,
                validator.register_column_role(ColumnRole("label", name, option_by_column[name])),
            )
            and group_factor.is_nested_in(
                Factor.from_levels(
                    validator.read_levels(name, option_by_column[name], MISSING_LABELS)
                )
            )
        ]

    def _report_confounded_group(self, name: str, option: str) -> None:
        """Raise an InputError for `by`, or warn for `period`, on a column constant in each domain.

        Such a column is ambiguous: it may be the domain's region, or the time when it was sampled.
        """
        domain = self.domains.name
        message = f"{self.sample.source.name} has each {domain} in one {name} only"
        if option == flag.by:
            raise InputError(
                f"{message}, and {self.population.source.name} has no {name}. If it describes the "
                f"{domain}, as a region does, add it to the population table or to a file for "
                f"{flag.domains}. If every {domain} has the same population in each {name}, "
                f"pass it as {flag.period}.",
                code="predictor-not-in-population",
            )
        log.warning(f"{message}, so the {domain} and {name} effects are confounded.")

    def _read_replicated_term(self, term: str, option: str) -> Term:
        """Read a variable that the population lacks, with a code for each row of the sample."""
        levels = read_group_column(self.sample.validator, parse_covariate_term(term)[0], option)
        is_numeric = option == flag.fixed and not self._is_categorical(term)
        level_values = self.sample.validator.parse_levels(levels) if is_numeric else None
        return Term(levels.labels, levels.codes, level_values)

    def _read_cell_level_term(self, term: str, option: str) -> Term:
        """Read a variable with a code for each row of the population, and then of the sample."""
        sample, population = self.sample.source, self.population.source
        name = parse_covariate_term(term)[0]
        levels = self.population.validator.read_levels(name, option)
        column_index, is_group = (
            self.sample.validator.register_column_role(ColumnRole("label", name, option)),
            name in self.option_by_group_column,
        )
        if is_group and len(levels) == 1:
            raise InputError(
                f"{sample.name} has several values of {name}, and {population.name} has only "
                f"{levels.labels[0]!r}. Add each group's population counts, or drop its column "
                f"{name} if every group has the same population.",
                code="level-not-in-population",
            )
        sample_codes = levels.match_codes(sample, column_index)
        is_unsampled = np.bincount(sample_codes, minlength=len(levels)) == 0
        if is_unsampled.any() and option != flag.to and not is_group:
            raise InputError(
                f"{population.name} has levels of {name} that {sample.name} lacks: "
                f"{levels.format_levels(is_unsampled)}. Merge them with a sampled level. Without "
                "their rows, the rates would cover only the remaining population.",
                code="level-not-in-sample",
            )
        level_values = None
        if option == flag.fixed and not self._is_categorical(term):
            level_values = self.population.validator.parse_levels(levels)
        return Term(levels.labels, np.concatenate([levels.codes, sample_codes]), level_values)

    def _read_domain_level_term(self, term: str, option: str) -> Term:
        """Read a domain-level variable, with one code per domain."""
        name = parse_covariate_term(term)[0]
        rows = self._find_file_with_column(name)
        column_index = rows.validator.register_column_role(ColumnRole("label", name, option))
        if rows is self.sample and _varies_within_domain(rows, column_index):
            population = self.population.source
            raise InputError(
                f"{population.name} has no column {name!r}; it has "
                f"{format_list(population.schema.names)}. As {name} varies inside a domain, it "
                "must be in both the sample and the population.",
                code="predictor-not-in-population",
            )
        is_numeric = (
            option == flag.fixed
            and not self._is_categorical(term)
            and name not in self.option_by_group_column
        )
        covariate_values = (
            rows.validator.read_covariate(term, option).numeric_values if is_numeric else None
        )
        if covariate_values is None:
            domain_values = self.get_domain_values(
                rows,
                column_index,
                Levels(rows.source, column_index, MISSING_LABELS).get_row_labels(),
                "",
            )
        else:
            domain_values = self.get_domain_values(rows, column_index, covariate_values, np.nan)
        is_missing = domain_values == "" if covariate_values is None else np.isnan(domain_values)
        if is_missing.any():
            raise self._build_missing_predictor_error(rows, column_index, name, is_missing)
        if rows is self.population:
            self._compare_with_sample(name, column_index)
        codes, first_indices = factorize_rows([domain_values])
        distinct_values = domain_values[first_indices]
        return Term(
            list(map(str, distinct_values)),
            codes,
            None if covariate_values is None else distinct_values,
        )

    def _build_missing_predictor_error(
        self, rows: DomainRows, column_index: int, name: str, is_missing: np.ndarray
    ) -> InputError:
        location, value_text = rows.source.name, ""
        row_indices = np.flatnonzero(rows.domain == is_missing.argmax())
        if len(row_indices):
            location, value_text = (
                rows.source.format_location(row_indices[0], column_index),
                f" (got {rows.source.read_column(column_index)[row_indices[0]]})",
            )
        return InputError(
            f"{location} has no {name} for {self.domains.name} "
            f"{self.domains.format_levels(is_missing)}{value_text}. Provide a value for every "
            f"domain, in {rows.source.name} or in a file for {flag.domains}.",
            code="missing-domain-predictor",
        )

    def _compare_with_sample(self, name: str, column_index: int) -> None:
        """Warn if the sample's column `name` differs from the population's."""
        sample, population = self.sample, self.population
        sample_column_index = sample.source.find_column(name)
        if sample_column_index is None:
            return
        sample_labels = to_labels(sample.source.read_column(sample_column_index))
        labels = Levels(population.source, column_index, MISSING_LABELS).get_row_labels()
        domain_labels = self.get_domain_values(
            population, column_index, labels, "", require_unique=False
        )
        _, distinct_rows = factorize_rows([sample.domain, sample_labels])
        for row in distinct_rows:
            if _are_labels_different(sample_labels[row], domain_labels[sample.domain[row]]):
                log.warning(
                    f"{sample.source.format_location(row, sample_column_index)} disagrees with "
                    f"{population.source.name}, whose {name} takes precedence."
                )
                return

    def _is_categorical(self, term: str) -> bool:
        """Return True if any input file marks `term` as categorical codes."""
        name = parse_covariate_term(term)[0]
        return any(
            rows.validator.is_categorical(term)
            for rows in self.files
            if rows.source.find_column(name) is not None
        )

    def get_domain_values(
        self,
        rows: DomainRows,
        column_index: int,
        values: np.ndarray,
        missing_value: object,
        require_unique: bool = True,
    ) -> np.ndarray:
        """Return each domain's first non-missing value in `values`, or else `missing_value`.

        If `require_unique`, raise an InputError if a domain has several values.
        """
        valid_rows = np.flatnonzero(
            (rows.domain >= 0) & (values != missing_value) & (values == values)
        )
        domain_values = np.full(len(self.domains), missing_value, values.dtype)
        domain_values[rows.domain[valid_rows[::-1]]] = values[valid_rows[::-1]]
        conflicting_rows = valid_rows[domain_values[rows.domain[valid_rows]] != values[valid_rows]]
        if require_unique and len(conflicting_rows):
            row, name = int(conflicting_rows[0]), rows.source.schema.names[column_index]
            domain = rows.domain[row]
            raise InputError(
                f"{rows.source.format_location(row, column_index)}: {self.domains.name} "
                f"{self.domains.labels[domain]!r} is repeated with another {name} ({values[row]}, "
                f"after {domain_values[domain]}). A column must have one value per domain, "
                "or else be in both the sample and the population.",
                code="column-varies-within-domain",
            )
        return domain_values


def _varies_within_domain(rows: DomainRows, column_index: int) -> bool:
    """Return True if a column has more than one value in some domain."""
    label_codes, labels = factorize_labels(rows.source.read_column(column_index))
    codes = factorize_rows([np.array([normalize_label(label) for label in labels], object)])[0][
        label_codes
    ]
    return len(factorize_rows([rows.domain, codes])[1]) > len(np.unique(rows.domain))


def _are_labels_different(first_label: str, second_label: str) -> bool:
    try:
        return not math.isclose(float(first_label), float(second_label), rel_tol=1e-3)
    except ValueError:
        return normalize_label(first_label) != normalize_label(second_label)


def _build_indicator_columns(factor: Factor) -> dict[str, Floats]:
    """Return an indicator for each level, except the one whose label sorts first."""
    sorted_levels = sorted(range(len(factor.labels)), key=factor.labels.__getitem__)
    return {
        f"{factor.name}={factor.labels[level]}": (factor.codes == level).astype(float)
        for level in sorted_levels[1:]
    }


def _compute_standardization(name: str, column: Floats, is_sampled: Mask) -> tuple[float, float]:
    """Return a numeric fixed effect's mean and sd over the sampled cells, or 0 and 1 if binary.

    Standardising lets one prior apply to all columns.
    """
    if np.ptp(column[is_sampled]) == 0:
        raise InputError(
            f"{flag.fixed(name)} has one value in the whole sample. Omit it.",
            code="constant-predictor",
        )
    if np.isin(column, (0, 1)).all():
        return 0, 1
    return column[is_sampled].mean(), column[is_sampled].std()
