"""The layer of the seams, coloured by the gap that the pixels show."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from napari_montage.core.arrays import Floats, as_complex
from napari_montage.core.errors import Progress
from napari_montage.ui.background.job_queue import JobQueue
from napari_montage.ui.model.hub import Hub
from napari_montage.workflow.session.display import ShownSection, furthest_move
from napari_montage.workflow.session.seam_lines import SeamLines, seam_lines

from . import convert
from .camera import Camera
from .colours import seam_colours
from .stack import Stack
from .updating import Changes, update_vectors

_WIDTH_PX, _MOST_WIDTH = 4.0, 0.12
"""In screen pixels, but no more than this share of a tile's shorter side."""
_UNMEASURED_LENGTH = 0.3
"""A seam without a figure is shorter as well as grey, for those who cannot tell the colours."""
_ADRIFT_PX = 2.0
"""In screen pixels. Once a drag has moved a tile so far, the lines go until it rests."""
_Judged = tuple[SeamLines, pd.DataFrame, Floats]


class Seams:
    """One vector for each seam, whose features are its row of `seams_table`.

    Judging a placement is too slow for a drag, so it is done at rest, in the background.
    """

    def __init__(self, hub: Hub, stack: Stack, camera: Camera, jobs: JobQueue) -> None:
        self._hub, self._camera, self._jobs = hub, camera, jobs
        self._layer = stack.provide_lines("Seams")
        self._lines: SeamLines | None = None
        self._frame: ShownSection | None = None
        self._section = 0.0
        self._subject, self._drawn = Changes(), Changes()

    def wants_judging(self) -> bool:
        """Say, once, that there is a placement at rest, or a measurement, that is new."""
        hub, project, frame = self._hub, self._hub.project, self._hub.frame
        if not frame.is_exact or (hub.solver.is_solving and project.repair and not hub.is_solved):
            return False
        shown = frame.project
        placed = (frame.transforms, shown.solution, shown.tiles, shown.matches, shown.controls)
        return self._subject(*placed, project.seams, project.settings.tolerance, hub.view.section)

    def judge(self) -> None:
        """Start on what the hub shows."""
        frame, project, z = self._hub.frame, self._hub.project, self._hub.view.section

        def work(progress: Progress) -> _Judged:
            progress("Colouring the seams", 0.0)
            lines = seam_lines(frame, project, z)
            colours = seam_colours(lines.table, project.settings.tolerance)
            return lines, pd.DataFrame(lines.table), colours

        self._jobs.submit(work, partial(self._judged, frame, z), replace=False)

    def draw(self) -> None:
        """Follow the camera. The lines shrink to nothing while they are not where the tiles are."""
        lines, old, chart, pixel = self._lines, self._frame, self._camera.chart, self._camera.pixel
        if lines is None or old is None or chart is None:
            return
        frame, tiles = self._hub.frame, self._hub.frame.project.tiles
        fits = old.project.tiles.ids == tiles.ids and self._section == self._hub.view.section
        fits = fits and (frame.is_exact or furthest_move(old, frame) < _ADRIFT_PX * pixel)
        if self._drawn(lines, chart, pixel, fits):
            share = np.where(lines.has_verdict, 1.0, _UNMEASURED_LENGTH)
            steps = lines.steps * share[:, None] * fits
            width = min(_WIDTH_PX * pixel, 2 * _MOST_WIDTH * float(tiles.halves.min()))
            data = convert.vectors(chart, lines.middles - steps / 2, as_complex(steps))
            update_vectors(self._layer, data, width)

    def _judged(self, frame: ShownSection, z: float, judged: _Judged) -> None:
        self._frame, self._section = frame, z
        self._lines, features, colours = judged
        if len(features) != len(self._layer.data):
            self._layer.features = {}  # Else napari would first fill its table with defaults.
        self.draw()
        self._layer.features = features
        if len(colours) and not np.array_equal(self._layer.edge_color, colours):
            self._layer.edge_color = colours
