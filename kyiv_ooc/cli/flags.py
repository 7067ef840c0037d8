"""Flags that several commands share, each declared once and named as the Python API names it."""

import copy
import inspect
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

from typer import Argument, Option

from kyiv_ooc.options.reading import INPUT_FORMATS

Command = TypeVar("Command", bound=Callable[..., Any])

Input = Annotated[
    str,
    Argument(
        metavar="INPUT",
        help="A table (CSV, Parquet, Arrow, Stata, SPSS, SAS, Excel) or a transactions file, "
        "compressed or not; - is standard input.",
    ),
]
RunDir = Annotated[str, Argument(metavar="RUN", help="A run directory, such as survey.kyiv.")]
Json = Annotated[bool, Option("--json", help="Print the summary as JSON.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Show no progress.")]
Raw = Annotated[
    bool, Option("--raw", help="In CSV, leave cells that a spreadsheet would run as they are.")
]
Destination = Annotated[
    str, Option("--output", "-o", metavar="FILE", help="Where to write; - is stdout.")
]
Format = Annotated[
    str | None,
    Option(
        "--format", metavar="csv|jsonl|parquet", help="Default: from the extension of -o, else csv."
    ),
]
Score = Annotated[
    str, Option("--score", metavar="elliot|ihsn", help="How an itemset is weighted by its size.")
]
RunBudget = Annotated[
    str | None,
    Option("--mem-budget", metavar="SIZE", help="Cap on peak memory. Default: the run's own."),
]


def _valued(flag: str, metavar: str, help: str) -> Any:
    return Option(flag, metavar=metavar, help=help)


class Question:
    kmax: Annotated[
        str, _valued("--kmax", "K|all", "The most values in a combination that is reported.")
    ] = "3"
    tau: Annotated[
        int,
        _valued("--tau", "T", "Report combinations in at most T rows; 4 tests for 5-anonymity."),
    ] = 1
    columns: Annotated[
        list[str] | None, _valued("--columns", "a,b", "The key columns. Default: all. Repeatable.")
    ] = None
    exclude: Annotated[
        list[str] | None, _valued("--exclude", "a,b", "Columns to leave out. Repeatable.")
    ] = None
    bins: Annotated[
        list[str] | None,
        _valued("--bin", "COLUMN:WIDTH", "Band a numeric column, as in age:10. Repeatable."),
    ] = None
    missing: Annotated[
        str,
        _valued("--missing", "skip|value", "A missing cell forms no item, or is a category."),
    ] = "skip"
    na: Annotated[
        list[str] | None,
        _valued("--na", "TOKEN", "A value that means missing, as an empty cell does. Repeatable."),
    ] = None


class Dialect:
    header: Annotated[
        bool | None,
        Option(
            "--header/--no-header",
            help="Whether the first row names the columns; if not, they are c1, c2, ...",
            show_default=False,
        ),
    ] = None
    delimiter: Annotated[
        str | None, _valued("--delimiter", "CHAR", "Override the detected delimiter.")
    ] = None
    encoding: Annotated[
        str | None, _valued("--encoding", "NAME", "Override the detected encoding, as in cp1252.")
    ] = None
    skip_rows: Annotated[
        int | None, _valued("--skip-rows", "N", "Lines above the table to pass over.")
    ] = None
    sheet: Annotated[str | None, _valued("--sheet", "NAME", "The Excel sheet to read.")] = None
    input_format: Annotated[
        str | None,
        _valued("--input-format", "NAME", f"Override the format: {', '.join(INPUT_FORMATS)}."),
    ] = None


class Budgets:
    mem_budget: Annotated[
        str | None,
        _valued(
            "--mem-budget",
            "SIZE",
            "Cap on the peak memory of the process, such as 512M or 8G. Default: a share of the "
            "container or machine; for `resume`, the run's own.",
        ),
    ] = None
    disk_budget: Annotated[
        str | None,
        _valued("--disk-budget", "SIZE", "Cap on the run directory. Default: from free space."),
    ] = None
    threads: Annotated[
        int | None, _valued("--threads", "N", "Default: from the CPU quota and affinity.")
    ] = None


class Place:
    run_dir: Annotated[
        str | None,
        _valued("--run-dir", "DIR", "Where the run is kept. For `mine`, ./<input stem>.kyiv."),
    ] = None
    restart: Annotated[
        bool, Option("--restart", help="Discard the run that the run directory holds.")
    ] = False


class Method:
    count_only: Annotated[
        bool, Option("--count-only", help="Keep counts and rows at risk, not the itemsets.")
    ] = False
    skip_after: Annotated[
        int | None, _valued("--skip-after", "K", "Expert: store no level past K.")
    ] = None
    order: Annotated[
        str, _valued("--order", "NAME", "Expert: ascending, descending or random item order.")
    ] = "ascending"
    bounds: Annotated[
        bool,
        Option(
            "--no-bounds",
            callback=lambda given: not given,
            help="Expert: turn the Lemma and Corollary off.",
        ),
    ] = False


class Output:
    output: Annotated[
        str | None,
        Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Also write the itemsets. With - they flow to stdout during the search, and the "
            "summary goes to stderr.",
        ),
    ] = None


class Delivery:
    format: Format = None
    raw: Raw = False
    max_at_risk: Annotated[
        str | None, _valued("--max-at-risk", "N|P%", "Exit 1 when more rows than that are at risk.")
    ] = None
    scheduler: Annotated[
        str | None, _valued("--scheduler", "ADDRESS", "Run the search on this Dask cluster.")
    ] = None


def taking(*groups: type, hidden: tuple[type, ...] = ()) -> Callable[[Command], Command]:
    """Give a command the flags of these groups; those it does not name arrive in `**flags`.

    `hidden` groups are accepted but left out of the help.
    """

    def extend(command: Command) -> Command:
        own = inspect.signature(command).parameters
        parameters = [p for p in own.values() if p.kind is not p.VAR_KEYWORD]
        shared = [
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=getattr(group, name),
                annotation=_hide(annotation) if group in hidden else annotation,
            )
            for group in (*groups, *hidden)
            for name, annotation in group.__annotations__.items()
        ]
        positional = [p for p in parameters if p.kind is not p.KEYWORD_ONLY]
        merged = positional + shared + parameters[len(positional) :]
        command.__signature__ = inspect.Signature(merged)  # type: ignore[attr-defined]
        command.__annotations__ = {p.name: p.annotation for p in merged}
        return command

    return extend


def _hide(annotation: Any) -> Any:
    option = copy.copy(annotation.__metadata__[0])
    option.hidden = True
    return Annotated[annotation.__origin__, option]


def take(flags: dict[str, Any], *groups: type) -> dict[str, Any]:
    """Remove these groups from `flags`, and return those of their flags that were given."""
    values = {
        name: (flags.pop(name), getattr(group, name))
        for group in groups
        for name in group.__annotations__
    }
    return {name: value for name, (value, default) in values.items() if value != default}
