"""What this process may use of the machine."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any


def cores() -> int:
    """Count the cores, of which a cluster job or a container may be given only some."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS on one thread. On small matrices its others only spin, and double the CPU time."""
    with _libraries(len(sys.modules)).limit(limits=1, user_api="blas"):
        yield


@lru_cache(1)
def _libraries(modules: int) -> Any:
    """Find the loaded libraries. That is slow, and only a new module can bring another."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
