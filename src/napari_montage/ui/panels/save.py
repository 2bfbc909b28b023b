"""The step Export: the buttons that write the results."""

from __future__ import annotations

from functools import partial
from pathlib import Path

from qtpy.QtWidgets import QWidget

from napari_montage.formats.base.registry import Holds
from napari_montage.formats.known import FORMATS
from napari_montage.ui.model.readiness import has_images
from napari_montage.ui.widgets.parts import Text, button, column, command_button, row
from napari_montage.ui.workbench import Workbench
from napari_montage.workflow import reporting
from napari_montage.workflow.outputs import saving
from napari_montage.workflow.report_page.saving import save_report

from .export_dialog import ExportDialog

_REPORTS = "Page (*.html *.htm);;JSON (*.json)"
_BUTTON_PX = 118


class SavePanel(QWidget):
    """Write the results. Only an exact solution of the project as it stands can be saved."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        hub, documents, commands = bench.hub, bench.documents, bench.commands
        self.dialog = ExportDialog(self, bench)
        self._hub, self._documents = hub, documents
        self.transforms = button(
            "Transforms…", "Save the solution as Render tile specs or a layout.", self._transforms
        )
        self.matches = button(
            "Matches…", "Save the matches that stand, as Render point matches.", self._matches
        )
        self.project = command_button(commands.by_name["save"])
        self.mosaic = button("Mosaic…", "Export the picture, after a preview.", self.dialog.show)
        self.report = button(
            "Report…", "Save a page with the verdict, a seam map and the worst seams.", self._report
        )
        self.retakes = button(
            "To image again…",
            "Save the tiles and holes to image again, as CSV.",
            documents.exports.retakes,
        )
        self.lens = button("Lens…", "Save the lens, for other sections.", self._lens)
        uses = {
            self.mosaic: "The stitched picture",
            self.project: "Everything, to go on later",
            self.report: "A page with the verdict",
            self.retakes: "Faulty tiles and holes",
            self.transforms: "Where each tile lies",
            self.matches: "The point matches",
            self.lens: "For other sections",
        }
        for each in uses:
            each.setFixedWidth(_BUTTON_PX)
        rows = (row(each, (Text(use), 1)) for each, use in uses.items())
        self.setLayout(column(*rows, margin=0))
        hub.redraw.connect(self._refresh)
        hub.session.saved.connect(self._refresh)
        self._refresh()

    def _transforms(self) -> None:
        kinds = FORMATS.filters_to_save(Holds.TILES)
        self._documents.exports.file(
            "solved.json", kinds, partial(saving.save, self._hub.project, overwrite=True)
        )

    def _matches(self) -> None:
        write = partial(saving.save_matches, self._hub.project, overwrite=True)
        self._documents.exports.file(
            "edited_matches.json", FORMATS.filters_to_save(Holds.MATCHES), write
        )

    def _report(self) -> None:
        project = self._hub.project

        def write(path: Path) -> None:
            save_report(project, reporting.report(project), path, overwrite=True)

        self._documents.exports.file("report.html", _REPORTS, write)

    def _lens(self) -> None:
        write = partial(saving.save_lens, self._hub.project, overwrite=True)
        self._documents.exports.file("lens.json", FORMATS.filters_to_save(Holds.LENS), write)

    def _refresh(self) -> None:
        hub = self._hub
        solved = (
            hub.session.is_open and hub.project.solution is not None and hub.solver.preview is None
        )
        for each in (self.transforms, self.matches, self.report, self.retakes):
            each.setEnabled(solved)
        self.lens.setEnabled(
            hub.session.is_open and hub.project.provenance.correction.lens != "none"
        )
        self.mosaic.setEnabled(has_images(hub) and (solved or not len(hub.project.matches)))
        self.project.setEnabled(hub.session.is_open)
        self.project.setText("Project… •" if hub.session.is_dirty else "Project…")
