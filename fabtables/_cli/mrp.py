"""The commands `fit` and `summarize`."""

from pathlib import Path

import click
from click import Argument

from .._options.resolved_options import ResolvedOptions
from .command import define_command
from .output import create_destination


@define_command("fit", Argument(["cells"]))
def fit(options: ResolvedOptions, cells: str) -> None:
    """Fit an MRP model, and write one row per domain.

    CELLS has cell counts, or one row per respondent. Each output row has the model's estimate, a
    direct estimate with its FAB interval, and a verdict against the overall rate.

    \b
    Example:
      fabtables fit poll.csv --population census.csv --domain state --y yes --n total
        --population-count people --fixed sex --varying age,race -o states.csv
    """
    from .._api.fit import run_fit
    from .._io.writer import Destination

    inputs = cells, options.population, options.domains, options.crosswalk, options.shapes
    destination = create_destination(options, *inputs)
    draws_destination = options.save_draws and Destination(options.save_draws, None, inputs)
    if (
        draws_destination
        and Path(options.save_draws).resolve() == Path(options.output or "-").resolve()
    ):
        raise click.UsageError("--save-draws and -o name the same file.")
    result = run_fit(cells, options, destination, keep_draws=bool(draws_destination))
    destination.write_table(result.domains)
    if draws_destination:
        draws_destination.write_table(result.draws)


@define_command("summarize", Argument(["draws"], nargs=-1, required=True))
def summarize(options: ResolvedOptions, draws: tuple[str, ...]) -> None:
    """Summarize your own model's draws as one row per domain, as fit does.

    DRAWS are Stan's CSV files, ArviZ's NetCDF files, or tables: with columns such as theta[1],
    theta[Ohio] or V1, or long, with a row for each draw of each element. FAB intervals need each
    element's counts, in --domains. Without them, the output only summarises the draws.

    \b
    Example:
      fabtables summarize chain-*.csv --domains schools.csv -o intervals.csv
    """
    from .._api.summarize import run_summarize

    destination = create_destination(options, *draws, options.domains, options.crosswalk)
    destination.write_table(run_summarize(draws, options, destination))


COMMANDS = [fit, summarize]
