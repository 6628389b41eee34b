"""Sums of the domains of `standardize`."""

import dataclasses

import numpy as np
import pyarrow as pa

from ..._inference.estimates import Covariate
from ..._io.options import ReadOptions
from ..._io.source import Source
from ..._layout.layout import build_domain_layout
from ..._log import log
from ..._option_names import flag
from ..._types import Floats
from ..._validation.column_validator import ColumnValidator
from ..domains.domains import Domains
from .options import AggregationOptions
from .plan import plan_aggregation


class SummedDomains(Domains):
    """The sums of `parts`. `plan` maps each part to its domain here."""

    def __init__(
        self,
        parts: Domains,
        populations: Floats,
        options: AggregationOptions,
        trust_input: bool,
    ) -> None:
        self._parts, self._populations = parts, populations
        names, source_name = parts.build_name_table(), parts.validator.source.name
        part_options = parts.domain_options
        layout = build_domain_layout(
            names,
            source_name,
            parts.build_groups(),
            part_options.period,
            part_options.period_format,
        )
        if options.to is not None and not Source.from_table(names, "").has_column(options.to):
            parents = parts.read_covariate(f"factor({options.to})", flag.to)
            parent_codes = pa.array(parents.values, from_pandas=True).cast(pa.int64())
            labels = pa.array(parents.categories, pa.string()).take(parent_codes)
            names = names.append_column(parents.name, labels)
        source = dataclasses.replace(
            Source.from_table(names, source_name),
            missing_codes=parts.validator.source.missing_codes,
        )
        plan = plan_aggregation(source, layout, populations, options, trust_input)

        sum_options = dataclasses.replace(
            part_options,
            domain=plan.remove_merged_headers(
                part_options.domain if options.to is None else [options.to]
            ),
            by=plan.remove_merged_headers(part_options.by),
            period=[source.get_header(index) for index in plan.period_columns[:1]]
            or part_options.period,
            period_format=plan.period_format,
            domains=None,
        )
        table = pa.table(
            list(map(plan.read_label_column, range(len(names.schema)))), names.column_names
        )
        summed_source = dataclasses.replace(Source.from_table(table, source_name), missing_codes=())
        super().__init__(ColumnValidator(summed_source, {}), sum_options, ReadOptions())
        self.plan = dataclasses.replace(  # in the order of the domains, which are sorted
            plan,
            codes=np.append(self.codes, -1)[plan.codes],
            latest_rows=plan.latest_rows[self.first_rows],
            has_absent_parts=plan.has_absent_parts[self.first_rows],
            window_labels=None,
        )
        log.info(
            f"{options.mention} summed {np.count_nonzero(plan.codes >= 0):,} domains into "
            f"{len(self):,}."
        )

    def has_column(self, header: str) -> bool:
        return self._parts.has_column(header)

    def read_covariate(self, term: str, option: str) -> Covariate:
        return self.plan.average_covariate(
            self._parts.read_covariate(term, option), self._populations
        )
