"""A layer that shows the section before or after, in magenta, over the open one in green."""

from __future__ import annotations

from typing import Any

from napari_montage.drawing.scene import Scene
from napari_montage.drawing.styles import Style
from napari_montage.images.store import ImageStore
from napari_montage.ui.actions.volumes import SIDES, Volumes
from napari_montage.ui.background.job_queue import JobQueue
from napari_montage.ui.model.hub import Hub
from napari_montage.volume.outputs.exporting import scene_of

from .layers import Layers
from .live_image import LiveImage

NAME = "Neighbour"
_GREEN, _MAGENTA = (0, 1, 0), (1, 0, 1)


class Neighbour:
    """Makes its layer and its threads when they are first needed."""

    def __init__(self, hub: Hub, layers: Layers, volumes: Volumes) -> None:
        self._hub, self._layers, self._volumes = hub, layers, volumes
        self._jobs = JobQueue("neighbour")
        self._image: LiveImage | None = None
        self._wanted: str | None = None
        self._jobs.failed.connect(hub.complain)
        hub.view.events.neighbour.connect(self._choose)
        volumes.moved.connect(self._choose)
        hub.redraw.connect(self._follow_chart)

    @property
    def layer(self) -> Any:
        """The layer, or None until a neighbour has been shown."""
        return self._image and self._image.layer

    @property
    def is_idle(self) -> bool:
        """Whether the layer is final."""
        return not self._jobs.is_busy and (self._image is None or self._image.mosaic.is_idle)

    def close(self) -> None:
        """Stop drawing."""
        self._jobs.close()
        if self._image is not None:
            self._image.close()

    def _choose(self, *_: object) -> None:
        store, volume = self._volumes.store, self._volumes.volume
        step = SIDES.get(self._hub.view.neighbour, 0)
        index = self._volumes.index + step
        if store is None or volume is None or not step or not 0 <= index < len(volume.sections):
            self._wanted = None
            self._jobs.cancel()
            self._layers.mosaics.set_tint(None)
            if self.layer is not None:
                self.layer.visible = False
        elif (section := volume.sections[index]).placement != self._wanted:
            self._wanted = section.placement
            self._jobs.submit(lambda _: scene_of(store, section), self._show)

    def _show(self, scene: Scene) -> None:
        stack, chart = self._layers.stack, self._layers.camera.chart
        assert chart is not None
        if self._image is None:
            self._image = LiveImage(stack, NAME, chart, has_colours=True, blending="additive")
        images = ImageStore(scene.tiles, self._hub.view.cache_mb / 2, thumbnails=True)
        self._image.mosaic.show(images, scene, Style(tint=_MAGENTA, outlines=True))
        self._layers.mosaics.set_tint(_GREEN)
        stack.enter(NAME)
        self.layer.visible = True

    def _follow_chart(self) -> None:
        if self._image is not None and (chart := self._layers.camera.chart) is not None:
            self._image.follow(chart)
