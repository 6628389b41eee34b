"""The commands `contrast` and `trend`."""

from click import Argument

from .._options.resolved_options import ResolvedOptions
from .command import define_command
from .output import create_destination


@define_command("contrast", Argument(["file"], metavar="IN"))
def contrast(options: ResolvedOptions, file: str) -> None:
    """Compare each area's groups or periods, as a ratio or a difference.

    IN has a row for each area in each group. It is a table that annotate takes, or the output of
    any command. The output has a row for each area in each group but the baseline. If
    --across names the areas, each is compared with one baseline area, or with the rest pooled.

    \b
    Examples:
      fabtables contrast cases.csv --y cases --exposure people --across year --baseline previous
      fabtables contrast rates.csv --across sex --baseline Female -o gaps.csv
      fabtables contrast cases.csv --y cases --exposure people --across county --baseline rest
    """
    from .._api.changes import run_contrast

    destination = create_destination(options, file)
    destination.write_table(run_contrast(file, options, destination))


@define_command("trend", Argument(["file"], metavar="IN"))
def trend(options: ResolvedOptions, file: str) -> None:
    """Estimate each area's change per unit of time.

    IN has a row for each area in each of three periods or more. It is a table that annotate takes,
    or the output of any command. Where the periods are years or dates, the unit is a year.

    \b
    Example:
      fabtables trend cases.csv --y cases --exposure people --period year -o trends.csv
    """
    from .._api.changes import run_trend

    destination = create_destination(options, file)
    destination.write_table(run_trend(file, options, destination))


COMMANDS = [contrast, trend]
