"""The `suggest` command."""

from typing import Annotated, Any

from typer import Option

import kyiv_ooc
from kyiv_ooc.cli.console import console
from kyiv_ooc.cli.flags import Input, Json, Quiet, taking
from kyiv_ooc.cli.printing import show
from kyiv_ooc.jobs.request import REQUEST_OPTIONS
from kyiv_ooc.options.protection import CopyOptions, ReleaseReport
from kyiv_ooc.options.running import Cluster, Formatting, Gate, Placement
from kyiv_ooc.system.shell import command_line, path_argument
from kyiv_ooc.wording import printable

_WITHOUT_EFFECT = (ReleaseReport, Placement, Formatting, Gate, Cluster)
_OUTPUT_HELP = "The recipe, a .toml file. Default: standard output."


@taking(*REQUEST_OPTIONS, CopyOptions, hidden=_WITHOUT_EFFECT, unused=("count_only",))
def suggest(
    source: Input,
    output: Annotated[
        str | None, Option("--output", "-o", metavar="FILE", help=_OUTPUT_HELP)
    ] = None,
    *,
    json: Json = False,
    quiet: Quiet = False,
    **flags: Any,
) -> None:
    """Find the recoding under which `protect` loses least, and write it as a recipe.

    Give the flags that you would give `protect`. Columns that you recode or --keep are left alone.
    """
    for group in _WITHOUT_EFFECT:
        for name in group.keywords():
            flags.pop(name, None)
    output = None if output == "-" else output
    console.show_progress(quiet)
    found = kyiv_ooc.suggest(source, output=output, observer=console, **flags)
    show(found, lambda found: _describe(found["text"], source, output), json)


def _describe(recipe: str, source: str, output: str | None) -> str:
    if output is None:
        return recipe.removesuffix("\n")
    command = command_line("protect", path_argument(source), "--recipe", path_argument(output))
    return f"Wrote {printable(output)}:\n\n{recipe}\nWrite the copy:  {printable(command)} -o COPY"
