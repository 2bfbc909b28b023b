"""The seam inspector."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import QSize, Qt, QTimer
from qtpy.QtGui import QColor, QHideEvent, QShowEvent
from qtpy.QtWidgets import QCheckBox, QSizePolicy, QStackedWidget, QWidget

from napari_montage.drawing.preview import SeamPicture, seam_picture
from napari_montage.ui.canvas.marks import match_colours
from napari_montage.ui.model.state import Selection
from napari_montage.ui.widgets.parts import Line, Text, button, column, row
from napari_montage.ui.widgets.picture_view import PictureView
from napari_montage.ui.workbench import Workbench
from napari_montage.workflow.session.seam_finding import seam_finding

_FLICKER_MS = 400
"""How long each tile shows: a shift then reads as motion, and the eye can still follow it."""
_ADVICE = "Click where two tiles overlap, or choose a problem, to see a seam up close."
_APART = "These tiles do not overlap. Drag one with Move, or match them in two panes."


class SeamPanel(QWidget):
    """The overlap of the selected seam at full resolution, with its matches."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        hub = bench.hub
        self._bench, self._hub, self.jobs = bench, hub, bench.queue("seam")
        self.picture: SeamPicture | None = None
        self._drawn: tuple[Any, ...] = ()
        self._centred_on: tuple[int, int] | None = None
        self._second = False
        self.canvas = PictureView()
        self.canvas.setToolTip("Drag to pan, scroll to zoom, click a match to select it.")
        self._box, self.image = self.canvas.box, self.canvas.image
        self._gaps = pg.PlotCurveItem(pen="y", connect="pairs")
        self.spots = pg.ScatterPlotItem(size=11, brush=None)
        for item in (self._gaps, self.spots):
            self._box.addItem(item)
        self.flicker = QCheckBox("Flicker")
        self.flicker.setToolTip("Show the two tiles in turn, instead of in green and magenta.")
        self.actual = button(
            "1:1",
            "One pixel of the tiles for one of the screen.",
            lambda: self.canvas.look(pixel=1),
        )
        self.whole = button(
            "Fit", "Show the whole overlap.", lambda: self._box.autoRange(padding=0)
        )
        self.names, self.error, self.matches = Line(), Line(), Line()
        self.advice = Text(_ADVICE)
        self.advice.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self._pages = QStackedWidget()
        for page in (self.canvas, self.advice):
            self._pages.addWidget(page)
        self._pages.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self._pages.setMinimumHeight(90)
        controls = row((self.matches, 1), self.flicker, self.actual, self.whole, spacing=2)
        self.setLayout(
            column(controls, (self._pages, 1), self.error, self.names, margin=0, spacing=1)
        )
        tip = "Show the selected seam up close."
        reveal = partial(bench.reveal, self)
        bench.commands.add("inspect", label="Inspect", key="I", tip=tip, run=reveal)
        self._timer = QTimer(self, interval=_FLICKER_MS)
        self._timer.timeout.connect(self._flip)
        self.flicker.toggled.connect(self._show_image)
        self.spots.sigClicked.connect(self._spot_clicked)
        hub.redraw.connect(self._refresh)
        hub.view.events.selection.connect(self._selected)
        self._show(None, None)

    def sizeHint(self) -> QSize:
        """Ask for enough to judge a seam by."""
        return QSize(320, 170)

    def showEvent(self, event: QShowEvent | None) -> None:
        """Catch up; nothing is drawn while the panel is hidden."""
        if self._hub.session.is_open:
            self._refresh()
        self._show_image()

    def hideEvent(self, event: QHideEvent | None) -> None:
        """Stop flickering."""
        self._timer.stop()

    def _selected(self, selection: Selection, before: Selection) -> None:
        """Say how to get here. Coming forward unasked would take the user from another step."""
        hub, seam = self._hub, selection.seam
        if seam in (None, before.seam) or self.isVisible() or not hub.view.is_browsing:
            return
        a, b = (hub.project.tiles.ids[row] for row in seam)
        hub.say(f"Seam of {a} and {b}. Click it again, or press I, to see it up close.")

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
        self.advice.setText(_ADVICE if seam is None else _APART)
        self._pages.setCurrentWidget(self.advice if picture is None else self.canvas)
        for control in (self.flicker, self.actual, self.whole):
            control.setEnabled(picture is not None)
        self._show_image()
        self._show_matches()
        if picture is not None and seam is not None and seam != self._centred_on:
            worst_at = seam_finding(self._hub.frame, seam).worst_at
            middle = np.array(picture.first.shape[::-1]) / 2
            self.canvas.look(middle if worst_at is None else picture.to_pixels(worst_at), 1.0)
        self._centred_on = seam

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
            for line in (self.names, self.error, self.matches):
                line.tell("")
            return
        frame, (a, b) = hub.frame, (hub.project.tiles.ids[row] for row in seam)
        rows, finding = frame.project.matches.between(*seam), seam_finding(frame, seam)
        self.names.tell(f"Green {a}, magenta {b}")
        self.error.tell(finding.pixels, warning=finding.is_fault)
        self.matches.tell(finding.matches)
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
