"""Run tasks on workers, and none twice.

A task is a function of a `Store` and of plain data. It names files by their content, so the
same code and arguments mean the same result, and a change that alters no file stops there.
"""

from __future__ import annotations

import json
import secrets
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, get_type_hints

import msgspec
from tqdm import tqdm

from napari_montage._version import __version__
from napari_montage.core.errors import MontageError, count
from napari_montage.core.linalg.backends import choose_backend
from napari_montage.core.machine import one_blas_thread

from .cluster import Cluster, finished
from .forks import Forks, forked
from .store import Store, digest

R = TypeVar("R")
_BAR_FORMAT = "{desc} {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt}, {elapsed}, {remaining} left"


@dataclass(frozen=True)
class _Failure:
    """Returned, not raised, because dask would log a traceback."""

    message: str


@cache
def code_stamp() -> str:
    """Sum up this package's source, so that no result of other code is taken for one of ours."""
    package = Path(__file__).parents[2]
    names = sorted(path.relative_to(package).as_posix() for path in package.rglob("*.py"))
    return digest(*((package / name).read_bytes().replace(b"\r\n", b"\n") for name in names))[:12]


def _run(
    store: Store, code: str, key: str | None, task: Callable[..., Any], arguments: Sequence[Any]
) -> bytes | _Failure:
    try:
        if code != code_stamp():
            raise MontageError(
                f"A worker has another napari-montage ({__version__}, code {code_stamp()}) than "
                f"this command (code {code}). Install the same one everywhere."
            )
        if not store.work.is_dir():
            raise MontageError(f"{store.folder}: a worker does not see this folder; all must.")
        choose_backend()  # CHOLMOD brings a BLAS of its own.
        with one_blas_thread():  # Threads would change the last bits.
            result = json.dumps(msgspec.to_builtins(task(store, *arguments))).encode()
        if key is not None:
            store.remember(key, result)
    except MontageError as error:
        return _Failure(str(error))
    except MemoryError:
        return _Failure("A worker ran out of memory. Use smaller slabs or fewer workers.")
    return result


class Engine:
    """Without a cluster, tasks run in this thread. Dask starts when it is first needed.

    Forks start at once, before this process has read anything.

    Attributes
    ----------
    computed, reused, seconds
        By label: how many tasks ran, how many had been done before, and how long it all took.
    """

    def __init__(self, store: Store, cluster: Cluster | None = None, *, bars: bool = False) -> None:
        self.store, self._cluster, self._bars = store, cluster, bars
        self._tasks_store = replace(store, run=secrets.token_hex(8))
        self._met: set[str | None] = set()
        self._client: Any = None
        self._stack = ExitStack()
        self._forks: Forks | None = None
        if cluster is not None and cluster.forks:
            code_stamp()  # Once for all.
            self._forks = self._stack.enter_context(forked(cluster.fitting_workers()))
        self.computed: Counter[str] = Counter()
        self.reused: Counter[str] = Counter()
        self.seconds: dict[str, float] = {}

    def close(self) -> None:
        """Drop what has not begun, and stop a cluster of our own."""
        self._stack.close()
        self._tasks_store = replace(self.store, run=secrets.token_hex(8))

    def one(self, label: str, task: Callable[..., R], *arguments: Any) -> R:
        """Run a single task."""
        return self.map(label, task, [arguments])[0]

    def map(
        self,
        label: str,
        task: Callable[..., R],
        calls: Sequence[Sequence[Any]],
        *,
        keep: bool = True,
    ) -> list[R]:
        """Run a task for each set of arguments, and give the results in their order.

        Parameters
        ----------
        label
            The name of the progress bar, and the key under which the tasks are counted.
        task
            A function of the store and the arguments. These and its result must fit into JSON.
        keep
            Whether a result may serve a later run. It may not if the task looks outside the store.
        """
        if not calls:
            return []
        start, kind = time.perf_counter(), get_type_hints(task)["return"]
        results: dict[int, R] = {}
        jobs = {}
        for k, arguments in enumerate(calls):
            call = json.dumps([task.__name__, msgspec.to_builtins(arguments)])
            key = f"{code_stamp()}-{digest(call.encode())}" if keep else None
            if key is not None and (earlier := self.store.recall(key)) is not None:
                with suppress(ValueError):  # A damaged note is as good as none.
                    results[k] = msgspec.convert(json.loads(earlier), kind, str_keys=True)
            if key not in self._met:  # What this run has asked for before is not from earlier.
                self.reused[label] += k in results
                self._met.add(key)
            if k not in results:
                jobs[k] = partial(_run, self._tasks_store, code_stamp(), key, task, arguments)
        outcomes = self._outcomes(task.__name__, jobs)
        with self._bar(label, len(calls), len(results)) as advance:
            for k, result in outcomes:
                if isinstance(result, _Failure):
                    raise MontageError(result.message)
                results[k] = msgspec.convert(json.loads(result), kind, str_keys=True)
                self.computed[label] += 1
                advance()
        self.seconds[label] = self.seconds.get(label, 0.0) + time.perf_counter() - start
        return [results[k] for k in range(len(calls))]

    @contextmanager
    def _bar(self, label: str, total: int, done: int) -> Iterator[Callable[[], object]]:
        """Give the function that counts a task. Even a hidden bar would leave a thread behind."""
        if not self._bars or done == total:
            yield lambda: None
        elif sys.stderr.isatty():
            with tqdm(desc=label, total=total, initial=done, bar_format=_BAR_FORMAT) as bar:
                yield bar.update
        else:
            if not self.computed[label]:  # A log gets one line, as a stage begins.
                sys.stderr.write(f"{label}: {count(total - done, 'task')}\n")
            yield lambda: None

    def _outcomes(self, name: str, jobs: dict[int, Any]) -> Iterator[tuple[int, bytes | _Failure]]:
        if self._cluster is None or not jobs:
            return ((k, job()) for k, job in jobs.items())
        if self._forks is not None:
            return self._forks.finished(jobs)
        if self._client is None:
            self._client = self._stack.enter_context(self._cluster.client())
        return finished(self._client, f"{name}-{secrets.token_hex(4)}", jobs)
