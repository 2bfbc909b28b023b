"""Tune memory management for a batch process that makes many objects and temporary arrays."""

import ctypes
import gc
import sys

_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8
"""The numbers of glibc's options, from ``malloc.h``."""
_OBJECTS_PER_COLLECTION = 500_000
"""A reader makes millions of objects and no cycles, so Python's usual 700 only costs time."""
_KEPT_BYTES = 256 * 2**20
"""So much freed memory is kept for the next array."""


def tune_for_batch() -> None:
    """Collect garbage seldom, and have glibc reuse freed arrays, not fault in new pages."""
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        libc.mallopt(_MMAP_MAX, 0)
        libc.mallopt(_ARENA_MAX, 1)  # The heaps of other threads would be unmapped all the same.
        libc.mallopt(_TRIM_THRESHOLD, _KEPT_BYTES)
