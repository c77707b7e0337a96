"""Two steps that hold a promise: a worker stays under 120 MB, with passkeys and a provider in use."""

import ctypes
import gc
import importlib
import os
import platform

# Every worker needs these. None is ours, so a HUP loads as much of our code anew as it would without them.
_LIBRARIES = (
    "flask",
    "flask_sqlalchemy",
    "jwt",
    "psycopg",
    "pydantic.main",
    "sqlalchemy.dialects.postgresql",
)
_M_ARENA_MAX = -8


def load_shared_libraries() -> None:
    """In the master, whose workers then share one copy."""
    for name in _LIBRARIES:
        importlib.import_module(name)
    # A collection writes to every object that it visits, which would give each worker its own copy after all.
    gc.freeze()


def use_one_heap() -> None:
    """glibc gives each thread a heap of its own, which wastes 4 MB, and only one thread runs Python at a time."""
    if platform.libc_ver()[0] == "glibc" and "MALLOC_ARENA_MAX" not in os.environ:
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)
