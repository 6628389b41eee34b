"""The options that request sums."""

from dataclasses import dataclass, replace

from ..._option_names import flag
from ..._options.resolved_options import ResolvedOptions
from ..._validation.column_options import PUBLISHED_PRECISION, ColumnOptions


@dataclass(frozen=True)
class AggregationOptions:
    to: str | None = None  # the column of parent areas
    pool: int | None = None  # the number of periods in a window
    weights: str | None = None  # the column of sizes that weight published estimates

    @property
    def is_active(self) -> bool:
        return self.to is not None or self.pool is not None

    @property
    def mention(self) -> str:
        """Return the specified options, for a message."""
        return " with ".join(
            flag[name](value)
            for name, value in (("to", self.to), ("pool", self.pool))
            if value is not None
        )


NO_AGGREGATION = AggregationOptions()


def resolve_input_options(options: ResolvedOptions) -> tuple[ColumnOptions, AggregationOptions]:
    """Return the options of a file with one row per area.

    Beside published errors, `n` is valid only as the weights of a sum.
    """
    aggregation_options = options.make(AggregationOptions)
    if aggregation_options.is_active and any(map(options.has, PUBLISHED_PRECISION)):
        return options.make(ColumnOptions, n=None), replace(aggregation_options, weights=options.n)
    return ColumnOptions.from_options(options), aggregation_options
