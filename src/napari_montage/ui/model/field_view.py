"""The open section as its volume has it: cut at its folds, and under its field."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from napari_montage.core.records.project import Project
from napari_montage.drawing.scene import Scene
from napari_montage.images.store import ImageStore
from napari_montage.workflow.session.display import ShownSection


class FieldView:
    """It is only drawn. Clicks and edits go to the whole tiles of the project that it stands for.

    Attributes
    ----------
    opened
        That project, before any edit.
    """

    def __init__(self, opened: Project, placed: Project, cache_mb: int) -> None:
        self.opened, self.frame = opened, ShownSection.of(placed, "solution")
        self.store = ImageStore(placed.tiles, cache_mb, thumbnails=True)
        self._drawn: tuple[Project, Project, Scene] | None = None

    def drawn_like(self, project: Project) -> tuple[Project, Scene]:
        """Give it with a project's brightness, blend, order of tiles, and list of inputs."""
        if self._drawn is None or self._drawn[0] is not project:
            looks = ("brightness", "rendering", "winners", "behind", "checked", "provenance")
            placed = replace(self.frame.project, **{name: getattr(project, name) for name in looks})
            rows = np.flatnonzero(~placed.controls.excluded)
            self._drawn = project, placed, Scene.of(placed, self.frame.transforms, rows)
        return self._drawn[1:]
