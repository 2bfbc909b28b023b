"""What this process may use of the machine."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager


def cores() -> int:
    """Count the cores, of which a cluster job or a container may be given only some."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS on one thread. On small matrices its others only spin, and double the CPU time."""
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, "blas"):
        yield
