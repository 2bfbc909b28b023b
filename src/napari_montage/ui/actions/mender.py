"""Makes an edit that ends in matching, and tells the user how that went."""

from __future__ import annotations

from collections.abc import Callable

from napari_montage.core.errors import Progress
from napari_montage.core.records.project import Project
from napari_montage.ui.model.hub import Hub
from napari_montage.workflow.session.mending import Mended

from .documents import Documents


class Mender:
    """Runs one such edit at a time, as one step for Undo."""

    def __init__(self, hub: Hub, documents: Documents) -> None:
        self._hub, self._documents = hub, documents
        self._then: Callable[[Mended | None], None] | None = None
        self._results: list[Mended] = []
        hub.files.settled.connect(self._settled)

    @property
    def is_free(self) -> bool:
        """Whether an edit can start without cancelling another that takes a while."""
        return not self._hub.files.is_busy

    def start(
        self,
        label: str,
        mend: Callable[[Project, Progress], Mended],
        then: Callable[[Mended | None], None],
    ) -> None:
        """Start an edit. ``then`` gets it once it is made, or None if it failed or was stopped."""
        results: list[Mended] = []

        def work(project: Project, progress: Progress) -> Project:
            results.append(mend(project, progress))
            return results[0].project

        self._then, self._results = then, results
        self._documents.change(label, work)

    def _settled(self) -> None:
        then, self._then, hub = self._then, None, self._hub
        if then is None:
            return
        made = next((each for each in self._results if _is_in(hub.project, each.project)), None)
        if made is not None:
            hub.say_instead(made.remark)
        then(made)


def _is_in(project: Project, edited: Project) -> bool:
    """Say whether a snapshot has taken over an edit, which may also have been dropped."""
    return project.tiles is edited.tiles and project.controls.placed is edited.controls.placed
