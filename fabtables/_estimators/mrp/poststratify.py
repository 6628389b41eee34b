"""Output areas, and poststratification of cells to them."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from scipy import sparse

from ..._errors import InputError
from ..._io.options import ReadOptions
from ..._io.reader import read_source
from ..._io.source import Source
from ..._layout.groups import Groups
from ..._log import log
from ..._option_names import flag
from ..._types import Codes, Floats
from ..._validation.column_validator import ColumnRole, ColumnValidator
from ..._validation.labels import to_labels
from ..._validation.levels import Levels
from .factors import Factor
from .groups import CellGroups
from .options import TargetOptions
from .predictions import WeightedSums


@dataclass(frozen=True)
class Areas:
    name: str
    labels: list[str]
    share: sparse.csr_array  # areas × cells: the fraction of each cell in each area
    groups: Groups | None = None  # each row's group, if an area has one row per group
    group_names: pa.Table | None = None  # the same groups, as output columns

    @classmethod
    def from_factor(cls, factor: Factor) -> Areas:
        cell_indices = np.arange(len(factor.codes))
        shape = len(factor.labels), len(cell_indices)
        share = sparse.csr_array((np.ones(len(cell_indices)), (factor.codes, cell_indices)), shape)
        return cls(factor.name, factor.labels, share)

    def split_by_groups(self, groups: CellGroups | None) -> Areas:
        """Return one row per combination of area and group that has cells, ordered by area."""
        if groups is None:
            return self
        entries, group_count = self.share.tocoo(), len(groups.labels)
        area, cell = entries.coords
        keys = area.astype(np.int64) * group_count + groups.factor.codes[cell]
        _, first_indices, row = np.unique(keys, return_index=True, return_inverse=True)
        share = sparse.csr_array(
            (entries.data, (row, cell)), (len(first_indices), self.share.shape[1])
        )
        row_groups = groups.select_cells(cell[first_indices])
        labels = [self.labels[area_index] for area_index in area[first_indices]]
        return Areas(
            self.name, labels, share, row_groups, groups.label_table.take(row_groups.codes)
        )

    def build_label_table(self) -> pa.Table:
        """Return the label columns of the output: the area, then the group."""
        area_labels = pa.array(self.labels, pa.string())
        if self.group_names is None:
            return pa.table({self.name: area_labels})
        return self.group_names.add_column(0, self.name, area_labels)

    def format_count(self) -> str:
        """Return the area and group counts as text."""
        if self.groups is None:
            return f"{len(self.labels):,} areas"
        return f"{len(self.labels):,} rows, for the areas in {len(self.groups.labels):,} groups"

    def has_comparable_areas(self) -> bool:
        """Return True if any group has several areas. A single area is its own overall value."""
        return len(self.labels) > (1 if self.groups is None else len(np.unique(self.groups.codes)))

    def compute_weights(self, population: Floats) -> sparse.csr_array:
        """Return each cell's population share in each area, or zeros for an unpopulated area."""
        area_cell_population = self.share @ sparse.diags_array(population)
        return (
            sparse.diags_array(np.nan_to_num(divide_or_nan(1.0, area_cell_population.sum(axis=1))))
            @ area_cell_population
        )

    def is_split_by(self, codes: Codes) -> bool:
        """Return True if `codes` varies among the cells of some area."""
        area, cell = self.share.nonzero()
        return bool((np.diff(codes[cell])[np.diff(area) == 0] != 0).any())


def apply_crosswalk(
    areas: Areas, domains: Levels, target_options: TargetOptions, read_options: ReadOptions | None
) -> Areas:
    """Allocate each domain to the crosswalk's areas, in proportion to its weights."""
    roles = (
        {"weight": ColumnRole("weight", target_options.weight, flag.weight)}
        if target_options.weight
        else {}
    )
    validator = ColumnValidator(
        read_source(target_options.crosswalk, [domains.name, str(target_options.to)], read_options),
        roles,
    )
    source, area_column_index = (
        validator.source,
        validator.register_column_role(ColumnRole("label", str(target_options.to), flag.to)),
    )
    domain = domains.lookup_codes(
        source, validator.register_column_role(ColumnRole("label", domains.name, flag.domain))
    )
    labels, weight = to_labels(source.read_column(area_column_index)), np.ones(source.row_count)
    is_matched = (domain >= 0) & (labels != "")
    if target_options.weight:
        weight = validator.read_values("weight", allow_missing=True)
        rule = "a weight is the share of the domain that lies in the area, from 0 to 1"
        validator.check_rule("weight", weight, ~is_matched | (weight <= 1), rule)
    domain, labels, weight = domain[is_matched], labels[is_matched], weight[is_matched]

    is_unmapped = np.bincount(domain, minlength=len(domains)) == 0
    if is_unmapped.any():
        raise InputError(
            f"{source.name} has no {target_options.to} for {domains.name} "
            f"{domains.format_levels(is_unmapped)}. Add their rows, under an area such as "
            "Elsewhere if they are in none.",
            code="incomplete-crosswalk",
        )
    weight_sums = np.bincount(domain, weight, len(domains))
    if (weight_sums > 1.01).any():
        raise InputError(
            f"{source.name} counts {domains.name} {domains.format_levels(weight_sums > 1.01)} "
            f"more than once. Set {flag.weight} to a column of shares that sum to 1 in each "
            "domain.",
            code="duplicate-domain",
        )
    if (weight_sums < 0.99).any():
        log.warning(
            f"{source.name}: the weights of {domains.name} "
            f"{domains.format_levels(weight_sums < 0.99)} sum to less than 1; each "
            "domain's unallocated share is excluded."
        )
    area_levels = Levels(
        Source.from_table(pa.table({source.schema.names[area_column_index]: labels}), source.name),
        0,
    )
    allocation = sparse.csr_array(
        (weight, (area_levels.codes, domain)), (len(area_levels), len(domains))
    )
    return Areas(area_levels.name, area_levels.labels, allocation @ areas.share)


def compute_area_rates(areas: Areas, population: Floats, weighted_sums: WeightedSums) -> Floats:
    """Return each area's rate in each draw, as areas × draws."""
    rates = np.minimum(weighted_sums(areas.compute_weights(population)), 1)
    rates[areas.share @ population == 0] = np.nan
    return rates


def divide_or_nan(numerator: Floats | float, denominator: Floats) -> Floats:
    return np.divide(
        numerator, denominator, out=np.full(len(denominator), np.nan), where=denominator > 0
    )
