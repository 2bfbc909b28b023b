"""Work on images with a thread for each core."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import cv2

from napari_montage.core.errors import Progress
from napari_montage.core.machine import cores

T = TypeVar("T")
R = TypeVar("R")
_MOST_THREADS = 8
"""More would need more memory than they save time."""
_most_threads = ContextVar("most_threads", default=_MOST_THREADS)
_ITEMS_A_THREAD = 3
"""So many are under way for each thread, so that one slow item does not idle the others."""


class _SerialOpenCV:
    """Keeps OpenCV on one thread while any pool is at work; its own would only compete.

    The setting is the whole process's, so the first pool notes it and the last puts it back.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()  # The garbage collector may close a pool at any moment.
        self._pools = self._usual = 0

    def __enter__(self) -> None:
        with self._lock:
            self._pools += 1
            if self._pools == 1:
                self._usual = cv2.getNumThreads()
                cv2.setNumThreads(1)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._pools -= 1
            if self._pools == 0:
                cv2.setNumThreads(self._usual)


_SERIAL_OPENCV = _SerialOpenCV()


def thread_count() -> int:
    """Give the number of threads that `in_threads` works with."""
    return min(cores(), _most_threads.get())


@contextmanager
def on_one_thread() -> Iterator[None]:
    """Give the pools that this thread starts one thread, as where each core has a process."""
    token = _most_threads.set(1)
    try:
        yield
    finally:
        _most_threads.reset(token)


def in_threads(
    work: Callable[[T], R], items: Sequence[T], progress: Progress, step: str
) -> Generator[R, None, None]:
    """Yield results in order. Few items are under way at once, so a cancel is quick.

    A caller that may stop before the end must close the generator.
    """
    threads = min(thread_count(), len(items))
    if threads <= 1:  # The caller would only wait for another thread.
        with _SERIAL_OPENCV:
            for done, item in enumerate(items):
                progress(step, done / len(items))
                yield work(item)
        return
    under_way: deque[Future[R]] = deque()
    with _SERIAL_OPENCV, ThreadPoolExecutor(threads, "montage-pool") as pool:
        try:
            for done in range(len(items)):
                progress(step, done / len(items))
                ahead = items[done + len(under_way) : done + _ITEMS_A_THREAD * threads]
                under_way.extend(pool.submit(work, item) for item in ahead)
                yield under_way.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)
