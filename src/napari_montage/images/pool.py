"""Work on images with a thread for each core."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import cv2

from ..core.errors import Progress
from ..core.machine import cores

T = TypeVar("T")
R = TypeVar("R")
_MOST_THREADS = 8
"""More would need more memory than they save time."""


def in_threads(
    work: Callable[[T], R], items: Sequence[T], progress: Progress, step: str
) -> Generator[R, None, None]:
    """Yield results in order. Few items are under way at once, so a cancel is quick."""
    threads = min(cores(), _MOST_THREADS)
    under_way: deque[Future[R]] = deque()
    usual = cv2.getNumThreads()
    cv2.setNumThreads(1)  # Its own threads would only compete with these.
    try:
        with ThreadPoolExecutor(threads, "montage-pool") as pool:
            try:
                for done in range(len(items)):
                    progress(step, done / len(items))
                    ahead = items[done + len(under_way) : done + 3 * threads]
                    under_way.extend(pool.submit(work, item) for item in ahead)
                    yield under_way.popleft().result()
            finally:
                pool.shutdown(cancel_futures=True)
    finally:
        cv2.setNumThreads(usual)
