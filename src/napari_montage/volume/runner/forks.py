"""Workers that are copies of this process, and so start at once, with all its imports."""

from __future__ import annotations

import gc
import multiprocessing
import os
import signal
import threading
import traceback
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from multiprocessing.connection import Connection, wait
from typing import Any

import cv2
from threadpoolctl import threadpool_limits

from napari_montage.core.errors import MontageError
from napari_montage.core.machine import cores
from napari_montage.images.pool import on_one_thread

Jobs = dict[int, Callable[[], Any]]
WORKERS_DIED = (
    "Worker after worker died on one task, most likely for want of memory. Use smaller slabs or "
    "fewer workers. Finished work is kept."
)
_MOST_DEATHS = 3
"""A task is given up when so many workers have died on it."""


class Forks:
    """Hands jobs to some workers through their pipes.

    A worker that dies is not replaced, which leaves more memory to the others.
    """

    def __init__(self, pipes: list[Connection]) -> None:
        self._pipes = pipes

    def finished(self, jobs: Jobs) -> Iterator[tuple[int, Any]]:
        """Run jobs, and yield each number with its result as it comes."""
        shares = _shared_out(list(jobs), self._pipes)
        running: dict[Connection, int] = {}
        deaths: Counter[int] = Counter()
        while running or any(shares.values()):
            for pipe in self._pipes:
                if pipe not in running and any(shares.values()):
                    running[pipe] = k = _next_of(shares, pipe)
                    # The last jobs get the cores of the workers that have nothing left to do.
                    is_crowded = min(sum(map(len, shares.values())), len(self._pipes)) >= cores()
                    with suppress(OSError):  # A death shows in the answer.
                        pipe.send((jobs[k], is_crowded))
            ready: list[Any] = wait(list(running))
            for pipe in ready:
                k = running.pop(pipe)
                try:
                    result, error = pipe.recv()
                except (EOFError, OSError):
                    self._pipes.remove(pipe)
                    shares[pipe].append(k)
                    deaths[k] += 1
                    if deaths[k] == _MOST_DEATHS or not self._pipes:
                        raise MontageError(WORKERS_DIED) from None
                    continue
                if error is not None:
                    raise error
                yield k, result


def _shared_out(numbers: list[int], pipes: list[Connection]) -> dict[Connection, deque[int]]:
    """Give each worker a run of neighbouring jobs, which read the same sections."""
    shares: dict[Connection, deque[int]] = {pipe: deque() for pipe in pipes}
    for place, k in enumerate(numbers):
        shares[pipes[place * len(pipes) // len(numbers)]].append(k)
    return shares


def _next_of(shares: dict[Connection, deque[int]], pipe: Connection) -> int:
    """Take the first of a worker's own jobs, or else the last of the longest share."""
    return shares[pipe].popleft() if shares[pipe] else max(shares.values(), key=len).pop()


@contextmanager
def forked(number: int) -> Iterator[Forks]:
    """Start workers, and kill them at the end.

    This process must not have started a thread or opened a connection yet.
    """
    context, pipes, processes = multiprocessing.get_context("fork"), [], []
    gc.freeze()  # Or a collection would write to every object, and so copy the shared memory.
    try:
        for _ in range(number):
            ours, theirs = context.Pipe()
            pipes.append(ours)
            with theirs:
                process = context.Process(target=_serve, args=(theirs,), daemon=True)
                process.start()
            processes.append(process)
        yield Forks(list(pipes))
    except OSError as error:
        if len(processes) == number:
            raise
        raise MontageError(f"{number} workers did not start: {error.strerror}.") from None
    finally:
        for process in processes:
            process.kill()
        for process in processes:
            process.join()
        for pipe in pipes:
            pipe.close()


def _serve(pipe: Connection) -> None:
    """Answer each job with its result, or with what it has raised."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl+C is for the command, which then ends us.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    # Each core has a worker, so the threads of the libraries would only spin.
    cv2.setNumThreads(1)
    threadpool_limits(1)
    while True:
        job, is_crowded = pipe.recv()
        answer: tuple[Any, Exception | None]
        try:
            with on_one_thread() if is_crowded else nullcontext():
                answer = job(), None
        except Exception as error:  # noqa: BLE001 - the command raises it.
            error.add_note(f"On a worker:\n{traceback.format_exc()}")
            answer = None, error
        pipe.send(answer)


def _end_with_parent() -> None:
    """Leave no worker behind when the command is killed."""
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        os._exit(1)
