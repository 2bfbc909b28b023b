"""A picture that is panned by a drag and zoomed by the wheel."""

from __future__ import annotations

import numpy as np
import pyqtgraph as pg
from qtpy.QtGui import QResizeEvent

from napari_montage.core.arrays import Floats


class PictureView(pg.GraphicsLayoutWidget):
    """Pixel ``[i, j]`` of its ``image`` has its centre at ``(x, y) = (j, i)`` of its ``box``."""

    def __init__(self) -> None:
        super().__init__()
        self.ci.setContentsMargins(0, 0, 0, 0)
        self.box = self.addViewBox(lockAspect=True, invertY=True, enableMenu=False)
        self.box.disableAutoRange()
        self.image = pg.ImageItem(axisOrder="row-major", autoDownsample=True)
        self.image.setPos(-0.5, -0.5)
        self.box.addItem(self.image)

    @property
    def centre(self) -> Floats:
        """The point in the middle of the view."""
        return np.mean(self.box.viewRange(), axis=1)

    @property
    def pixel(self) -> float:
        """The size of a screen pixel, in the picture's."""
        return float(self.box.viewRect().width() / max(self.box.width(), 1))

    def look(self, centre: Floats | None = None, pixel: float | None = None) -> None:
        """Pan, zoom, or both."""
        x, y = self.centre if centre is None else centre
        half = self.box.size() * (pixel or self.pixel) / 2
        across, down = (x - half.width(), x + half.width()), (y - half.height(), y + half.height())
        self.box.setRange(xRange=across, yRange=down, padding=0)

    def resizeEvent(self, event: QResizeEvent | None) -> None:
        """Show more or less of the picture, at the same zoom."""
        view = (self.centre, self.pixel) if "box" in vars(self) else None  # pyqtgraph calls early.
        super().resizeEvent(event)
        if view is not None:
            self.look(*view)
