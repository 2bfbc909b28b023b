"""The finished mosaic, chunk by chunk and level by level, in bounded memory."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import islice

import cv2
import numpy as np

from napari_montage.core.errors import MontageError, Progress
from napari_montage.core.records.settings import Rendering
from napari_montage.images.canvas import CHUNK, Canvas, Sink
from napari_montage.images.greys import Limits, PixelType, StatedRange, kind_of
from napari_montage.images.pixels import Pixels, cast
from napari_montage.images.plane import Plane
from napari_montage.images.pool import in_threads
from napari_montage.images.store import ImageStore

from .scene import Scene, Window
from .shading import Shading, flat_field, matched_brightness
from .warp import patches

_BLOCK_LEVEL = 1
"""One thread makes all chunks under a chunk of this level."""
_VOTERS = 5
"""So many tiles decide on the type of the mosaic."""
_LEAST_WEIGHT = 1e-20
"""Keeps the pixels that no tile covers from being divided by zero."""


@dataclass(frozen=True)
class Greys:
    """What the values of a mosaic mean. The sections of a volume share it."""

    type: PixelType
    stated: StatedRange | None


def whole_window(scene: Scene) -> Window:
    """Cover all tiles at full resolution, on the pixel grid of the first so that it stays sharp."""
    low, high = scene.bounds()
    phase = scene.boxes[scene.rows[0], 0]
    low = phase + np.floor(low - phase + 0.5)
    return Window.around(low, low + np.maximum(np.round(high - low), 1), 1.0)


def halved(pixels: Pixels) -> Pixels:
    """Make the next level, by averaging blocks of 2 × 2. An odd last row or column counts twice."""
    rows, columns = pixels.shape[:2]
    even = cv2.copyMakeBorder(pixels, 0, rows % 2, 0, columns % 2, cv2.BORDER_REPLICATE)
    return cv2.resize(even, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)


class Mosaic:
    """Draws chunks in the bit depth that most tiles have. Where no tile is, it is 0.

    Making one reads a few tiles, or small copies of all if ``options`` ask to correct them.

    Parameters
    ----------
    window
        The part of the world to draw, and the pixel pitch of level 0.

    Attributes
    ----------
    canvas
        The shapes of the levels, and the type of the pixels.
    store
        Once the mosaic is drawn, its ``omissions`` name all that is not in it.
    greys
        Hand it to the mosaic of another section, to get the same type and scale.
    """

    def __init__(
        self,
        scene: Scene,
        window: Window,
        options: Rendering,
        progress: Progress,
        greys: Greys | None = None,
    ) -> None:
        self.store = ImageStore(scene.tiles, rims=True, stated=greys.stated if greys else None)
        self._window, self._feather, self._progress = window, options.blend == "feather", progress
        self._scene = scene
        self._stretches: dict[int, tuple[Limits, Limits]] = {}
        for row in scene.rows[scene.is_collapsed[scene.rows]].tolist():
            text = f"Tile {scene.tiles.ids[row]} is not drawn: its transform leaves it no area."
            self.store.enter(row, "tile", text)
        sample = self._sample()
        self.greys = greys or Greys(PixelType.of_most(sample), self.store.stated)
        shapes = [(window.height, window.width)]
        while max(shapes[-1]) > CHUNK:
            shapes.append(((shapes[-1][0] + 1) // 2, (shapes[-1][1] + 1) // 2))
        size = scene.tiles.imaging.pixel_size_nm
        self.canvas = Canvas(
            shapes=tuple(shapes),
            channels=self.greys.type.channels,
            dtype=self.greys.type.dtype,
            pixel_size_nm=None if size is None else size * window.step,
        )
        self._shading = Shading()
        if options.flat_field:
            self._shading = Shading(field=flat_field(self.store, scene.rows, progress, self._plane))
        if options.match_brightness:
            self._shading = matched_brightness(
                scene, self.store, self._shading, progress, self._plane
            )

    def _sample(self) -> list[Plane]:
        """Read a few tiles from all over the window, until most of the voters agree."""
        rows = np.random.default_rng(0).permutation(self._scene.visible(self._window))
        levels = self._scene.levels(rows, self._window.step).tolist()
        sample: list[Plane] = []
        for plane in islice(filter(None, map(self.store.get, rows.tolist(), levels)), _VOTERS):
            sample.append(plane)
            if sum(kind_of(each) == kind_of(plane) for each in sample) > _VOTERS / 2:
                break
        if not sample:
            reason = next(iter(self.store.faults.values()), "")
            raise MontageError(f"There is no image to draw in this region. {reason}".strip())
        return sample

    def stream(self, sink: Sink) -> None:
        """Hand every chunk of every level to a sink, which must be safe for threads.

        Blocks are drawn along a Z curve. So a tile is still in memory when it is next needed,
        and only a few chunks of each coarser level wait for their siblings.
        """
        top = len(self.canvas.shapes) - 1
        level = min(_BLOCK_LEVEL, top)
        blocks = self._blocks(top, 0, 0, level, self._scene.rows)
        drawn = in_threads(
            lambda block: self._make(level, *block, sink),
            blocks,
            self._progress,
            "Drawing the mosaic",
        )
        waiting = list(blocks[::-1])

        def gather(at: int, row: int, column: int) -> Pixels | None:
            if not waiting or tuple(k >> (at - level) for k in waiting[-1]) != (row, column):
                return None
            if at == level:
                waiting.pop()
                return next(drawn)
            return self._join(at, row, column, gather, sink)

        try:
            gather(top, 0, 0)
        finally:
            drawn.close()

    def chunk(self, row: int, column: int) -> Pixels:
        """Draw one chunk of level 0, counted in chunks, as `stream` does. Any thread may ask."""
        window = self._part(0, row, column)
        pixels = self.draw(window)
        return self._blank(window.height, window.width) if pixels is None else pixels

    def _blank(self, rows: int, columns: int) -> Pixels:
        return np.zeros((rows, columns, *self.canvas.channels), self.canvas.dtype)

    def _part(self, level: int, row: int, column: int) -> Window:
        """Give the full-resolution window under a chunk."""
        side, whole = CHUNK << level, self._window
        x, y = column * side, row * side
        return whole.part(x, y, min(side, whole.width - x), min(side, whole.height - y))

    def _blocks(
        self, level: int, row: int, column: int, until: int, rows: np.ndarray
    ) -> list[tuple[int, int]]:
        """List the chunks of level ``until`` under a chunk that some tiles reach, on a Z curve."""
        window = self._part(level, row, column)
        if min(window.width, window.height) <= 0:
            return []
        rows = self._scene.visible(window, rows)
        if not len(rows):
            return []
        if level == until:
            return [(row, column)]
        blocks = []
        for i, j in np.ndindex(2, 2):
            blocks += self._blocks(level - 1, 2 * row + i, 2 * column + j, until, rows)
        return blocks

    def _make(self, level: int, row: int, column: int, sink: Sink) -> Pixels | None:
        window = self._part(level, row, column)
        if min(window.width, window.height) <= 0:
            return None
        if level > 0:
            return self._join(level, row, column, partial(self._make, sink=sink), sink)
        if (pixels := self.draw(window)) is not None:
            sink(0, row, column, pixels)
        return pixels

    def _join(
        self,
        level: int,
        row: int,
        column: int,
        make: Callable[[int, int, int], Pixels | None],
        sink: Sink,
    ) -> Pixels | None:
        """Make a chunk by halving the four below it."""
        rows, columns = self.canvas.shapes[level]
        shape = (min(CHUNK, rows - row * CHUNK), min(CHUNK, columns - column * CHUNK))
        joined = None
        for i, j in np.ndindex(2, 2):
            if (part := make(level - 1, 2 * row + i, 2 * column + j)) is not None:
                half = halved(part)
                if joined is None:
                    joined = self._blank(*shape)
                joined[i * CHUNK // 2 :, j * CHUNK // 2 :][: half.shape[0], : half.shape[1]] = half
        if joined is not None:
            sink(level, row, column, joined)
        return joined

    def draw(self, window: Window) -> Pixels | None:
        """Draw a window of the world in the type of `canvas`; None if no tile reaches it."""
        scene, shape = self._scene, (window.height, window.width)
        rows = scene.visible(window)
        total, weights = None, np.zeros(shape, np.float32)
        padded = []
        for patch in patches(scene, window, rows, scene.levels(rows, window.step), self._plane):
            pixels, (valid, real) = patch.pixels(sharp=True), patch.valid_and_real()
            if len(rows) == 1 and self._shading.is_none:
                alone = self._blank(*shape)
                cv2.copyTo(pixels, real, alone[patch.area])
                return alone
            total = np.zeros(shape + self.canvas.channels, np.float32) if total is None else total
            values, depth = self._shading.apply(patch, pixels.astype(np.float32)), patch.depth()
            if patch.plane.has_rim:
                padded.append((patch.area, values, real))
            if self._feather:
                cv2.accumulateProduct(
                    values,
                    cv2.merge([depth] * 3) if values.ndim == 3 else depth,
                    total[patch.area],
                    valid,
                )
                cv2.accumulate(depth, weights[patch.area], valid)
            else:  # The tile in which a pixel lies deepest has it.
                deepest = valid * (depth > weights[patch.area])
                cv2.copyTo(values, deepest, total[patch.area])
                cv2.copyTo(depth, deepest, weights[patch.area])
        if total is None:
            return None
        if self._feather:
            total /= np.maximum(weights, _LEAST_WEIGHT).reshape(
                shape + (1,) * len(self.canvas.channels)
            )
        # What lies beside padding is drawn where nothing else is.
        if padded and (bare := weights == 0).any():
            for area, values, real in padded:
                cv2.copyTo(values, real & bare[area], total[area])
        return cast(total, self.canvas.dtype)

    def _plane(self, row: int, level: int) -> Plane | None:
        """Give a plane in the type of the mosaic, and enter what a conversion costs."""
        plane, usual = self.store.get(row, level), self.greys.type
        if plane is None or usual.fits(plane):
            return plane
        tiles, dtype = self.store.tiles, plane.pixels.dtype
        stretch = usual.stretch_for(plane, self.store.stated, invert=tiles.imaging.invert)
        source, target = self._stretches.setdefault(row, stretch)  # The same at every level.
        name = self.store.name_of(row)
        if source != target or not np.can_cast(dtype, usual.dtype):
            self.store.enter(
                row,
                "channel",
                f"{name}: its own values are not kept, as it is {dtype} and the mosaic is "
                f"{usual.dtype}. Its {source[0]:g} to {source[1]:g} are drawn as "
                f"{target[0]:g} to {target[1]:g}. Save all tiles in one bit depth.",
            )
        if plane.pixels.ndim == 3 and not usual.channels and np.ptp(plane.pixels, axis=2).any():
            self.store.enter(row, "channel", f"{name}: its colour is drawn as grey, like the rest.")
        return usual.convert(plane, source, target)
