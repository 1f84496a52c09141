"""Importing h5py beside the HDF5 library that DOLFINx has loaded."""

from __future__ import annotations

import ctypes
import os
import sys
from importlib import import_module
from types import ModuleType


def load_h5py() -> ModuleType:
    """h5py, bound to its own HDF5 library even where another one is visible to the whole process.

    RTLD_DEEPBIND does that. It also binds h5py to the C library's `free`, which aborts on memory
    from a preloaded allocator such as jemalloc. So it is used only where it is needed and safe.
    """
    flags = sys.getdlopenflags()
    if hasattr(os, "RTLD_DEEPBIND") and hasattr(ctypes.CDLL(None), "H5open") and _libc_allocates():
        sys.setdlopenflags(flags | os.RTLD_DEEPBIND)
    try:
        return import_module("h5py")
    finally:
        sys.setdlopenflags(flags)


def _libc_allocates() -> bool:
    """Whether the `malloc` of this process is glibc's own."""
    in_use = ctypes.cast(ctypes.CDLL(None).malloc, ctypes.c_void_p)
    own = ctypes.cast(ctypes.CDLL("libc.so.6").malloc, ctypes.c_void_p)
    return in_use.value == own.value
