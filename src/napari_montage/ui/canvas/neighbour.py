"""A layer that shows the section before or after, in magenta, over the open one in green."""

from __future__ import annotations

from typing import Any

from qtpy.QtCore import QObject, Qt, Signal

from napari_montage.drawing.live import LiveMosaic
from napari_montage.drawing.scene import Scene
from napari_montage.images.store import ImageStore
from napari_montage.ui.actions.volumes import Volumes
from napari_montage.ui.background.job_queue import JobQueue
from napari_montage.ui.background.precedence import give_way
from napari_montage.ui.model.hub import Hub
from napari_montage.volume.outputs.exporting import scene_of

from .convert import Chart
from .layers import Layers, mosaic_layer, refresh, suit_chart
from .mosaic_levels import Level, is_on_screen
from .roles import ROLE

NAME = "Neighbour"
STEPS = {"none": 0, "previous": -1, "next": 1}
_GREEN, _MAGENTA = (0, 1, 0), (1, 0, 1)


class Neighbour(QObject):
    """Makes its layer and its threads when they are first needed."""

    _frame_ready = Signal()

    def __init__(self, viewer: Any, hub: Hub, layers: Layers, volumes: Volumes) -> None:
        super().__init__()
        self._viewer, self._hub, self._layers, self._volumes = viewer, hub, layers, volumes
        self._jobs = JobQueue("neighbour")
        self._mosaic: LiveMosaic | None = None
        self._chart: Chart | None = None
        self._wanted: str | None = None
        self._closed = False
        self.layer: Any = None
        self._frame_ready.connect(self._show_picture, Qt.ConnectionType.QueuedConnection)
        self._jobs.failed.connect(hub.complain)
        hub.view.events.neighbour.connect(self._choose)
        volumes.moved.connect(self._choose)
        hub.redraw.connect(self._follow_chart)

    @property
    def is_idle(self) -> bool:
        """Whether the layer is final."""
        return not self._jobs.is_busy and (self._mosaic is None or self._mosaic.is_idle)

    def close(self) -> None:
        """Stop drawing."""
        self._closed = True
        self._jobs.close()
        if self._mosaic is not None:
            self._mosaic.close()

    def _choose(self, *_: object) -> None:
        store, volume = self._volumes.store, self._volumes.volume
        step = STEPS[self._hub.view.neighbour]
        index = self._volumes.index + step
        if store is None or volume is None or not step or not 0 <= index < len(volume.sections):
            self._wanted = None
            self._jobs.cancel()
            self._layers.mosaic.set_tint(None)
            if self.layer is not None:
                self.layer.visible = False
        elif (section := volume.sections[index]).placement != self._wanted:
            self._wanted = section.placement
            self._jobs.submit(lambda _: scene_of(store, section), self._show)

    def _show(self, scene: Scene) -> None:
        if self._mosaic is None:
            self._mosaic = LiveMosaic(self._frame_ready.emit, give_way, outlines=True)
            self._mosaic.set_tint(_MAGENTA)
        images = ImageStore(scene.tiles, self._hub.view.cache_mb / 2, thumbnails=True)
        self._mosaic.show(images, scene, two_colour=False)
        self._layers.mosaic.set_tint(_GREEN)
        self._follow_chart()
        if self.layer not in self._viewer.layers:
            active, own = self._viewer.layers.selection.active, self._layers["Mosaic"]
            above = self._viewer.layers.index(own) + 1 if own in self._viewer.layers else 0
            self._viewer.layers.insert(above, self.layer)
            self._viewer.layers.selection.active = active
        self.layer.visible = True

    def _follow_chart(self) -> None:
        chart = self._layers.camera.chart
        if self._mosaic is None or chart is None or chart is self._chart:
            return
        self._chart = chart
        levels = [Level(self._mosaic, chart, k, self._on_screen) for k in range(len(chart.shapes))]
        if self.layer is None:
            self.layer = mosaic_layer(levels, name=NAME, metadata={ROLE: NAME}, blending="additive")
        else:
            self.layer.data = levels
        suit_chart(self.layer, chart)

    def _on_screen(self, level: int, corners: Any) -> bool:
        return not self._closed and is_on_screen(self.layer, level, corners)

    def _show_picture(self) -> None:
        if self.layer is not None and not self._closed:
            refresh(self.layer)
