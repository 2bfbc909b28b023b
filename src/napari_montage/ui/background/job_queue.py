"""A background thread whose results reach the GUI thread only while they are still wanted."""

from __future__ import annotations

import logging
import queue
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from qtpy.QtCore import QObject, Qt, Signal

from napari_montage.core.errors import Cancelled, MontageError, Progress

from .precedence import give_way, yielding_often

T = TypeVar("T")
_log = logging.getLogger(__name__)
_REPORT_INTERVAL_S = 0.15
"""The least time between two reports of progress, each of which repaints the window."""


@dataclass(eq=False, kw_only=True)
class _Job:
    work: Callable[[Progress], Any]
    done: Callable[[Any], None]
    patient: bool
    cancelled: bool = False
    reported_at: float = 0.0


class JobQueue(QObject):
    """Runs jobs one after the other, on a thread of its own.

    Parameters
    ----------
    name
        The thread is called ``montage-<name>``.

    Attributes
    ----------
    started
        Signal: a job was queued.
    progressed
        Signal: the name of a step, and the share of it that is done, from 0 to 1.
    failed
        Signal: the message of the error that has ended a job.
    settled
        Signal: nothing is left to do.
    doing
        What the latest job is, or was, about.
    """

    started = Signal()
    progressed = Signal(str, float)
    failed = Signal(str)
    settled = Signal()
    _posted = Signal(object, object)

    def __init__(self, name: str) -> None:
        super().__init__()
        self._queue: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
        self._live: list[_Job] = []
        self._closed, self.doing = False, ""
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
        doing: str = "",
    ) -> None:
        """Queue a job.

        Parameters
        ----------
        work
            Runs on the queue's thread, so it must not touch widgets. It is handed a function
            ``progress(step, share)``, which raises `Cancelled` once the job is not wanted.
        done
            Gets the result on the GUI thread, unless the job has failed or was cancelled.
        replace
            Whether to cancel the earlier jobs, so that the newest wins.
        patient
            Whether the job pauses at its reports of progress while the GUI redraws.
        doing
            A sentence that tells the user what the job is about.
        """
        if self._closed:
            return
        if replace:
            self._drop_all()
        self.doing = doing
        self._live.append(_Job(work=work, done=done, patient=patient))
        self._queue.put(self._live[-1])
        self.started.emit()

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
            if time.monotonic() - job.reported_at > _REPORT_INTERVAL_S:
                job.reported_at = time.monotonic()
                self._posted.emit(job, lambda: self.progressed.emit(step, share))

        try:
            if not job.cancelled:
                with yielding_often():  # Ends before anybody hears that the job has.
                    result = job.work(progress)
                self._post_end(job, job.done, result)
        except Cancelled:
            pass
        except MontageError as error:
            self._post_end(job, self.failed.emit, str(error))
        except Exception as error:  # noqa: BLE001 - the queue must outlive any one job.
            _log.exception("A background job failed.")
            self._post_end(job, self.failed.emit, f"Unexpected {type(error).__name__}: {error}")

    def _post_end(self, job: _Job, tell: Callable[[T], None], value: T) -> None:
        self._posted.emit(job, partial(self._end, job, tell, value))

    def _deliver(self, job: _Job, call: Callable[[], None]) -> None:
        """Make a call that the queue's thread has posted, here on the GUI thread."""
        if not job.cancelled:
            call()

    def _end(self, job: _Job, tell: Callable[[T], None], value: T) -> None:
        self._live.remove(job)
        tell(value)
        if not self._live:
            self.settled.emit()
