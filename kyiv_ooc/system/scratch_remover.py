"""A script that removes the folders named on its standard input, once that is closed.

The system closes it when the process that holds the other end dies, however it dies.
"""

import os
import sys
import time

_PAUSES = (0.1, 0.5, 2.0)  # Windows closes a dead process's files one by one


def remove(folder: str) -> None:
    for pause in _PAUSES:
        if not os.path.isdir(folder):
            return
        import shutil

        shutil.rmtree(folder, ignore_errors=True)
        if os.path.isdir(folder):
            time.sleep(pause)


if __name__ == "__main__":
    *names, _unfinished = sys.stdin.buffer.read().split(b"\0")
    for name in names:
        remove(os.fsdecode(name))
