"""What this process may use of the machine."""

from __future__ import annotations

import os


def cores() -> int:
    """Count the cores, of which a cluster job or a container may be given only some."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
