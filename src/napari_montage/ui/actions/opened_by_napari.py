"""What the dock does about folders, tables and images, which napari's own reader claims.

napari refuses to choose between two readers of one pattern, so the plugin declares none of
these. The dock steps in instead, while it is open.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any
from weakref import WeakSet

import numpy as np
from napari.layers import Image
from psygnal import Signal
from qtpy.QtCore import QEvent, QObject
from qtpy.QtGui import QDropEvent

from napari_montage.core.errors import MontageError
from napari_montage.formats.folders.folder import IMAGE_SUFFIXES
from napari_montage.formats.mosaics.reading import place_of, read_mosaic
from napari_montage.formats.recognise import aligned_folder
from napari_montage.ui.canvas.layers import Layers
from napari_montage.ui.canvas.roles import unwrapped
from napari_montage.ui.model.hub import Hub
from napari_montage.ui.plugin import is_for_the_dock

from .documents import Documents

_IMAGES = (".tif", ".tiff")


def dropped_files(event: QDropEvent) -> list[Path]:
    """List the local files of a drop."""
    return [Path(url.toLocalFile()) for url in event.mimeData().urls() if url.isLocalFile()]


class CanvasDrops(QObject):
    """An event filter that takes the drops of which napari could make nothing, such as tables."""

    def __init__(self, documents: Documents, parent: QObject) -> None:
        super().__init__(parent)
        self._documents: Documents | None = documents

    def close(self) -> None:
        """Leave all drops to napari."""
        self._documents = None

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        """Open such a drop in the dock."""
        if event.type() != QEvent.Type.Drop or self._documents is None:
            return False
        paths = dropped_files(event)
        if all(map(_may_be_an_image, paths)) or not all(map(is_for_the_dock, paths)):
            return False
        event.acceptProposedAction()
        self._documents.open_paths(paths)
        return True


def _may_be_an_image(path: Path) -> bool:
    if not path.is_dir():
        return path.suffix.lower() in _IMAGES
    has_images = any(entry.suffix.lower() in IMAGE_SUFFIXES for entry in path.glob("*"))
    return has_images and aligned_folder(path) is None


class OpenedImages:
    """Keeps exported mosaics where they were drawn, and notices images that may be tiles.

    Attributes
    ----------
    offered
        Signal: the path of something that napari has opened as an image, and that holds tiles.
    """

    offered = Signal(Path)

    def __init__(self, viewer: Any, hub: Hub, layers: Layers, documents: Documents) -> None:
        self._viewer, self._hub, self._layers, self._documents = viewer, hub, layers, documents
        self._stand_ins: WeakSet[Image] = WeakSet()
        viewer.layers.events.inserted.connect(self._inserted)
        documents.mosaic_wanted.connect(self._add_mosaic)

    def notice_all(self) -> None:
        """Go through the layers that were opened before the dock was."""
        for layer in self._viewer.layers:
            self._notice(unwrapped(layer))

    def close(self) -> None:
        """Unhook."""
        self._viewer.layers.events.inserted.disconnect(self._inserted)

    def remove(self, path: Path) -> None:
        """Remove the layers that napari has read from a path."""
        for layer in list(self._viewer.layers):
            if layer.source.path and Path(layer.source.path) == path:
                self._viewer.layers.remove(layer)

    def _inserted(self, event: Any) -> None:
        layer = unwrapped(event.value)
        self._notice(layer)
        # napari's own reader knows neither channels nor a TIFF's pyramid, so ours takes over.
        if layer in self._layers.placed and layer.source.reader_plugin == "napari":
            path = Path(layer.source.path)
            if path.suffix.lower() != ".png":
                self._stand_ins.add(layer)
                self._documents.drop([path])

    def _notice(self, layer: Any) -> None:
        if not isinstance(layer, Image) or layer.source.reader_plugin != "napari":
            return
        path = Path(layer.source.path or "")
        if (place := place_of(path)) is None:
            if _may_be_an_image(path) and is_for_the_dock(path):
                self.offered.emit(path)
        elif (np.asarray(layer.scale) == 1).all() and not np.any(layer.translate):
            self._layers.placed.keep(layer, place)  # Unless the user has said where it goes.

    def _add_mosaic(self, path: Path) -> None:
        try:
            mosaic = read_mosaic(path)
        except MontageError as error:
            self._hub.complain(str(error))
            return
        for stand_in in list(self._stand_ins):
            if Path(stand_in.source.path) == path and stand_in in self._viewer.layers:
                self._viewer.layers.remove(stand_in)
        self._layers.add_mosaic(mosaic, path.name)
