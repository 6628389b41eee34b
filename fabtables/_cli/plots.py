"""The commands `report` and `plot`."""

import shlex

import click
from click import Argument

from .._options.resolved_options import ResolvedOptions
from .command import define_command

_SPENDING_OPTIONS = "n", "mu", "tau2", "tau", "method", "penalty", "level"


@define_command("report", Argument(["file"], metavar="IN"))
def report(options: ResolvedOptions, file: str) -> None:
    """Write a web page with a map, a funnel plot, the ranked intervals and a table.

    IN is raw counts, whose intervals are computed as by annotate, at 95% and against the overall
    rate by default. Or it is the output of any command, and is shown as it is. With --by, the page
    has a selector for the groups. It is one file, and needs no network.

    \b
    Examples:
      fabtables report counts.csv --label county --shapes counties.geojson --key fips -o report.html
      fabtables report intervals.csv -o report.html
    """
    from .._api.report import run_report

    command_line = shlex.join(["fabtables", *click.get_current_context().meta["arguments"]])
    run_report(file, options.output, options, command_line)


@define_command("plot", Argument(["file"], metavar="[IN]", required=False))
def plot(options: ResolvedOptions, file: str | None) -> None:
    """Draw a file of intervals or, with no file, s(θ) for a prior.

    s(θ) is by default that of clopper-pearson at 95%.

    \b
    Examples:
      fabtables plot intervals.csv --kind funnel -o funnel.pdf
      fabtables plot --n 100 --mu 0 --tau2 1 -o spending.svg
    """
    from .._api import plots, spending_plot
    from .._plotting import figures

    click.get_current_context().with_resource(
        figures.use_default_rcparams(figures.get_user_font_rcparams())
    )
    figures.check_figure_path(options.output, [file, options.shapes])
    if file is not None:
        options.reject_options(
            ["mu", "tau2", "tau", "penalty"], "on a file, which is drawn as it is"
        )
        ax = plots.run_plot(
            options.kind, file, options, lambda *size: figures.create_figure(*size).subplots()
        )
    elif options.n is None or options.mu is None:
        raise click.UsageError("Give an annotated file, or --n, --mu and --tau2 to draw s(θ).")
    else:
        options.reject_options_except([*_SPENDING_OPTIONS, "output"], "without a file to draw")
        arguments = {name: options.get(name) for name in _SPENDING_OPTIONS if options.has(name)}
        ax = spending_plot.plot_spending(
            figures.create_figure(*spending_plot.SPENDING_FIGURE_SIZE).subplots(), **arguments
        )
    figures.save_figure(ax.get_figure(root=True), options.output)  # type: ignore[arg-type]


COMMANDS = [report, plot]
