"""The dialog that exports the mosaic."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import pyqtgraph as pg
from qtpy.QtCore import QLocale, QRectF, Qt
from qtpy.QtGui import QHideEvent, QKeyEvent, QShowEvent
from qtpy.QtWidgets import QComboBox, QDialog, QDialogButtonBox, QFormLayout, QSpinBox, QWidget
from superqt.utils import signals_blocked

from napari_montage.core.errors import MontageError, Progress
from napari_montage.core.records.project import Project
from napari_montage.formats.base.registry import Holds
from napari_montage.formats.known import FORMATS
from napari_montage.ui.model.readiness import readiness_of
from napari_montage.ui.widgets.option_forms import Form
from napari_montage.ui.widgets.parts import Scroll, Text, button, column, row
from napari_montage.ui.workbench import Workbench
from napari_montage.volume.series.record import Verdict
from napari_montage.workflow.outputs.forecast import Overview, overview_of, size_of

_SIDES = ("Left", "Top", "Width", "Height")
_FRAME_COLOUR = "#ffd43b"


class ExportDialog(QDialog):
    """Shows what will be written. It does not block the canvas, which follows its options."""

    def __init__(self, parent: QWidget, bench: Workbench) -> None:
        super().__init__(parent, windowTitle="Export the mosaic")
        self._bench, self._hub = bench, bench.hub
        self._drawing, self._sizing = bench.queue("preview"), bench.queue("forecast")
        self._drawn: tuple[Project, float] | None = None
        self.overview: Overview | None = None
        self.bytes_expected: int | None = None
        self.canvas, self.image, self.frame = self._preview()
        self.sides = [QSpinBox(keyboardTracking=False, suffix=" px") for _ in _SIDES]
        self.whole = button("Whole section", "Export all of it.", self._take_all)
        self.in_view = button("As in view", "Export what the canvas shows.", self._take_view)
        self.format = QComboBox(toolTip="PNG holds one picture; the others all, with a pyramid.")
        for each in FORMATS:
            if each.holds is Holds.MOSAIC:
                self.format.addItem(each.title, each.saved_as[0])
        self.rendering = Form(self._hub, "rendering")
        self.size_on_disk, self.verdict = Text(lines=2), Text()
        buttons = QDialogButtonBox(QDialogButtonBox.StandardButton.Cancel)
        self.save = buttons.addButton("Save…", QDialogButtonBox.ButtonRole.AcceptRole)
        self.save.setToolTip("Choose a name, and write the mosaic.")
        self._lay_out(buttons)
        buttons.accepted.connect(self._save)
        buttons.rejected.connect(self.reject)
        for box in self.sides:
            box.valueChanged.connect(lambda: self._take([box.value() for box in self.sides]))
        self.frame.sigRegionChangeFinished.connect(
            lambda: self._take([*self.frame.pos(), *self.frame.size()])
        )
        self.format.currentIndexChanged.connect(self._estimate)
        self._hub.redraw.connect(self._follow)
        self._hub.session.opened.connect(lambda: self.reject())
        bench.closers.callback(self.close)

    @property
    def region(self) -> list[int] | None:
        """x, y, width and height in pixels of the whole mosaic, or None for all of it."""
        chosen = [box.value() for box in self.sides]
        return None if self.overview is None or chosen == self._all(self.overview) else chosen

    def showEvent(self, event: QShowEvent | None) -> None:
        """Start from the whole section."""
        super().showEvent(event)
        self.overview = self._drawn = None
        self.image.clear()
        self._enable_region()
        self._follow()

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        """Let Return end the typing of a number, and not the dialog."""
        if event is not None and event.key() not in (Qt.Key.Key_Return, Qt.Key.Key_Enter):
            super().keyPressEvent(event)

    def hideEvent(self, event: QHideEvent | None) -> None:
        """Stop drawing."""
        self._drawing.cancel()
        self._sizing.cancel()

    def _preview(self) -> tuple[pg.GraphicsLayoutWidget, pg.ImageItem, pg.ROI]:
        canvas = pg.GraphicsLayoutWidget()
        canvas.setMinimumSize(400, 340)
        canvas.setToolTip("Drag the frame or its corners to choose a region.")
        box = canvas.addViewBox(lockAspect=True, invertY=True, enableMenu=False, enableMouse=False)
        image = pg.ImageItem(axisOrder="row-major")
        frame = pg.ROI((0, 0), pen=_FRAME_COLOUR, handlePen=_FRAME_COLOUR, rotatable=False)
        for x, y in ((0, 0), (0, 1), (1, 0), (1, 1)):
            frame.addScaleHandle((x, y), (1 - x, 1 - y))
        box.addItem(image)
        box.addItem(frame, ignoreBounds=True)
        return canvas, image, frame

    def _lay_out(self, buttons: QDialogButtonBox) -> None:
        form = QFormLayout(verticalSpacing=2)
        for name, box in zip(_SIDES, self.sides, strict=True):
            box.setToolTip("Of the region, in pixels of the whole mosaic at full scale.")
            form.addRow(name, box)
        options = column(
            "<b>Region</b>",
            row(self.whole, self.in_view),
            form,
            "<b>File</b>",
            self.format,
            self.rendering,
            None,
            margin=0,
        )
        below = (self.size_on_disk, Scroll(self.verdict, lines=2), buttons)
        self.setLayout(column((row((self.canvas, 1), options, spacing=10), 1), *below, margin=10))

    def _follow(self) -> None:
        """Draw again if the section or an option has changed, once the tiles are at rest."""
        if not self.isVisible():
            return
        hub, standing = self._hub, readiness_of(self._hub)
        self.verdict.tell(
            f"{standing.state.value}. {standing.why}", warning=standing.state is Verdict.NOT_READY
        )
        wanted = hub.exported, hub.view.section
        self.save.setEnabled(not hub.solver.is_solving)
        if wanted != self._drawn and not hub.solver.is_solving:
            self._drawn = wanted
            self._drawing.submit(partial(overview_of, *wanted), self._show)

    def _show(self, overview: Overview) -> None:
        region, self.overview = self.region, overview
        bounds = QRectF(*self._all(overview))
        self.image.setImage(overview.picture, levels=(0, 255), rect=bounds)
        self.frame.maxBounds = bounds
        self._enable_region()
        self._take(region or self._all(overview))

    def _enable_region(self) -> None:
        self.frame.setVisible(self.overview is not None)
        for control in (self.whole, self.in_view, *self.sides):
            control.setEnabled(self.overview is not None)
        self.size_on_disk.tell("Drawing the preview…")

    @staticmethod
    def _all(overview: Overview) -> list[int]:
        return [0, 0, overview.plan.window.width, overview.plan.window.height]

    def _take_all(self) -> None:
        if self.overview is not None:
            self._take(self._all(self.overview))

    def _take_view(self) -> None:
        if self.overview is not None:
            self._take(self.overview.region_around(*self._bench.layers.camera.box(margin=0)))

    def _take(self, region: Sequence[float]) -> None:
        """Show a region in the boxes and the frame, cut to the mosaic."""
        if self.overview is None:
            return
        *_, width, height = self._all(self.overview)
        left, top = min(round(region[0]), width - 1), min(round(region[1]), height - 1)
        ranges = ((0, width - 1), (0, height - 1), (1, width - left), (1, height - top))
        for box, limits, value in zip(self.sides, ranges, region, strict=True):
            with signals_blocked(box):
                box.setRange(*limits)
                box.setValue(round(value))
        x, y, *size = (box.value() for box in self.sides)
        self.frame.setPos((x, y), finish=False)
        self.frame.setSize(size, finish=False)
        self._estimate()

    def _estimate(self) -> None:
        if self.overview is None or self._drawn is None:
            return
        drawn, suffix = self._drawn, self.format.currentData()
        region = self.region or self._all(self.overview)
        covered = self.overview.share_covered(region)

        def work(progress: Progress) -> tuple[str, int | None]:
            try:
                window, size = size_of(
                    *drawn, region, suffix=suffix, covered=covered, progress=progress
                )
            except MontageError as error:
                return str(error), None
            on_disk = QLocale.c().formattedDataSize(size, 1)
            return f"{window.width:,} × {window.height:,} px, about {on_disk} on disk.", size

        def done(found: tuple[str, int | None]) -> None:
            text, self.bytes_expected = found
            self.size_on_disk.tell(text, warning=self.bytes_expected is None)

        self._sizing.submit(work, done)

    def _save(self) -> None:
        region = self.region
        self.accept()
        self._bench.documents.exports.mosaic(self.format.currentData(), region)
