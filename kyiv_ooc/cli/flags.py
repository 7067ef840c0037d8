"""From the declarations in `options` to typer's flags, and to the sections of `--help`."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import Field
from inspect import Parameter
from typing import Annotated, Any

from typer import Argument, Option
from typer.core import TyperCommand

from kyiv_ooc.cli.console import console
from kyiv_ooc.options.declaration import Flag, Options, Section, one_column
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.options.recipe import flags_from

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
Recipe = Annotated[
    str | None,
    Option(
        "--recipe",
        metavar="FILE.toml",
        help="Take flags from this file. A flag that is typed replaces the recipe's.",
    ),
]

Command = Callable[..., Any]

_FEW_FLAGS = 12
"""A command with no more than this lists them under one heading."""


def taking(
    *groups: type[Options], hidden: tuple[type[Options], ...] = (), unused: tuple[str, ...] = ()
) -> Callable[[Command], Command]:
    """Give a command the flags of these groups. Those that were typed arrive in its `**flags`.

    The `hidden` groups are accepted and ignored. The `unused` keywords are passed on. Neither is in
    the help. A command that reads a table also gets --recipe, which fills in what was not typed.
    """
    declared = [
        (field, flag, group in hidden or field.name in unused or flag.hidden)
        for group in groups + hidden
        for field, flag in group.declared()
    ]

    def extend(command: Command) -> Command:
        own = inspect.signature(command).parameters
        keywords = {*own, *(name for group in groups for name in group.keywords())} - {*unused}

        @functools.wraps(command)
        def called(recipe: str | None = None, **values: Any) -> Any:
            for field, flag, _ in declared:
                value = values.pop(field.name)
                if _is_switch(flag) and value:
                    values[field.name] = not field.default
                elif not _is_switch(flag) and value not in (None, []):
                    values[field.name] = value
            for field, flag in (each for group in hidden for each in group.declared()):
                if values.pop(field.name, None) is not None:
                    console.notice(f"{flag.name} has no effect on `{command.__name__}`.")
            for key, value in flags_from(recipe, keywords).items() if recipe else ():
                if key not in values or (key in own and not values[key]):
                    values[key] = value
            return command(**values)

        keyword = functools.partial(Parameter, kind=Parameter.KEYWORD_ONLY, default=None)
        parameters = [
            *(each for each in own.values() if each.kind is each.POSITIONAL_OR_KEYWORD),
            *(keyword(each[0].name, annotation=_typed(*each)) for each in declared),
            *[keyword("recipe", annotation=Recipe)] * (ReadOptions in groups),
            *(each for each in own.values() if each.kind is each.KEYWORD_ONLY),
        ]
        called.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        called.__annotations__ = {each.name: each.annotation for each in parameters}
        return called

    return extend


def _is_switch(flag: Flag) -> bool:
    return flag.metavar is None and "/" not in flag.name


def _typed(field: Field[Any], flag: Flag, hidden: bool) -> Any:
    """Values arrive as text, so that the option's own check is the only one."""
    kind: Any = bool | None
    if flag.metavar:
        repeats = field.default == () or flag.check is one_column
        kind = list[str] | None if repeats else str | None
    option = Option(
        *flag.names,
        metavar=flag.metavar,
        help=f"{flag.help} Repeatable." if field.default == () else flag.help,
        hidden=hidden,
        show_default=False,
        rich_help_panel=flag.section,
    )
    return Annotated[kind, option]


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
