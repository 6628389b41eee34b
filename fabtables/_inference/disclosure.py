"""The disclosure control rule, and the record of its effect on one table."""

from collections.abc import Sequence
from typing import NamedTuple

from .._types import Mask, Rows

DEFAULT_ROUNDING_MULTIPLE = 5
# The number of published areas at which a rounded overall count may include suppressed counts.
MIN_ROWS_FOR_TRUE_TOTAL = 10


class DisclosureRule(NamedTuple):
    suppress: str | int | None = None  # "nchs", or the minimum publishable event count
    round_to: int | None = None  # None if the published counts are exact
    is_rounding_default: bool = False  # if True, inputs that cannot be rounded are not an error

    @property
    def is_active(self) -> bool:
        return self.suppress is not None or self.round_to is not None

    @property
    def min_count(self) -> int:
        return self.suppress if isinstance(self.suppress, int) else 0


class Disclosure(NamedTuple):
    rule: DisclosureRule
    is_suppressed: Mask  # the suppressed rows
    reason: str  # completes "An area is suppressed if"
    sums: Sequence[str]  # descriptions of the protected sums, excluding the overall values
    earlier_warnings: Sequence[str]  # the warnings emitted before disclosure control
    is_overall_restricted: Mask  # per group: whether its overall value uses only published rows
    residual_risk: str = ""  # a sentence stating what still depends on unpublished values

    def take(self, rows: Rows) -> Disclosure:
        return self._replace(is_suppressed=self.is_suppressed[rows])
