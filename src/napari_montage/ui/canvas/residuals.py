"""The layer of the gaps that a placement leaves at the matches."""

from __future__ import annotations

import numpy as np

from napari_montage.core.arrays import Indices
from napari_montage.ui.model.hub import Hub
from napari_montage.workflow.session.display import ShownSection

from . import convert
from .camera import Camera
from .stack import Stack
from .updating import LINE_PX, UNSEEN_PX, Changes, update_vectors

_MOST = 2100


class Residuals:
    """Draws a choice of them, which a drag keeps, and so pays nothing for it.

    Attributes
    ----------
    counts
        How many are drawn, and how many matches are in use.
    """

    def __init__(self, hub: Hub, stack: Stack, camera: Camera) -> None:
        self._hub, self._camera = hub, camera
        self._layer = stack.provide_lines("Residuals")
        self.counts = (0, 0)
        self._rows: Indices = np.zeros(0, np.intp)
        self._chosen_from: ShownSection | None = None
        self._subject, self._styled, self._framed = Changes(), Changes(), Changes()

    def wants_choice(self) -> bool:
        """Say, once, that there is another result or section to choose from."""
        return self._subject(self._hub.view.section, self._basis())

    def choose(self) -> None:
        """Thin the vectors to the view."""
        self._chosen_from = basis = self._basis()
        self._rows = basis.thinned(self._hub.view.section, *self._camera.box(), _MOST)

    def draw(self, magnification: float) -> None:
        """Draw what the hub shows, so many times as long."""
        layer, frame = self._layer, self._hub.frame
        chart, pixel, basis = self._camera.chart, self._camera.pixel, self._chosen_from
        assert chart is not None
        is_of_frame = basis and basis.project.matches.pair is frame.project.matches.pair
        rows = self._rows if is_of_frame and not self._hub.is_dragging else self._rows[:0]
        self.counts = len(rows), int(np.count_nonzero(frame.used))
        is_restyled = self._styled(rows.tobytes(), magnification, pixel, chart)
        if not (self._framed(frame) or is_restyled):
            return
        starts, gaps = frame.residuals(rows)
        longest = 2 * float(frame.project.tiles.halves.max())
        data = convert.vectors(chart, starts, gaps * magnification, longest)
        is_plain = is_restyled or frame.is_exact or data.shape != layer.data.shape
        if is_plain or (abs(data - layer.data) > UNSEEN_PX * pixel).any():
            update_vectors(layer, data, LINE_PX * pixel)

    def _basis(self) -> ShownSection:
        """Give the result to choose from: the solver's, unless other matches are on show."""
        hub, outcome = self._hub, self._hub.solver.outcome
        if outcome is None or outcome.project.matches.pair is not hub.frame.project.matches.pair:
            return hub.frame
        return outcome.frames[hub.view.placement]
