"""The dock's layers, kept in step with the hub. They enter the viewer with the first section."""

from __future__ import annotations

from typing import Any

import numpy as np
from psygnal import Signal

from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.drawing.live import LiveMosaic
from napari_montage.drawing.scene import Scene
from napari_montage.formats.mosaics.reading import StoredMosaic
from napari_montage.ui.background.delay import Delay
from napari_montage.ui.background.job_queue import JobQueue
from napari_montage.ui.background.precedence import claim
from napari_montage.ui.model.hub import Hub

from .camera import Camera
from .convert import Chart, World
from .exported import PlacedMosaics
from .framing import keep_in_view
from .marks import Marks
from .mosaics import Mosaics
from .names import Names, TilePoints
from .outlines import Outlines
from .residuals import Residuals
from .scales import Scales
from .seams import Seams
from .sources import world_of
from .stack import NAMES, Stack
from .updating import Changes, suit

__all__ = ["NAMES", "Layers"]

_REST_MS = 80


class Layers:
    """Draws at once what a drag changes, and the rest when the hub and the camera have rested.

    Attributes
    ----------
    stack, mosaics, placed
        The layers in napari's list; those of the tiles' pixels; and finished mosaics beside them.
    scales, residuals, names
        What the legend tells of.
    styled
        Signal: something that the legend tells has changed.
    filled
        Signal: more of the mosaic has been drawn.
    listed
        Signal: a layer was shown, hidden, added or deleted.
    """

    styled = Signal()

    def __init__(self, viewer: Any, hub: Hub) -> None:
        self._viewer, self._hub = viewer, hub
        self.camera = camera = Camera(viewer)
        self.stack = stack = Stack(viewer)
        camera.rechart(chart := Chart.around(np.zeros(2), np.ones(2), World()))
        self._jobs = JobQueue("features")
        self._jobs.failed.connect(hub.complain)
        # Making its first layers stalls napari for a second, so that is not left until they enter.
        self.mosaics, self.scales = Mosaics(hub, stack, camera, chart), Scales(hub)
        self._outlines, self._marks = Outlines(hub, stack, camera), Marks(hub, stack, camera)
        self.residuals = Residuals(hub, stack, camera)
        self._seams = Seams(hub, stack, camera, self._jobs)
        self._tiles = TilePoints(hub, stack, camera, self._jobs)
        self.names = Names(hub, stack, camera)
        self.placed = PlacedMosaics(viewer, chart)
        self.filled, self.listed = self.mosaics.filled, stack.listed
        self._shown: tuple[Scene, Transforms] | None = None
        self._placed, self._subject, self._told = Changes(), Changes(), Changes()
        self._fresh = self._is_unlisted = True
        self._due: set[str] = set()
        self._rest = Delay(_REST_MS, self._rested)
        self._soon = Delay(20, self._draw_lines)
        self._suit_all(chart)
        camera.moved.connect(self._rest_soon)
        self.listed.connect(self._listed)
        hub.redraw.connect(self._draw)
        hub.flew.connect(camera.fit)
        hub.session.opened.connect(self._opened)
        viewer.dims.events.ndisplay.connect(self._fill_for_3d)

    @property
    def is_idle(self) -> bool:
        """Whether the layers are final."""
        is_waiting = self._rest.isActive() or self._soon.isActive() or self._jobs.is_busy
        return self.mosaics.is_idle and self.stack.is_idle and not is_waiting

    @property
    def mosaic(self) -> LiveMosaic:
        """What draws the first channel."""
        return self.mosaics.channels[0].mosaic

    @property
    def channels(self) -> list[Any]:
        """The Image layer of each channel."""
        return [image.layer for image in self.mosaics.channels]

    @property
    def progress(self) -> tuple[int, int]:
        """How many of the images in view have been read, and how many there are."""
        read, wanted = zip(*(image.mosaic.progress for image in self.mosaics.channels), strict=True)
        return sum(read), sum(wanted)

    def __getitem__(self, name: str) -> Any:
        return self.stack[name]

    def is_shown(self, name: str) -> bool:
        """Say whether a layer is in the viewer, and visible. Any channel counts as Mosaic."""
        return any(map(self.stack.is_shown, self._roles(name)))

    def show(self, name: str, visible: bool) -> None:  # noqa: FBT001 - A Qt slot.
        """Show or hide a layer. One that the user has deleted comes back."""
        for role in self._roles(name):
            if visible and self._hub.session.is_open:
                self.stack.enter(role)
            self.stack[role].visible = visible

    def add_mosaic(self, mosaic: StoredMosaic, title: str) -> None:
        """Add a finished mosaic where it was drawn. With no section open, it sets the world."""
        is_alone, size_nm = not self._hub.session.is_open, mosaic.pixel_size_nm
        if is_alone and size_nm is not None:
            world = World.of_pixel_size(size_nm / mosaic.place.step)
            self._rechart(Chart.around(np.zeros(2), np.ones(2), world))
        layer = self.placed.add(mosaic, title)[0]
        if is_alone:
            first, size = np.array(mosaic.origin), layer.level_shapes[0][-2:]
            self.camera.fit(first[::-1], (first + size * mosaic.scale)[::-1])

    def close(self) -> None:
        """Stop drawing. The layers stay as they are."""
        self._rest.cancel()
        self._soon.cancel()
        self._viewer.dims.events.ndisplay.disconnect(self._fill_for_3d)
        for part in (self.stack, self.camera, self._jobs, self.mosaics):
            part.close()

    def _roles(self, name: str) -> list[str]:
        return [image.role for image in self.mosaics.channels] if name == "Mosaic" else [name]

    def _opened(self) -> None:
        self._fresh = self._fresh or not self._hub.keeps_view
        self._is_unlisted, self._shown = self._fresh, None
        self._placed.forget()
        self._subject.forget()

    def _listed(self) -> None:
        if self.camera.chart is not None:
            suit(self.stack["Marks"], self.camera.chart)  # A sample brings its own.
        self._fill_for_3d()
        self._rest_soon()

    def _fill_for_3d(self, event: object = None) -> None:
        """Give an empty Vectors layer one invisible vector, without which napari fails in 3D."""
        if self._viewer.dims.ndisplay == 3:
            for layer in map(self.stack.__getitem__, ("Seams", "Residuals", "Marks")):
                if not len(layer.data):
                    layer.data = np.zeros((1, 2, 2))

    def _draw(self) -> None:
        hub, chart = self._hub, self.camera.chart
        frame, z = hub.frame, hub.view.section
        is_at_rest = frame.is_exact and not hub.is_previewing
        if self._fresh or (is_at_rest and self._placed(frame, z, hub.project.tiles.imaging)):
            tiles = frame.project.tiles
            section = Scene(
                tiles=tiles, transforms=frame.transforms, rows=np.flatnonzero(tiles.z == z)
            )
            self.mosaics.align(section)
            self._fit_chart(section, may_zoom=not self._follow(section))
        if self.camera.chart is chart:
            self._draw_lines()
        else:  # Enough for one turn of the event loop.
            self._soon.start()
            self._rest.start(2 * _REST_MS)
        self.mosaics.draw()  # Last, since its thread competes with this one.

    def _follow(self, section: Scene) -> bool:
        """Take the camera along, and say whether the tiles were laid out anew."""
        stage = self._hub.frame.project.stage  # The frame's, as the solve comes after the edit.
        old, self._shown = self._shown, (section, stage)
        if old is None:
            return False
        rearranged = stage is not old[1]
        keep_in_view(self.camera, old[0], section, rearranged=rearranged)
        return rearranged

    def _fit_chart(self, scene: Scene, *, may_zoom: bool) -> None:
        """Give the mosaic a fixed extent, changing it only when the section no longer suits it."""
        hub, chart, (low, high) = self._hub, self.camera.chart, scene.bounds()
        assert chart is not None
        world, view, stage = world_of(hub.project.tiles), hub.view, hub.frame.project.stage
        switched = self._subject(view.section, view.placement, hub.solver.outcome is None, stage)
        lost = self._fresh or (switched and chart.is_roomy(low, high))
        if not lost and chart.holds(low, high) and chart.world == world:
            return
        middle = np.quantile([low, high], [0.2, 0.8], axis=0)
        lost = lost or (switched and not chart.holds(*middle))
        self._rechart(Chart.around(low, high, world))
        if lost and may_zoom:
            self.camera.fit(low, high)
        self._fresh = False

    def _rechart(self, chart: Chart) -> None:
        self.camera.rechart(chart)
        self.mosaics.rechart(chart)
        self.placed.follow(chart)
        self._suit_all(chart)
        if chart.world.has_length:
            self._viewer.canvas.overlays.scale_bar.visible = True

    def _suit_all(self, chart: Chart) -> None:
        for name in (*NAMES[1:], "Names"):
            suit(self.stack[name], chart)

    def _draw_lines(self) -> None:
        claim()
        scales = self.scales
        scales.follow()
        self._outlines.draw(scales.colour_range)
        self.residuals.draw(scales.magnification)
        self._seams.draw()
        self._marks.draw()
        self._fill_for_3d()
        news = {"seams": self._seams.wants_judging(), "tiles": self._tiles.wants_listing()}
        self._due |= {name for name, is_new in news.items() if is_new}
        if self.residuals.wants_choice() or any(news.values()):
            self._rest_soon()
        self._tell()
        if self._is_unlisted:
            self._is_unlisted = False
            # The mosaic spans all others. Each layer that widens the world has all sliced anew.
            self.stack.enter_soon([*self._roles("Mosaic"), *NAMES], select="Mosaic")

    def _rest_soon(self) -> None:
        if self._hub.session.is_open:
            self._rest.start(_REST_MS)

    def _rested(self) -> None:
        if self._fresh:
            return
        if not self.stack.is_idle:  # Layers enter more quickly while they are empty.
            self._rest_soon()
            return
        if self._jobs.is_busy and self._due:  # Work must not pile up behind a stream of edits.
            self._rest_soon()
        else:
            due, self._due = self._due, set()
            if "seams" in due:
                self._seams.judge()
            if "tiles" in due:
                self._tiles.list()
        self.residuals.choose()
        self._tiles.draw()
        self.names.draw()
        self._draw_lines()

    def _tell(self) -> None:
        scales, view = self.scales, self._hub.view
        facts = (self.residuals.counts, self.names.is_thinned, view.colour_by)
        if self._told(scales.colour_range, scales.magnification, *facts):
            self.styled.emit()
