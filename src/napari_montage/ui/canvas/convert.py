"""Pure functions from the project's geometry to the data of napari layers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_montage.core.arrays import Complexes, Floats, Indices, as_complex, as_points, unit
from napari_montage.drawing.scene import Window

COARSEST_SIDE = 32
_FAR = 2.0**17
"""Further out than this, OpenGL's float32 would blur positions, so the origin is moved."""

_MOST_RIM = 0.015
"""The rim of an outline is no wider than this share of its length."""


class World(NamedTuple):
    """What napari's world is measured in.

    Attributes
    ----------
    unit
        The size of a pixel in it.
    unit_name
        As pint spells it.
    is_shared
        Whether the user's own layers lie in it, so that its origin must stay where it is.
    """

    unit: float = 1.0
    unit_name: str = "pixel"
    is_shared: bool = False

    @classmethod
    def of_pixel_size(cls, size_nm: float | None) -> World:
        """Measure in nanometres if the size of a pixel is known, and else in pixels."""
        return cls(size_nm, "nanometer") if size_nm else cls()

    @property
    def has_length(self) -> bool:
        """Whether a scale bar would mean something."""
        return self.unit_name != "pixel"


@dataclass(frozen=True, eq=False, kw_only=True)
class Chart:
    """The part of the world that the layers span. Layer data is ``(row, column)`` from an origin.

    Attributes
    ----------
    corner
        The world position of the mosaic's first pixel.
    shapes
        The rows and columns of each level of the mosaic.
    world
        What napari's world is measured in.
    """

    origin: Floats
    corner: Floats
    shapes: tuple[tuple[int, int], ...]
    world: World

    @classmethod
    def around(cls, low: Floats, high: Floats, world: World) -> Chart:
        """Span a box, with room for it to move."""
        margin = 0.06 * float((high - low).max()) + 16
        corner, size = np.floor(low - margin), high - low + 2 * margin
        levels = max(int(np.ceil(np.log2(size.max() / COARSEST_SIDE))), 1)
        columns, rows = np.maximum(np.ceil(size / 2**levels), 2).astype(int).tolist()
        shapes = tuple((rows << k, columns << k) for k in range(levels, -1, -1))
        return cls(
            origin=np.where((abs(corner) > _FAR) & (not world.is_shared), corner, 0.0),
            corner=corner,
            shapes=shapes,
            world=world,
        )

    @property
    def unit(self) -> float:
        """The size of a pixel in napari's world."""
        return self.world.unit

    @property
    def unit_name(self) -> str:
        """What napari's world is measured in."""
        return self.world.unit_name

    def holds(self, low: Floats, high: Floats) -> bool:
        """Say whether a box lies within the mosaic."""
        return bool(
            (low >= self.corner).all() and (high <= self.corner + self.shapes[0][::-1]).all()
        )

    def is_roomy(self, low: Floats, high: Floats) -> bool:
        """Say whether a box would be lost in the mosaic."""
        return bool((high - low).max() < max(self.shapes[0]) / 3)

    def to_layer(self, world: Floats) -> Floats:
        """Map world points to layer data."""
        return (world - self.origin)[..., ::-1]

    def from_viewer(self, position: tuple[float, ...]) -> Floats:
        """Map a position in napari's world to ours."""
        return np.array([position[-1], position[-2]]) / self.unit + self.origin

    def window(self, level: int, rows: range, columns: range) -> Window:
        """Give the raster of some pixels of a level."""
        step = 2**level
        x, y = self.corner + (np.array([columns.start, rows.start]) + 0.5) * step - 0.5
        return Window(
            x=float(x), y=float(y), step=float(step), width=len(columns), height=len(rows)
        )


def ring_vertices(outlines: Floats, width: Floats) -> Floats:
    """Give ``(T, n, 2)`` closed outlines inner rims of ``(T,)`` widths, as ``(T, 2n, 2)``."""
    outer = as_complex(outlines)
    sides = np.roll(outer, -1, axis=1) - outer
    lengths = np.maximum(abs(sides), 1e-9)
    after = sides / lengths
    before = np.roll(after, 1, axis=1)
    turns = after * before.conj()
    inward = np.where(turns.imag.sum(1) < 0, -1j, 1j) * np.minimum(
        width, _MOST_RIM * lengths.sum(1)
    )
    inner = outer + (before + after) * (inward[:, None] / np.maximum(1 + turns.real, 0.5))
    return as_points(np.concatenate([outer, inner], axis=1))


def ring_faces(tiles: int, corners: int) -> Indices:
    """Triangulate the rims."""
    a = np.arange(corners)
    b = (a + 1) % corners
    one = np.concatenate(
        [np.column_stack([a, b, a + corners]), np.column_stack([b, b + corners, a + corners])]
    )
    return (one + 2 * corners * np.arange(tiles)[:, None, None]).reshape(-1, 3)


def vectors(chart: Chart, starts: Floats, steps: Complexes, longest: float = np.inf) -> Floats:
    """Make ``(V, 2, 2)`` vector data, shortening those that would cross the whole picture."""
    steps = np.where(abs(steps) > longest, unit(steps) * min(longest, 1e300), steps)
    return np.stack([chart.to_layer(starts), as_points(steps)[:, ::-1]], axis=1)


def segments(chart: Chart, starts: Floats, ends: Floats) -> Floats:
    """Make lines between points."""
    return vectors(chart, starts.reshape(-1, 2), as_complex(ends - starts).ravel())


def loops(chart: Chart, outlines: Floats) -> Floats:
    """Make the sides of ``(..., n, 2)`` closed outlines."""
    return segments(chart, outlines, np.roll(outlines, -1, axis=-2))


def crosses(chart: Chart, points: Floats, arm: complex) -> Floats:
    """Make a cross at each point. A real arm gives +, and a diagonal one ×."""
    arms = as_points(np.array([arm, 1j * arm]))
    return segments(chart, points[:, None] - arms, points[:, None] + arms)


def squares(chart: Chart, points: Floats, arm: complex) -> Floats:
    """Make a square at each point. A real arm stands it on a corner."""
    return loops(chart, points[:, None] + as_points(arm * 1j ** np.arange(4)))


def triangles(chart: Chart, points: Floats, arm: float) -> Floats:
    """Make a triangle around each point, which points up."""
    return loops(
        chart, points[:, None] + as_points(-1j * arm * np.exp(2j * np.pi / 3 * np.arange(3)))
    )
