"""The allowed values of options, as types for the Python signatures."""

from collections.abc import Iterable
from typing import Literal

PriorKind = Literal["given", "held-out", "moments"]
HELD_OUT_PRIOR_KINDS = "held-out", "moments"  # each area's prior is fitted to the other areas only
TestName = Literal["fab", "classical"]
Multiplicity = Literal["all", "group", "none"]
Fallback = Literal["exact", "nearest", "none"]
ReliabilityRules = Literal["nchs"]
DecimalMark = Literal["point", "comma"]
MOE_LEVEL = 0.9  # the level of the Census Bureau's margins of error
LIMITS_LEVEL = 0.95
LOOKUP_TOLERANCE = 0.01

Effect = Literal["ratio", "difference"]
HigherIs = Literal["better", "worse"]
PlotKind = Literal["forest", "ranked", "funnel", "map"]
MapQuantity = Literal["estimate", "width", "versus", "model"]
Suppress = ReliabilityRules | int | None

AnswerValues = str | float | Iterable[str | float] | None
EffectiveSize = Literal["conservative", "pooled", "korn-graubard"]
ReplicateType = Literal["acs", "brr", "jk1", "jk2", "bootstrap"]
EventLayout = Literal["by-age", "total"]
RepeatedN = Literal["add", "once"]
DEFAULT_STANDARD = "us2000"

Engine = Literal["auto", "cmdstan", "stanli", "laplace"]
DomainPrior = Literal["independent", "gaussian-process", "global-local", "bym2"]
DrawsPrior = Literal["posterior", "cavity"]
AreaPrior = Literal[DrawsPrior, "held-out"]
DirectEstimate = Literal["observed", "assisted"]
ElementOrder = Literal["columns", "rows"]
Scale = Literal["probability", "logit"]
MODEL_FOLDS = 5
BANDWIDTHS = (5.0, 7.5, 10.0)
HYPERPRIORS = {  # Lei and Si, sections 3.2 and 4
    "intercept": "t(3, 2.5)",
    "fixed": "t(3, 2.5)",
    "scale": "t(3, 2.5)",
    "gp-variance": "cauchy(1)",
    "global": "normal(3)",
    "local": "normal(1)",
}
