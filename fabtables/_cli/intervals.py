"""The commands `interval`, `annotate` and `sql`."""

import sys

import click
from click import Argument

from .._options.resolved_options import ResolvedOptions
from .command import define_command
from .output import create_destination


@define_command("interval")
def interval(options: ResolvedOptions) -> None:
    """Compute one FAB interval.

    \b
    Examples:
      fabtables interval --n 100 --y 10 --mu 0 --tau2 1
      fabtables interval --y 9 --expected 6.5 --mu 0 --tau 0.3
      fabtables interval --mean -1.2 --se 0.5 --mu -1 --tau 0.3
    """
    from .._api.annotate import run_interval

    annotation = run_interval(options)
    create_destination(options).write(
        *annotation.stream_output(should_infer_types=False), annotation.build_metadata_records
    )


@define_command("annotate", Argument(["file"], metavar="IN"))
def annotate(options: ResolvedOptions, file: str) -> None:
    """Add an interval to every area in a file.

    IN is CSV, xlsx, Parquet, JSON Lines or a file of Stata, SPSS, SAS or R; or - for standard
    input. For proportions it has the columns n, and y or estimate. Each area's prior is fitted
    to the other areas, unless one is given in mu, and tau2 or tau. The output is every row and
    column of IN, plus the limits fab_lower and fab_upper, and the verdict fab_versus.

    \b
    Examples:
      fabtables annotate estimates.csv -o intervals.xlsx
      fabtables annotate counts.csv --n total --y positive
      fabtables annotate hospitals.csv --y infections --expected predicted
      fabtables annotate schools.csv --mean score --sd sd --n pupils
    """
    from .._api.annotate import run_annotate
    from .._log import log

    destination = create_destination(options, file)
    annotation = run_annotate(file, options, destination)
    destination.write(
        *annotation.stream_output(destination.is_typed), annotation.build_metadata_records
    )
    log.info(annotation.format_summary())


@define_command("sql", Argument(["query"]))
def sql(options: ResolvedOptions, query: str) -> None:
    """Run DuckDB SQL, with fab_annotate and the other macros.

    QUERY is one or more statements, or - to take them from standard input. The last one's result is
    written.

    \b
    Example:
      fabtables sql --read areas=estimates.csv "FROM fab_annotate('areas') WHERE fab_lower > 0.1"
    """
    from .._api.connect import run_sql

    paths_by_name = {}
    for pair in options.read or ():
        name, _, path = pair.partition("=")
        if not name or not path or name in paths_by_name:
            raise click.BadParameter(f"expected a new NAME=FILE; got {pair!r}", param_hint="--read")
        paths_by_name[name] = path
    if not paths_by_name:
        options.reject_options_except(["tables", "output", "format"], "without --read")
    query_text = sys.stdin.buffer.read().decode("utf-8-sig", "replace") if query == "-" else query
    run_sql(
        query_text, paths_by_name, options, create_destination(options, *paths_by_name.values())
    )


COMMANDS = [interval, annotate, sql]
