"""The volume's engine for a window: with progress, with Cancel, and in processes of its own."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from napari_montage.core.errors import Cancelled, MontageError, Progress
from napari_montage.volume.runner.cluster import Cluster
from napari_montage.volume.runner.engine import Engine
from napari_montage.volume.runner.store import Store

R = TypeVar("R")
_LOOK_S = 0.2
"""How often progress is reported, and so how soon Cancel is noticed."""


def usual_workers() -> int:
    """Count the workers that leave a core and some memory to the window."""
    return max(Cluster().fitting_workers() - 1, 1)


@dataclass(frozen=True, kw_only=True)
class _Started(Cluster):
    """A cluster that is running already."""

    running: Any

    @contextmanager
    def client(self) -> Iterator[Any]:
        yield self.running


class WatchedEngine(Engine):
    """Several threads may call it at once. After `stop`, each of them gets `Cancelled`.

    Attributes
    ----------
    headline
        The step and the share done to report. If None, those of the running tasks are.
    """

    def __init__(self, store: Store, client: Any) -> None:
        super().__init__(store, None if client is None else _Started(running=client))
        self.headline: tuple[str, float] | None = None
        self._workers_client, self._is_stopped = client, False
        self._step = ("Starting", 0, 1)

    @property
    def progress(self) -> tuple[str, float]:
        """The step, and the share of it that is done."""
        label, before, total = self._step
        return self.headline or (label, min((self._finished(label) - before) / total, 1.0))

    def stop(self) -> None:
        """Give up the tasks that are running, and refuse all further ones."""
        self._is_stopped = True
        if (client := self._workers_client) is not None:
            from distributed import Future

            with suppress(OSError, RuntimeError):  # The cluster may have gone first.
                client.cancel([Future(key, client) for key in list(client.futures)])

    def map(
        self, label: str, task: Callable[..., R], calls: Sequence[Sequence[Any]], **options: Any
    ) -> list[R]:
        """Do what `Engine.map` does. Without workers, it can stop only between two tasks."""
        self._step = label, self._finished(label), len(calls) or 1
        results: list[R] = []
        for some in [[call] for call in calls] if self._workers_client is None else [calls]:
            self._check()
            try:
                results += super().map(label, task, some, **options)
            except MontageError:
                self._check()
                raise
        return results

    def _finished(self, label: str) -> int:
        return self.computed[label] + self.reused[label]

    def _check(self) -> None:
        if self._is_stopped:
            raise Cancelled from None


@contextmanager
def watched_engine(store: Store, workers: int, progress: Progress) -> Iterator[WatchedEngine]:
    """Give an engine that reports to ``progress``, and stops when that says so.

    With 0 ``workers``, tasks run in the thread that asks for them.
    """
    with ExitStack() as stack:
        client = None
        if workers:
            progress("Starting the workers", 0.0)
            with _script_hidden():
                client = stack.enter_context(Cluster(workers=workers).client())
        engine, ended = WatchedEngine(store, client), threading.Event()

        def watch() -> None:
            while not ended.wait(_LOOK_S):
                try:
                    progress(*engine.progress)
                except Cancelled:
                    engine.stop()

        watcher = threading.Thread(target=watch, name="montage-watcher", daemon=True)
        watcher.start()
        stack.callback(watcher.join)
        stack.callback(ended.set)
        yield engine


@contextmanager
def _script_hidden() -> Iterator[None]:
    """Keep new workers from running the user's script, which would open a napari in each."""
    names = vars(sys.modules["__main__"])
    kept: dict[str, Any] = {name: names[name] for name in ("__file__", "__spec__") if name in names}
    names.update(dict.fromkeys(kept))
    try:
        yield
    finally:
        names.update(kept)
