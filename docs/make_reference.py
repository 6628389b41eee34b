"""Writes commands.md from --help, and python.md from docstrings: python docs/make_reference.py"""

import inspect
import re
import textwrap
from pathlib import Path

import fabtables
from fabtables._cli.main import fabtables as command_line

COMMANDS = """# Commands

Data goes to standard output (CSV when piped, a readable table on a terminal) or to `-o`, in the
format of its extension. Progress and a one-line summary go to standard error. The exit status is 0
on success, 2 for bad usage or input, and 1 otherwise.

| Variable | Meaning |
|---|---|
| `NUMBA_NUM_THREADS` | Threads for exact intervals; all cores by default |
| `FABTABLES_CACHE` | The directory of compiled code, if not the user's cache. May be read-only |
| `CMDSTAN` | The CmdStan directory, as for cmdstanpy |

The rest of this page is made from `--help` by `python docs/make_reference.py`.
"""

PYTHON = """# Python reference

These are all the public names of `fabtables`. The page is made from their docstrings, which
`help()` also shows, by `python docs/make_reference.py`.

- A function returns the type of frame that it receives: pandas, polars, or else an Arrow table.
- Warnings are issued as `FabtablesWarning`, and recorded in the metadata whatever the filters.
- Set the logger `fabtables` to `INFO` for summaries and progress bars.
- Series are paired by position, and are rejected if they have the same labels in different orders.
- The command line's `--a-b` is the keyword `a_b`.
"""

TOPICS = {
    "Tables of areas": ["annotate", "survey", "standardize", "fit", "summarize", "describe"],
    "Reports and plots": [
        "report",
        "plot_forest",
        "plot_ranked",
        "plot_funnel",
        "plot_map",
        "plot_spending",
    ],
    "Numbers and arrays": ["interval", "classical", "credible", "spending", "coverage"],
    "SQL": ["connect"],
}


def iter_command_sections(command, name, parent=None):
    settings = command.context_settings | {"terminal_width": 100, "max_content_width": 100}
    context = command.context_class(command, parent=parent, info_name=name, **settings)
    yield f"\n## {context.command_path}\n\n```text\n{command.get_help(context)}\n```\n"
    for child_name, child in getattr(command, "commands", {}).items():
        yield from iter_command_sections(child, child_name, context)


def build_commands_page():
    return COMMANDS + "".join(iter_command_sections(command_line, "fabtables"))


def format_signature(name, function):
    """Format the signature of `function`, without annotations."""
    signature = inspect.signature(function)
    parameters = [
        parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()
    ]
    call = name + str(signature.replace(parameters=parameters, return_annotation=signature.empty))
    return textwrap.fill(call, 100, subsequent_indent="    ", break_on_hyphens=False)


def parse_docstring(public):
    """Return the docstring's summary, and its numpydoc sections by title."""
    summary, *rest = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(public), flags=re.MULTILINE)
    return summary.strip(), dict(zip(rest[::2], rest[1::2], strict=True))


def iter_entries(section):
    """Yield each unindented line of `section`, with the indented text under it."""
    for heading, text in re.findall(r"^(\S.*)\n?((?:^ .*\n?|^\n)*)", section, re.MULTILINE):
        yield heading, " ".join(text.split())


def format_section(title, section):
    if title == "Examples":
        return f"```pycon\n{section.strip()}\n```"
    if title in ("Parameters", "Attributes"):
        lines = [f"| {title[:-1]} | Takes | Meaning |", "|---|---|---|"]
        for heading, text in iter_entries(section):
            names, _, kind = heading.partition(" : ")
            cells = [", ".join(f"`{name}`" for name in names.split(", ")), kind, text]
            lines.append("| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |")
        return "\n".join(lines)
    if title in ("Returns", "Raises"):
        items = (f"{heading}. {text}".strip() for heading, text in iter_entries(section))
        return textwrap.fill(f"**{title}:** {' '.join(items)}", 100)
    return f"**{title}.** {section.strip()}"


def build_python_page():
    categorized_names = {name for names in TOPICS.values() for name in names}
    topics = TOPICS | {
        "Types": [name for name in fabtables.__all__ if name not in categorized_names]
    }
    contents = ["| For | Names |", "|---|---|"]
    parts = []
    for topic, names in topics.items():
        links = ", ".join(f"[`{name}`](#{name.lower()})" for name in names)
        contents.append(f"| {topic} | {links} |")
        for name in names:
            public = getattr(fabtables, name)
            summary, sections = parse_docstring(public)
            parts.append(f"## {name}")
            if not inspect.isclass(public):
                parts.append(f"```text\n{format_signature(name, public)}\n```")
            parts += [summary, *map(format_section, sections, sections.values(), strict=True)]
    return "\n\n".join([PYTHON.strip(), "\n".join(contents), *parts]) + "\n"


PAGES = {"commands.md": build_commands_page, "python.md": build_python_page}

if __name__ == "__main__":
    for file, page in PAGES.items():
        Path(__file__).with_name(file).write_text(page(), encoding="utf-8")
