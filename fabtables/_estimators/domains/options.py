"""The options that `survey` and `standardize` share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..._errors import InputError
from ..._option_names import flag
from ..._validation.column_options import parse_covariate_term


@dataclass(frozen=True)
class DomainOptions:
    """The columns that define a domain, and the covariates of its prior."""

    domain: Sequence[str]
    by: Sequence[str] = ()
    period: Sequence[str] = ()  # the columns of `by` that are specified as periods
    period_format: str | None = None
    covariates: Sequence[str] = ()
    domains: Any = None  # a table of additional columns, with one row per domain

    def __post_init__(self) -> None:
        if not self.domain:
            raise InputError(
                f"{flag.domain} is required: specify the column or columns that define the "
                "domains.",
                code="missing-option",
            )

    @property
    def headers(self) -> list[str]:
        return [
            *self.domain,
            *self.by,
            *(parse_covariate_term(term)[0] for term in self.covariates),
        ]
