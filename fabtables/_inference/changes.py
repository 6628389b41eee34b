"""Each area's changes over periods, aligned with the rows of a report, and the overall changes."""

from collections.abc import Mapping, Sequence
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from .._measures.changes.change import Change
from .._types import Floats, Labels, Rows
from .estimates import take_rows
from .metadata import look_up_values


class OmissionReason(StrEnum):
    """The reasons that a group has no overall change. The values are stored in metadata."""

    REBASED = "rebased"  # the expected counts sum to the observed total in every period
    NO_TOTAL = "no-total"  # the rows are causes, and their total is absent from a period
    UNMATCHED = "unmatched"  # too few areas have an estimate in every period
    CONTRADICTED = "contradicted"  # every area's change has the opposite sign
    UNDEFINED = "undefined"  # an overall value is unknown, or 0 in a ratio


class OverallScope(NamedTuple):
    """Each array has one value per group of changes."""

    excluded_counts: Floats  # the number of areas excluded from the overall change
    omission_reasons: Labels  # an `OmissionReason`, or "" if there is an overall change

    def to_record(self, group_names: Sequence[str]) -> dict[str, Any]:
        """Return the value of `ResultMetadata.overall_scope`."""
        omitted_groups: dict[str, list[str]] = {}
        for name, reason in zip(group_names, self.omission_reasons, strict=True):
            if reason:
                omitted_groups.setdefault(str(reason), []).append(name)
        excluded_counts = dict(zip(group_names, map(int, self.excluded_counts), strict=True))
        return {"excluded": excluded_counts, "omitted": omitted_groups}

    @classmethod
    def from_record(cls, record: Mapping[str, Any], group_names: Sequence[str]) -> OverallScope:
        reasons = np.full(len(group_names), "", object)
        for reason, names in record["omitted"].items():
            reasons[look_up_values(dict.fromkeys(names, 1.0), group_names) == 1] = reason
        return cls(np.nan_to_num(look_up_values(record["excluded"], group_names)), reasons)


class OverallChanges(NamedTuple):
    """The overall change of each report row's group. Each array has one value per report row."""

    measure: Change
    is_average: bool  # whether `estimate` is the change in an average
    reference_period: Labels  # as in `ChangeEstimates`; "" if the row is in no comparison
    estimate: Floats
    excluded_count: Floats  # as in `OverallScope`
    omission_reason: Labels

    def take(self, rows: Rows) -> OverallChanges:
        return OverallChanges._make([*self[:2], *(take_rows(values, rows) for values in self[2:])])


class ChangeEstimates(NamedTuple):
    """Estimated changes. Each array has one value per report row, or NaN if there is none."""

    measure: Change
    multiplicity: str | None  # the verdicts' adjustment scope, or None without verdicts
    reference_period: Labels  # the previous period; for a trend, the first and last periods
    estimate: Floats
    limits: Floats  # rows: lower and upper
    tier: Floats  # the verdict against no change, as `summaries.compute_tiers` returns it
    evidence_rank: Floats  # as `summaries.rank_by_evidence` returns it

    def take(self, rows: Rows) -> ChangeEstimates:
        return ChangeEstimates._make([*self[:2], *(take_rows(values, rows) for values in self[2:])])


class Changes(NamedTuple):
    latest_change: ChangeEstimates | None  # the change from the previous period
    trend: ChangeEstimates | None  # the trend over all periods, repeated in an area's rows
    fitted_values: Floats  # the fitted trend value for each row
    time_unit: str  # the trend's time unit, such as "year"
    omission_reasons: Mapping[str, str]  # maps "change" or "trend" to the reason for omitting it
    overall_changes: Sequence[OverallChanges] = ()  # the latest change, then any trend

    def take(self, rows: Rows) -> Changes:
        return self._replace(
            latest_change=self.latest_change and self.latest_change.take(rows),
            trend=self.trend and self.trend.take(rows),
            fitted_values=self.fitted_values[rows],
            overall_changes=[overall.take(rows) for overall in self.overall_changes],
        )
