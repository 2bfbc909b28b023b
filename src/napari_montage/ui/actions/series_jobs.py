"""What is asked of a series as a whole: to accept, run, export, align and send its sections."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path

from qtpy.QtCore import QObject, Qt, Signal
from qtpy.QtWidgets import QWidget

from napari_montage.core.errors import Progress, WouldReplace, count
from napari_montage.core.layout.sections import listed, name_of
from napari_montage.core.masks.parts import has_neighbours
from napari_montage.core.records.settings import Aligning
from napari_montage.formats.base.urls import public
from napari_montage.ui.background.delay import Delay
from napari_montage.ui.background.job_queue import JobQueue
from napari_montage.ui.model.hub import Hub
from napari_montage.ui.widgets.dialogs import ask, pick_folder
from napari_montage.volume.series import homes, results, running, watching
from napari_montage.volume.series.record import State, Verdict
from napari_montage.volume.series.series import Series

from .series import OpenSeries
from .volumes import Volumes

Account = tuple[list[str], list[str]]
"""What to tell the user of a result, and the reasons not to trust it."""


class SeriesJobs(QObject):
    """One long job at a time, in ``jobs``. The first to write asks for the folder of the results.

    Attributes
    ----------
    changed
        Signal: a job has started or ended.
    """

    changed = Signal()
    _stitched = Signal(object, int)

    def __init__(
        self, hub: Hub, opened: OpenSeries, volumes: Volumes, jobs: JobQueue, parent: QWidget
    ) -> None:
        super().__init__()
        self._hub, self._opened, self._volumes, self._parent = hub, opened, volumes, parent
        self.jobs = jobs
        self._is_moving = False
        self._accepting: int | None = None
        self._soon = Delay(0, self._accept_if_final)  # One job hands over to the next first.
        self._stitched.connect(self._take_result, Qt.ConnectionType.QueuedConnection)
        opened.switched.connect(self._switched)
        jobs.settled.connect(self._settled)
        hub.writer.settled.connect(lambda: setattr(self, "_is_moving", False))
        for signal in (hub.solver.state_changed, hub.seams.state_changed, hub.files.settled):
            signal.connect(self._look_soon)

    @property
    def is_idle(self) -> bool:
        """Whether no acceptance is about to be made."""
        return not self._soon.isActive()

    def accept(self) -> None:
        """Accept the section on show, once its work is done, and go to the next that is not."""
        serial = self._hub.session.serial

        def wait() -> None:
            self._accepting = serial
            self._accept_if_final()

        if self._opened.series is not None:
            self._with_folder(wait)

    def run_all(self) -> None:
        """Stitch all other sections as the one on show is."""
        self._tuned(partial(self._run, lambda series, _: series, self._say_counts))

    def align(self, *, dense: bool) -> None:
        """Stitch what is not stitched yet, align all sections, and open the volume."""

        def work(series: Series, progress: Progress) -> Path:
            aligning, workers = Aligning(dense=dense), watching.usual_workers()
            return results.align_series(
                series, aligning, workers=workers, backend=self._backend, progress=progress
            )

        series = self._opened.series
        if series is not None and series.record.recipe is None:
            self._tuned(partial(self._run, work, self._volumes.open, again=False))
        elif series is not None:
            self._saved(partial(self._run, work, self._volumes.open, again=False))

    def export_mosaics(self) -> None:
        """Draw the accepted sections into the folder of the results."""
        if (series := self._opened.series) is not None:
            work = partial(results.export_mosaics, series)
            self._saved(lambda: self._submit(work, self._tell))

    def send(self, url: str, *, overwrite: bool = False) -> None:
        """Write the open volume, or else the accepted sections, to a Render stack."""
        series, store = self._opened.series, self._volumes.store
        if store is not None:
            write = partial(results.send_volume, store)
        elif series is not None:
            write = partial(results.send_sections, series)
        else:
            return

        def work(progress: Progress) -> Account | None:
            try:
                return write(url, progress, overwrite=overwrite)
            except WouldReplace:
                if overwrite:
                    raise
                return None

        def done(account: Account | None) -> None:
            if account is None:
                question = f"The stack {public(url)} exists. Replace these sections in it?"
                ask(self._parent, question, {"Overwrite": partial(self.send, url, overwrite=True)})
            else:
                self._tell(([f"Saved {public(url)}.", *account[0]], account[1]))

        if series is None:
            self._submit(work, done)
        else:
            self._opened.save(then=lambda: self._submit(work, done))

    @property
    def _backend(self) -> str:
        return self._hub.solver.backend_name

    def _with_folder(self, then: Callable[[], object]) -> None:
        if (series := self._opened.series) is None or self._is_moving:
            return
        if series.has_folder:
            then()
        elif folder := pick_folder(self._parent, self._hub, "Choose a folder for the results"):
            self._opened.save()
            self._is_moving = True

            def moved() -> None:
                self._is_moving = False
                self._opened.list_rows()
                then()

            self._opened.write(lambda series: homes.move_to(series, folder), moved)

    def _saved(self, then: Callable[[], object]) -> None:
        self._with_folder(lambda: self._opened.save(then=then))

    def _tuned(self, then: Callable[[], object]) -> None:
        project = self._hub.project

        def tune(series: Series) -> None:
            series.tune(project)
            series.take_lens(project)

        self._saved(lambda: self._opened.write(tune, then))

    def _submit(self, work: Callable[[Progress], object], done: Callable[..., None]) -> None:
        if not self.jobs.is_busy:
            self.jobs.submit(work, done)
            self.changed.emit()

    def _run(
        self,
        after: Callable[[Series, Progress], object],
        done: Callable[..., object],
        *,
        again: bool = True,
    ) -> None:
        """Stitch the sections, and then do more. Stitched ones are redone only if ``again``."""
        if (series := self._opened.series) is None or self.jobs.is_busy:
            return
        backend = self._backend

        def work(progress: Progress) -> object:
            running.run_all(
                series,
                workers=watching.usual_workers(),
                backend=backend,
                again=again,
                progress=progress,
                on_section=partial(self._stitched.emit, series),
            )
            return after(series, progress)

        def ended(result: object) -> None:
            self._end_run()
            done(result)

        self._opened.is_run = True
        self._opened.write(lambda series: series.note_running(True), None)
        self._submit(work, ended)

    def _end_run(self) -> None:
        if self._opened.is_run:
            self._opened.is_run = False
            self._opened.write(lambda series: series.note_running(False), None)
            self._opened.list_rows()

    def _settled(self) -> None:
        self._end_run()
        self.changed.emit()

    def _switched(self) -> None:
        """Stop the run of a series that is closed, and take up that of one that is opened."""
        if self._opened.is_run:
            self._opened.is_run = False
            self.jobs.cancel()
        if (series := self._opened.series) is not None and series.record.is_running:
            self._run(lambda series, _: series, self._say_counts)
        self.changed.emit()

    def _take_result(self, series: Series, index: int) -> None:
        if series is self._opened.series:
            self._opened.take_result(index)

    def _say_counts(self, series: Series) -> None:
        doubted = [row.z for row in self._volumes.standings if row.verdict is Verdict.NOT_READY]
        lines = [f"The run is done: {count(len(series.z), 'section')}, in {series.folder}."]
        lines += [f"Look at section {listed(doubted)}."] * bool(doubted)
        self._hub.say(" ".join([*lines, *series.doubts]), warning=bool(doubted or series.doubts))

    def _tell(self, account: Account) -> None:
        self._hub.say_result(*account)

    def _look_soon(self) -> None:
        if self._accepting is not None:
            self._soon.start()

    def _accept_if_final(self) -> None:
        hub, series, index = self._hub, self._opened.series, self._volumes.index
        if series is None or self._accepting != hub.session.serial:
            self._accepting = None
            return
        name, seams = name_of(series.z[index]), hub.seams
        if hub.files.is_busy or hub.solver.is_solving or seams.is_correcting or seams.is_measuring:
            hub.say(f"Section {name} will be accepted as soon as it is solved and checked.")
            return
        self._accepting, project = None, hub.project
        has_failed = series.entry(index).state is not State.WAITING and not len(project.matches)
        if project.solution is None and has_neighbours(project.tiles) and not has_failed:
            hub.say(f"Section {name} is not stitched yet, so it cannot be accepted.", warning=True)
        else:
            self._opened.save(State.ACCEPTED, partial(self._go_on, series, index))

    def _go_on(self, series: Series, index: int) -> None:
        said = f"Section {name_of(series.z[index])} is accepted."
        if (judged := series.entry(index).summary.verdict) is not Verdict.READY:
            said += f" It stays {judged.lower()}."
        places = (*range(index + 1, len(series.z)), *range(index))
        left = [k for k in places if series.entry(k).state is not State.ACCEPTED]
        if left and self._volumes.index == index:
            self._opened.go_to(left[0], said)
        else:
            self._hub.say(said + " So are all the others." * (not left))
