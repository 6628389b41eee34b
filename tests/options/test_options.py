"""The commands and functions match the option declarations."""

import ast
import inspect
import re

import pandas as pd
import pytest
from helpers import (
    EXAMPLES,
    POLL,
    ROOT,
    assert_cli_error,
    build_cli_arguments,
    raises_error,
    read_cli_rows,
    run_cli,
    write_input_file,
)
from matplotlib.figure import Figure

import fabtables
from fabtables import annotate, describe, plot_forest, report
from fabtables._cli.main import fabtables as command_line
from fabtables._option_names import flag, format_cli_option, format_option_names
from fabtables._options.declarations import ALL_OPTIONS, get_command_options
from fabtables._options.keywords import format_python_option, format_r_option

COUNTS = EXAMPLES / "counts.csv"
MAP_OPTIONS, SPENDING_OPTIONS = {"shapes", "shapes_key", "show"}, {"mu", "tau2", "tau", "penalty"}
# Each function, its command, and the options of that command that it does not accept.
FUNCTIONS = [
    *((name, name, set()) for name in ("annotate", "survey", "standardize", "fit", "summarize")),
    *((name, name, set()) for name in ("contrast", "trend")),
    *((name, name, set()) for name in ("report", "interval", "coverage")),
    ("describe", "info", set()),
    ("plot_map", "plot", SPENDING_OPTIONS),
    *(
        (f"plot_{kind}", "plot", MAP_OPTIONS | SPENDING_OPTIONS)
        for kind in ("forest", "ranked", "funnel")
    ),
]
INPUTS = {"frame", "frame_or_path", "rows", "cells", "path", "ax"}


@pytest.mark.parametrize(("name", "command", "unused"), FUNCTIONS)
def test_signatures_match_declarations(name, command, unused):
    parameters = inspect.signature(getattr(fabtables, name)).parameters
    inputs = INPUTS | ({"draws"} if name == "summarize" else set())
    declared = {
        option.name: inspect.Parameter.empty
        if option.is_required_by(command) or (name, option.name) == ("plot_map", "shapes")
        else option.get_default(command)
        for option in get_command_options(command).values()
        if not option.is_cli_only and option.name not in unused
    }
    assert {
        key: parameter.default for key, parameter in parameters.items() if key not in inputs
    } == declared


def test_declarations_are_unique_and_name_existing_commands():
    declarations = [
        (command_name, option.name)
        for option in ALL_OPTIONS
        for command_name in option.commands.split()
    ]
    assert len(declarations) == len(set(declarations))
    studies = {f"study-{name}" for name in command_line.commands["study"].commands}
    assert {command_name for command_name, _ in declarations} <= {*command_line.commands, *studies}


def test_help_has_headings_and_untruncated_summaries():
    text = run_cli("report", "--help").stdout
    assert text.index("The data:") < text.index("--y COL") < text.index("The intervals:")
    assert text.index("--benchmark ") < text.index("--penalty ")
    assert "..." not in run_cli("--help").stdout.split("Commands:")[1]


@pytest.mark.parametrize(
    ("mention", "expected_texts"),
    [
        (flag.moe_level, ["--moe-level", "`moe_level`", "`moe_level`"]),
        (flag.percent, ["--percent", "percent=True", "percent = TRUE"]),
        (flag.per(100), ["--per 100", "per=100", "per = 100"]),
        (flag.shapes("FILE"), ["--shapes FILE", "shapes=FILE", "shapes = FILE"]),
        (flag.totals("4,8"), ["--totals 4,8", "totals=[4,8]", "totals = c(4,8)"]),
        (flag.keep_style, ["--keep-style"] * 3),
        (
            flag.where("a b=1", "c=2"),
            ["--where 'a b=1' --where c=2", "where=['a b=1', 'c=2']", 'where = c("a b=1", "c=2")'],
        ),
    ],
)
def test_formatters_replace_markers_and_preserve_user_text(mention, expected_texts):
    for formatter, expected in zip(
        (format_cli_option, format_python_option, format_r_option), expected_texts, strict=True
    ):
        assert (
            format_option_names(f"--by x needs {mention} too", formatter)
            == f"--by x needs {expected} too"
        )


def test_messages_name_declared_options_through_markers():
    declared_flags = {option.flag for option in ALL_OPTIONS}
    for path in (ROOT / "fabtables").rglob("*.py"):
        tree = ast.parse(path.read_text("utf-8"))
        comments = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        for node in set(ast.walk(tree)) - comments:
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "flag":
                assert f"--{node.attr.replace('_', '-')}" in declared_flags, path
            elif isinstance(node, ast.Constant) and "_cli" not in path.parts:
                assert not re.search(" --[a-z]", str(node.value)), path


def test_errors_and_warnings_use_the_callers_option_syntax(issued_warnings):
    with pd.ExcelWriter("two.xlsx") as workbook:
        for name, y in (("first", 3), ("second", 9)):
            pd.DataFrame({"n": [50], "y": [y]}).to_excel(workbook, sheet_name=name, index=False)
    assert_cli_error(
        "ambiguous-sheet", "annotate", "two.xlsx", "--mu", 0, "--tau", 1, mentions=["--sheet"]
    )
    with raises_error("ambiguous-sheet", "`sheet`") as raised:
        annotate("two.xlsx", mu=0, tau=1)
    assert "--" not in str(raised.value)
    assert annotate("two.xlsx", mu=0, tau=1, sheet="second")["y"].to_pylist() == [9]

    rows = annotate({"n": [50] * 3, "pct": [0.1] * 3}, estimate="pct", mu=-2, tau=1)
    assert "add percent=True" in issued_warnings.text and "--" not in describe(rows)["warnings"][0]


def test_python_accepts_read_options():
    write_input_file("a|title\nplace|n|y\nŁódź|1.200|6\n".encode("cp1250"))
    read_options = {"encoding": "cp1250", "delimiter": "|", "decimal": "comma", "skip": 1}
    (row,) = annotate("in.csv", mu=-5, tau=1, **read_options).to_pylist()
    assert (row["place"], row["n"]) == ("Łódź", 1200)


def test_the_plots_read_margins_at_their_level():
    frame = pd.DataFrame({"m": [1.0, 2, 3, 4, 5, 6], "moe": 1.959964})
    rows = annotate(frame, mean="m", moe="moe", moe_level=0.95)
    rows.attrs = {}
    ax = fabtables.plot_funnel(rows, Figure().subplots(), mean="m", moe="moe", moe_level=0.95)
    assert ax.lines[0].get_xdata() == pytest.approx(1)


@pytest.mark.parametrize(
    "option",
    [
        *(("--mu", 0), ("--tau", 1), ("--tau2", 1), ("--penalty", "none"), ("--prior", "held-out")),
        *(("--preset", "paper"), ("--preset", "recommended"), ("--strict",), ("--trust-input",)),
        *(("--tolerance", 0.1), ("--fallback", "none"), ("--show", "width"), ("--moe-level", 0.8)),
    ],
    ids=str,
)
@pytest.mark.slow
def test_report_of_saved_intervals_rejects_computation_options(option):
    run_cli("annotate", COUNTS, "--preset", "recommended", "-o", "rows.csv")
    assert_cli_error(
        "option-has-no-effect", "report", "rows.csv", *option, "-o", "a.html", mentions=[option[0]]
    )


FIT = [
    "fit",
    EXAMPLES / "poll.csv",
    "--population",
    EXAMPLES / "census.csv",
    *build_cli_arguments(POLL),
]
SURVEY = ["survey", EXAMPLES / "people.csv", "--domain", "county", "--y", "smokes"]


@pytest.mark.parametrize(
    "command",
    [
        ["annotate", COUNTS, "--tolerance", 0.1],
        ["annotate", COUNTS, "--moe-level", 0.95],
        ["annotate", COUNTS, "--mean", "y", "--se", "n", "--moe-level", 0.95],
        ["annotate", COUNTS, "-o", "a.parquet", "--keep-style"],
        ["interval", "--n", 9, "--y", 1, "--mu", 0, "--tau", 1, "--moe-level", 0.95],
        ["sql", "SELECT 1", "--encoding", "cp1250"],
        ["plot", COUNTS, "-o", "a.png", "--mu", 1],
        ["plot", "--n", 9, "--mu", 0, "--tau", 1, "-o", "a.png", "--label", "name"],
        ["extend", "tables", "--n", 9, "--skip", 1],
        ["study", "survey", "-o", "a", "--where", "a=b"],
        ["study", "mrp", "-o", "a", "--totals", "none"],
        [*FIT, "--folds", 3],
        [*FIT, "--lat", "north"],
        [*FIT, "--engine", "laplace", "--warmup", 10],
        [*FIT, "--domains-key", "code"],
        [*SURVEY, "--domains", COUNTS],
    ],
    ids=lambda command: f"{command[0]} {command[-2]}",
)
def test_an_option_that_can_have_no_effect_is_an_error(command):
    flag = [part for part in command if str(part).startswith("--")][-1]
    assert assert_cli_error("option-has-no-effect", *command).startswith(f"{flag} ")


def test_functions_accept_explicit_default_values():
    rows = annotate(COUNTS, preset="recommended", tolerance=0.01, moe_level=0.9, covariates=[])
    report(rows, "a.html", preset="recommended", show="estimate", strict=False)
    plot_forest(rows, Figure().subplots(), moe_level=0.9)
    with raises_error("option-has-no-effect", "`mu`"):
        report(rows, "a.html", mu=0)


def test_inapplicable_read_option_is_rejected():
    path = EXAMPLES / "screening.csv"
    assert_cli_error(
        "option-has-no-effect", "annotate", path, "--sheet", "Data", mentions=["--sheet"]
    )
    with raises_error("option-has-no-effect", "`delimiter`"):
        fabtables.annotate({"n": [9], "y": [1]}, mu=0, tau=1, delimiter=";")


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"ranks": "no"}, "invalid-option-value"),
        ({"pool": True, "period": "year"}, "option-out-of-range"),
        ({"pool": 3}, "option-requires-option"),
        ({"to": 1, "period": "year"}, "column-not-found"),
        ({"period_format": 5, "period": "year"}, "period-format-mismatch"),
    ],
)
def test_unusable_keyword_value_is_an_input_error(options, code):
    with raises_error(code):
        fabtables.annotate(EXAMPLES / "stillbirths.csv", y="stillbirths", n="births", **options)


def test_on_windows_only_the_files_are_expanded(monkeypatch):
    monkeypatch.setattr("fabtables._cli.command.NEEDS_GLOB_EXPANSION", True)
    write_input_file("n,y\n10,*\n10,3\n", "counts.csv")
    rows = read_cli_rows("annotate", "c*.csv", "--missing", "*", "--mu", 0, "--tau", 1)
    assert [row["fab_source"] for row in rows] == ["invalid", "exact"]
    assert "missing" in rows[0]["fab_note"]
