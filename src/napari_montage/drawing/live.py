"""Keeps a picture of the current view up to date, without ever making its caller wait."""

from __future__ import annotations

import logging
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass

import cv2
import numpy as np

from napari_montage.core.arrays import Indices
from napari_montage.core.geometry.affines import to_matrix
from napari_montage.core.machine import cores
from napari_montage.images.contrast import limits_of
from napari_montage.images.greys import EIGHT_BITS, Limits, PixelType
from napari_montage.images.plane import Plane
from napari_montage.images.store import ImageStore

from .blending.shading import Shading
from .preview import Picture, Tint, paint, tinted, trace
from .scene import Scene, Window
from .warp import Patch, patches

_log = logging.getLogger(__name__)
_FILL_INTERVAL_S = 0.25
"""While images arrive, the picture is redrawn no more often than this."""
_MANY_IN_VIEW = 1500
"""With more tiles in view a redraw is dear, and the interval grows in proportion."""
_CACHE_SHARE = 0.7
"""One view may fill so much of the cache; the rest keeps what was seen before."""


@dataclass(frozen=True, eq=False)
class _Frame:
    window: Window
    picture: Picture


@dataclass(frozen=True)
class _Look:
    """The type that most planes have, and the values of it that show as black and white."""

    type: PixelType
    limits: Limits

    @classmethod
    def of(cls, store: ImageStore, planes: list[Plane]) -> _Look | None:
        if not (sample := planes[:: len(planes) // 32 + 1]):
            return None
        usual = PixelType.of_most(sample)
        typical = [plane for plane in sample if plane.pixels.dtype == usual.dtype]
        return cls(usual, limits_of(store.tiles, typical))

    def adapt(self, store: ImageStore, patch: Patch) -> Patch:
        """Bring a tile of another bit depth to the values of the rest."""
        if (plane := patch.plane).pixels.dtype != self.type.dtype:
            stretch = self.type.stretch_for(plane, store.stated, invert=store.tiles.imaging.invert)
            patch.plane = self.type.convert(plane, *stretch)
        return patch


class LiveMosaic:
    """One thread draws the newest request from cached planes; others read the missing ones.

    Parameters
    ----------
    on_frame
        Called from the drawing thread whenever `picture` has something new.
    give_way
        Called before each image is read. It may sleep, to leave the processor to others.
    outlines
        Whether to draw the edge of a tile that has no image.
    """

    def __init__(
        self, on_frame: Callable[[], None], give_way: Callable[[], None], *, outlines: bool = False
    ) -> None:
        self._on_frame, self._give_way, self._outlines = on_frame, give_way, outlines
        self._tint: Tint | None = None
        self._changed = threading.Condition()
        self._store: ImageStore | None = None
        self._scene: Scene | None = None
        self._window: Window | None = None
        self._two_colour = False
        self._look: _Look | None = None
        self._frame: _Frame | None = None
        self._overview: _Frame | None = None
        self._due: float | None = None
        self._wanted: deque[tuple[int, int]] = deque()
        self._in_view = self._reading = 0
        self._drawing = self._closed = False
        readers = min(4, cores())
        jobs = [self._draw_forever, *[self._read_forever] * readers]
        self._threads = [
            threading.Thread(target=job, name="montage-images", daemon=True) for job in jobs
        ]
        for thread in self._threads:
            thread.start()

    @property
    def is_idle(self) -> bool:
        """Whether the picture is final."""
        with self._changed:
            return not (self._due is not None or self._drawing or self._wanted or self._reading)

    @property
    def progress(self) -> tuple[int, int]:
        """How many of the images in view have been read, and how many there are."""
        with self._changed:
            return max(self._in_view - len(self._wanted) - self._reading, 0), self._in_view

    def show(
        self, store: ImageStore, scene: Scene, *, two_colour: bool, roughly: bool = False
    ) -> None:
        """Ask for another scene; if roughly, only should it differ by a quarter of a pixel."""
        with self._changed:
            if (
                roughly
                and store is self._store
                and two_colour == self._two_colour
                and self._is_near(scene)
            ):
                return
            if store is not self._store:
                self._look = None
                self._wanted.clear()
                if self._store is None or store.tiles.ids is not self._store.tiles.ids:
                    self._frame = self._overview = None
            self._store, self._scene, self._two_colour = store, scene, two_colour
            self._schedule(0.0)

    def set_tint(self, tint: Tint | None) -> None:
        """Draw in one colour, or with None as the images are."""
        with self._changed:
            if tint != self._tint:
                self._tint = tint
                self._schedule(0.0)

    def look_at(self, window: Window) -> None:
        """Ask for another window."""
        with self._changed:
            if window != self._window:
                self._window = window
                self._schedule(0.0)

    def picture(self, window: Window) -> Picture:
        """Give a window at once: the finished frame, or until then a stretch of earlier ones."""
        frame, overview = self._frame, self._overview
        if frame is not None and frame.window == window:
            return frame.picture
        picture = np.zeros((window.height, window.width, 4), np.uint8)
        for old in (overview, frame if frame is not overview else None):
            if old is not None and picture.size:
                zoom, step = window.step / old.window.step, old.window.step
                x, y = (window.x - old.window.x) / step, (window.y - old.window.y) / step
                matrix = to_matrix(np.array([[x, y], [zoom, 0], [0, zoom]]))
                flags = cv2.INTER_NEAREST | cv2.WARP_INVERSE_MAP
                cv2.warpAffine(
                    old.picture,
                    matrix,
                    picture.shape[1::-1],
                    picture,
                    flags,
                    cv2.BORDER_TRANSPARENT,
                )
        return picture

    def exact(self, window: Window) -> Picture:
        """Draw a window in the calling thread, reading whatever it needs."""
        store, scene = self._store, self._scene
        if store is None or scene is None:
            return self.picture(window)
        rows = scene.visible(window)
        found = patches(scene, window, rows, scene.levels(rows, window.step), store.get)
        return self._paint(found, store, scene, window, self._look)

    def close(self) -> None:
        """Stop the threads."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        for thread in self._threads:
            thread.join()

    def _paint(
        self,
        found: Iterable[Patch],
        store: ImageStore,
        scene: Scene,
        window: Window,
        look: _Look | None,
    ) -> Picture:
        tint, limits = self._tint, look.limits if look else EIGHT_BITS
        if look is not None:
            found = (look.adapt(store, patch) for patch in found)
        shading = Shading(scene.brightness, scene.tiles) if scene.brightness else None
        two_colour = self._two_colour and tint is None
        picture = paint(found, window, limits, two_colour=two_colour, shading=shading)
        if self._outlines:
            bare = [row for row in scene.visible(window).tolist() if not store.has_image(row)]
            trace(picture, scene, window, bare)
        return picture if tint is None else tinted(picture, tint)

    def _is_near(self, scene: Scene) -> bool:
        old, window = self._scene, self._window
        if old is None or window is None or not np.array_equal(old.rows, scene.rows):
            return False
        if len(old.tiles) != len(scene.tiles) or old.estimates != scene.estimates:
            return False
        if (old.tiles.lenses, old.tiles.elastic) != (scene.tiles.lenses, scene.tiles.elastic):
            return False  # The corners say nothing of how a tile bends between them.
        every = np.arange(len(scene.tiles))
        motion = scene.maps.corners(every) - old.maps.corners(every)
        return bool(abs(motion).max() < window.step / 4)

    def _schedule(self, delay: float) -> None:
        due = time.monotonic() + delay
        if self._due is None or due < self._due:
            self._due = due
            self._changed.notify_all()

    def _draw_forever(self) -> None:
        _step_back(5)
        while True:
            with self._changed:
                self._drawing = False
                while not self._closed and (self._due is None or self._due > time.monotonic()):
                    self._changed.wait(None if self._due is None else self._due - time.monotonic())
                if self._closed:
                    return
                self._due, self._drawing = None, True
                store, scene, window = self._store, self._scene, self._window
            if store is not None and scene is not None and window is not None:
                try:
                    self._draw(store, scene, window)
                except Exception:  # noqa: BLE001 - The thread must live to draw the next view.
                    _log.exception("This view of the mosaic could not be drawn.")
                self._on_frame()

    def _draw(self, store: ImageStore, scene: Scene, window: Window) -> None:
        rows = scene.visible(window)
        everything = len(rows) == len(scene.rows)
        rows = rows[np.array([store.has_image(row) for row in rows.tolist()], bool)]
        levels = _within_memory(store, rows, scene.levels(rows, window.step))
        planes: dict[int, Plane] = {}
        missing = []
        for row, level in zip(rows.tolist(), levels.tolist(), strict=True):
            plane, exact = store.peek(row, level)
            if not exact:
                missing.append((row, level))
            if plane is not None:
                planes[row] = plane
        with self._changed:
            if store is not self._store:
                return
            self._wanted, self._in_view = (
                deque(sorted(missing, key=lambda m: m[0] in planes)),
                len(rows),
            )
            self._changed.notify_all()
        look = self._look or _Look.of(store, list(planes.values()))
        found = patches(scene, window, rows, levels, lambda row, _: planes.get(row))
        frame = _Frame(window, self._paint(found, store, scene, window, look))
        with self._changed:
            if store is self._store:
                self._frame, self._overview = frame, frame if everything else self._overview
                self._look = self._look if missing else look

    def _read_forever(self) -> None:
        _step_back(10)
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._closed or self._wanted)
                if self._closed or self._store is None:
                    return
                (row, level), store = self._wanted.popleft(), self._store
                self._reading += 1
            try:
                self._give_way()
                store.get(row, level)
            finally:
                with self._changed:
                    self._reading -= 1
                    patience = _FILL_INTERVAL_S * max(1.0, self._in_view / _MANY_IN_VIEW)
                    self._schedule(patience if self._wanted or self._reading else 0.0)


def _step_back(niceness: int) -> None:
    """Let this thread give way to the GUI's. Only Linux has a priority for each thread."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.nice(niceness)


def _within_memory(store: ImageStore, rows: Indices, levels: Indices) -> Indices:
    """Coarsen the levels until the view fits the cache; else it would read in circles."""
    pixels = store.tiles.size[rows].prod(1)
    for _ in range(16):
        if (store.bytes_a_pixel * pixels / 4.0**levels).sum() <= _CACHE_SHARE * store.limit_bytes:
            break
        levels = levels + 1
    return levels
