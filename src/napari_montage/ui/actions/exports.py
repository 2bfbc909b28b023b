"""Ask for a name, and write a result in the background."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path

from qtpy.QtWidgets import QWidget

from napari_montage.core.errors import Progress
from napari_montage.core.quality.problems import find_problems
from napari_montage.core.records.project import Project
from napari_montage.formats.base.registry import Holds
from napari_montage.formats.known import FORMATS
from napari_montage.ui.model.hub import Hub
from napari_montage.ui.widgets.dialogs import pick_target
from napari_montage.workflow.outputs import exporting
from napari_montage.workflow.outputs.retakes import save_retakes
from napari_montage.workflow.reporting import doubts_of
from napari_montage.workflow.session.findings import awaits_correction
from napari_montage.workflow.solving import solution_of


class Exports:
    """`pick_target` has asked before anything is replaced."""

    def __init__(self, hub: Hub, parent: QWidget) -> None:
        self._hub, self._parent = hub, parent

    def mosaic(self, suffix: str, region: Sequence[float] | None) -> None:
        """Export a region of the section on show, with progress and cancel."""
        hub = self._hub

        def chosen(path: Path) -> None:
            project, section, misfits = hub.exported, hub.view.section, hub.misfits

            def work(progress: Progress) -> tuple[list[str], list[str]]:
                drawn = exporting.draw(
                    project, path, region, section, overwrite=True, progress=progress
                )
                doubts = [*doubts_of(project), *misfits, *drawn.doubts()]
                return doubts, [*drawn.facts(), *_pending(project)]

            def done(account: tuple[list[str], list[str]]) -> None:
                hub.say_result([f"Saved {path}."], *account)

            hub.exports.submit(work, done, replace=False)

        kinds = FORMATS.filters_to_save(Holds.MOSAIC)
        pick_target(self._parent, hub, f"mosaic{suffix}", kinds, chosen)

    def retakes(self) -> None:
        """Export the faulty tiles and the holes of the solved section."""
        project = self._hub.project

        def write(path: Path) -> None:
            problems = find_problems(project, solution_of(project))
            save_retakes(project, problems, path, overwrite=True)

        self.file("image_again.csv", FORMATS.filters_to_save(Holds.RETAKES), write)

    def file(self, name: str, kinds: str, write: Callable[[Path], list[str] | None]) -> None:
        """Export something small with a function, which may have remarks."""
        hub, pending = self._hub, _pending(self._hub.project)

        def chosen(path: Path) -> None:
            def done(remarks: list[str] | None) -> None:
                hub.say(" ".join([f"Saved {path}.", *(remarks or ()), *pending]))

            hub.writer.submit(lambda _: write(path), done, replace=False)

        pick_target(self._parent, hub, name, kinds, chosen)


def _pending(project: Project) -> list[str]:
    return ["The distortion is not corrected yet."] * awaits_correction(project)
