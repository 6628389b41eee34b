"""Estimated size and build time of a recipe, from measured builds of the shipped recipes."""

from typing import NamedTuple

from .._errors import InputError
from .._option_names import flag
from .._stats.marginal import MAX_WINDOW_SIZE
from .._stats.methods import TailTest
from .parts import GridSlice, iter_grid_slices
from .recipe import Recipe

MAX_BYTES, MAX_SECONDS = 50e9, 24 * 3600


class RowCost(NamedTuple):
    """The cost of each row of a grid slice."""

    stored_fraction: float  # a curve's knots merge into fewer pieces
    byte_count: float  # the combined size in Parquet and DuckDB
    microseconds: float  # the build time on two cores
    microseconds_at_large_n: float  # the build time for n >= MAX_WINDOW_SIZE


ROW_COSTS = {  # keyed by the part kind, and by whether the method is a tail method
    ("endpoints", False): RowCost(1, 20, 22, 22),
    ("endpoints", True): RowCost(1, 20, 7, 7),
    ("curves", False): RowCost(0.18, 5.5, 2, 11),
    ("curves", True): RowCost(0.25, 10, 2, 2),
    ("cells", False): RowCost(1, 30, 370, 2000),
    ("tails", True): RowCost(1, 110, 250, 250),
}


class Cost(NamedTuple):
    row_count: float
    byte_count: float
    seconds: float

    def __str__(self) -> str:
        duration = (
            f"{self.seconds:.0f} s" if self.seconds < 120 else f"{self.seconds / 60:,.0f} min"
        )
        return (
            f"about {self.row_count:,.0f} rows, {self.byte_count / 1e6:,.0f} MB and {duration} on "
            "two cores"
        )


def estimate_cost(*grid_slices: GridSlice) -> Cost:
    row_count = byte_count = seconds = 0.0
    for grid_slice in grid_slices:
        row_cost = ROW_COSTS[grid_slice.kind, isinstance(grid_slice.procedure.test, TailTest)]
        microseconds = (
            row_cost.microseconds
            if grid_slice.n < MAX_WINDOW_SIZE
            else row_cost.microseconds_at_large_n
        )
        row_count += grid_slice.row_count * row_cost.stored_fraction
        byte_count += grid_slice.row_count * row_cost.byte_count
        seconds += grid_slice.row_count * microseconds / 1e6
    return Cost(row_count, byte_count, seconds)


def check_build_cost(recipe: Recipe) -> Cost:
    total_cost = Cost(0, 2e6, 2)  # the cost of an empty table
    for grid_slice in iter_grid_slices(recipe):
        total_cost = Cost(
            *(
                running_total + slice_cost
                for running_total, slice_cost in zip(
                    total_cost, estimate_cost(grid_slice), strict=True
                )
            )
        )
        if total_cost.byte_count > MAX_BYTES or total_cost.seconds > MAX_SECONDS:
            raise InputError(
                f"this table is too large: it would take more than {MAX_BYTES / 1e9:.0f} GB or "
                f"{MAX_SECONDS // 3600} hours. Use fewer grid points or methods, or store only "
                f"the required rows with extend {flag['for']('FILE')}.",
                code="table-too-large",
            )
    return total_cost
