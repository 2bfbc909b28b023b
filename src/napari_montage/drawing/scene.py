"""Where the raw pixels of each tile land in the world."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from napari_montage.core.arrays import Floats, Indices, Mask
from napari_montage.core.geometry.lenses import grid
from napari_montage.core.geometry.polynomials import Transforms, monomials
from napari_montage.core.geometry.sampling import BEND_MARGIN
from napari_montage.core.geometry.tile_maps import TileMaps
from napari_montage.core.records.brightness import Brightness, channel_of, covering, image_id
from napari_montage.core.records.layers import Layer
from napari_montage.core.records.project import Project
from napari_montage.core.records.tiles import Tiles
from napari_montage.images.layers import at_layer, in_channel

_LEAST_SCALE = 1e-6
"""World pixels a raw pixel, below which a tile has collapsed."""
_LEAST_LEVEL_PX = 4
"""The shorter side of a tile's coarsest level."""
_LEVEL_SLACK = 0.1
"""Of an octave: a level that is only so much too coarse looks the same, and reads faster."""
_MOST_STACKED = 16
"""Only so many tiles under a point are tried, so that a click on a pile stays quick."""


@dataclass(frozen=True, kw_only=True)
class Window:
    """A raster over the world. Pixel (0, 0) has its centre at (x, y); pixels lie a step apart."""

    x: float
    y: float
    step: float
    width: int
    height: int

    def part(self, column: int, row: int, width: int, height: int) -> Window:
        """Cut out some pixels."""
        return Window(
            x=self.x + column * self.step,
            y=self.y + row * self.step,
            step=self.step,
            width=width,
            height=height,
        )

    @classmethod
    def around(cls, low: Floats, high: Floats, step: float) -> Window:
        """Cover a box of pixel edges."""
        width, height = np.maximum(np.ceil((high - low) / step - 1e-6), 1).astype(int).tolist()
        return cls(
            x=float(low[0] + step / 2),
            y=float(low[1] + step / 2),
            step=step,
            width=width,
            height=height,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Scene:
    """Some tiles under their maps, and which of them a window shows.

    Attributes
    ----------
    rows : (R,) array
        The tiles to draw. Later ones are drawn over earlier ones.
    estimates
        The corrections of brightness to draw with, if one of them covers these tiles.
    winners, behind
        The ids of the tiles that an export draws over all others, the topmost first; and of those
        that it draws only where no other is, the lowest first.
    guide
        In the scene of one layer or channel, the scene that it was made from.
    """

    tiles: Tiles
    transforms: Transforms
    rows: Indices
    estimates: tuple[Brightness, ...] = ()
    winners: tuple[str, ...] = ()
    behind: tuple[str, ...] = ()
    guide: Scene | None = field(default=None, repr=False)

    @classmethod
    def of(
        cls, project: Project, transforms: Transforms, rows: Indices, tiles: Tiles | None = None
    ) -> Scene:
        """Show some tiles of a project with its brightness, and with its winners last."""
        scene = cls(
            tiles=project.tiles if tiles is None else tiles,
            transforms=transforms,
            rows=rows,
            estimates=project.asked_brightness,
            winners=project.winners,
            behind=project.behind,
        )
        is_stacked = project.winners or project.behind
        return replace(scene, rows=scene.stacked(rows)) if is_stacked else scene

    def at_layer(self, layer: Layer) -> Scene:
        """Show one layer. The layers of a scene share its cuts."""
        return replace(self, tiles=at_layer(self.tiles, **layer._asdict()), guide=self.matched)

    def in_channel(self, channel: int) -> Scene:
        """Show one channel, in the plane that is matched. The channels share the cuts."""
        return replace(self, tiles=in_channel(self.tiles, channel), guide=self.matched)

    @property
    def matched(self) -> Scene:
        """The same tiles, showing the picture that they are matched on."""
        return self.guide or (self if self.tiles.imaging.layer is None else self._unlayered)

    @cached_property
    def _unlayered(self) -> Scene:
        imaging = replace(self.tiles.imaging, layer=None)
        return replace(self, tiles=replace(self.tiles, imaging=imaging))

    @cached_property
    def brightness(self) -> Brightness | None:
        """The one of `estimates` that covers these tiles in this channel."""
        return covering(self.estimates, self.tiles, self.rows, channel_of(self.tiles))

    @cached_property
    def heights(self) -> Indices:
        """How high each of the ``(N,)`` tiles lies: above 0 for a winner, below if `behind`."""
        tiles, heights = self.tiles, np.zeros(len(self.tiles), np.intp)
        height = {name: -k - 1 for k, name in enumerate(reversed(self.behind))}
        height |= {name: k + 1 for k, name in enumerate(reversed(self.winners))}
        for row, name in enumerate(tiles.ids if height else ()):
            own, whole = height.get(name, 0), height.get(image_id(tiles, row), 0)
            heights[row] = max(own, whole) if own > 0 else own or whole
        return heights

    def stacked(self, rows: Indices) -> Indices:
        """Order some tiles by their `heights`, the topmost at the end."""
        return rows[self.heights[rows].argsort(kind="stable")]

    @cached_property
    def maps(self) -> TileMaps:
        """The maps of all tiles, drawn or not."""
        return TileMaps(tiles=self.tiles, transforms=self.transforms)

    @cached_property
    def boxes(self) -> Floats:
        """The ``(N, 2, 2)`` world boxes that hold each tile's pixels, with room for its bend."""
        nearest = self.maps.nearest
        corners = monomials(grid(self.tiles.size, 2) - 0.5, 3) @ nearest.affines
        margin = BEND_MARGIN * nearest.bend_px[:, None]
        return np.stack([corners.min(1) - margin, corners.max(1) + margin], 1)

    @cached_property
    def scales(self) -> Floats:
        """World pixels a raw pixel."""
        return np.sqrt(abs(np.linalg.det(self.maps.nearest.affines[:, 1:])))

    @cached_property
    def is_collapsed(self) -> Mask:
        """Which tiles have no area in the world, and so cannot be drawn."""
        return ~(self.scales > _LEAST_SCALE)

    def bounds(self) -> tuple[Floats, Floats]:
        """Give the box around all tiles."""
        return self.boxes[self.rows, 0].min(0), self.boxes[self.rows, 1].max(0)

    def cropped_end(self) -> Floats:
        """Give the greatest world x and y of the pixels that the crop leaves."""
        left, top, right, bottom = self.tiles.imaging.crop
        rows, nearest = self.rows, self.maps.nearest
        extent = (self.tiles.size[rows] - (left + right, top + bottom)).clip(0)
        corners = monomials(grid(extent, 2) + (left, top) - 0.5, 3) @ nearest.affines[rows]
        return (corners.max(1) + BEND_MARGIN * nearest.bend_px[rows, None]).max(0)

    def visible(self, window: Window, among: Indices | None = None) -> Indices:
        """List the tiles that reach into a window, in drawing order."""
        rows = self.rows if among is None else among
        low = np.array([window.x, window.y]) - window.step / 2
        high = low + window.step * np.array([window.width, window.height])
        boxes = self.boxes[rows]
        inside = (boxes[:, 0] < high).all(1) & (boxes[:, 1] > low).all(1)
        return rows[inside & ~self.is_collapsed[rows]]

    def levels(self, rows: Indices, step: float) -> Indices:
        """Choose the coarsest level of each tile that is still as fine as a step."""
        deepest = np.log2(self.tiles.size[rows].min(1) / _LEAST_LEVEL_PX).clip(0)
        fitting = np.floor(np.log2(step / self.scales[rows]) + _LEVEL_SLACK)
        return fitting.clip(0, deepest).astype(np.intp)

    def tiles_at(self, point: Floats) -> list[int]:
        """List the tiles under a world point, topmost first."""
        near = self.visible(
            Window(x=float(point[0]), y=float(point[1]), step=1e-3, width=1, height=1)
        )[::-1].tolist()
        raw = [(row, self.maps.inverse(row, point) + 0.5) for row in near[:_MOST_STACKED]]
        raw = [(row, at) for row, at in raw if self.tiles.images[row].owns(at - 0.5)]
        return [row for row, at in raw if (at >= 0).all() and (at <= self.tiles.size[row]).all()]
