"""One declaration gives an option's flag, keyword, check and place in the manifest."""

import json
from dataclasses import dataclass

import pytest
import typer

import kyiv_ooc
from kyiv_ooc.cli.commands import app
from kyiv_ooc.cli.flags import taking
from kyiv_ooc.jobs.request import resolve_request
from kyiv_ooc.options.declaration import Options, Section, option, texts, whole_number
from kyiv_ooc.options.reading import ReadOptions


@dataclass(frozen=True)
class Sample(Options):
    depth: int = option(
        "--depth N", "", Section.EXPERT, default=2, check=whole_number(1), binds_run=True
    )
    tags: tuple = option("--tag NAME", "", Section.EXPERT, default=(), check=texts)
    tidy: bool = option("--no-tidy", "", Section.EXPERT, default=True)


def typed(*arguments):
    program = typer.Typer()
    program.command()(taking(Sample)(lambda **flags: Sample.take(flags)))
    return typer.main.get_command(program).main(list(arguments), standalone_mode=False)


def test_flags_and_keywords_give_the_same_options():
    assert typed() == Sample()
    given = typed("--depth", "5", "--tag", "a", "--tag", "b", "--no-tidy")
    assert given == Sample(depth=5, tags=["a", "b"], tidy=False)


def test_one_check_serves_both():
    for make in (lambda: typed("--depth", "0"), lambda: Sample(depth=0)):
        with pytest.raises(kyiv_ooc.InputError, match="--depth must be a whole number"):
            make()


def test_saved_options_come_back_and_a_misspelt_key_fails():
    options = Sample(depth=3, tags="a")
    assert Sample(**json.loads(json.dumps(options.saved()))) == options
    with pytest.raises(TypeError):
        Sample(dept=3)


def test_only_options_that_bind_a_run_are_differences():
    assert Sample(tags="a").differences(Sample()) == []
    assert Sample(depth=3).differences(Sample()) == ["--depth was 2 and is now 3"]


def test_k_stands_for_three_flags_and_refuses_their_contradiction():
    options, settings, _ = resolve_request(None, {"k": 5, "tau": "4"}, kyiv_ooc.Observer())
    assert (settings.tau, settings.kmax, options.missing) == (4, None, "value")
    for flags in ({"tau": 1}, {"kmax": 3}, {"missing": "skip"}):
        with pytest.raises(kyiv_ooc.InputError, match="contradicts"):
            resolve_request(None, {"k": 5, **flags}, kyiv_ooc.Observer())


_SEARCHING = (
    "--kmax --tau --columns --exclude --bin --missing --na --header --no-header --delimiter "
    "--encoding --skip-rows --sheet --input-format --output -o --format --raw --count-only --json "
    "--max-at-risk --mem-budget --disk-budget --threads --scheduler --run-dir --restart "
    "--skip-after --order --no-bounds"
)
RELEASED_FLAGS = {
    "mine": _SEARCHING,
    "plan": _SEARCHING,
    "protect": f"{_SEARCHING} --keep",
    "resume": "--mem-budget --disk-budget --threads --scheduler -o --format --raw --json "
    "--max-at-risk",
    "status": "--json --verify",
    "export": "-o --format --raw --size --column --row --limit --mem-budget",
    "risk": "-o --by --score --sampling-fraction --raw --mem-budget",
    "report": "-o --redact --score --mem-budget",
}


@pytest.mark.parametrize("command", RELEASED_FLAGS)
def test_released_flags_are_still_taken(command):
    parameters = typer.main.get_command(app).commands[command].params
    taken = {name for each in parameters for name in each.opts + each.secondary_opts}
    assert taken >= {"--quiet", *RELEASED_FLAGS[command].split()}


def test_a_repeated_flag_for_one_column_is_refused_and_not_overwritten():
    program = typer.Typer()
    program.command()(taking(ReadOptions)(lambda **flags: ReadOptions.take(flags)))

    def given(*arguments):
        return typer.main.get_command(program).main(list(arguments), standalone_mode=False)

    assert given("--sensitive", "a", "--sensitive", "b").sensitive == ("a", "b")
    assert given("--person", "a", "--person", "a").person == "a"
    for flag in ("--person", "--household", "--weight"):
        with pytest.raises(kyiv_ooc.InputError, match="takes one column"):
            given(flag, "a", flag, "b")
