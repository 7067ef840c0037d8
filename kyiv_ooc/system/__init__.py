"""All that knows the platform, and the account of memory.

The calls that differ are written twice, in `posix.py` and `windows.py`. The other modules here
reach them as `native`, and nothing outside this package does.
"""

import sys

if sys.platform == "win32":
    from kyiv_ooc.system import windows as native
else:
    from kyiv_ooc.system import posix as native

__all__ = ["native"]
