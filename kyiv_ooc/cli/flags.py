"""From the declarations in `options` to typer's flags, and to the sections of `--help`."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import Field
from typing import Annotated, Any

from typer import Argument, Option
from typer.core import TyperCommand

from kyiv_ooc.options.declaration import Flag, Options, Section

Input = Annotated[
    str,
    Argument(
        metavar="INPUT",
        help="A table (CSV, Parquet, Arrow, Stata, SPSS, SAS, Excel) or a transactions file, "
        "compressed or not; - is standard input.",
    ),
]
RunDir = Annotated[str, Argument(metavar="RUN", help="A run directory, such as survey.kyiv.")]
Json = Annotated[
    bool, Option("--json", help="Print the summary as JSON.", rich_help_panel=Section.OUTPUT)
]
Quiet = Annotated[
    bool, Option("--quiet", "-q", help="Show no progress.", rich_help_panel=Section.OUTPUT)
]

Command = Callable[..., Any]

_FEW_FLAGS = 12
"""A command with no more than this lists them under one heading."""


def taking(
    *groups: type[Options], hidden: tuple[type[Options], ...] = ()
) -> Callable[[Command], Command]:
    """Give a command the flags of these groups. Those that were typed arrive in its `**flags`.

    `hidden` groups are accepted, but left out of the help.
    """
    declared = [(*each, group in hidden) for group in groups + hidden for each in group.declared()]

    def extend(command: Command) -> Command:
        @functools.wraps(command)
        def called(**values: Any) -> Any:
            for field, flag, _ in declared:
                value = values.pop(field.name)
                if _is_switch(flag) and value:
                    values[field.name] = not field.default
                elif not _is_switch(flag) and value not in (None, []):
                    values[field.name] = value
            return command(**values)

        own = inspect.signature(command).parameters.values()
        parameters = [
            *(each for each in own if each.kind is each.POSITIONAL_OR_KEYWORD),
            *(_parameter(*each) for each in declared),
            *(each for each in own if each.kind is each.KEYWORD_ONLY),
        ]
        called.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        called.__annotations__ = {each.name: each.annotation for each in parameters}
        return called

    return extend


def flag_of(group: type[Options], keyword: str) -> Any:
    """One flag of a group, for a command's own signature."""
    return next(_option(field, flag) for field, flag in group.declared() if field.name == keyword)


def _is_switch(flag: Flag) -> bool:
    return flag.metavar is None and "/" not in flag.name


def _parameter(field: Field[Any], flag: Flag, hidden: bool) -> inspect.Parameter:
    """Values arrive as text, so that the option's own check is the only one."""
    kind: Any = bool | None
    if flag.metavar:
        kind = list[str] | None if field.default == () else str | None
    annotation = Annotated[kind, _option(field, flag, hidden)]
    return inspect.Parameter(
        field.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def _option(field: Field[Any], flag: Flag, hidden: bool = False) -> Any:
    return Option(
        *flag.names,
        metavar=flag.metavar,
        help=f"{flag.help} Repeatable." if field.default == () else flag.help,
        hidden=hidden,
        show_default=False,
        rich_help_panel=flag.section,
    )


class SectionedCommand(TyperCommand):
    """Plain help in sections. typer has sections only in its rich help, which is slow to load."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        shown = [(each, each.get_help_record(ctx)) for each in self.get_params(ctx)]
        shown = [(parameter, record) for parameter, record in shown if record]
        if len(shown) <= _FEW_FLAGS:
            return super().format_options(ctx, formatter)
        sections: dict[str, list[Any]] = {heading: [] for heading in ("Arguments", *Section)}
        for parameter, record in shown:
            if parameter.param_type_name == "argument":
                sections["Arguments"].append(record)
            else:
                sections[getattr(parameter, "rich_help_panel", "") or Section.BASICS].append(record)
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)
