"""What the tests do differently on Windows."""

import ctypes
import sys

import pytest

WINDOWS = sys.platform == "win32"
LEAST_BUDGET = "512M" if WINDOWS else "400M"
"""The libraries take more memory under Wine."""


def posix_only(reason):
    return pytest.mark.skipif(WINDOWS, reason=f"not on Windows: {reason}")


def windows_only(reason):
    return pytest.mark.skipif(not WINDOWS, reason=f"Windows only: {reason}")


def is_private(path):
    """Whether other users are kept out."""
    if not WINDOWS:
        return path.stat().st_mode & 0o077 == 0
    access_list, buffer, text = 4, ctypes.create_string_buffer(4096), ctypes.c_wchar_p()
    library = ctypes.windll.advapi32
    assert library.GetFileSecurityW(
        str(path), access_list, buffer, len(buffer), ctypes.byref(ctypes.c_ulong())
    )
    assert library.ConvertSecurityDescriptorToStringSecurityDescriptorW(
        buffer, 1, access_list, ctypes.byref(text), None
    )
    return not any(f";{group})" in text.value for group in ("WD", "BU", "AU"))
