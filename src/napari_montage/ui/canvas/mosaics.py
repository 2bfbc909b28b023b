"""The tiles' pixels: a layer for each channel, and one in colours that covers them on demand."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from psygnal import Signal

from napari_montage.core.arrays import Floats
from napari_montage.core.records.layers import Layers as TileLayers
from napari_montage.core.records.tiles import Tiles
from napari_montage.drawing.mosaic import grid_corner
from napari_montage.drawing.preview import Tint
from napari_montage.drawing.scene import Scene
from napari_montage.drawing.styles import Style
from napari_montage.images.layers import in_channel
from napari_montage.images.store import ImageStore
from napari_montage.ui.model.hub import Hub
from napari_montage.workflow.session.display import ShownChannel, ShownSection

from .camera import Camera
from .colours import channel_styles
from .convert import Chart
from .live_image import LiveImage
from .stack import Stack, channel_role
from .updating import Changes, looks_moved

_COLOURED = "Two colours"
_MOST_VISIBLE = 6
"""Further channels start hidden, since each one that is visible is read and drawn."""


class Mosaics:
    """Draws as an export does: with its blend, brightness and order, and on its grid of pixels.

    Attributes
    ----------
    channels
        One for each channel of the tiles. Plain RGB is one.
    filled
        Signal: more of the mosaic has been drawn.
    """

    filled = Signal()

    def __init__(self, hub: Hub, stack: Stack, camera: Camera, chart: Chart) -> None:
        self._hub, self._stack, self._camera, self._chart = hub, stack, camera, chart
        self.channels: list[LiveImage] = []
        self._coloured: LiveImage | None = None
        self._tint: Tint | None = None
        self._phase: Floats = np.zeros(2)
        self._frame: ShownSection | None = None
        self._guide: Scene | None = None
        self._stores: list[ImageStore] = []
        self._tiles: list[Tiles] = []
        self._asked, self._drawn, self._listed = Changes(), Changes(), Changes()
        self._read, self._warped, self._imaged = Changes(), Changes(), Changes()
        self._placed, self._compared = Changes(), Changes()
        self._add_channel()
        hub.view.events.cache_mb.connect(self._share_cache)
        hub.session.opened.connect(self._opened)

    @property
    def is_idle(self) -> bool:
        """Whether all pictures are final."""
        return all(image.is_idle for image in self._images())

    def set_tint(self, tint: Tint | None) -> None:
        """Cover the mosaic with itself in one colour, or with None uncover it."""
        if tint != self._tint:
            self._tint = tint
            self._hub.invalidate()

    def rechart(self, chart: Chart) -> None:
        """Span another chart."""
        self._chart = chart
        for image in self._images():
            image.follow(chart, self._phase)

    def align(self, section: Scene) -> None:
        """Take up the grid of pixels on which a section is exported."""
        rows = section.rows[~self._hub.project.controls.excluded[section.rows]]
        if len(rows):
            self._phase = (grid_corner(section, rows) + 0.5).round(6) % 1

    def close(self) -> None:
        """Stop drawing."""
        for image in self._images():
            image.close()

    def draw(self) -> None:
        """Ask for what the hub shows. During a drag, only if that looks different."""
        hub, view, frame = self._hub, self._hub.view, self._hub.frame
        asked = self._asked(hub.project, view.section, view.raised, view.two_colour, self._tint)
        if not (asked or frame.is_exact or looks_moved(self._frame, frame, self._camera.pixel)):
            return
        self._frame, placed = frame, hub.field_view
        project, scene = placed.drawn_like(hub.project) if placed else (hub.project, hub.scene)
        images = placed.store if placed else hub.store
        self._list_channels(hub.project.tiles.imaging.layers)
        self._follow_images(scene, images)
        if frame.is_exact and self._placed(scene.tiles, scene.transforms):
            self._guide = replace(scene)  # It keeps the cuts, while tiles are only selected.
        rough = not frame.is_exact
        for number, image in enumerate(self.channels):
            image.follow(self._chart, self._phase)
            image.sheet.subject = ShownChannel(
                project=project, scene=scene, channel=number, misfits=tuple(hub.misfits)
            )
        if view.raised is not None:
            scene = replace(scene, winners=(scene.tiles.ids[view.raised], *scene.winners))
        order = (scene.rows.tobytes(), scene.winners, scene.behind)
        content = (images, scene.tiles, scene.transforms, *order, scene.estimates, rough)
        is_covered = self._draw_in_colours(scene, images, content, roughly=rough)
        blend = project.rendering.blend
        if not (is_covered and rough) and self._drawn(*content, blend, len(self.channels)):
            for image, store, tiles in zip(self.channels, self._stores, self._tiles, strict=True):
                own = replace(scene, tiles=tiles, guide=None if rough else self._guide)
                image.mosaic.show(store, own, Style(blend=blend), roughly=rough)

    def _images(self) -> list[LiveImage]:
        return [*self.channels, *filter(None, [self._coloured])]

    def _opened(self) -> None:
        if not self._hub.keeps_view:  # The sections of a series share the user's contrast.
            self._imaged.forget()

    def _add_channel(self) -> None:
        image = LiveImage(self._stack, channel_role(len(self.channels)), self._chart)
        image.filled.connect(self.filled.emit)
        self.channels.append(image)

    def _list_channels(self, layers: TileLayers) -> None:
        """Have a layer for each channel, in its name and colour."""
        if not self._listed(layers.channels, layers.names, layers.colours):
            return
        while len(self.channels) > layers.channels:
            image = self.channels.pop()
            image.close()
            self._stack.drop(image.role)
        while len(self.channels) < layers.channels:
            self._add_channel()
        styles = channel_styles("Mosaic", layers.channels, layers.names, layers.colours)
        for number, (image, style) in enumerate(zip(self.channels, styles, strict=True)):
            for name, value in style.items():
                setattr(image.layer, name, value)
            if number >= _MOST_VISIBLE:
                image.layer.visible = False
        self._stack.enter_soon(image.role for image in self.channels[1:])

    def _follow_images(self, scene: Scene, store: ImageStore) -> None:
        """Give each channel its images. The one that is matched has the hub's."""
        imaging, numbers = store.tiles.imaging, range(len(self.channels))
        if self._imaged(imaging.invert, imaging.plane):
            for image in self.channels:
                image.refit_contrast()
        if self._warped(scene.tiles):
            self._tiles = [in_channel(scene.tiles, number) for number in numbers]
        if self._read(store):
            earlier, self._stores = self._stores, []
            for number in numbers:
                tiles = in_channel(store.tiles, number)
                own = store if tiles is store.tiles else ImageStore(tiles, thumbnails=True)
                if own is not store and number < len(earlier):
                    own.inherit(earlier[number])
                self._stores.append(own)
            self._share_cache()

    def _share_cache(self, *_: object) -> None:
        if len(self._stores) > 1:
            for store in self._stores:
                store.set_limit(self._hub.view.cache_mb / len(self._stores))

    def _draw_in_colours(
        self, scene: Scene, store: ImageStore, content: tuple[object, ...], *, roughly: bool
    ) -> bool:
        """Keep the layer in colours up to date, and say whether it is wanted."""
        first, image = self.channels[0].layer, self._coloured
        style = Style(two_colour=self._hub.view.two_colour, tint=self._tint)
        if not style.has_colours:
            if self._compared(*content, style) and image is not None:
                image.mosaic.forget()
                image.layer.visible = False
            return False
        if image is None:
            self._coloured = image = LiveImage(
                self._stack, _COLOURED, self._chart, has_colours=True, blending="opaque"
            )
            image.filled.connect(self.filled.emit)
        if len(self.channels) == 1 and self.channels[0].mosaic.look is not None:
            style = replace(style, limits=tuple(first.contrast_limits))
        if self._compared(*content, style):
            image.follow(self._chart, self._phase)
            image.mosaic.show(store, scene, style, roughly=roughly)
            if not self._stack.is_shown(_COLOURED):
                self._stack.enter(_COLOURED)
                image.layer.visible = True
        return True
