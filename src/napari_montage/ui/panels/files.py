"""The step Open: one way in for every kind of input, and what has been read."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path

from qtpy.QtCore import Qt
from qtpy.QtGui import QShowEvent
from qtpy.QtWidgets import (
    QCheckBox,
    QFrame,
    QLabel,
    QLineEdit,
    QListWidget,
    QListWidgetItem,
    QWidget,
)

from napari_montage.core.records.ledger import unasked
from napari_montage.formats.base.registry import Holds
from napari_montage.formats.known import FORMATS
from napari_montage.ui.actions import preferences
from napari_montage.ui.actions.selected_layers import use_selected_layers
from napari_montage.ui.model.wording import with_labels
from napari_montage.ui.widgets.dialogs import pick_inputs
from napari_montage.ui.widgets.fold import Fold
from napari_montage.ui.widgets.option_forms import GRID_OPTIONS, WHEN_OPENING, Form
from napari_montage.ui.widgets.parts import Text, as_tooltip, button, column, row
from napari_montage.ui.workbench import Workbench
from napari_montage.workflow import reporting
from napari_montage.workflow.inputs.options import recipe_of
from napari_montage.workflow.inputs.samples import sample_files
from napari_montage.workflow.session.repairs import unpinned

from .render_url import UrlDialog

_MISSING_IMAGES = "Where are the missing images? Until you say, they show as outlines."
_SAMPLES = {
    "section": ("A section", "Twenty simulated tiles with their matches."),
    "problems": ("With problems", "A simulated section that needs repair."),
    "raw": ("Raw tiles", "Simulated tiles that a lens and a scan have bent."),
}


class OpenPanel(QWidget):
    """A drop zone, the recent files and the samples. The whole dock takes drops."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        self._hub, self._documents = bench.hub, bench.documents
        documents = bench.documents
        self.open = button(
            "Open…",
            "Open a folder of tiles or sections, a file of tiles or matches, or a project.",
            self._pick,
        )
        self.layers = button(
            "Use selected layers",
            "Take the image layers that are selected in napari as tiles.",
            partial(use_selected_layers, bench.viewer, documents),
        )
        self.url_dialog = UrlDialog(self, documents)
        self.url = button("From Render…", "Open sections of a Render stack.", self.url_dialog.open)
        self.at_once = QCheckBox("Stitch at once", checked=preferences.stitches_at_once())
        self.at_once.setToolTip("Start stitching as soon as tiles without matches have opened.")
        self.at_once.toggled.connect(preferences.set_stitches_at_once)
        self.samples = {
            name: button(label, tip, partial(self._open_sample, name))
            for name, (label, tip) in _SAMPLES.items()
        }
        self.recent = QListWidget(textElideMode=Qt.TextElideMode.ElideLeft)
        self.recent.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.recent.setStyleSheet("QListWidget::item { margin: 0; padding: 1px }")
        self.recent.setFixedHeight(4 * self.fontMetrics().lineSpacing() + 24)
        self.recent.itemClicked.connect(
            lambda item: documents.open_paths(item.data(Qt.ItemDataRole.UserRole))
        )
        self.setLayout(
            column(
                self._drop_zone(),
                row((self.layers, 1), (self.url, 1)),
                self.at_once,
                "Recent",
                self.recent,
                "Samples",
                row(*((each, 1) for each in self.samples.values())),
                margin=0,
            )
        )
        documents.remembered.connect(self._list_recent)
        self._list_recent()

    def _drop_zone(self) -> QFrame:
        zone, words = QFrame(objectName="zone"), QLabel("Drop tiles, a folder or a project here")
        zone.setStyleSheet("#zone { border: 2px dashed #868e96; border-radius: 6px }")
        words.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.open.setMinimumWidth(120)
        zone.setLayout(column(words, row(None, self.open, None), margin=14, spacing=8))
        return zone

    def _pick(self) -> None:
        contents = (Holds.TILES, Holds.MATCHES, Holds.PROJECT)
        kinds = FORMATS.filter_to_open("Tiles, matches or a project", *contents)
        if paths := pick_inputs(self, self._hub, kinds):
            self._documents.open_paths(paths)

    def _open_sample(self, name: str) -> None:
        self._documents.open(*sample_files(name))

    def _list_recent(self) -> None:
        self.recent.clear()
        for paths in preferences.recent():
            item = QListWidgetItem(str(Path(*paths[0].parts[-2:])), self.recent)
            item.setToolTip(as_tooltip(", ".join(map(str, paths))))
            item.setData(Qt.ItemDataRole.UserRole, paths)


class InputPanel(QWidget):
    """What the open files hold, and how to understand them. Hidden until there are some."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        self._hub = hub = bench.hub
        self._documents = bench.documents
        self.images = button(
            "Image folder…", "Say where the missing images are now.", bench.documents.find_images
        )
        self.grid = Form(hub, "reading", only=GRID_OPTIONS)
        self.pattern = QLineEdit(placeholderText="{z}.jpg, {row}_{col}.tif, …")
        self.pattern.setToolTip("How the images are named. Enter opens the folder again with it.")
        self.pattern.returnPressed.connect(self._open_by_pattern)
        self._of_folder = QWidget()
        names = row("Names", (self.pattern, 1))
        self._of_folder.setLayout(column(self.grid, names, margin=0, spacing=2))
        self.reading = Form(hub, "reading", but=(*GRID_OPTIONS, *WHEN_OPENING))
        self.summary, self.left_out, self.notes = Text(), Text(), Text()
        tip = "Stage axes, margins, pixel size, and the channel to match."
        self.setLayout(
            column(
                self.summary,
                self.left_out,
                self.notes,
                row(self.images, None),
                self._of_folder,
                Fold("Images and positions", tip, self.reading),
                margin=0,
            )
        )
        hub.session.opened.connect(self._refresh)
        for signal in (hub.session.edited, hub.session.solved):
            signal.connect(self._follow)
        self.hide()

    def showEvent(self, event: QShowEvent | None) -> None:
        """Catch up with the edits that were made in other steps."""
        self._refresh()

    @property
    def has_a_question(self) -> bool:
        """Whether images are missing, or something was left out unasked."""
        return not (self.images.isHidden() and self.left_out.isHidden())

    def _open_by_pattern(self) -> None:
        """Open the folder again, since the pattern decides which tiles there are."""
        project = self._hub.project
        recipe = recipe_of(unpinned(project))
        reading = replace(recipe.reading, pattern=self.pattern.text().strip())
        if files := project.provenance.files:
            self._documents.open(Path(files[0]), recipe=replace(recipe, reading=reading))

    def _follow(self, *_: object) -> None:
        if self.isVisible():  # Counting the groups of a large section would slow every edit.
            self._refresh()

    def _refresh(self) -> None:
        project = self._hub.project
        missing = any(image.path and not image.found for image in project.tiles.images)
        losses = unasked(project.omissions)
        notes = [_MISSING_IMAGES] * missing + reporting.notes(project)
        name = Path((project.provenance.files or ("Section",))[0]).name
        counts = reporting.describe_input(project).removesuffix(".").split(", ")
        self.summary.tell(f"{name}: {', '.join(c for c in counts if not c.startswith('0 '))}.")
        self.left_out.tell("\n".join(losses), warning=True)
        self.notes.tell(with_labels("\n".join(notes)))
        self.images.setVisible(missing)
        self.left_out.setVisible(bool(losses))
        self.notes.setVisible(bool(notes))
        if not self.pattern.hasFocus():
            self.pattern.setText(project.provenance.reading.pattern)
        self._of_folder.setVisible(project.tiles.origin.format == "folder")
        self.show()
