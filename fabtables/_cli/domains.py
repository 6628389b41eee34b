"""The commands `survey` and `standardize`."""

from click import Argument

from .._options.resolved_options import ResolvedOptions
from .command import define_command
from .output import create_destination


@define_command("survey", Argument(["file"], metavar="IN"))
def survey(options: ResolvedOptions, file: str) -> None:
    """Compute weighted proportions and their intervals, from one row per respondent.

    The output has one row per domain: n, estimate, se, df, n_eff, mu, tau2 and the fab_ columns.

    \b
    Example:
      fabtables survey people.csv --domain county --y smokes --weight wt --strata st --psu psu
    """
    from .._api.survey import run_survey

    destination = create_destination(options, file, options.domains)
    destination.write_table(run_survey(file, options, destination))


@define_command("standardize", Argument(["file"], metavar="IN"))
def standardize(options: ResolvedOptions, file: str) -> None:
    """Compute age-standardised rates or ratios and their intervals, from counts by domain and age.

    The output has one row per domain: n, estimate, n_eff, n_eff_min, mu, tau2 and the fab_ columns.
    With --indirect it has observed and expected, their ratio as estimate, and no effective sizes.

    \b
    Examples:
      fabtables standardize deaths.csv --domain county --y deaths --n people --per 100000
      fabtables standardize deaths.csv --domain county --y deaths --n people --indirect
    """
    from .._api.standardize import run_standardize

    destination = create_destination(
        options, file, options.domains, options.standard, options.reference
    )
    destination.write_table(run_standardize(file, options, destination))


COMMANDS = [survey, standardize]
