"""Run the tests with Windows CPython under Wine.

The first call fills the folder with Python, the libraries and a Wine prefix of its own.
docs/install.md names the programs that it needs.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Annotated

import typer

REPOSITORY = Path(__file__).resolve().parents[1]
_PYTHON = "3.12"
_LINKER = "x86_64-w64-mingw32-ld"
_PROGRAMS = ("wine", "micromamba", "uv", _LINKER)
# Wine must neither offer to download Mono and Gecko nor open its debugger. Its own wbemprox
# crashes `platform.platform()`, and its own C library lacks functions that numpy calls.
_LIBRARIES = "mscoree,mshtml,winedbg.exe,wbemprox=;ucrtbase=n,b"
# Wine 8 lacks CopyFile2, which shutil does without if it does not find it. And Dask waits for two
# equal readings of the clock, which on Windows ticks 64 times a second and here far more often.
_START_UP = """
import _winapi, functools, time
del _winapi.CopyFile2
time.time = functools.partial(lambda: time.time_ns() // 15_625_000 / 64)
"""


def main(
    arguments: Annotated[
        list[str] | None, typer.Argument(help="After --, what python.exe runs in place of pytest.")
    ] = None,
    folder: Annotated[Path, typer.Option(help="Where Windows is kept.")] = REPOSITORY / ".wine",
) -> None:
    """Set up Windows Python under Wine, if that is still to do, and run the tests there."""
    if missing := [name for name in _PROGRAMS if not shutil.which(name)]:
        sys.exit(f"Install {' and '.join(missing)} first: docs/install.md says how.")
    folder = folder.resolve()
    python = folder / "python"
    os.environ.update(
        WINEPREFIX=str(folder / "prefix"),
        WINEDEBUG=os.environ.get("WINEDEBUG", "-all"),
        WINEDLLOVERRIDES=_LIBRARIES,
        WINEPATH=f"{_on_windows(python)};{_on_windows(python / 'Library/bin')}",
        PYTHONPATH=_on_windows(REPOSITORY),
    )
    _set_up(folder, python)
    sys.exit(_run_piped("wine", python / "python.exe", *(arguments or ["-m", "pytest"])))


def _set_up(folder: Path, python: Path) -> None:
    if not (python / "python.exe").exists():
        _run(
            *("micromamba", "create", "--yes", "--quiet", "--root-prefix", folder / "packages"),
            *("--prefix", python, "--platform", "win-64", "--channel", "conda-forge"),
            *(f"python={_PYTHON}", "ucrt", "vc14_runtime"),
        )
    _run(
        *("uv", "pip", "install", "--quiet", "--only-binary", ":all:", "--no-binary", "odfpy"),
        *("--python-platform", "windows", "--python-version", _PYTHON),
        *("--target", python / "Lib/site-packages"),
        *("--requirements", REPOSITORY / "pyproject.toml", "--extra", "test"),
    )
    # Wheels written in Rust take random numbers from a library that Wine 8 lacks.
    exports = folder / "bcryptprimitives.def"
    exports.write_text("EXPORTS\nProcessPrng = advapi32.SystemFunction036\n")
    _run(_LINKER, "--shared", "--entry", 0, "-o", python / "bcryptprimitives.dll", exports)
    (python / "Lib/sitecustomize.py").write_text(_START_UP)
    if not (folder / "prefix/system.reg").exists():
        _run("wine", "winecfg", "-v", "win10")


def _run(*command: object) -> None:
    subprocess.run(list(map(str, command)), stdin=subprocess.DEVNULL, check=True)


def _run_piped(*command: object) -> int:
    """Python under Wine cannot start if one of its standard streams is a regular file."""
    with subprocess.Popen(
        list(map(str, command)),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    ) as process:
        assert process.stdin and process.stdout
        process.stdin.close()
        while piece := os.read(process.stdout.fileno(), 1 << 16):
            sys.stdout.buffer.write(piece)
            sys.stdout.buffer.flush()
    return process.returncode


def _on_windows(path: Path) -> str:
    return "Z:" + str(path).replace("/", "\\")


if __name__ == "__main__":
    typer.run(main)
