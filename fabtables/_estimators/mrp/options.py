"""The options of `fit` and `summarize`."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ..._errors import InputError, require_choice
from ..._inference.benchmark_tests import get_benchmark_test
from ..._inference.options import AnalysisOptions
from ..._inference.verdicts import OVERALL_BENCHMARK
from ..._io.source import normalize_header
from ..._measures.accuracy import PERFECT_ACCURACY, Accuracy
from ..._option_names import flag
from ..._options.choices import BANDWIDTHS, HYPERPRIORS
from ..._options.parsers import AUTO_TOTALS, TotalsOption
from ..._options.resolved_options import ResolvedOptions
from ..._presets import get_preset
from ..._validation.column_options import parse_covariate_term

# Each prior for the domain effect, and the hyperprior that governs its size.
DOMAIN_PRIORS = {
    "independent": "scale",
    "gaussian-process": "gp-variance",
    "global-local": "global",
    "bym2": "scale",
}
_REQUIRED_DOMAIN_PRIOR = {
    "gp-variance": "gaussian-process",
    "global": "global-local",
    "local": "global-local",
}
NO_TERMS = "none"  # the value of `fixed` or `varying` that replaces the default terms with none
_DEGREES_OF_FREEDOM = {"normal": [1e8], "cauchy": [1.0], "t": []}


@dataclass(frozen=True)
class ModelVariables:
    """The columns of the sample and the population that the model uses."""

    domain: str
    y: str
    population_count: str
    n: str | None = None
    fixed: Sequence[str] = ()
    varying: Sequence[str] = ()
    totals: TotalsOption = AUTO_TOTALS  # applies to the sample
    by: Sequence[str] = ()  # includes the columns of `period`
    period: Sequence[str] = ()
    interactions: Sequence[Sequence[str]] = ()  # each one's columns; set by `parse_terms`

    def __post_init__(self) -> None:
        names = [name for name in (self.y, self.n, self.domain, *self.terms) if name]
        for name in names:
            if names.count(name) > 1 and name != NO_TERMS:
                raise InputError(
                    f"{name!r} is named twice among {flag.y}, {flag.n}, {flag.domain}, "
                    f"{flag.fixed} and {flag.varying}. Name it once; the domain has a varying "
                    "effect already.",
                    code="column-used-twice",
                )
        _require_distinct_groups(self.by, [self.domain, self.y, self.n, self.population_count])

    @property
    def groups(self) -> dict[str, str]:
        """The option that specified each grouping column.

        A column that is also a model term is keyed by the term's spelling.
        """
        term_by_header = {normalize_header(name): name for name in self.terms}
        return {
            term_by_header.get(normalize_header(name), name): flag.period
            if name in self.period
            else flag.by
            for name in self.by
        }

    @property
    def terms(self) -> list[str]:
        """The columns of the fixed effects, of the varying effects, and of interactions only."""
        names = [parse_covariate_term(term)[0] for term in (*self.fixed, *self.varying)]
        components = dict.fromkeys(name for columns in self.interactions for name in columns)
        return names + [name for name in components if name not in (self.domain, *names)]

    @property
    def headers(self) -> list[str]:
        count_headers = self.y, self.n or self.y, self.population_count
        components = [
            name for term in self.varying if ":" in term for name in split_interaction(term)
        ]
        return [self.domain, *count_headers, *self.terms, *components, *self.by]


def split_interaction(term: str) -> list[str]:
    """Return the column names in a term such as state:race."""
    return [parse_covariate_term(part.strip())[0] for part in term.split(":")]


def _require_distinct_groups(by: Sequence[str], other_headers: Sequence[str | None]) -> None:
    used_headers = [normalize_header(header) for header in other_headers if header]
    for header in by:
        if normalize_header(header) in used_headers:
            raise InputError(
                f"{header!r} cannot be a grouping column: it is the area column, a count column, "
                f"or specified twice. Pass other columns to {flag.by} and {flag.period}, such as "
                "sex or week.",
                code="column-used-twice",
            )
        used_headers.append(normalize_header(header))


@dataclass(frozen=True)
class DomainTableOptions:
    """Options for the table of domain-level covariates and coordinates."""

    domains: Any = None
    domains_key: str | None = None
    lat: str | None = None
    lon: str | None = None
    loose_coordinates: bool = False


@dataclass(frozen=True)
class TargetOptions:
    """The level to poststratify to, if not the domain."""

    to: str | None = None
    crosswalk: Any = None
    weight: str | None = None
    by: Sequence[str] = ()

    def __post_init__(self) -> None:
        _require_distinct_groups(self.by, [self.to])
        if self.crosswalk is not None and not self.to:
            raise InputError(
                f"{flag.crosswalk} needs {flag.to}, its column of the areas to report on.",
                code="option-requires-option",
            )
        if self.weight and self.crosswalk is None:
            raise InputError(
                f"{flag.weight} is a column of the crosswalk: add {flag.crosswalk('FILE')}.",
                code="option-requires-option",
            )


@dataclass(frozen=True)
class ElementOptions:
    """Options for the table with one row per element of the variable."""

    domains: Any = None
    domain: str | None = None
    population_count: str | None = None
    n: str | None = None
    y: str | None = None
    estimate: str | None = None
    rake: Sequence[str] = ()
    element_order: str = "columns"  # the storage order of a matrix's elements
    match_by: Sequence[str] = ()  # the columns that identify a row's element, or "position"
    totals: TotalsOption = AUTO_TOTALS
    trust_input: bool = False
    accuracy: Accuracy = PERFECT_ACCURACY
    by: Sequence[str] = ()

    def __post_init__(self) -> None:
        count_headers = self.population_count, self.n or "n", self.y or "y", self.estimate
        _require_distinct_groups(self.by, [self.domain, *count_headers])

    @property
    def headers(self) -> list[str]:
        role_headers = self.domain, self.population_count, self.n, self.y, self.estimate
        return [header for header in (*role_headers, *self.rake, *self.by) if header]


@dataclass(frozen=True, kw_only=True)
class AreaOutputOptions:
    """Options that determine the output columns."""

    direct: str
    prior: str
    analysis_options: AnalysisOptions  # its level also applies to the credible intervals
    size_column: str  # the column used as the intervals' sample size
    has_intervals: bool

    @classmethod
    def from_options(cls, options: ResolvedOptions, has_counts: bool = True) -> AreaOutputOptions:
        """Return the output options that `options` specifies.

        Without counts, the defaults need only the draws: the posterior's moments,
        and no intervals.
        """
        defaults = get_preset(options.preset if has_counts else "paper")
        return cls(
            direct=options.direct or defaults.direct,
            prior=options.prior or defaults.draws_prior,
            analysis_options=AnalysisOptions.from_options(options, options.preset),
            size_column=defaults.size_column,
            has_intervals=defaults.adds_intervals
            or options.has("compare")
            or options.has("method"),
        )

    def resolve_for_columns(self, has_column: Callable[[str], bool]) -> AreaOutputOptions:
        analysis_options = self.analysis_options.resolve_for_columns(has_column)
        if test_benchmark := get_benchmark_test(analysis_options.test).prior_benchmark:
            test_benchmark.require_prior(self.prior)
        return replace(
            self,
            analysis_options=analysis_options,
            has_intervals=self.has_intervals or analysis_options.benchmark is not None,
        )

    def resolve_benchmark(self, can_compare_with_overall: bool) -> AreaOutputOptions:
        default_benchmark = (
            OVERALL_BENCHMARK if self.has_intervals and can_compare_with_overall else None
        )
        return replace(
            self, analysis_options=self.analysis_options.resolve_benchmark(default_benchmark)
        )

    @property
    def has_kind_columns(self) -> bool:
        """Whether the output has `direct_kind` and `prior_kind`, which the paper's output lacks."""
        return self.has_intervals or self.direct == "assisted" or self.prior == "cavity"


@dataclass(frozen=True)
class ModelOptions:
    domain_prior: str = "independent"
    bandwidth: Sequence[float] | None = None
    hyperpriors: Mapping[str, str] = field(default_factory=dict)
    shapes: Any = None

    def __post_init__(self) -> None:
        if self.domain_prior == "bym2" and self.shapes is None:
            raise InputError(
                f"{flag.domain_prior('bym2')} needs the domains' boundaries: add "
                f"{flag.shapes('FILE')}.",
                code="option-requires-option",
            )
        if not all(0 < bandwidth_km < 1e5 for bandwidth_km in self.bandwidths):
            raise InputError(
                f"{flag.bandwidth} must be above 0 and below 1e5 km; got {self.bandwidths}",
                code="option-out-of-range",
            )
        for name in self.hyperpriors:
            require_choice("a hyperprior's name", name, HYPERPRIORS)
            self.parse_hyperprior(name)
            if self.domain_prior != _REQUIRED_DOMAIN_PRIOR.get(name, self.domain_prior):
                raise InputError(
                    f"the hyperprior {name} has no effect without "
                    f"{flag.domain_prior(_REQUIRED_DOMAIN_PRIOR[name])}.",
                    code="option-has-no-effect",
                )

    @property
    def is_gaussian_process(self) -> bool:
        return self.domain_prior == "gaussian-process"

    @property
    def bandwidths(self) -> Sequence[float]:
        return self.bandwidth or BANDWIDTHS

    def parse_hyperprior(self, name: str) -> list[float]:
        """Return a hyperprior's degrees of freedom and scale, as a Student t centred on 0."""
        text = str(self.hyperpriors.get(name, HYPERPRIORS[name]))
        number_pattern = r"\d*\.?\d+"
        if match := re.fullmatch(
            rf"(normal|cauchy|t)\(({number_pattern}(,{number_pattern})?)\)", text.replace(" ", "")
        ):
            prior_parameters = _DEGREES_OF_FREEDOM[match[1]] + [
                float(value) for value in match[2].split(",")
            ]
            if len(prior_parameters) == 2 and min(prior_parameters) > 0:
                return prior_parameters
        raise InputError(
            f"hyperprior {name} must be normal(SCALE), cauchy(SCALE) or t(DF, SCALE), with "
            f"positive numbers; got {text!r}",
            code="invalid-hyperprior",
        )


@dataclass(frozen=True)
class SamplerOptions:
    engine: str
    chains: int
    warmup: int
    draws: int
    seed: int
    adapt_delta: float

    def __post_init__(self) -> None:
        if not 0 < self.adapt_delta < 1:
            raise InputError(
                f"{flag.adapt_delta} must be between 0 and 1; got {self.adapt_delta!r}",
                code="option-out-of-range",
            )
