"""The layer of the tiles' edges, coloured by what the solve has done to each tile."""

from __future__ import annotations

import numpy as np
from napari.layers import Surface
from napari.utils import Colormap

from napari_montage.core.arrays import Floats, Indices
from napari_montage.core.geometry.polynomials import monomials
from napari_montage.core.geometry.tile_maps import CoordinateFrame
from napari_montage.drawing.rims import Rims, rims_of
from napari_montage.ui.model.hub import Hub
from napari_montage.workflow.session.display import ShownSection

from . import convert
from .camera import Camera
from .colours import COLOUR_MAPS, tile_values
from .stack import Stack, options_of
from .updating import LINE_PX, Changes, looks_moved, refresh

_MOST_CURVED = 1500
"""With more tiles, outlines are straight: their bends would not show, and would be slow."""
_UNSEEN_SHADE = 1 / 40
"""Of the colour scale. During a drag, a smaller change of colour is not drawn."""


def _new_layer() -> Surface:
    empty = (np.zeros((3, 2)), np.array([[0, 1, 2]]), np.zeros(3))
    style = {"contrast_limits": (0, 1), "shading": "none", "opacity": 0.9}
    return Surface(empty, **style, **options_of("Outlines"))


class Outlines:
    """A Surface with a thin ring for each tile, which draws several times as fast as Shapes."""

    def __init__(self, hub: Hub, stack: Stack, camera: Camera) -> None:
        self._hub, self._camera = hub, camera
        self._layer = stack.provide("Outlines", _new_layer)
        self._rims: Rims = []
        self._rings: Rims = []
        self._tile_of_vertex: Indices = np.zeros(0, np.intp)
        self._frame: ShownSection | None = None
        self._shades: Floats = np.zeros(0)
        self._traced, self._meshed, self._widened, self._coloured = (Changes() for _ in range(4))

    def draw(self, limits: tuple[float, float]) -> None:
        """Draw what the hub shows, with colours that span some limits."""
        hub, layer, chart, pixel = self._hub, self._layer, self._camera.chart, self._camera.pixel
        frame, colour_by, (low, high) = hub.frame, hub.view.colour_by, limits
        assert chart is not None
        if hub.field_view is not None and len(frame.transforms) <= _MOST_CURVED:
            frame = hub.field_view.frame
        if self._coloured(colour_by):
            layer.colormap = Colormap(list(COLOUR_MAPS[colour_by]), name=f"montage {colour_by}")
        is_retraced = self._trace(frame)
        shades = np.clip((tile_values(frame.quality, colour_by) - low) / (high - low), 0, 1)
        widened = self._widened(chart, pixel)
        has_moved = is_retraced or widened or looks_moved(self._frame, frame, pixel)
        if not has_moved and abs(shades - self._shades).max() <= _UNSEEN_SHADE * (
            not frame.is_exact
        ):
            return
        self._shades, values = shades, shades[self._tile_of_vertex]
        if has_moved:
            if is_retraced or widened or frame.is_exact:
                self._widen(frame, LINE_PX * pixel)
            self._frame, vertices = frame, chart.to_layer(self._vertices(frame))
            if self._meshed(chart, [points.shape for _, points in self._rims]):
                layer.data = (vertices.copy(), self._faces(), values)
                return
            layer.vertices[:] = vertices
        layer.vertex_values[:] = values
        refresh(layer)

    def _trace(self, frame: ShownSection) -> bool:
        """Keep the edges in the tile frames, and say whether they are new."""
        tiles, z = frame.project.tiles, self._hub.view.section
        if not self._traced(tiles, z, frame.transforms.terms):
            return False
        rows = np.flatnonzero(tiles.z == z)
        is_curved = not frame.maps.is_affine and len(rows) <= _MOST_CURVED
        self._rims = rims_of(tiles, rows, 4 if is_curved else 1)
        owners = [group.repeat(2 * points.shape[1]) for group, points in self._rims]
        self._tile_of_vertex = np.concatenate(owners)
        return True

    def _widen(self, frame: ShownSection, width: float) -> None:
        """Make the rings in the tile frames, as 1, x and y, so that a drag has only to map them."""
        self._rings = []
        for rows, points in self._rims:
            along_x, _ = frame.transforms.axes(rows, frame.project.tiles.centres[rows])
            rings = convert.ring_vertices(points, width / np.maximum(abs(along_x), 1e-9))
            self._rings.append((rows, monomials(rings, 3)))

    def _vertices(self, frame: ShownSection) -> Floats:
        maps, coefficients = frame.maps, frame.transforms.coefficients
        world = (
            rings @ coefficients[rows]
            if maps.ends_straight
            else maps.forward(rows[:, None], rings[..., 1:], CoordinateFrame.LAST)
            for rows, rings in self._rings
        )
        return np.concatenate([each.reshape(-1, 2) for each in world])

    def _faces(self) -> Indices:
        faces, first = [], 0
        for _, points in self._rims:
            rings, corners, _ = points.shape
            faces.append(first + convert.ring_faces(rings, corners))
            first += 2 * rings * corners
        return np.concatenate(faces)
