"""Replicate weights, and the resulting variance of each domain mean.

Each method's scale equals the scale in `svrepdesign`, in R's package survey.
"""

import collections
import fnmatch
import re
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._errors import InputError, format_list
from ..._io.source import normalize_header
from ..._log import log
from ..._option_names import flag
from ..._types import Floats
from ..._validation.column_validator import ColumnRole, ColumnValidator
from .options import REPLICATE_SCALES, DesignOptions
from .psu_recovery import RecoveredPsus, recover_psus
from .responses import MIN_RELIABLE_PSUS, MIN_VARIANCE, Responses, VarianceEstimate

ACS_REPLICATE_COUNT = 80
ACS_HEADER_PATTERN = re.compile(r"(p?wgtp|repwtp)\d+")  # Census Bureau, and IPUMS person weights
# The maximum ratios between a scale and the scale estimated from the weights' variation.
STRICT_MAX_SCALE_RATIO, LENIENT_MAX_SCALE_RATIO = 1.3, 3.0


@dataclass(frozen=True)
class ReplicateDesign:
    weight: Floats
    replicates: Floats  # rows × replicates
    scale: float

    def estimate_variance(self, responses: Responses) -> VarianceEstimate:
        """Return each domain's variance, centred on the full-sample estimate rather than on the
        mean of the replicate estimates."""
        indices, shape = (
            (responses.domain, responses.row_indices),
            (responses.domain_count, len(self.weight)),
        )
        membership = sparse.csr_array((np.ones(len(responses.y)), indices), shape)
        successes = sparse.csr_array((responses.y, indices), shape)
        replicate_means = (successes @ self.replicates) / (membership @ self.replicates)
        replicate_means[np.isinf(replicate_means)] = (
            np.nan
        )  # skip a replicate that excludes the domain
        variance = self.scale * np.nansum(
            (replicate_means - responses.compute_means()[:, None]) ** 2, axis=1
        )

        df, psu = np.zeros(responses.domain_count), np.arange(len(self.weight))
        for domain, row_indices in enumerate(np.split(membership.indices, membership.indptr[1:-1])):
            if len(row_indices):
                domain_replicates = self.replicates[row_indices]
                recovered_psus = recover_psus(domain_replicates)
                psu[row_indices] = row_indices[recovered_psus.psu]
                df[domain] = _compute_degrees_of_freedom(domain_replicates, recovered_psus)
        variance = np.where(variance > MIN_VARIANCE, variance, 0.0)
        return VarianceEstimate(variance, df=df, rank=df, psu=psu[responses.row_indices])


def _compute_degrees_of_freedom(replicates: Floats, recovered_psus: RecoveredPsus) -> int:
    """Return the rank of a domain's replicate weights minus 1, as in R.

    If the rows are evidently clustered in PSUs, the extra rank due to rounding is excluded.
    """
    rank = int(np.linalg.matrix_rank(replicates, rtol=1e-7))
    psu_count = len(np.unique(recovered_psus.psu))
    if psu_count < MIN_RELIABLE_PSUS or 2 * psu_count <= len(replicates):
        rank = min(rank, recovered_psus.rank)
    return max(rank - 1, 0)


def read_replicates(
    validator: ColumnValidator, design_options: DesignOptions, weight: Floats
) -> ReplicateDesign:
    headers = [
        header
        for pattern in design_options.replicates
        for header in _match_replicate_headers(
            validator, pattern, weight, str(design_options.weight)
        )
    ]
    validator = validator.with_roles(
        {header: ColumnRole("number", header, flag.replicates) for header in headers}
    )
    if len(validator.column_indices) < 2:
        raise InputError(
            f"{flag.replicates} matches {len(validator.column_indices)} column; at least 2 are "
            f"required. Specify a pattern, such as '{design_options.weight}*'.",
            code="too-few-replicates",
        )
    replicates = np.empty(
        (len(weight), len(validator.column_indices))
    )  # ACS weights can be negative
    for start, batch, values in validator.iter_batches():
        replicates[start : start + len(batch)] = np.column_stack(list(values.values()))
    for header, column in zip(validator.column_indices, replicates.T, strict=True):
        validator.check_rule(
            header, column, np.isfinite(column), "every row needs each replicate weight"
        )
    if not weight.mean() / 2 < replicates.mean() < weight.mean() * 2:
        raise InputError(
            f"{validator.source.name}: the replicate weights have mean "
            f"{replicates.mean():.3g}, but {design_options.weight} has mean "
            f"{weight.mean():.3g}. If they are factors, multiply them by "
            f"{design_options.weight}.",
            code="replicate-scale-mismatch",
        )
    scale = _resolve_scale(
        design_options, list(validator.column_indices), _estimate_scale(replicates, weight)
    )
    return ReplicateDesign(weight, replicates, scale)


def _match_replicate_headers(
    validator: ColumnValidator, pattern: str, weight: Floats, weight_header: str
) -> list[str]:
    """Return the headers of the replicate weights that match `pattern`.

    An exact header is always used, unless it is the full-sample weight. A wildcard pattern must
    match one numbered series, apart from the columns that `_classify_non_replicate` excludes.
    """
    source = validator.source
    if source.find_column(pattern) is not None:
        return [] if normalize_header(pattern) == normalize_header(weight_header) else [pattern]
    matching_headers = [
        name
        for name in source.schema.names
        if fnmatch.fnmatch(normalize_header(name), normalize_header(pattern))
    ]
    if not matching_headers:
        raise InputError(
            source.format_missing_column_error(pattern, flag.replicates), code="column-not-found"
        )
    headers = [
        name
        for name in matching_headers
        if normalize_header(name) != normalize_header(weight_header)
    ]

    for header in [name for name in headers if not re.search("[1-9]", name)]:
        if column_description := _classify_non_replicate(validator, header, weight):
            log.info(f"{header} is {column_description}, and is not a replicate weight.")
            headers.remove(header)

    headers_by_series = collections.defaultdict(list)
    for header in headers:
        headers_by_series[re.sub(r"\d+", "[0-9]*", normalize_header(header))].append(header)
    longest_series = max(
        headers_by_series, key=lambda name: len(headers_by_series[name]), default=""
    )
    if len(headers_by_series) > 1 and len(headers_by_series[longest_series]) > 1:
        other_headers = [
            header for header in headers if header not in headers_by_series[longest_series]
        ]
        raise InputError(
            f"{source.name}: {flag.replicates(pattern)} matches "
            f"{format_list(headers_by_series[longest_series], 2)}, but also "
            f"{format_list(other_headers, 3)}. For the first series only, specify "
            f"{flag.replicates(longest_series)}. To use several series, specify a "
            "comma-separated list with a pattern or a name for each.",
            code="ambiguous-replicate-pattern",
        )
    return headers


def _classify_non_replicate(validator: ColumnValidator, header: str, weight: Floats) -> str | None:
    """Return a description of the column if it is evidently not a replicate weight, or else None.

    IPUMS has a flag REPWTP before REPWTP1, and the CPS has its full-sample weight as replicate 0.
    """
    column_index = validator.source.require_column(header, flag.replicates)
    values = validator.number_parser.parse(
        validator.source.read_column(column_index), column_index
    ).values
    non_missing_values = values[~np.isnan(values)]
    if len(non_missing_values) and np.isin(non_missing_values, (0, 1)).all() and weight.max() > 1:
        return "a flag of 0 or 1"
    if np.allclose(values, weight, rtol=1e-3):
        return "a copy of the full weight"
    return None


def _estimate_scale(replicates: Floats, weight: Floats) -> float:
    """Estimate the scale from the variation of the replicate weights.

    In every method, scale × Σ(factor − 1)² is about 1 in each row, where a factor is a replicate
    weight divided by the full-sample weight. Return NaN if no row's factors vary.
    """
    sampled_rows = np.flatnonzero(weight > 0)
    sampled_rows = sampled_rows[:: len(sampled_rows) // 20_000 + 1]
    sum_of_squares = ((replicates[sampled_rows] / weight[sampled_rows, None] - 1) ** 2).sum(axis=1)
    sum_of_squares = sum_of_squares[sum_of_squares > 1e-6]
    return 1 / float(np.median(sum_of_squares)) if len(sum_of_squares) else np.nan


def _resolve_scale(
    design_options: DesignOptions, headers: list[str], estimated_scale: float
) -> float:
    """Return the multiplier of the sum of the replicates' squared deviations."""
    replicate_count = len(headers)
    scale_by_type = {
        replicate_type: compute_scale(replicate_count)
        for replicate_type, compute_scale in REPLICATE_SCALES.items()
    }

    def is_within_factor(factor: float, scale: float) -> bool:
        return estimated_scale / factor <= scale <= estimated_scale * factor

    specified_scale = design_options.replicate_scale or scale_by_type.get(
        design_options.replicate_type or ""
    )
    if specified_scale:
        if estimated_scale > 0 and not is_within_factor(LENIENT_MAX_SCALE_RATIO, specified_scale):
            option = flag.replicate_scale if design_options.replicate_scale else flag.replicate_type
            log.warning(
                f"{option} gives a scale of {specified_scale:.3g}, but replicate weights that vary "
                f"as these do usually have one near {estimated_scale:.2g}. Check it against the "
                "survey's guide."
            )
        return specified_scale

    has_acs_headers = all(
        ACS_HEADER_PATTERN.fullmatch(normalize_header(header)) for header in headers
    )
    if replicate_count == ACS_REPLICATE_COUNT and is_within_factor(
        LENIENT_MAX_SCALE_RATIO if has_acs_headers else STRICT_MAX_SCALE_RATIO, scale_by_type["acs"]
    ):
        log.info("The 80 replicate weights vary as the ACS's do, and take its scale of 4/80.")
        return scale_by_type["acs"]
    choices = ", ".join(
        f"{replicate_type} ({scale:.3g})" for replicate_type, scale in scale_by_type.items()
    )
    hint = (
        f" Their variation implies a scale of about {estimated_scale:.2g}."
        if estimated_scale > 0
        else ""
    )
    raise InputError(
        f"the method of the {replicate_count} replicate weights is required; see the survey's "
        f"documentation. The choices of {flag.replicate_type}, with their scales, are {choices}. "
        f"For another method, specify {flag.replicate_scale}.{hint}",
        code="missing-replicate-method",
    )
