"""The list of commands. Each hands its flags to the Python API, and prints what comes back."""

from typing import Annotated

import typer
from typer import Option

import kyiv_ooc
from kyiv_ooc.cli.compare import compare
from kyiv_ooc.cli.flags import SectionedCommand
from kyiv_ooc.cli.mine import mine, plan, resume
from kyiv_ooc.cli.protect import protect
from kyiv_ooc.cli.results import export, report, risk, status
from kyiv_ooc.cli.suggest import suggest
from kyiv_ooc.system.shell import PROGRAM

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(PROGRAM, kyiv_ooc.__version__)
        raise typer.Exit


@app.callback(
    epilog="Exit codes: 0 done; 1 a gate failed; 2 bad usage or input; 3 not enough "
    "memory or disk, or a damaged or locked run; 130 and 143 interrupted."
)
def program(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Find every small combination of values that singles a person out in a table.

    Start with `kyiv-ooc mine FILE`.
    """


for command in (mine, suggest, protect, compare, report, export, risk, plan, resume, status):
    app.command(cls=SectionedCommand)(command)
