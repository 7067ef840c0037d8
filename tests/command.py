"""Runs the real command in a process of its own, as a user would."""

import json
import os
import subprocess
import sys
from pathlib import Path

REPOSITORY = Path(__file__).resolve().parents[1]
PATIENCE = 300


class Command:
    def __init__(self, folder):
        self.folder = folder

    def __call__(self, *arguments, status=0, stdin=b"", env=None, text=True):
        """Run to the end, and check the exit status (None accepts any)."""
        with self.start(*arguments, env=env, stdin=subprocess.PIPE) as process:
            try:
                sent = stdin.encode() if isinstance(stdin, str) else stdin
                stdout, stderr = process.communicate(sent, timeout=PATIENCE)
            finally:
                process.kill()
        stderr = stderr.decode(errors="replace")
        assert "Traceback" not in stderr, stderr
        assert status in (None, process.returncode), f"exit {process.returncode}: {stderr}"
        stdout = stdout.decode() if text else stdout
        return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)

    def json(self, *arguments, **options):
        """The summary that the command prints with --json."""
        return json.loads(self(*arguments, "--json", **options).stdout)

    def start(self, *arguments, env=None, **options):
        """A running process, with pipes for stdout and stderr unless told otherwise."""
        path = os.pathsep.join(filter(None, [str(REPOSITORY), os.environ.get("PYTHONPATH")]))
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return subprocess.Popen(
            [sys.executable, "-m", "kyiv_ooc", *map(str, arguments)],
            cwd=self.folder,
            env={**os.environ, "PYTHONPATH": path, **(env or {})},
            **{**pipes, **options},
        )
