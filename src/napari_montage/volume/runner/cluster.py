"""Reach a dask scheduler, or start workers on this machine."""

from __future__ import annotations

import gc
import logging
import multiprocessing
import os
import pkgutil
import sys
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import psutil

from napari_montage.core.errors import MontageError
from napari_montage.formats.base.files import cause
from napari_montage.formats.base.json_text import decode, json_items

from .forks import WORKERS_DIED, Jobs

_CONNECT_S = 20
"""Long enough for a scheduler that a batch system is just starting."""
_MOST_WORKERS = 1024
"""More processes than this on one machine are taken for a typing mistake."""
_OBJECTS_A_COLLECTION = 500_000
"""Tile specs decode into many objects without cycles, so frequent collections only cost time."""
_INSTALL = "Install the same version for the scheduler and for all workers."
_LOCAL_CONFIGURATION = {
    # A factorisation holds the GIL, so a sound worker may be silent for long.
    "distributed.scheduler.worker-ttl": None,
    # Reusing freed arrays is much faster than faulting in new pages.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**28,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
    # Each core has a worker, so the threads of OpenCV would only spin.
    "distributed.nanny.pre-spawn-environ.OPENCV_FOR_THREADS_NUM": 1,
    # These feed a dashboard, and there is none.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
}


@dataclass(frozen=True, kw_only=True)
class Cluster:
    """A scheduler's address or file, or else the workers to start: 0 for as many as fit.

    Attributes
    ----------
    may_fork
        Whether this process has just begun and is ours alone, so that it can be copied.
    """

    scheduler: str | None = None
    workers: int = 0
    gigabytes_each: float = 4.0
    may_fork: bool = False

    def __post_init__(self) -> None:
        if not 0 <= self.workers <= _MOST_WORKERS:
            raise MontageError(f"workers is {self.workers}; use 0 to {_MOST_WORKERS}.")

    @property
    def forks(self) -> bool:
        """Whether the workers are copies of this process. Only on Linux is that safe.

        Whoever names a scheduler or a number of workers gets dask, which replaces a dead worker.
        """
        is_asked_for = self.scheduler is not None or self.workers > 0
        return self.may_fork and not is_asked_for and sys.platform == "linux"

    def fitting_workers(self) -> int:
        """Count the workers for which this machine has the cores and the memory."""
        fitting = int(psutil.virtual_memory().total / 2**30 / self.gigabytes_each)
        return max(min(cv2.getNumberOfCPUs(), fitting), 1)  # That heeds a container's quota.

    @contextmanager
    def client(self) -> Iterator[Any]:
        """Give a client."""
        from distributed.utils import silence_logging_cmgr

        reached = self._local() if self.scheduler is None else _connected(self.scheduler)
        with silence_logging_cmgr(logging.CRITICAL), reached as client:
            yield client

    @contextmanager
    def _local(self) -> Iterator[Any]:
        import dask
        from distributed import Client, LocalCluster

        try:
            with (
                _settings_restored(),
                dask.config.set(_LOCAL_CONFIGURATION),
                LocalCluster(
                    n_workers=self.workers or self.fitting_workers(),
                    threads_per_worker=1,
                    memory_limit=0,
                    host="127.0.0.1",
                    dashboard_address="127.0.0.1:0",
                    scheduler_kwargs={"dashboard": False},
                    silence_logs=logging.CRITICAL,
                ) as cluster,
                Client(cluster, set_as_default=False) as client,
            ):
                client.run(gc.set_threshold, _OBJECTS_A_COLLECTION)
                yield client
        except RuntimeError as error:
            if "failed to start" not in str(error):
                raise
            raise MontageError(
                "The workers did not start. A script must call align under "
                "'if __name__ == \"__main__\":'."
            ) from None


@contextmanager
def _settings_restored() -> Iterator[None]:
    """Undo what a local cluster does to this process: its environment, logs and start method."""
    environment, method = dict(os.environ), multiprocessing.get_start_method(allow_none=True)
    loggers = map(logging.getLogger, ("distributed.scheduler", "distributed.nanny"))
    handlers = {logger: list(logger.handlers) for logger in loggers}
    try:
        yield
    finally:
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
        os.environ.update(environment)
        multiprocessing.set_start_method(method, force=True)
        for logger, own in handlers.items():
            logger.handlers = own


@contextmanager
def _connected(scheduler: str) -> Iterator[Any]:
    from distributed import Client

    is_file = os.path.isfile(scheduler) or scheduler.lower().endswith(".json")
    address = _address_in(Path(scheduler)) if is_file else scheduler
    try:
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise MontageError(f"{scheduler}: no dask scheduler answers: {cause(error)}.") from None
    with client:
        _check_workers(client)
        yield client


def _address_in(path: Path) -> str:
    """Read a scheduler file. Dask would pass over its faults, and go on without an address."""
    items = json_items(path)
    address = decode(items["address"]) if isinstance(items, dict) and "address" in items else None
    if not (isinstance(address, str) and address):
        raise MontageError(f'{path}: this is no scheduler file; it lacks an "address".')
    return address


def _check_workers(client: Any) -> None:
    """Have the workers import this package. One that cannot would leave its tasks open for ever."""
    probe = (pkgutil.resolve_name, f"{__package__}.engine:__version__")
    try:
        with _failures_named():
            if not client.run(*probe):
                sys.stderr.write("Waiting for a worker to join the scheduler.\n")
                client.submit(*probe, pure=False).result()
    except ImportError as error:
        raise MontageError(
            f"A worker cannot load napari-montage: {cause(error)}. {_INSTALL}"
        ) from None


def finished(client: Any, name: str, jobs: Jobs) -> Iterator[tuple[int, Any]]:
    """Submit jobs, and yield each number with its result as it comes."""
    from distributed import as_completed

    with _failures_named():
        futures = {client.submit(job, key=f"{name}-{k}", priority=-k): k for k, job in jobs.items()}
        for future in as_completed(futures, loop=client.loop):
            yield futures[future], future.result()


@contextmanager
def _failures_named() -> Iterator[None]:
    from distributed import KilledWorker
    from distributed.client import ClosedClientError

    try:
        yield
    except KilledWorker:
        raise MontageError(WORKERS_DIED) from None
    except (CancelledError, ClosedClientError, OSError) as error:
        raise MontageError(
            f"The cluster failed: {cause(error)}. Finished work is kept, so run this again."
        ) from None
    except RuntimeError as error:
        if "deserialization of the task graph" not in str(error):
            raise
        raise MontageError(f"The dask scheduler cannot load napari-montage. {_INSTALL}") from None
