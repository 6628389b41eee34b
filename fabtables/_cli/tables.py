"""The commands `build`, `extend`, `info` and `verify`."""

from pathlib import Path

import click
from click import Argument

from .._io.options import ReadOptions
from .._options.resolved_options import ResolvedOptions
from .command import define_command, parse_numbers
from .output import create_destination

_AXES = "n", "mu", "tau2", "tau"
_DIRECTORY_ARGUMENT = Argument(["table_directory"], metavar="DIR", type=click.Path(path_type=Path))


@define_command("build", Argument(["recipe"]))
def build(options: ResolvedOptions, recipe: str) -> None:
    """Tabulate s(θ) curves and intervals into Parquet and fab.duckdb.

    RECIPE is starter, standard, paper, or a TOML file. An interrupted build resumes when run again.

    \b
    Example:
      fabtables build starter -o tables
    """
    from .._lookup import build, cost
    from .._lookup import recipe as recipes

    parsed_recipe = recipes.read_recipe(recipe)
    if options.dry_run:
        click.echo(f"{recipe}: {cost.check_build_cost(parsed_recipe)}")
    elif options.output is None:
        raise click.UsageError("Specify the table's directory with -o DIR.")
    else:
        build.build_table(parsed_recipe, options.output)


@define_command("extend", _DIRECTORY_ARGUMENT)
def extend(options: ResolvedOptions, table_directory: Path) -> None:
    """Add grid points, methods or levels to a table, or the rows of a file.

    Only what is missing is computed. The table stays readable throughout.

    \b
    Examples:
      fabtables extend tables --n 250,400 --level 0.9
      fabtables extend tables --for estimates.csv --method wilson
    """
    from .._estimators.counts.lookup_keys import collect_lookup_keys
    from .._io.reader import read_source
    from .._lookup import build, recipe
    from .._validation.column_options import ColumnOptions
    from .._validation.row_filters import apply_row_filter

    procedure_selection = recipe.ProcedureSelection(
        options.method or (), options.penalty or (), options.level or ()
    )
    if options.rows_of is not None:
        column_options, read_options = (
            options.make(ColumnOptions),
            options.make(ReadOptions.from_arguments),
        )
        source = apply_row_filter(
            read_source(options.rows_of, column_options.headers, read_options), read_options.where
        )
        build.store_rows(
            table_directory, procedure_selection, collect_lookup_keys(source, column_options)
        )
        return
    options.reject_options_except([*_AXES, "method", "penalty", "level"], "without --for IN")
    points = {
        name: parse_numbers(options.get(name), f"--{name}") for name in _AXES if options.get(name)
    }
    if not points and not any(procedure_selection):
        raise click.UsageError(
            "Specify what to add: --n, --mu, --tau2, --method, --level or --for IN."
        )
    build.extend_table(table_directory, procedure_selection, recipe.make_grid(points))


@define_command("info", Argument(["path"], metavar="FILE|DIR", type=click.Path(path_type=Path)))
def info(options: ResolvedOptions, path: Path) -> None:
    """Print the metadata of a file of intervals, or the contents of a table.

    FILE is the output of any command. DIR is a table made by build, or its fab.duckdb.

    \b
    Examples:
      fabtables info intervals.csv
      fabtables info tables
    """
    destination = create_destination(options, path)
    if path.is_file() and not _is_database(path):
        from .._api.describe import build_metadata_table

        destination.write_table(
            build_metadata_table(path, options.suffix, options.make(ReadOptions.from_arguments))
        )
    else:
        from .._lookup.inspection import describe_table

        options.reject_options_except(["output", "format"], "on a table made by build")
        destination.write_table(describe_table(path))


def _is_database(path: Path) -> bool:
    with path.open("rb") as file:
        return path.suffix == ".duckdb" or file.read(12)[8:] == b"DUCK"


@define_command("verify", _DIRECTORY_ARGUMENT)
def verify(options: ResolvedOptions, table_directory: Path) -> None:
    """Check a table's checksums, and recompute a sample of it.

    \b
    Example:
      fabtables verify tables
    """
    from .._lookup import inspection

    inspection.verify_table(table_directory)


COMMANDS = [build, extend, info, verify]
