"""The options of an analysis."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Real

from .._errors import InputError
from .._io.options import Condition, ReadOptions
from .._measures.accuracy import PERFECT_ACCURACY, Accuracy
from .._measures.measure import Measure
from .._option_names import flag
from .._options.choices import LOOKUP_TOLERANCE
from .._options.resolved_options import ResolvedOptions
from .._presets import get_preset
from .._stats.methods import Procedure, TailTest
from .._validation.column_options import parse_float_or_none, validate_per
from .benchmark_tests import CLASSICAL_TEST, FAB_TEST, PEERS_TEST
from .verdicts import NO_BENCHMARK, OVERALL_BENCHMARK


@dataclass(frozen=True)
class LookupOptions:
    """The precomputed tables to query, and the fallback for rows that they do not cover."""

    tables: str | os.PathLike[str] | None = None
    tolerance: float = LOOKUP_TOLERANCE
    fallback: str = "exact"


@dataclass(frozen=True)
class AnalysisOptions:
    """The interval procedure, and the optional outputs to compute for each area."""

    procedure: Procedure
    lookup: LookupOptions = LookupOptions()
    per: float = 1.0  # the scale factor for output values
    classical: bool = False
    credible: bool = False
    ranks: bool = False
    accuracy: Accuracy = PERFECT_ACCURACY
    reliability: str | None = None
    benchmark: str | float | None = None  # overall, peers, a number or a column
    is_benchmark_default: bool = False  # whether the command's default benchmark applies
    test: str = CLASSICAL_TEST
    multiplicity: str = "group"
    specified_test_options: Sequence[str] = ()  # which of `test` and `multiplicity` were specified
    where: Sequence[Condition] = ()  # the row filters, recorded in the metadata
    to: str | None = None  # `to` and `pool` are recorded too
    pool: int | None = None
    period: Sequence[str] = ()  # the user-specified period columns
    period_format: str | None = None
    flat_if_unfitted: bool = True  # whether to use a flat prior where fitting is impossible
    folds_by_key: bool = True

    @staticmethod
    def from_options(options: ResolvedOptions, preset: str) -> AnalysisOptions:
        level, defaults = 0.95 if options.level is None else options.level, get_preset(preset)
        return options.make(
            AnalysisOptions,
            procedure=Procedure.from_preset(
                preset, options.get("method"), options.get("penalty"), level
            ),
            lookup=options.make(LookupOptions),
            per=validate_per(options.per),
            where=options.make(ReadOptions.from_arguments).where,
            accuracy=Accuracy.from_options(options),
            classical=bool(options.get("compare")),
            is_benchmark_default=defaults.has_default_benchmark and options.benchmark is None,
            test=options.test or defaults.test,
            multiplicity=options.multiplicity or defaults.multiplicity,
            specified_test_options=[name for name in ("test", "multiplicity") if options.has(name)],
            flat_if_unfitted=defaults.uses_classical_fallback,
            folds_by_key=defaults.assigns_folds_by_key,
        )

    @property
    def is_anchored(self) -> bool:
        """Return True if s(θ) is held at 1/2 around any benchmark of the classical test, and
        everywhere for an area with a flat prior."""
        return isinstance(self.procedure.test, TailTest) and self.test != FAB_TEST

    def resolve_for_columns(self, has_column: Callable[[str], bool]) -> AnalysisOptions:
        """Return a copy with `benchmark` and `test` resolved against a file's columns.

        A matching column name takes precedence over a number, `peers` and `none`.
        """
        benchmark = parse_benchmark(self.benchmark, has_column)
        if benchmark == NO_BENCHMARK and not has_column(NO_BENCHMARK):
            benchmark = None
        specified_test = self.test if "test" in self.specified_test_options else None
        test = resolve_test(specified_test, benchmark, has_column) or self.test
        return replace(self, benchmark=benchmark, test=test)

    def resolve_benchmark(self, default: str | float | None) -> AnalysisOptions:
        """Return a copy with the command's `default` benchmark, unless the user or preset overrides
        it. Raise `InputError` if the test cannot be run."""
        benchmark = default if self.is_benchmark_default else self.benchmark
        if benchmark is None and self.specified_test_options:
            raise InputError(
                f"{flag[self.specified_test_options[0]]} has no effect without {flag.benchmark}. "
                "Omit it, or give a benchmark.",
                code="option-has-no-effect",
            )
        if benchmark is not None and self.test == FAB_TEST:
            require_tail_method(self.procedure)
        return replace(self, benchmark=benchmark)


def get_default_benchmark(measure: Measure, unit: float) -> str | float:
    """Return the measure's null value scaled by `unit`, or `overall` if it has none."""
    return OVERALL_BENCHMARK if measure.null_value is None else measure.null_value * unit


def resolve_test(
    specified_test: str | None, benchmark: object, has_column: Callable[[str], bool]
) -> str | None:
    """Return the requested test. `--benchmark peers` implies the peers test."""
    if benchmark != PEERS_TEST or has_column(PEERS_TEST):
        return specified_test
    if specified_test not in (None, PEERS_TEST):
        raise InputError(
            f"{flag.benchmark('peers')} selects the peers test: omit {flag.test}.",
            code="conflicting-options",
        )
    return PEERS_TEST


def require_tail_method(procedure: Procedure) -> None:
    if not isinstance(procedure.test, TailTest):
        raise InputError(
            f"{flag.benchmark} requires an exact tail method; got {procedure.method}. Add "
            f"{flag.method('clopper-pearson')}, {flag.preset('recommended')} or "
            f"{flag.test('classical')}.",
            code="option-unsupported-for-method",
        )


def parse_benchmark(value: object, has_column: Callable[[str], bool]) -> str | float | None:
    """Return `value` as a number, a keyword or a column name.

    The command line passes numbers as strings.
    """
    if value is None or (isinstance(value, str) and has_column(value)):
        return value
    number = parse_float_or_none(value) if isinstance(value, str | Real) else None
    if number is None and not isinstance(value, str):
        raise InputError(
            f"{flag.benchmark} must be overall, peers, none, a number or a column; got "
            f"{type(value).__name__}",
            code="invalid-benchmark",
        )
    return str(value) if number is None else number
