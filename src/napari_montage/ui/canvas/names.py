"""Two layers of points amid the tiles: one with their features, and one with their names."""

from __future__ import annotations

import numpy as np
import pandas as pd
from napari.layers import Points

from napari_montage.core.arrays import Floats, Indices
from napari_montage.core.errors import Progress
from napari_montage.ui.background.job_queue import JobQueue
from napari_montage.ui.model.hub import Hub
from napari_montage.workflow.outputs.tables import tiles_table_with
from napari_montage.workflow.session.display import inside

from .camera import Camera
from .stack import Stack, options_of
from .updating import Changes, refresh

_LETTER_PX = 12.0
"""The usual width of a letter on screen."""
_MOST = 400
"""napari lays out text letter by letter."""


class TilePoints:
    """A point for each tile, whose features are its row of `tiles_table`. It starts hidden."""

    def __init__(self, hub: Hub, stack: Stack, camera: Camera, jobs: JobQueue) -> None:
        self._hub, self._camera, self._jobs = hub, camera, jobs
        self._layer = stack.provide(
            "Tiles", lambda: Points(np.zeros((0, 2)), visible=False, **options_of("Tiles"))
        )
        self._rows: Indices = np.zeros(0, np.intp)
        self._ids: tuple[str, ...] = ()
        self._subject, self._charted, self._framed = Changes(), Changes(), Changes()

    def wants_listing(self) -> bool:
        """Say, once, that the table is out of date."""
        hub = self._hub
        is_settled = not hub.solver.is_solving or hub.solver.outcome is None
        is_settled = is_settled and not hub.seams.follows_an_edit
        return is_settled and self._subject(hub.project, hub.solver.outcome, hub.view.section)

    def list(self) -> None:
        """Start on the table."""
        hub, outcome, layer = self._hub, self._hub.solver.outcome, self._layer
        project, problems = hub.project, outcome.problems if outcome and hub.is_solved else []
        rows = np.flatnonzero(project.tiles.z == hub.view.section)

        def work(progress: Progress) -> pd.DataFrame:
            progress("Listing the tiles", 0.0)
            table = tiles_table_with(project, problems)
            return pd.DataFrame({name: column[rows] for name, column in table.items()})

        def done(features: pd.DataFrame) -> None:
            self._rows, self._ids = rows, project.tiles.ids
            if len(rows) != len(layer.data):
                layer.features = {}  # Else napari would first fill its table with defaults.
                layer.data = np.zeros((len(rows), 2))
                layer.set_view_slice()  # A hidden layer would look for the points that it had.
                self._charted.forget()
            layer.features, layer.editable = features, False
            self._framed.forget()
            self.draw()

        self._jobs.submit(work, done, replace=False)

    def draw(self) -> None:
        """Put the points amid the tiles."""
        layer, frame, chart = self._layer, self._hub.frame, self._camera.chart
        if chart is None or self._ids != frame.project.tiles.ids or not self._framed(frame, chart):
            return
        layer.data[:] = chart.to_layer(frame.middles(self._rows))
        if self._charted(chart):
            layer.size = 0.2 * float(frame.project.tiles.halves.min())
            layer.translate = (0, 0)  # A hidden layer would else keep its old extent.
        refresh(layer)


class Names:
    """The names of the tiles in view. Their layer enters the viewer when they are first asked for.

    Attributes
    ----------
    is_thinned
        Whether the names show, but some are left out since they would overprint.
    """

    def __init__(self, hub: Hub, stack: Stack, camera: Camera) -> None:
        self._hub, self._stack, self._camera = hub, stack, camera
        style = {
            "text": {"string": {"constant": ""}, "color": "#ff0080", "size": 11},
            "face_color": "transparent",
            "border_color": "transparent",
        }
        stack.provide("Names", lambda: Points(np.zeros((0, 2)), **style, **options_of("Names")))
        self.is_thinned = False
        self._drawn = Changes()

    def draw(self) -> None:
        """Name the tiles in view, if the layer shows."""
        layer, frame, chart = self._stack["Names"], self._hub.frame, self._camera.chart
        self.is_thinned = False
        if chart is None or not self._stack.is_shown("Names"):
            return
        tiles = frame.project.tiles
        rows = np.flatnonzero(tiles.z == self._hub.view.section)
        middles = frame.middles(rows)
        seen = inside(middles, *self._camera.box())
        rows, middles = rows[seen], middles[seen]
        named = self._apart(rows, middles)[:_MOST]
        self.is_thinned = len(named) < len(rows)
        names, points = [tiles.ids[row] for row in rows[named]], chart.to_layer(middles[named])
        if self._drawn(names, points.tobytes()):
            layer.text.string = {"constant": ""}
            layer.data, layer.editable = points, False
            layer.text.string = {"array": np.array(names, str), "default": ""}

    def _apart(self, rows: Indices, middles: Floats) -> Indices:
        """Choose among some tiles those whose names have room on the screen."""
        tiles = self._hub.project.tiles
        letters = max((len(tiles.ids[row]) for row in rows.tolist()), default=1)
        cell = self._camera.pixel * _LETTER_PX * np.array([letters + 1, 3])
        if (cell < 1.6 * tiles.halves.min(0)).all():  # Each fits on its tile, beside the overlaps.
            return np.arange(len(rows))
        chosen: list[int] = []
        for each in np.unique(middles // cell, axis=0, return_index=True)[1].tolist():
            if (abs(middles[chosen] - middles[each]) >= cell).any(1).all():
                chosen.append(each)
        return np.sort(np.array(chosen, np.intp))
