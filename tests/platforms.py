"""Marks for the tests that one platform cannot run."""

import sys

import pytest

WINDOWS = sys.platform == "win32"
LEAST_BUDGET = "512M" if WINDOWS else "400M"
"""The libraries take more memory under Wine."""


def posix_only(reason):
    return pytest.mark.skipif(WINDOWS, reason=f"not on Windows: {reason}")


def windows_only(reason):
    return pytest.mark.skipif(not WINDOWS, reason=f"Windows only: {reason}")
