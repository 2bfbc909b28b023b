"""A background thread whose results reach the GUI thread only while they are still wanted."""

from __future__ import annotations

import logging
import queue
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from qtpy.QtCore import QObject, Qt, Signal

from napari_montage.core.errors import Cancelled, MontageError, Progress

from .precedence import give_way, yielding_often

T = TypeVar("T")
_log = logging.getLogger(__name__)


@dataclass(eq=False)
class _Job:
    work: Callable[[Progress], Any]
    done: Callable[[Any], None]
    patient: bool
    cancelled: bool = False
    reported: float = 0.0


class Lane(QObject):
    """Runs jobs one after the other.

    Attributes
    ----------
    progressed, failed, settled
        Signals: a step and its share done; the message of an error; nothing left to do.
    """

    progressed = Signal(str, float)
    failed = Signal(str)
    settled = Signal()
    _posted = Signal(object)

    def __init__(self, name: str) -> None:
        super().__init__()
        self._queue: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
        self._live: list[_Job] = []
        self._closed = False
        self._posted.connect(self._deliver, Qt.ConnectionType.QueuedConnection)
        self._thread = threading.Thread(target=self._run, name=f"montage-{name}", daemon=True)
        self._thread.start()

    @property
    def is_busy(self) -> bool:
        """Whether a result is awaited."""
        return bool(self._live)

    def submit(
        self,
        work: Callable[[Progress], T],
        done: Callable[[T], None],
        *,
        replace: bool = True,
        patient: bool = True,
    ) -> None:
        """Queue a job.

        Unless told otherwise it cancels the earlier ones, so that the newest wins, and it
        pauses at its reports of progress while the GUI redraws.
        """
        if self._closed:
            return
        if replace:
            self._drop_all()
        self._live.append(_Job(work, done, patient))
        self._queue.put(self._live[-1])

    def cancel(self) -> None:
        """Stop the jobs at their next report of progress, and drop their results."""
        self._drop_all()
        self.settled.emit()

    def close(self, *, finish: bool = False) -> None:
        """End the thread, after cancelling or finishing what is queued."""
        self._closed = True
        if not finish:
            self._drop_all()
        self._queue.put(None)
        self._thread.join()
        self._drop_all()

    def _drop_all(self) -> None:
        for job in self._live:
            job.cancelled = True
        self._live.clear()

    def _run(self) -> None:
        while (job := self._queue.get()) is not None:
            self._perform(job)

    def _perform(self, job: _Job) -> None:
        def progress(step: str, share: float) -> None:
            if job.patient:
                give_way()
            if job.cancelled:
                raise Cancelled
            if time.monotonic() - job.reported > 0.15:
                job.reported = time.monotonic()
                self._posted.emit((job, "progress", (step, share)))

        try:
            if not job.cancelled:
                with yielding_often():  # Ends before anybody hears that the job has.
                    result = job.work(progress)
                self._posted.emit((job, "done", result))
        except Cancelled:
            pass
        except MontageError as error:
            self._posted.emit((job, "failed", str(error)))
        except Exception as error:  # noqa: BLE001 - the lane must outlive any one job.
            _log.exception("A background job failed.")
            self._posted.emit((job, "failed", f"Unexpected {type(error).__name__}: {error}"))

    def _deliver(self, message: tuple[_Job, str, Any]) -> None:
        job, kind, value = message
        if job.cancelled:
            return
        if kind == "progress":
            self.progressed.emit(*value)
            return
        self._live.remove(job)
        if kind == "done":
            job.done(value)
        else:
            self.failed.emit(value)
        if not self._live:
            self.settled.emit()
