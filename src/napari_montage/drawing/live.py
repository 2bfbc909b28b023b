"""Keeps a picture of the current view up to date, without ever making its caller wait."""

from __future__ import annotations

import logging
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import takewhile

import cv2
import numpy as np

from napari_montage.core.arrays import Indices
from napari_montage.core.geometry.affines import to_matrix
from napari_montage.core.machine import cores
from napari_montage.images.pixels import Pixels
from napari_montage.images.plane import Plane
from napari_montage.images.store import ImageStore

from .scene import Scene, Window
from .styles import Look, Request, Style
from .warp import Patch, patches

_log = logging.getLogger(__name__)
_FILL_INTERVAL_S = 0.25
"""While images arrive, the picture is redrawn no more often than this."""
_MANY_IN_VIEW = 1500
"""With more tiles in view a redraw is dear, and the interval grows in proportion."""
_FEW_IN_VIEW = 64
"""So many tiles are blended so quickly that a draft before it would only flicker."""
_CACHE_SHARE = 0.7
"""One view may fill so much of the cache; the rest keeps what was seen before."""
_PLAIN = Style()


@dataclass(frozen=True, eq=False)
class _Frame:
    window: Window
    picture: Pixels | None


class LiveMosaic:
    """One thread draws the newest request from cached planes; others read the missing ones.

    Parameters
    ----------
    on_frame
        Called from the drawing thread whenever `picture` has something new.
    give_way
        Called before each image is read, and while an incomplete picture is drawn. It may sleep,
        to leave the processor to others.

    Attributes
    ----------
    look
        The type and the grey levels of the last picture; None until a tile has been drawn.
    is_complete
        Whether that picture had all the images in its window.
    """

    def __init__(self, on_frame: Callable[[], None], give_way: Callable[[], None]) -> None:
        self._on_frame, self._give_way = on_frame, give_way
        self.look: Look | None = None
        self.is_complete = False
        self._changed = threading.Condition()
        self._request: Request | None = None
        self._window: Window | None = None
        self._roughly = False
        self._settled_look: Look | None = None
        self._cut: Scene | None = None  # The scene whose cuts have been found.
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
    def is_rough(self) -> bool:
        """Whether only a draft is asked for, as during a drag."""
        return self._roughly

    @property
    def is_blank(self) -> bool:
        """Whether the last picture has no tile, as in a section without images."""
        frame = self._frame
        return frame is None or frame.picture is None

    @property
    def progress(self) -> tuple[int, int]:
        """How many of the images in view have been read, and how many there are."""
        with self._changed:
            return max(self._in_view - len(self._wanted) - self._reading, 0), self._in_view

    def show(
        self, store: ImageStore, scene: Scene, style: Style = _PLAIN, *, roughly: bool = False
    ) -> None:
        """Ask for another scene; if roughly, as during a drag, the tiles are not blended."""
        with self._changed:
            old = self._request
            if old is None or store is not old.store:
                self._settled_look, self.is_complete = None, False
                self._wanted.clear()
                if old is None or store.tiles.ids is not old.store.tiles.ids:
                    self._frame = self._overview = self.look = None
            self._request, self._roughly = Request(store, scene, style), roughly
            self._schedule(0.0)

    def forget(self) -> None:
        """Drop the pictures, and draw none until the next `show`."""
        with self._changed:
            self._request = self._frame = self._overview = None
            self._wanted.clear()

    def look_at(self, window: Window) -> None:
        """Ask for another window."""
        with self._changed:
            if window != self._window:
                self._window = window
                self._schedule(0.0)

    def picture(self, window: Window) -> Pixels | None:
        """Give a window at once: the finished frame, or until then a stretch of earlier ones.

        None stands for a blank picture.
        """
        frame, overview = self._frame, self._overview
        if frame is None or frame.window == window:
            return None if frame is None else frame.picture
        newest = overview.picture if overview and frame.picture is None else frame.picture
        if newest is None:
            return None
        picture = np.zeros((window.height, window.width, *newest.shape[2:]), newest.dtype)
        for old in (overview, frame if frame is not overview else None):
            if old is not None and picture.size:
                _stretch(old, window, picture)
        return picture

    def exact(self, window: Window) -> Pixels | None:
        """Draw a window in the calling thread, reading whatever it needs."""
        if (request := self._request) is None:
            return None
        scene = request.scene
        rows = scene.stacked(scene.visible(window))
        found = patches(scene, window, rows, scene.levels(rows, window.step), request.store.get)
        if (look := self.look) is None:
            read = list(found)
            look, found = Look.of(request.store, [patch.plane for patch in read]), iter(read)
        return request.drawn(found, window, look, request.style.blend_for(len(rows), window))

    def close(self) -> None:
        """Stop the threads."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        for thread in self._threads:
            thread.join()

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
                request, window, roughly = self._request, self._window, self._roughly
            if request is not None and window is not None:
                try:
                    self._draw(request, window, roughly=roughly)
                except Exception:  # noqa: BLE001 - The thread must live to draw the next view.
                    _log.exception("This view of the mosaic could not be drawn.")

    def _draw(self, request: Request, window: Window, *, roughly: bool) -> None:
        """Draw a draft, in which the tiles are piled, and then blend them."""
        store, scene = request.store, request.scene
        rows = scene.stacked(scene.visible(window))
        is_whole = len(rows) == len(scene.rows)
        rows = rows[np.array([store.has_image(row) for row in rows.tolist()], bool)]
        levels = _within_memory(store, rows, scene.levels(rows, window.step))
        planes, is_complete = self._gather(store, rows, levels)
        look = self._settled_look or Look.of(store, list(planes.values()))

        def is_wanted(_: object = None) -> bool:
            return request is self._request and window == self._window and not self._closed

        def found() -> Iterator[Patch]:
            for patch in patches(scene, window, rows, levels, lambda row, _: planes.get(row)):
                if not (is_complete or roughly) and is_wanted():
                    self._give_way()  # While images still arrive, a picture is in no hurry.
                yield patch

        def publish(picture: Pixels | None) -> None:
            with self._changed:
                if self._request is not None and store is self._request.store:
                    self._frame = frame = _Frame(window, picture)
                    self._overview = frame if is_whole else self._overview
                    self.look, self.is_complete = look or self.look, is_complete
                    self._settled_look = look if is_complete else self._settled_look
            self._on_frame()

        blend = None if roughly else request.style.blend_for(len(rows), window)
        if blend and len(rows) <= _FEW_IN_VIEW and (blend != "seam" or scene.matched is self._cut):
            publish(request.drawn(found(), window, look, blend))
            return
        publish(request.drawn(found(), window, look, None))
        if blend and is_complete:
            picture = request.drawn(takewhile(is_wanted, found()), window, look, blend)
            if is_wanted():
                self._cut = scene.matched if blend == "seam" else None
                publish(picture)

    def _gather(
        self, store: ImageStore, rows: Indices, levels: Indices
    ) -> tuple[dict[int, Plane], bool]:
        """Give the planes at hand, by row, and whether all are there. The rest are sent for."""
        planes, missing = {}, []
        for row, level in zip(rows.tolist(), levels.tolist(), strict=True):
            plane, exact = store.peek(row, level)
            if not exact:
                missing.append((row, level))
            if plane is not None:
                planes[row] = plane
        with self._changed:
            if self._request is not None and store is self._request.store:
                self._wanted = deque(sorted(missing, key=lambda each: each[0] in planes))
                self._in_view = len(rows)
                self._changed.notify_all()
        return planes, not missing

    def _read_forever(self) -> None:
        _step_back(10)
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._closed or self._wanted)
                if self._closed or self._request is None:
                    return
                (row, level), store = self._wanted.popleft(), self._request.store
                self._reading += 1
            try:
                self._give_way()
                store.get(row, level)
            finally:
                with self._changed:
                    self._reading -= 1
                    patience = _FILL_INTERVAL_S * max(1.0, self._in_view / _MANY_IN_VIEW)
                    self._schedule(patience if self._wanted or self._reading else 0.0)


def _stretch(old: _Frame, window: Window, picture: Pixels) -> None:
    """Draw an earlier frame onto the picture of a window, if it is of the same kind."""
    source = old.picture
    if source is None or (source.dtype, source.ndim) != (picture.dtype, picture.ndim):
        return
    zoom, step = window.step / old.window.step, old.window.step
    x, y = (window.x - old.window.x) / step, (window.y - old.window.y) / step
    matrix = to_matrix(np.array([[x, y], [zoom, 0], [0, zoom]]))
    flags = cv2.INTER_NEAREST | cv2.WARP_INVERSE_MAP
    cv2.warpAffine(source, matrix, picture.shape[1::-1], picture, flags, cv2.BORDER_TRANSPARENT)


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
