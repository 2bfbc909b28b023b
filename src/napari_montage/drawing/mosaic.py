"""The finished mosaic, chunk by chunk and level by level, in bounded memory."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import cv2
import numpy as np

from napari_montage.core.arrays import Floats, Indices
from napari_montage.core.errors import Progress
from napari_montage.core.records.brightness import asked_of
from napari_montage.core.records.settings import Rendering
from napari_montage.images.canvas import CHUNK, Canvas, Sink
from napari_montage.images.pixels import Pixels
from napari_montage.images.pool import in_threads, thread_count
from napari_montage.images.store import ImageStore

from .blending.estimating import estimate_brightness
from .blending.shading import Shading
from .blending.steps import advice_on_steps
from .composing import blended
from .scene import Scene, Window
from .usual import Greys, UsualPlanes
from .warp import patches

_BLOCK_LEVEL = 1
"""One thread makes all chunks under a chunk of this level."""
_TILES_A_THREAD, _LEAST_CACHE_MB = 16, 32
"""An export keeps so many tiles and their masks for each thread, or this much if they are small."""


def whole_window(scene: Scene) -> Window:
    """Cover all tiles at full resolution, on the pixel grid of the first so that it stays sharp.

    Margins that are cropped off the right and the bottom are left out. Those on the left and at
    the top stay, since regions count from that corner.
    """
    low, high = scene.bounds()
    high = np.minimum(high, scene.cropped_end())
    phase = grid_corner(scene, scene.rows)
    low = phase + np.floor(low - phase + 0.5)
    return Window.around(low, low + np.maximum(np.round(high - low), 1), 1.0)


def grid_corner(scene: Scene, rows: Indices) -> Floats:
    """Give a world point on which the corners of four pixels meet, in an export of some tiles."""
    corner: Floats = scene.boxes[rows.min(), 0]
    return corner


def halved(pixels: Pixels) -> Pixels:
    """Make the next level, by averaging blocks of 2 × 2. An odd last row or column counts twice."""
    rows, columns = pixels.shape[:2]
    even = cv2.copyMakeBorder(pixels, 0, rows % 2, 0, columns % 2, cv2.BORDER_REPLICATE)
    return cv2.resize(even, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)


class Mosaic:
    """Draws chunks in the bit depth that most tiles have. Where no tile is, it is 0.

    Making one reads a few tiles, or small copies of all if ``options`` ask for a correction of
    brightness that the scene does not carry.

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
        self._scene, self._window, self._progress = scene, window, progress
        self._options = options
        for row in scene.rows[scene.is_collapsed[scene.rows]].tolist():
            text = f"Tile {scene.tiles.ids[row]} is not drawn: its transform leaves it no area."
            self.store.enter(row, "tile", text)
        own = Greys.of(scene, window, self.store)
        self.greys = greys or own
        self._plane = UsualPlanes(self.store, self.greys.type)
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
        self._shading = None
        if asked := asked_of(scene.tiles, options):
            known = scene.brightness
            # Offsets are in the grey values of the section's own type.
            if known is None or known.asked != asked or own.type.dtype != self.greys.type.dtype:
                known = estimate_brightness(scene, options, progress, self.greys)
            self._shading = Shading(known, scene.tiles)

    def advice(self) -> str | None:
        """Suggest the corrections that are off, if a few seams step visibly without them."""
        if self._options.flat_field and self._options.match_brightness:
            return None
        return advice_on_steps(self._scene, self._window, self._options, self._plane, self._shading)

    def stream(self, sink: Sink) -> None:
        """Hand every chunk of every level to a sink, which must be safe for threads.

        Blocks are drawn along a Z curve. So a tile is still in memory when it is next needed,
        and only a few chunks of each coarser level wait for their siblings.
        """
        self._limit_cache()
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
        reached = (self._scene.visible(self._part(level, *block)).tolist() for block in blocks)
        last_block = {tile: b for b, tiles in zip(blocks, reached, strict=True) for tile in tiles}
        ending: dict[tuple[int, int], list[int]] = {block: [] for block in blocks}
        for tile, block in last_block.items():
            ending[block].append(tile)

        # A closure that named itself would keep this mosaic until the garbage collector ran.
        def gather(
            again: Callable[..., Pixels | None], at: int, row: int, column: int
        ) -> Pixels | None:
            if not waiting or tuple(k >> (at - level) for k in waiting[-1]) != (row, column):
                return None
            if at == level:
                pixels = next(drawn)
                self._let_go(np.array(ending[waiting.pop()], np.intp))
                return pixels
            return self._join(at, row, column, partial(again, again), sink)

        try:
            gather(gather, top, 0, 0)
        finally:
            drawn.close()

    def _limit_cache(self) -> None:
        """Keep a fixed number of tiles, and read again the few that are needed much later.

        Those lie along the border of what is drawn, which grows with the side of the mosaic.
        """
        store = self.store
        tile_bytes = float(store.tiles.size.prod(1).max()) * store.bytes_a_pixel
        wanted_mb = max(_TILES_A_THREAD * thread_count() * tile_bytes / 2**20, _LEAST_CACHE_MB)
        store.set_limit(min(wanted_mb, store.limit_bytes / 2**20))

    def _let_go(self, rows: np.ndarray) -> None:
        """Take tiles that no later block needs out of the cache."""
        levels = self._scene.levels(rows, self._window.step)
        for row, level in zip(rows.tolist(), levels.tolist(), strict=True):
            if self.store.peek(row, level)[1]:
                self.store.take(row, level)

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
        scene = self._scene
        rows = scene.stacked(scene.visible(window))
        found = patches(scene, window, rows, scene.levels(rows, window.step), self._plane)
        return blended(
            found,
            scene,
            window,
            self.greys.type,
            blend=self._options.blend,
            shading=self._shading,
            is_alone=len(rows) == 1,
        )
