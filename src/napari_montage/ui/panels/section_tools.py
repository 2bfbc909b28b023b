"""The buttons above the table of sections: one page for a series, and one for a volume."""

from __future__ import annotations

from qtpy.QtWidgets import QCheckBox, QInputDialog, QPushButton, QWidget

from napari_montage.core.errors import MontageError
from napari_montage.formats.renderws.service import Stack
from napari_montage.ui.widgets.parts import button, column, packed, row
from napari_montage.ui.workbench import Workbench
from napari_montage.volume.series.record import State, series_folder

_STACK = "http://HOST:PORT/render-ws/v1/owner/OWNER/project/PROJECT/stack/STACK"


class SectionTools(QWidget):
    """A button is off while another's job runs, or while it has nothing to work on."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        self._bench, jobs = bench, bench.series_jobs
        self.run_all = button(
            "Run all",
            "Stitch all sections in the background, with the settings and the lens of this one. "
            "Accepted and edited sections stay as they are.",
            jobs.run_all,
        )
        self.align = button(
            "Align",
            "Align all sections into a volume, each with its edits, and open that.",
            lambda: jobs.align(dense=self.dense.isChecked()),
        )
        self.dense = QCheckBox("Dense")
        self.dense.setToolTip("End with a smooth field for each section, for warps and folds.")
        self.reset = button(
            "Reset",
            "Go back to the input of this section. Its project is kept in the folder set-aside.",
            bench.series.reset,
        )
        self.mosaics = button(
            "Export mosaics",
            "Write each accepted section as an OME-TIFF, into the folder of the results.",
            jobs.export_mosaics,
        )
        self.send_sections = self._sender("the accepted sections")
        self.send_volume = self._sender("the volume")
        self.back = button("Back to the series", "Open the series of this volume.", self._go_back)
        self.stack = QInputDialog(self, windowTitle="Send to Render")
        self.stack.setLabelText(f"The stack to write:\n{_STACK}")
        self.stack.textValueSelected.connect(self._send)
        first = row((self.run_all, 1), (self.align, 1), self.dense, spacing=2)
        second = row(self.reset, (self.mosaics, 1), (self.send_sections, 1), spacing=2)
        self.of_series = packed(column(first, second, margin=0, spacing=2))
        self.of_volume = packed(column(row(self.back, self.send_volume), margin=0, spacing=2))
        self.setLayout(row((self.of_series, 1), (self.of_volume, 1), spacing=0))
        self.setMaximumWidth(480)
        bench.volumes.listed.connect(self._refresh)
        jobs.changed.connect(self._refresh)
        self._refresh()

    def _sender(self, what: str) -> QPushButton:
        return button("To Render…", f"Write {what} to a Render stack.", lambda: self.stack.open())

    def _send(self, text: str) -> None:
        try:
            Stack(text.strip())
        except MontageError as error:
            self._bench.hub.complain(str(error))
        else:
            self._bench.series_jobs.send(text.strip())

    def _go_back(self) -> None:
        if (store := self._bench.volumes.store) is not None:
            self._bench.documents.open(store.folder.parent)

    def _refresh(self) -> None:
        volumes, is_free = self._bench.volumes, not self._bench.series_jobs.jobs.is_busy
        rows, store = volumes.standings, volumes.store
        self.of_series.setVisible(store is None)
        self.of_volume.setVisible(store is not None)
        for each in (self.run_all, self.align, self.dense, self.reset, self.send_volume):
            each.setEnabled(is_free and bool(rows))
        for each in (self.mosaics, self.send_sections):
            each.setEnabled(is_free and any(own.state == State.ACCEPTED for own in rows))
        self.back.setEnabled(store is not None and series_folder(store.folder.parent) is not None)
