"""The lines that show the selection, the user's decisions, what moved and the rejected pairs."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from napari_montage.core.arrays import Floats, Indices, mean_by
from napari_montage.core.records.matches import Status
from napari_montage.ui.model.hub import Hub
from napari_montage.ui.model.state import Selection
from napari_montage.workflow.session.display import ShownSection
from napari_montage.workflow.session.movement import MOVED_PX

from . import convert
from .camera import Camera
from .convert import Chart
from .stack import Stack
from .updating import LINE_PX, Changes, looks_moved, update_vectors

SELECTED = (1.0, 1.0, 0.2, 1.0)
USED = (0.2, 1.0, 0.4, 1.0)
KEPT = (0.2, 0.9, 1.0, 1.0)
REJECTED = (1.0, 0.2, 0.2, 1.0)
EXCLUDED = (0.6, 0.6, 0.6, 1.0)
MOVED = (1.0, 0.55, 0.85, 1.0)
Colour = tuple[float, float, float, float]
_MOST = 1500
"""Marks of one kind. More could not be told apart, and would slow the canvas."""


class Marks:
    """The layer of them."""

    def __init__(self, hub: Hub, stack: Stack, camera: Camera) -> None:
        self._hub, self._stack, self._camera = hub, stack, camera
        stack.provide_lines("Marks")
        self._frame: ShownSection | None = None
        self._marked = Changes()

    def draw(self) -> None:
        """Draw what the hub shows."""
        hub, view, layer = self._hub, self._hub.view, self._stack["Marks"]
        chart, pixel = self._camera.chart, self._camera.pixel
        assert chart is not None
        facts = (hub.project, hub.solver.outcome, view.section, view.selection, view.sketch)
        is_new = self._marked(layer, chart, pixel, moved_tiles(hub).tobytes(), *facts)
        if not (is_new or looks_moved(self._frame, hub.frame, pixel)):
            return
        self._frame = hub.frame
        if len(layer.data) or has_marks(hub):
            lines, colours = marks(hub, chart, pixel)
            update_vectors(layer, lines, LINE_PX * pixel)
            if len(lines) and not np.allclose(layer.edge_color, colours):
                layer.edge_color = colours


def moved_tiles(hub: Hub) -> Indices:
    """List the tiles on show that the last edit has moved. A λ that is tried moves them all."""
    if (moved := hub.last_step.moved) is None or hub.solver.preview is not None:
        return np.zeros(0, np.intp)
    return np.flatnonzero((moved > MOVED_PX) & (hub.project.tiles.z == hub.view.section))


def marked_matches(hub: Hub) -> Indices:
    """List the matches that are drawn one by one: the selected seam's, and any others selected."""
    selection, matches = hub.view.selection, hub.frame.project.matches
    rows = np.array(selection.matches, np.intp)
    if selection.seam is not None:
        rows = np.union1d(rows, matches.between(*selection.seam))
    return rows[rows < len(matches)]


def match_colours(frame: ShownSection, rows: Indices) -> Floats:
    """Colour matches: in use, kept by hand, or not in use."""
    kept = frame.project.matches.status[rows] == Status.KEPT
    in_use = np.where(kept[:, None], KEPT, USED)
    return np.where(frame.used[rows, None], in_use, REJECTED)


def has_marks(hub: Hub) -> bool:
    """Say, quickly, whether there is anything to mark."""
    controls, outcome, view = hub.project.controls, hub.solver.outcome, hub.view
    decided = controls.held.any() or controls.excluded.any() or (outcome and len(outcome.rejected))
    return bool(decided or len(moved_tiles(hub)) or view.sketch or view.selection != Selection())


def marks(hub: Hub, chart: Chart, pixel: float) -> tuple[Floats, Floats]:
    """Make the vectors and their colours, given the world size of a screen pixel."""
    parts = [*_decisions(hub, chart, pixel), *_selection(hub, chart, pixel)]
    colours = [np.broadcast_to(colour, (len(lines), 4)) for lines, colour in parts]
    return np.concatenate([lines for lines, _ in parts]), np.concatenate(colours)


def _decisions(hub: Hub, chart: Chart, pixel: float) -> Iterator[tuple[Floats, Colour | Floats]]:
    frame, controls = hub.frame, hub.project.controls
    here = hub.project.tiles.z == hub.view.section
    arm = min(7 * pixel, 0.4 * float(hub.project.tiles.halves.min()))

    def centres(mask: np.ndarray) -> Floats:
        rows = np.flatnonzero(mask & here)[:_MOST]
        return frame.middles(rows)

    yield convert.triangles(chart, frame.middles(moved_tiles(hub)[:_MOST]), 2.2 * arm), MOVED
    yield convert.squares(chart, centres(controls.frozen), arm + arm * 1j), KEPT
    yield convert.squares(chart, centres(controls.placed), 1.4 * arm), KEPT
    if controls.outside.any():
        yield convert.crosses(chart, centres(~controls.outside), arm), KEPT
    corners = frame.maps.corners(np.flatnonzero(controls.excluded & here)[:_MOST])
    yield convert.segments(chart, corners[:, :2], corners[:, 2:]), EXCLUDED
    if (outcome := hub.solver.outcome) is not None and len(rows := outcome.rejected):
        matches = outcome.project.matches
        rows = rows[here[matches.p_tile[rows]]]
        pairs, pair = np.unique(matches.pair[rows], return_inverse=True)
        ends = matches.ends(frame.transforms, rows)[0]
        middles = np.column_stack([mean_by(pair, axis, len(pairs)) for axis in ends.T])
        yield convert.crosses(chart, middles[:_MOST], 1.3 * (arm + arm * 1j)), REJECTED


def _selection(hub: Hub, chart: Chart, pixel: float) -> Iterator[tuple[Floats, Colour | Floats]]:
    frame, selection = hub.frame, hub.view.selection
    tiles = np.array(selection.rows, np.intp)
    tiles = tiles[hub.project.tiles.z[tiles] == hub.view.section]
    for outlines in frame.outlines(tiles[:: len(tiles) // _MOST + 1]):
        yield convert.loops(chart, outlines), SELECTED
    rows = marked_matches(hub)[:_MOST]
    p, q = frame.ends_of(rows)
    colours = match_colours(frame, rows)
    yield convert.segments(chart, p, q), colours
    yield convert.crosses(chart, p, 5 * pixel), colours.repeat(2, axis=0)
    yield convert.crosses(chart, q, 3 * pixel * (1 + 1j)), colours.repeat(2, axis=0)
    yield (
        convert.squares(chart, p[np.isin(rows, selection.matches)], 7 * pixel * (1 + 1j)),
        SELECTED,
    )
    sketch = np.array(hub.view.sketch).reshape(-1, 2)
    lines = (
        convert.crosses(chart, sketch, 10 * pixel)
        if len(sketch) == 1
        else convert.loops(chart, sketch)
    )
    yield lines, SELECTED
