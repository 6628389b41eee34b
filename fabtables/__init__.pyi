import typing

__version__: str

# The guard makes mypy check these modules after their dependencies, which import `__version__`.
if typing.TYPE_CHECKING:
    from ._api.annotate import annotate as annotate
    from ._api.arrays import Interval as Interval
    from ._api.arrays import classical as classical
    from ._api.arrays import credible as credible
    from ._api.arrays import interval as interval
    from ._api.arrays import spending as spending
    from ._api.changes import contrast as contrast
    from ._api.changes import trend as trend
    from ._api.connect import connect as connect
    from ._api.coverage import coverage as coverage
    from ._api.describe import describe as describe
    from ._api.fit import Fit as Fit
    from ._api.fit import fit as fit
    from ._api.plots import plot_forest as plot_forest
    from ._api.plots import plot_funnel as plot_funnel
    from ._api.plots import plot_map as plot_map
    from ._api.plots import plot_ranked as plot_ranked
    from ._api.report import report as report
    from ._api.spending_plot import plot_spending as plot_spending
    from ._api.standardize import standardize as standardize
    from ._api.summarize import summarize as summarize
    from ._api.survey import survey as survey
    from ._errors import FabtablesError as FabtablesError
    from ._errors import InputError as InputError
    from ._log import FabtablesWarning as FabtablesWarning
