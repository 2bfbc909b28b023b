"""Where the raw pixels of each tile land in the world."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_montage.core.arrays import Floats, Indices, Mask
from napari_montage.core.geometry.lenses import grid, invert
from napari_montage.core.geometry.polynomials import Transforms, monomials
from napari_montage.core.records.tiles import Tiles


@dataclass(frozen=True)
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
            self.x + column * self.step, self.y + row * self.step, self.step, width, height
        )

    @classmethod
    def around(cls, low: Floats, high: Floats, step: float) -> Window:
        """Cover a box of pixel edges."""
        width, height = np.maximum(np.ceil((high - low) / step - 1e-6), 1).astype(int).tolist()
        return cls(float(low[0] + step / 2), float(low[1] + step / 2), step, width, height)


@dataclass(frozen=True, eq=False)
class Scene:
    """Some tiles under their lenses and transforms. Later rows are drawn over earlier ones."""

    tiles: Tiles
    transforms: Transforms
    rows: Indices

    @cached_property
    def _fit(self) -> tuple[Floats, Floats]:
        if self.transforms.terms == 3 and not any(lens.steps for lens in self.tiles.lenses):
            return self.transforms.coefficients, np.zeros(len(self.tiles))
        shares = grid(np.ones(2), 5)
        world = self.transforms.apply_each(self.tiles.through_lens(shares))
        affine = np.linalg.pinv(monomials(shares, 3)) @ world
        error = np.linalg.norm(monomials(shares, 3) @ affine - world, axis=2).max(1)
        affine[:, 1:] /= self.tiles.size[:, :, None]
        return affine, error

    @property
    def affines(self) -> Floats:
        """The ``(N, 3, 2)`` coefficients of the affine nearest to each tile's whole map."""
        return self._fit[0]

    @property
    def bend_px(self) -> Floats:
        """How far each tile's map departs from that affine."""
        return self._fit[1]

    @cached_property
    def boxes(self) -> Floats:
        """The ``(N, 2, 2)`` least and greatest world coordinates of each tile's pixel edges."""
        corners = monomials(grid(self.tiles.size, 2) - 0.5, 3) @ self.affines
        margin = 1.25 * self.bend_px[:, None]
        return np.stack([corners.min(1) - margin, corners.max(1) + margin], 1)

    @cached_property
    def scales(self) -> Floats:
        """World pixels a raw pixel."""
        return np.sqrt(abs(np.linalg.det(self.affines[:, 1:])))

    @cached_property
    def is_collapsed(self) -> Mask:
        """Which tiles have no area in the world, and so cannot be drawn."""
        return ~(self.scales > 1e-6)

    def bounds(self) -> tuple[Floats, Floats]:
        """Give the box around all tiles."""
        return self.boxes[self.rows, 0].min(0), self.boxes[self.rows, 1].max(0)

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
        deepest = np.log2(self.tiles.size[rows].min(1) / 4).clip(0)
        return np.floor(np.log2(step / self.scales[rows]) + 0.1).clip(0, deepest).astype(np.intp)

    def to_world(self, row: int, raw: Floats) -> Floats:
        """Map raw points of one tile."""
        return self.transforms.apply(row, self.tiles.lens(row)(raw))

    def to_raw(self, row: int, world: Floats) -> Floats:
        """Map world points back."""
        return invert(lambda raw: self.to_world(row, raw), world, self.tiles.size[row])

    def tiles_at(self, point: Floats) -> list[int]:
        """List the tiles under a world point, topmost first."""
        near = self.visible(Window(float(point[0]), float(point[1]), 1e-3, 1, 1))[::-1].tolist()
        raw = [(row, self.to_raw(row, point[None])[0] + 0.5) for row in near[:16]]
        return [row for row, at in raw if (at >= 0).all() and (at <= self.tiles.size[row]).all()]
