"""Where two tiles are cut apart: along the path on which they differ least.

A cut depends on its two tiles alone. It is found on a raster of its own, in the picture that the
tiles are matched on, and so it is the same in every chunk, region, scale and channel.
"""

from __future__ import annotations

import threading
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import cv2
import numpy as np
from cachetools import LRUCache
from numpy.typing import NDArray

from napari_montage.core.arrays import Mask
from napari_montage.drawing.scene import Scene, Window
from napari_montage.drawing.warp import patch_of
from napari_montage.images.store import ImageStore

_MOST_PIXELS = 40_000
"""An overlap is shrunk to about so many pixels, which bounds the time and the memory of a cut."""
_MARGIN = 3
"""In those pixels, around the overlap: here each tile is alone, which ties it to its side."""
_PHASE = 0.2137
"""Of a pixel. No edge of the raster then lies on the centre of a mosaic's pixel, and is a tie."""
_PLANES_MB, _KEPT_CUTS = 32, 512
"""What is kept in memory: small copies of tiles, and cuts of about 40 kB."""
_BLANK_RATIO, _BLANK_BOX, _LEAST_BLANK = 6.0, (5, 5), (9, 9)
"""A tile is blank where, over a box, the other has this much more detail; if the area is wide."""
_CLEARANCE, _EDGE_COST = 4.0, 4.0
"""Within so many pixels of an edge or a mask, a cut costs up to so many usual differences more."""
_OFF_CENTRE_COST = 0.1
"""In usual differences: where the tiles agree everywhere, this keeps the cut in the middle."""
_MOST_COST, _COST_SCALE = 20.0, 10.0
"""Costs are capped and scaled to lie between OpenCV's cost of a step, 1, and that of a mask."""
_FAINT = 0.02
"""Of the spread of the overlap: a smaller difference is never the usual one."""
_TINY = np.float32(1e-12)
"""Stands in for the spread of a picture that has none."""
_Values = NDArray[np.float32]


@dataclass(frozen=True, eq=False)
class Cut:
    """Which tile has each pixel of a window: 1 for the first, −1 for the second, 0 for neither."""

    window: Window
    sides: NDArray[np.int8]

    def on(self, other: Window) -> NDArray[np.int8]:
        """Look the sides up at the pixels of another window."""
        own = self.window

        def nearest(start: float, length: int, most: int) -> NDArray[np.intp]:
            at = (start + other.step * np.arange(length)) / own.step
            return np.rint(at).astype(np.intp).clip(0, most - 1)

        rows = nearest(other.y - own.y, other.height, own.height)
        return self.sides[rows][:, nearest(other.x - own.x, other.width, own.width)]


class _Memory:
    """The cuts and planes of one scene. It does not hold the scene, so it goes when that does."""

    def __init__(self, scene: Scene) -> None:
        self.store = ImageStore(scene.tiles, _PLANES_MB)
        self.cuts: LRUCache[tuple[int, int], Cut] = LRUCache(_KEPT_CUTS)


_MEMORIES: WeakKeyDictionary[Scene, _Memory] = WeakKeyDictionary()
_LOCK = threading.Lock()


def sides_of(scene: Scene, first: int, second: int, window: Window) -> NDArray[np.int8]:
    """Say for each pixel of a window which of two tiles has it, as `Cut` does. Any thread may."""
    guide, pair = scene.matched, (min(first, second), max(first, second))
    with _LOCK:
        if (memory := _MEMORIES.get(guide)) is None:
            memory = _MEMORIES[guide] = _Memory(guide)
        cut = memory.cuts.get(pair)
    if cut is None:
        cut = _find_cut(guide, pair, memory.store)
        with _LOCK:
            memory.cuts[pair] = cut
    return cut.on(window) if first < second else -cut.on(window)


def _find_cut(scene: Scene, pair: tuple[int, int], store: ImageStore) -> Cut:
    boxes = scene.boxes[list(pair)]
    low = boxes[:, 0].max(0)
    high = np.maximum(boxes[:, 1].min(0), low)
    step = max(np.sqrt((high - low).prod() / _MOST_PIXELS), scene.scales[list(pair)].max())
    window = Window.around(low - (_MARGIN + _PHASE) * step, high + _MARGIN * step, float(step))
    (first, in_first), (second, in_second) = (patch_of(scene, window, r, store.get) for r in pair)
    shown = [in_first > 0, in_second > 0]
    if (both := shown[0] & shown[1]).any():
        if len({plane.pixels.dtype for r in pair if (plane := store.peek(r, 0)[0])}) > 1:
            second = second * (first[both].std() / max(second[both].std(), _TINY))  # One scale.
        blank = _blanks(first, second, both)
        shown = [own & ~bare for own, bare in zip(shown, blank, strict=True)]
    if (both := shown[0] & shown[1]).any():
        shown = _cheapest_split(_costs(first, second, both), shown)
    return Cut(window, shown[0].astype(np.int8) - shown[1])


def _blanks(first: _Values, second: _Values, both: Mask) -> list[Mask]:
    """Mask where each picture is blank, saturated or covered, while the other shows something."""
    inside = cv2.erode(both.view(np.uint8), np.ones((3, 3), np.uint8))
    details = [cv2.blur(abs(v - cv2.blur(v, (3, 3))) * inside, _BLANK_BOX) for v in (first, second)]
    faint = _FAINT * max(each[both].mean() for each in details)
    blanks = []
    for own, other in (details, details[::-1]):
        bare = ((other > _BLANK_RATIO * own + faint) & both).view(np.uint8)
        wide = cv2.morphologyEx(bare, cv2.MORPH_OPEN, np.ones(_LEAST_BLANK, np.uint8))
        blanks.append((cv2.dilate(wide, np.ones(_LEAST_BLANK, np.uint8)) > 0) & both)
    return [blanks[0] & ~blanks[1], blanks[1] & ~blanks[0]]


def _costs(first: _Values, second: _Values, both: Mask) -> _Values:
    """Give what a cut through each pixel costs, in usual differences between two pictures."""
    signed = first - second
    difference = cv2.blur(abs(signed - np.median(signed[both])) * both, (3, 3))
    usual = max(np.median(difference[both]), _FAINT * first[both].std(), _TINY)
    depth = cv2.distanceTransform(both.view(np.uint8), cv2.DIST_L2, 3)
    cost = difference / usual + _EDGE_COST * (1 - depth / _CLEARANCE).clip(0)
    return (cost + _OFF_CENTRE_COST * (1 - depth / depth.max())).clip(0, _MOST_COST)


def _cheapest_split(costs: _Values, shown: list[Mask]) -> list[Mask]:
    """Share out the pixels that both masks have, by a minimum cut of the grid."""
    # OpenCV's cost is the squared difference of two colour images, which these reproduce.
    root = cv2.merge([np.sqrt(_COST_SCALE / 3 * costs).astype(np.float32)] * 3)
    finder = cv2.detail.GraphCutSeamFinder("COST_COLOR")
    masks = [cv2.UMat(each.view(np.uint8) * np.uint8(255)) for each in shown]
    found = finder.find([root, np.zeros_like(root)], [(0, 0), (0, 0)], masks)
    return [each.get() > 0 for each in found]
