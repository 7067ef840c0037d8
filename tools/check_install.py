"""Install the committed project as users do, outside the checkout, and mine the example."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Annotated, Any

import typer

REPOSITORY = Path(__file__).resolve().parents[1]
# Permissions do not bind root, so root hands the read-only run to nobody.
_NOBODY = 65534
_UNPRIVILEGED: dict[str, Any] = (
    {"user": _NOBODY, "group": _NOBODY, "extra_groups": []} if os.getuid() == 0 else {}
)


def main(
    python: Annotated[
        str, typer.Option(help="The Python to install into. Every user must be able to run it.")
    ] = sys.executable,
) -> None:
    """Try a wheel and a git URL, and a read-only install run by a user with no home.

    pipx and uv are tried too, if they are on the path.
    """
    try:
        subprocess.run([python, "-c", ""], check=True, **_UNPRIVILEGED)
    except OSError as error:
        sys.exit(f"An ordinary user cannot run {python}: {error.strerror}. Try another --python.")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(0o755)
        url = f"git+{REPOSITORY.as_uri()}"
        _pip("wheel", "--no-deps", "--wheel-dir", folder, url)
        (wheel,) = folder.glob("*.whl")
        found = {
            "git URL": _mine(_install(python, folder / "from-git", url), folder / "git"),
            "wheel": _mine(_install(python, folder / "from-wheel", wheel), folder / "wheel"),
            "read-only": _mine_without_a_home(folder / "from-wheel", folder / "read-only"),
        }
        for program, source in (("pipx", url), ("uv", wheel)):
            if shutil.which(program):
                place = _install_tool(program, python, folder / program, source)
                found[program] = _mine(place, folder / f"with-{program}")
    for way, counts in found.items():
        print(f"{way:10} {counts}")
    if any(counts != found["wheel"] or not any(counts.values()) for counts in found.values()):
        sys.exit("WRONG: the installs disagree, or found nothing.")


def _pip(*arguments: object) -> None:
    quiet = ("--quiet", "--disable-pip-version-check")
    subprocess.run([sys.executable, "-m", "pip", *quiet, *map(str, arguments)], check=True)


def _install(python: str, environment: Path, requirement: object) -> Path:
    subprocess.run([python, "-m", "venv", "--without-pip", environment], check=True)
    _pip("--python", environment / "bin/python", "install", requirement)
    return environment


def _install_tool(program: str, python: str, place: Path, requirement: object) -> Path:
    """Leaves the command in `place`/bin, and the user's own tools as they are."""
    folders = {"PIPX_HOME": "", "PIPX_BIN_DIR": "bin", "PIPX_MAN_DIR": "man"}
    folders |= {"UV_TOOL_DIR": "", "UV_TOOL_BIN_DIR": "bin"}
    install = ["tool", "install"] if program == "uv" else ["install"]
    subprocess.run(
        [program, *install, "--quiet", "--python", python, str(requirement)],
        env=os.environ | {name: str(place / inside) for name, inside in folders.items()},
        check=True,
    )
    return place


def _mine(environment: Path, work: Path, home: Path | None = None, **user: Any) -> dict[str, int]:
    work.mkdir()
    work.chmod(0o777)
    shutil.copy(REPOSITORY / "examples/survey.csv", work)
    done = subprocess.run(
        [environment / "bin/kyiv-ooc", "mine", "survey.csv", "--json", "-o", "itemsets.csv"],
        cwd=work,
        env={"PATH": os.defpath, "HOME": str(home or work)},
        stdout=subprocess.PIPE,
        check=True,
        **user,
    )
    return json.loads(done.stdout)["itemsets_by_size"]


def _mine_without_a_home(environment: Path, work: Path) -> dict[str, int]:
    subprocess.run(["chmod", "-R", "a+rX,a-w", environment], check=True)
    try:
        return _mine(environment, work, Path("/nonexistent"), **_UNPRIVILEGED)
    finally:
        subprocess.run(["chmod", "-R", "u+w", environment], check=True)


if __name__ == "__main__":
    typer.run(main)
