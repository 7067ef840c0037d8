"""Marks for the tests that one platform cannot run."""

import sys

import pytest

WINDOWS = sys.platform == "win32"


def posix_only(reason):
    return pytest.mark.skipif(WINDOWS, reason=f"not on Windows: {reason}")


def linux_only(reason):
    return pytest.mark.skipif(sys.platform != "linux", reason=f"Linux only: {reason}")


def windows_only(reason):
    return pytest.mark.skipif(not WINDOWS, reason=f"Windows only: {reason}")
