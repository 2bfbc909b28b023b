"""What every panel is given: the viewer, the open section, and what can be done to it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from psygnal import Signal
from qtpy.QtWidgets import QWidget

from napari_montage.ui.actions.commands import Commands
from napari_montage.ui.actions.depth import Depth
from napari_montage.ui.actions.documents import Documents
from napari_montage.ui.actions.pen import Pen
from napari_montage.ui.actions.series import OpenSeries
from napari_montage.ui.actions.series_jobs import SeriesJobs
from napari_montage.ui.actions.volume_repairs import VolumeRepairs
from napari_montage.ui.actions.volumes import Volumes
from napari_montage.ui.background.job_queue import JobQueue
from napari_montage.ui.canvas.layers import Layers
from napari_montage.ui.model.hub import Hub


class Workbench:
    """The parts that run behind the panels of one dock.

    Attributes
    ----------
    closers
        What is undone when the dock closes. The last to be entered is the first to run.
    watched
        The queues whose progress the dock shows and which Cancel stops, the foremost first.
    watching
        Signal: a queue has joined `watched`.
    revealing
        Signal: a widget should come into view.
    """

    watching = Signal(JobQueue)
    revealing = Signal(QWidget)

    def __init__(self, viewer: Any, parent: QWidget, backend: str) -> None:
        self.viewer, self.closers = viewer, ExitStack()
        self.hub = hub = Hub(backend)
        self.layers = Layers(viewer, hub)
        self.documents = Documents(hub, parent)
        self.commands = Commands(hub, self.documents)
        self.volumes = Volumes(hub, self.documents)
        self.watched = [
            hub.exports,
            hub.files,
            hub.seams.jobs,
            hub.brightness.jobs,
            hub.solver.jobs,
        ]
        self._idle_tests: list[Callable[[], bool]] = []
        for part in (self.layers, hub, self.documents):
            self.closers.callback(part.close)
        self.depth, self.pen = Depth(hub, self.volumes), Pen(hub, self.layers.camera)
        self.repairs = VolumeRepairs(hub, self.volumes, self.queue("repairs", watched=True))
        self.commands.beyond_history.connect(self.repairs.step)
        self.series = series = OpenSeries(hub, self.documents, self.volumes)
        self.closers.callback(series.close)
        jobs = self.queue("series", watched=True)
        self.series_jobs = SeriesJobs(hub, series, self.volumes, jobs, parent)
        self.wait_for(lambda: series.is_idle and self.series_jobs.is_idle)

    @property
    def is_idle(self) -> bool:
        """Whether everything that was asked for has been solved, read and drawn."""
        parts = (self.hub, self.layers, self.documents)
        return all(part.is_idle for part in parts) and all(test() for test in self._idle_tests)

    def wait_for(self, is_idle: Callable[[], bool]) -> None:
        """Count more work in `is_idle`."""
        self._idle_tests.append(is_idle)

    def queue(self, name: str, *, watched: bool = False) -> JobQueue:
        """Make a queue of background jobs, whose errors the user is told.

        If it is ``watched``, the dock shows its progress while nothing else runs.
        """
        jobs = JobQueue(name)
        jobs.failed.connect(self.hub.complain)
        self.wait_for(lambda: not jobs.is_busy)
        self.closers.callback(jobs.close)
        if watched:
            self.watched.append(jobs)
            self.watching.emit(jobs)
        return jobs

    def reveal(self, widget: QWidget) -> None:
        """Go to the step that holds a widget, and unfold it."""
        self.revealing.emit(widget)
