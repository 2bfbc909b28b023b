"""The scales of the outlines' colours and of the vectors, which hold still until refitted."""

from __future__ import annotations

from napari_montage.ui.model.hub import Hub
from napari_montage.workflow.session.display import fitting_magnification
from napari_montage.workflow.session.findings import awaits_correction

from .colours import COLOUR_MAPS, colour_range, tile_values


class Scales:
    """Fits them to the first result that each placement shows, so that later ones compare with it.

    Attributes
    ----------
    colour_range
        The values at the two ends of the outlines' colours.
    magnification
        How many times longer than a residual its vector is.
    """

    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self.colour_range, self.magnification = (0.998, 1.002), 1.0
        self._fitted: dict[str, tuple[dict[str, tuple[float, float]], float]] = {}
        self._awaits_result = self._awaits_correction = False
        hub.refitted.connect(self._refit)

    def follow(self) -> None:
        """Take up the scales of what the hub shows, and fit them if there are none."""
        hub, view, frame = self._hub, self._hub.view, self._hub.frame
        has_result = frame.has_residual and frame.project.solution is not None
        is_due = awaits_correction(frame.project)
        if has_result and self._awaits_correction and not is_due and not hub.is_previewing:
            hub.refitted.emit()  # The first solution only stood in for the corrected one.
        if has_result and self._awaits_result:
            self._fitted.clear()
        if not self._fitted:
            self._awaits_result, self._awaits_correction = not has_result, has_result and is_due
        if view.placement not in self._fitted or self._awaits_result:
            here = hub.project.tiles.z == view.section
            ranges = {
                name: colour_range(tile_values(frame.quality, name)[here], name)
                for name in COLOUR_MAPS
            }
            self._fitted[view.placement] = ranges, fitting_magnification(frame)
        ranges, magnification = self._fitted[view.placement]
        self.colour_range = ranges[view.colour_by]
        self.magnification = view.magnification or magnification

    def _refit(self) -> None:
        self._fitted.clear()
        self._awaits_correction = False
        self._hub.invalidate()
