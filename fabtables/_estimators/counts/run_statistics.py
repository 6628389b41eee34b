"""Row counts by outcome, for the summary of a run."""

from collections import Counter

import numpy as np

from ..._inference.result import Result
from ..._lookup.lookup_result import EXACT, INVALID, SOURCES

_MIN_ROWS_FOR_LOOKUP_HINT = 10_000
_MAX_REASONS = 5


class RunStatistics:
    def __init__(self) -> None:
        self.source_counts = np.zeros(len(SOURCES), int)
        self.reason_counts: Counter[str] = Counter()  # the invalid row count per reason
        self.total_row_count = 0

    def add_result(self, result: Result) -> None:
        assert result.sources is not None
        is_published = ~result.estimates.is_suppressed
        batch_source_counts = np.bincount(result.sources[is_published], minlength=len(SOURCES))
        self.source_counts += batch_source_counts
        self.total_row_count += int(result.estimates.is_total.sum())
        if batch_source_counts[INVALID]:
            notes = result.notes.filter(is_published & (result.sources == INVALID)).value_counts()
            for note in notes.to_pylist():
                self.reason_counts[str(note["values"])] += note["counts"]

    def format_source_counts(self) -> str:
        """Format the row count of each `fab_source`, such as "98 exact, 2 invalid"."""
        count_source_pairs = zip(self.source_counts, SOURCES, strict=True)
        return (
            ", ".join(f"{count:,} {source}" for count, source in count_source_pairs if count)
            or "nothing to do"
        )

    def format_details(self) -> str:
        """Format the number of totals and, if there are several, the reasons for invalid rows."""
        text = ""
        if self.total_row_count:
            text += f". Of those rows, {self.total_row_count:,} "
            text += "is a total" if self.total_row_count == 1 else "are totals"
        if len(self.reason_counts) > 1:
            most_common_reasons = self.reason_counts.most_common(_MAX_REASONS)
            reasons = [f"{reason} ({count:,})" for reason, count in most_common_reasons]
            if other_count := self.reason_counts.total() - sum(
                count for _, count in most_common_reasons
            ):
                reasons.append(f"other reasons, each in fab_note ({other_count:,})")
            text += f". Why rows are invalid: {'; '.join(reasons)}"
        return text

    def is_mostly_exact(self) -> bool:
        """Return True if enough rows were computed exactly that a lookup would be much faster."""
        return bool(
            self.source_counts[EXACT] > max(_MIN_ROWS_FOR_LOOKUP_HINT, self.source_counts.sum() / 2)
        )
