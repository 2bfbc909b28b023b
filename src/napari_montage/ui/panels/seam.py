"""The seam inspector."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import QTimer
from qtpy.QtGui import QColor, QHideEvent, QShowEvent
from qtpy.QtWidgets import QCheckBox, QWidget

from napari_montage.core.errors import count
from napari_montage.drawing.preview import SeamPicture, seam_picture
from napari_montage.ui.canvas.marks import match_colours
from napari_montage.ui.widgets.parts import Text, button, column, row
from napari_montage.ui.workbench import Workbench

_FLICKER_MS = 400
"""How long each tile shows: a shift then reads as motion, and the eye can still follow it."""


class SeamPanel(QWidget):
    """The overlap of the selected seam at full resolution, with its matches."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        hub = bench.hub
        self._hub, self.jobs = hub, bench.queue("seam")
        self.picture: SeamPicture | None = None
        self._drawn: tuple[Any, ...] = ()
        self._centred_on: tuple[int, int] | None = None
        self._second = False
        self.canvas = pg.GraphicsLayoutWidget()
        self.canvas.setMinimumHeight(120)
        self.canvas.ci.setContentsMargins(0, 0, 0, 0)
        self.canvas.setToolTip("Drag to pan, scroll to zoom, click a match to select it.")
        self._box = self.canvas.addViewBox(lockAspect=True, invertY=True, enableMenu=False)
        self.image = pg.ImageItem(axisOrder="row-major")
        self.image.setPos(-0.5, -0.5)
        self._gaps = pg.PlotCurveItem(pen="y", connect="pairs")
        self.spots = pg.ScatterPlotItem(size=11, brush=None)
        for item in (self.image, self._gaps, self.spots):
            self._box.addItem(item)
        self.flicker = QCheckBox("Flicker")
        self.flicker.setToolTip("Show the two tiles in turn, instead of in green and magenta.")
        self.actual = button(
            "1:1", "One pixel of the tiles for one of the screen.", self._zoom_to_pixels
        )
        whole = button(
            "Whole seam", "Fit the whole overlap.", lambda: self._box.autoRange(padding=0)
        )
        self.caption = Text(lines=2)
        self.setLayout(
            column(
                (self.canvas, 1),
                row(self.flicker, None, self.actual, whole),
                self.caption,
                spacing=2,
            )
        )
        self._timer = QTimer(self, interval=_FLICKER_MS)
        self._timer.timeout.connect(self._flip)
        self.flicker.toggled.connect(self._show_image)
        self.spots.sigClicked.connect(self._spot_clicked)
        hub.redraw.connect(self._refresh)
        self._show(None, None)

    def showEvent(self, event: QShowEvent | None) -> None:
        """Catch up; nothing is drawn while the panel is hidden."""
        if self._hub.session.is_open:
            self._refresh()
        self._show_image()

    def hideEvent(self, event: QHideEvent | None) -> None:
        """Stop flickering."""
        self._timer.stop()

    def _refresh(self) -> None:
        hub, seam = self._hub, self._hub.view.selection.seam
        frame = hub.frame
        wanted = (seam, frame, hub.project.tiles)
        if not self.isVisible() or (seam and not frame.is_exact):
            return
        if wanted == self._drawn:
            self._show_matches()
        elif seam is None:
            self.jobs.cancel()
            self._show(None, None)
        else:
            scene, store = hub.scene, hub.store
            self.jobs.submit(
                lambda _: seam_picture(scene, seam, store.get),
                lambda found: self._show(seam, found),
            )
        self._drawn = wanted

    def _show(self, seam: tuple[int, int] | None, picture: SeamPicture | None) -> None:
        self.picture = picture
        self._show_image()
        self._show_matches()
        if picture is not None and seam != self._centred_on:
            self._box.setRange(xRange=(0, picture.window.width), yRange=(0, picture.window.height))
            self._zoom_to_pixels()
        self._centred_on = seam

    def _zoom_to_pixels(self) -> None:
        centre, size = self._box.viewRect().center(), self._box.size()
        x, y, half_width, half_height = centre.x(), centre.y(), size.width() / 2, size.height() / 2
        self._box.setRange(
            xRange=(x - half_width, x + half_width),
            yRange=(y - half_height, y + half_height),
            padding=0,
        )

    def _flip(self) -> None:
        self._second = not self._second
        self._show_image()

    def _show_image(self, *_: object) -> None:
        picture, flickering = self.picture, self.flicker.isChecked()
        if flickering and picture is not None and self.isVisible():
            self._timer.start()
        else:
            self._timer.stop()
        if picture is None:
            self.image.clear()
        else:
            one = picture.second if self._second else picture.first
            self.image.setImage(one if flickering else picture.two_colour(), levels=(0, 255))

    def _show_matches(self) -> None:
        hub, seam = self._hub, self._hub.view.selection.seam
        self.spots.clear()
        self._gaps.setData([], [])
        if seam is None:
            self.caption.tell(
                "Click where two tiles overlap, or choose a problem, to inspect a seam."
            )
            return
        frame, ids = hub.frame, hub.project.tiles.ids
        rows = frame.project.matches.between(*seam)
        used = rows[frame.used[rows]]
        text = f"{count(len(rows), 'match')}, {len(used)} in use"
        if len(used):
            text += f", mean residual {abs(frame.residuals(used)[1]).mean():.2f} px"
        apart = "" if self.picture else " The tiles do not overlap."
        self.caption.tell(f"Green {ids[seam[0]]}, magenta {ids[seam[1]]}. {text}.{apart}")
        if self.picture is not None and len(rows):
            p, q = map(self.picture.to_pixels, frame.project.matches.ends(frame.transforms, rows))
            chosen = np.isin(rows, hub.view.selection.matches)
            colours = [QColor.fromRgbF(*colour) for colour in match_colours(frame, rows)]
            pens = [
                pg.mkPen("y" if on else colour, width=3 if on else 1.5)
                for colour, on in zip(colours, chosen, strict=True)
            ]
            self.spots.setData(pos=p, pen=pens, data=rows.tolist())
            self._gaps.setData(*np.stack([p, q], 1).reshape(-1, 2).T)

    def _spot_clicked(self, item: object, spots: Any, event: object) -> None:
        view = self._hub.view
        if self._hub.shows_the_matches:
            view.selection = replace(view.selection, matches=(int(spots[0].data()),))
