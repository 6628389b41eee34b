"""The options of `survey`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real

from ..._errors import InputError
from ..._option_names import flag
from ..._presets import get_preset

# Each method's multiplier of the sum of squared deviations from the full-sample estimate, as a
# function of the replicate count.
REPLICATE_SCALES: dict[str, Callable[[int], float]] = {
    "acs": lambda count: 4 / count,
    "brr": lambda count: 1 / count,
    "jk1": lambda count: (count - 1) / count,
    "jk2": lambda count: 1.0,
    "bootstrap": lambda count: 1 / (count - 1),
}


@dataclass(frozen=True)
class OutcomeOptions:
    y: str
    success: Sequence[str] = ()
    failure: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.failure and not self.success:
            raise InputError(
                f"{flag.failure} requires {flag.success}.", code="option-requires-option"
            )


@dataclass(frozen=True)
class DesignOptions:
    """The columns that describe how the sample was drawn."""

    weight: str | None = None
    strata: Sequence[str] = ()
    psu: str | None = None
    fpc: str | None = None
    replicates: Sequence[str] = ()
    replicate_type: str | None = None
    replicate_scale: float | None = None
    effective_size: str | None = None

    def __post_init__(self) -> None:
        scale = self.replicate_scale
        if scale is not None and not (isinstance(scale, Real) and 0 < scale < 1e6):
            raise InputError(
                f"{flag.replicate_scale} must be a number above 0; got {scale!r}",
                code="option-out-of-range",
            )
        if not self.replicates:
            if self.replicate_type or scale:
                raise InputError(
                    f"{flag.replicate_type} and {flag.replicate_scale} require {flag.replicates}, "
                    "which names the replicate weight columns.",
                    code="option-requires-option",
                )
        elif self.strata or self.psu or self.fpc:
            raise InputError(
                f"{flag.replicates} already encodes the design: omit {flag.strata}, {flag.psu} "
                f"and {flag.fpc}.",
                code="conflicting-options",
            )
        elif not self.weight:
            raise InputError(
                f"{flag.replicates} requires the full-sample weight: add {flag.weight}.",
                code="option-requires-option",
            )
        elif self.effective_size == "pooled":
            raise InputError(
                "the pooled effective size requires every PSU, and replicate weights identify "
                f"only some. Omit {flag.effective_size} to use the default.",
                code="pooled-size-requires-psus",
            )

    def resolve_effective_size(self, preset: str) -> str:
        """Return `effective_size`, or its default under `preset`."""
        if self.effective_size is not None:
            return self.effective_size
        if get_preset(preset).uses_effective_size:
            return "conservative"
        return "korn-graubard" if self.replicates else "pooled"

    @property
    def headers(self) -> list[str]:
        return [header for header in (self.weight, *self.strata, self.psu, self.fpc) if header]
