"""The domains of a file's rows, and their covariates."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ..._errors import InputError, format_list
from ..._inference.covariates import read_covariate
from ..._inference.estimates import Covariate
from ..._io.label_normalization import normalize_label
from ..._io.options import ReadOptions
from ..._io.reader import read_source
from ..._io.source import Source, normalize_header
from ..._layout.groups import Groups
from ..._log import log
from ..._option_names import flag
from ..._types import Codes, Floats
from ..._validation.column_options import parse_covariate_term
from ..._validation.column_validator import ColumnRole, ColumnValidator
from ..._validation.labels import MISSING_LABELS, factorize_labels, factorize_rows, read_labels
from ..._validation.levels import Levels
from .options import DomainOptions


class Domains:
    """The domains, numbered in the order of their labels so that row order has no effect. The
    `--by` columns also split a domain."""

    def __init__(
        self, validator: ColumnValidator, domain_options: DomainOptions, read_options: ReadOptions
    ) -> None:
        self.validator, self.domain_options = validator, domain_options
        self.levels = _read_levels(validator, domain_options)
        assigned_rows = np.flatnonzero(
            np.all([levels.codes >= 0 for levels in self.levels], axis=0)
        )
        if not len(assigned_rows):
            row_summary = validator.source.format_row_counts()
            raise InputError(
                f"{validator.source.name} has no row with a domain, among {row_summary}.",
                code="no-domains",
            )
        if unassigned_count := validator.source.row_count - len(assigned_rows):
            _warn_about_missing_domains(validator.source, self.levels, unassigned_count)

        codes, first_rows = factorize_rows([levels.codes[assigned_rows] for levels in self.levels])
        ranks = [
            _compute_sort_ranks(levels)[levels.codes[assigned_rows[first_rows]]]
            for levels in self.levels
        ]
        order = np.lexsort(ranks[::-1])
        self.first_rows: Codes = assigned_rows[first_rows[order]]  # each domain's first row
        self.codes: Codes = np.full(validator.source.row_count, -1)  # each row's domain
        self.codes[assigned_rows] = np.argsort(order)[codes]

        self.auxiliary_table = None
        if domain_options.domains is not None:
            self.auxiliary_table = ColumnValidator(
                read_source(domain_options.domains, domain_options.headers, read_options), {}
            )

    def __len__(self) -> int:
        return len(self.first_rows)

    def build_name_table(self) -> pa.Table:
        """Return the columns that identify the domains. Numbers and dates keep their type."""
        source, columns = self.validator.source, {}
        for levels in self.levels:
            if pa.types.is_primitive(source.schema.types[levels.column_index]):
                columns[levels.name] = source.read_column(levels.column_index).take(self.first_rows)
            else:
                columns[levels.name] = pa.array(
                    levels.get_row_labels()[self.first_rows], pa.string()
                )
        return pa.table(columns)

    def format_name(self, domain: int) -> str:
        """Return a domain's name, for a message."""
        row_index = self.first_rows[domain]
        return ", ".join(
            f"{levels.name} {levels.labels[levels.codes[row_index]]!r}" for levels in self.levels
        )

    @property
    def group_levels(self) -> list[Levels]:
        headers = [normalize_header(header) for header in self.domain_options.by]
        return [levels for levels in self.levels if normalize_header(levels.name) in headers]

    def build_groups(self) -> Groups:
        return Groups.from_levels(self.group_levels, self.first_rows)

    def lookup_codes(self, source: Source) -> Codes:
        """Return the domain code, or −1, of each row of `source`, a subset of the same file."""
        domain_keys = zip(*(levels.codes[self.first_rows] for levels in self.levels), strict=True)
        domain_by_key = {key: domain for domain, key in enumerate(domain_keys)}
        row_keys = zip(
            *(levels.lookup_codes(source, levels.column_index) for levels in self.levels),
            strict=True,
        )
        return np.array([domain_by_key.get(key, -1) for key in row_keys], np.intp)

    def has_column(self, header: str) -> bool:
        return any(
            validator.source.has_column(header)
            for validator in (self.validator, self.auxiliary_table)
            if validator
        )

    def read_covariate(self, term: str, option: str) -> Covariate:
        """Return a column with one value per domain, preferring the `--domains` table."""
        header, _ = parse_covariate_term(term)
        if self.auxiliary_table and self.auxiliary_table.source.find_column(header) is not None:
            covariate = read_covariate(self.auxiliary_table, term, option)
            row_indices = self._find_table_rows(self.auxiliary_table)
            return covariate._replace(
                values=np.where(row_indices < 0, np.nan, covariate.values[row_indices])
            )
        covariate = read_covariate(self.validator, term, option)
        return covariate._replace(values=self._reduce_to_domains(covariate.values, header, option))

    def _reduce_to_domains(self, values: Floats, header: str, option: str) -> Floats:
        """Reduce `values` from one per row to one per domain.

        NaN is ignored, and a domain's other values must be equal.
        """
        non_missing_rows = np.flatnonzero((self.codes >= 0) & ~np.isnan(values))
        domains, first_rows = np.unique(self.codes[non_missing_rows], return_index=True)
        domain_values = np.full(len(self), np.nan)
        domain_values[domains] = values[non_missing_rows[first_rows]]
        inconsistent_rows = non_missing_rows[
            values[non_missing_rows] != domain_values[self.codes[non_missing_rows]]
        ]
        if len(inconsistent_rows):
            source, row_index = self.validator.source, inconsistent_rows[0]
            raise InputError(
                f"{source.format_location(row_index, source.find_column(header))}: {header} "
                f"varies within {self.format_name(self.codes[row_index])}. {option} requires a "
                "column that is constant within each domain, in this file or in a file for "
                f"{flag.domains}.",
                code="column-varies-within-domain",
            )
        return domain_values

    def _find_table_rows(self, table: ColumnValidator) -> Codes:
        """Return each domain's row index in `table`, or −1, matching on the shared columns."""
        source = table.source
        shared_levels = [
            levels for levels in self.levels if source.find_column(levels.name) is not None
        ]
        # If no column is shared, `register_column_role` below raises an error that names a missing
        # one.
        key_levels = shared_levels or self.levels
        table_codes = [
            levels.lookup_codes(
                source, table.register_column_role(ColumnRole("label", levels.name, flag.domain))
            )
            for levels in key_levels
        ]
        row_by_key: dict[tuple[int, ...], int] = {}
        for row_index, key in enumerate(zip(*table_codes, strict=True)):
            if min(key) >= 0 and row_by_key.setdefault(key, row_index) != row_index:
                raise InputError(
                    f"{source.format_location(row_index)} duplicates a domain. Keep one row per "
                    "domain.",
                    code="duplicate-domain",
                )
        domain_keys = zip(*(levels.codes[self.first_rows] for levels in key_levels), strict=True)
        return np.array([row_by_key.get(key, -1) for key in domain_keys])


def _read_levels(validator: ColumnValidator, domain_options: DomainOptions) -> list[Levels]:
    """Read the levels of each column once, even if both --domain and --by name it."""
    levels_by_index: dict[int, Levels] = {}
    for header in dict.fromkeys([*domain_options.domain, *domain_options.by]):
        option = flag.domain if header in domain_options.domain else flag.by
        column_index = validator.register_column_role(ColumnRole("label", header, option))
        levels_by_index[column_index] = Levels(
            validator.source, column_index, _get_missing_labels(validator.source, column_index)
        )
    return list(levels_by_index.values())


def _get_missing_labels(source: Source, column_index: int) -> Sequence[str]:
    """Return the labels that denote a missing value in the column at `column_index`.

    R writes NA for a missing value, but among two-letter uppercase codes it may be Namibia. As a
    separate domain it changes no other domain's estimate, so NA is parsed as a code.
    """
    _, labels = read_labels(source, column_index, ())
    if not all(len(label) == 2 and label.isupper() for label in labels if label):
        return MISSING_LABELS
    if "NA" in labels and source.missing_codes is None:
        log.info(
            f"{source.name}: NA is parsed as a code, like the other values of "
            f"{source.schema.names[column_index]}. If it means missing, give "
            f"{flag.missing('NA')}."
        )
    return ()


def _warn_about_missing_domains(
    source: Source, domain_levels: list[Levels], row_count: int
) -> None:
    message = f"{source.name}: {row_count:,} rows have a blank domain, and are in none."
    missing_labels: set[str] = set()
    for levels in domain_levels:
        codes, labels = factorize_labels(source.read_column(levels.column_index), ())
        missing_labels.update(labels[np.unique(codes[levels.codes < 0])])
    missing_labels.discard("")
    if missing_labels and source.missing_codes is None:
        message += (
            f" {format_list(sorted(missing_labels))} is taken as blank. If it is a name, give "
            f"{flag.missing} with the words that do mean missing, or {flag.missing('')}."
        )
    elif missing_labels:
        message += (
            f" {format_list(sorted(missing_labels))} is blank by {flag.missing}, which applies to "
            "every column."
        )
    log.warning(message)


def _compute_sort_ranks(levels: Levels) -> Codes:
    """Return each level's rank: integers in numeric order, then the other labels in text order."""

    def get_sort_key(level: int) -> tuple[float, str]:
        key = normalize_label(levels.labels[level])
        return int(key) if key.isdecimal() else np.inf, key

    return np.argsort(sorted(range(len(levels)), key=get_sort_key))
