"""Start napari with the dock, for the command line."""

from __future__ import annotations

import gc
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_montage.core.errors import MontageError
from napari_montage.core.layout.sections import Sections
from napari_montage.core.records.project import Project
from napari_montage.formats.project.project_file import SUFFIX

if TYPE_CHECKING:
    from napari_montage.volume.series.series import Series

    from .dock import MontageDock

_CRAMPED_PX = (1300, 850)
"""In a smaller window the dock leaves too little of the canvas."""
_ROOMY_PX = (1440, 900)
"""Such a window is enlarged to this, if the screen allows."""


def open_viewer(backend: str = "auto") -> tuple[Any, MontageDock]:
    """Open an empty viewer with the dock."""
    screens = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
    if sys.platform == "linux" and not any(os.environ.get(name) for name in screens):
        raise MontageError("There is no display for napari. 'napari-montage solve' needs none.")
    try:
        import qtpy.QtWidgets  # noqa: F401
    except ImportError as error:
        raise MontageError(
            f"Qt does not load ({error}). Run: pip install 'napari[pyqt6]'"
        ) from None
    import napari

    from .dock import MontageDock
    from .plugin import dock_of

    MontageDock.backend = backend
    viewer = napari.Viewer(title="napari-montage")
    screen = qtpy.QtWidgets.QApplication.primaryScreen().availableGeometry()
    _, _, width, height = viewer.window.geometry()
    if width < _CRAMPED_PX[0] or height < _CRAMPED_PX[1]:
        viewer.window.set_geometry(
            screen.x(),
            screen.y(),
            min(screen.width(), _ROOMY_PX[0]),
            min(screen.height(), _ROOMY_PX[1]),
        )
    dock = dock_of(viewer)
    qtpy.QtWidgets.QApplication.processEvents()
    # A full garbage collection would walk all that napari has imported, and stall for 0.2 s.
    gc.freeze()
    dock.closers.callback(gc.unfreeze)
    return viewer, dock


def launch(project: Project | None, path: Path | None, backend: str) -> None:
    """Show a project until the window closes."""
    _, dock = open_viewer(backend)
    import napari

    if project is not None:
        dock.hub.session.open(project, path if path is not None and path.suffix == SUFFIX else None)
        dock.documents.slow.stitch_at_once()
    napari.run()


def launch_series(series: Series, source: Path, backend: str) -> None:
    """Show a series until the window closes."""
    _, dock = open_viewer(backend)
    import napari

    dock.bench.series.show(lambda _: series, source)
    napari.run()


def launch_volume(folder: Path, sections: Sections | None, backend: str) -> None:
    """Show an aligned volume, from the first of some sections, until the window closes."""
    from napari_montage.volume.runner.manifest import read_volume

    z = np.array([section.z for section in read_volume(folder).sections])
    first = float((z if sections is None else z[sections.among(z, folder)])[0])
    _, dock = open_viewer(backend)
    import napari

    dock.volumes.open(folder, first)
    napari.run()
