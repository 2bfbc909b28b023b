"""What the dock does about folders, tables and images, which napari's own reader claims.

napari refuses to choose between two readers of one pattern, so the plugin declares none of
these. The dock steps in instead, while it is open.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import numpy as np
from napari.layers import Image
from napari.utils import Colormap
from psygnal import Signal
from qtpy.QtCore import QEvent, QObject
from qtpy.QtGui import QDropEvent

from napari_montage.core.errors import MontageError
from napari_montage.formats.folders.folder import IMAGE_SUFFIXES
from napari_montage.formats.mosaics.reading import Place, StoredMosaic, place_of, read_mosaic
from napari_montage.formats.recognise import aligned_folder
from napari_montage.ui.canvas import exported
from napari_montage.ui.canvas.convert import Chart
from napari_montage.ui.canvas.copies import make_savable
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
        self._viewer, self._hub, self._camera = viewer, hub, layers.camera
        self._places: WeakKeyDictionary[Image, Place] = WeakKeyDictionary()
        self._chart, self._documents = self._camera.chart, documents
        self._stand_ins: WeakSet[Image] = WeakSet()
        viewer.layers.events.inserted.connect(self._inserted)
        documents.mosaic_wanted.connect(self._add_mosaic)
        hub.redraw.connect(self._follow_chart)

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
        if layer in self._places and layer.source.reader_plugin == "napari":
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
            self._keep(layer, place)  # Unless the user has said where it goes.

    def _add_mosaic(self, path: Path) -> None:
        try:
            mosaic = read_mosaic(path)
        except MontageError as error:
            self._hub.complain(str(error))
            return
        for stand_in in list(self._stand_ins):
            if Path(stand_in.source.path) == path and stand_in in self._viewer.layers:
                self._viewer.layers.remove(stand_in)
        for layer in _layers_of(mosaic, path.name):
            self._keep(layer, mosaic.place)
            self._viewer.layers.append(layer)
        if not self._hub.session.is_open:
            first = np.array(mosaic.origin)
            size = np.array(layer.level_shapes[0][layer.ndim - 2 : layer.ndim])
            self._camera.fit(first[::-1], (first + size * mosaic.scale)[::-1])

    def _keep(self, layer: Image, place: Place) -> None:
        self._places[layer] = place
        assert self._camera.chart is not None
        _put(layer, place, self._camera.chart)

    def _follow_chart(self) -> None:
        old, new = self._chart, self._camera.chart
        self._chart = new
        if old and new and (old.unit != new.unit or (old.origin != new.origin).any()):
            for layer, place in self._places.items():
                _put(layer, place, new)


def _layers_of(mosaic: StoredMosaic, file_name: str) -> list[Image]:
    """Make a lazy layer of each channel, in its name and colour."""
    layers, multiscale = [], len(mosaic.levels) > 1
    for number, (name, colour) in enumerate(zip(mosaic.names, mosaic.colours, strict=True)):
        levels, style = mosaic.channel(number).levels, {"name": file_name}
        if len(mosaic.names) > 1:
            ramp = Colormap(np.array([(0, 0, 0), colour]) / 255, name=f"#{bytes(colour).hex()}")
            style = {"name": f"{file_name} {name or number}", "colormap": ramp}
            style["blending"] = "additive" if number else "translucent_no_depth"
        data = levels if multiscale else levels[0]
        layers.append(exported.Image(data, multiscale=multiscale, rgb=mosaic.rgb, **style))
        if multiscale:
            make_savable(layers[-1])
    return layers


def _put(layer: Image, place: Place, chart: Chart) -> None:
    """Set the last two axes of a layer; any before them are sections or colours."""
    layer.scale = (*layer.scale[:-2], *np.array([place.aspect, 1]) * place.step * chart.unit)
    first = chart.to_layer(np.array([place.x, place.y])) * chart.unit
    layer.translate = (*layer.translate[:-2], *first)
    layer.units = (*layer.units[:-2], *[chart.unit_name] * 2)
