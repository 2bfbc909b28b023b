"""Load and save."""

from __future__ import annotations

import os
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from qtpy.QtWidgets import QComboBox, QDialog, QDialogButtonBox, QFormLayout, QLineEdit, QWidget

from napari_montage.core.errors import MontageError
from napari_montage.core.layout.sections import Sections
from napari_montage.core.records.ledger import unasked
from napari_montage.formats.base.registry import Holds
from napari_montage.formats.known import FORMATS
from napari_montage.formats.renderws.service import Collection, Stack, is_url
from napari_montage.ui.actions.documents import Documents
from napari_montage.ui.actions.opened_by_napari import OpenedImages
from napari_montage.ui.actions.selected_layers import use_selected_layers
from napari_montage.ui.model.hub import Hub
from napari_montage.ui.widgets.dialogs import ask, pick_file, pick_folder
from napari_montage.ui.widgets.option_forms import GRID_OPTIONS, Form
from napari_montage.ui.widgets.parts import Text, button, column, row
from napari_montage.workflow import reporting
from napari_montage.workflow.inputs import loading
from napari_montage.workflow.session import autosave

_URL_HELP = "Either may be a file instead. Matches without a stack go to the tiles that are open."
_MISSING_IMAGES = "Where are the missing images? Until you say, they show as outlines."
_WELCOME = "Open or drop a folder of images or a tile file, or try File > Open Sample."


class UrlDialog(QDialog):
    """Asks for a Render stack, a match collection and sections. It keeps what was typed."""

    def __init__(self, parent: QWidget, documents: Documents) -> None:
        super().__init__(parent)
        self._documents = documents
        self.setWindowTitle("Open from Render")
        self.stack, self.collection, self.sections = QLineEdit(), QLineEdit(), QLineEdit()
        owner, form = "http://HOST:PORT/render-ws/v1/owner/OWNER", QFormLayout()
        form.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
        for label, box, example in (
            ("Stack", self.stack, f"{owner}/project/PROJECT/stack/STACK"),
            ("Matches", self.collection, f"{owner}/matchCollection/COLLECTION"),
            ("Sections", self.sections, "3, 10:20 or 1,4,7:9; empty for all"),
        ):
            box.setPlaceholderText(example)
            form.addRow(label, box)
        self.message = Text(_URL_HELP, lines=3)
        kinds = QDialogButtonBox.StandardButton
        buttons = QDialogButtonBox(kinds.Open | kinds.Cancel)
        buttons.accepted.connect(self._open)
        buttons.rejected.connect(self.reject)
        layout = column(self.message, buttons, margin=10)
        layout.insertLayout(0, form)
        self.setLayout(layout)
        self.setMinimumWidth(720)

    def _open(self) -> None:
        boxes = (self.stack, self.collection, self.sections)
        tiles, matches, z = (box.text().strip() for box in boxes)
        try:
            if not (tiles or matches) or (z and not tiles):
                raise MontageError("Give the URL of a stack.")
            for text, kind in ((tiles, Stack), (matches, Collection)):
                if is_url(text):
                    kind(text)
                elif text and not os.path.exists(text):
                    raise MontageError(
                        f"The {kind.__name__.lower()} is neither a file nor a URL that begins "
                        "with http:// or https://."
                    )
            sections = Sections.parse(z) if z else None
        except MontageError as error:
            self.message.tell(str(error), warning=True)
            return
        self.message.tell(_URL_HELP)
        self.accept()
        if tiles:
            self._documents.open(tiles, matches or None, sections=sections)
        else:
            self._documents.open_matches(matches)


class LoadPanel(QWidget):
    """Pick the files, read what they hold, arrange a folder's grid, and choose a section."""

    def __init__(self, hub: Hub, documents: Documents, viewer: Any) -> None:
        super().__init__()
        self._hub, self._documents = hub, documents
        self.folder = button(
            "Folder…", "Open a folder of tile images, or an aligned volume.", self._pick_folder
        )
        self.tiles = button("Tiles…", "Open a tile file or a saved project.", self._pick_tiles)
        self.matches = button(
            "Matches…", "Open point matches: Render JSON, or a CSV table.", self._pick_matches
        )
        self.url_dialog = UrlDialog(self, documents)
        self.url = button("URL…", "Open sections of a Render stack.", self.url_dialog.open)
        self.layers = button(
            "Use selected layers",
            "Take the image layers that are selected in napari as tiles.",
            partial(use_selected_layers, viewer, documents),
        )
        self.find = button(
            "Find matches", "Find point matches in the images.", documents.find_matches
        )
        self.images = button(
            "Image folder…", "Say where the missing images are now.", self._pick_images
        )
        self.section = QComboBox()
        self.section.setToolTip("The section on show. All sections are solved and saved together.")
        self.grid = Form(hub, "reading", only=GRID_OPTIONS)
        self.summary, self.left_out, self.notes = Text(_WELCOME), Text(), Text()
        opening = row(self.folder, self.tiles, self.matches, self.url)
        self.setLayout(
            column(
                opening,
                row(self.layers, self.find),
                self.summary,
                self.left_out,
                row(self.section, self.images, None),
                self.grid,
                self.notes,
                margin=0,
            )
        )
        self.section.activated.connect(
            lambda: setattr(hub.view, "section", self.section.currentData())
        )
        hub.session.opened.connect(self._list_sections)
        hub.view.events.section.connect(self._show_section)
        for signal in (hub.session.opened, hub.session.edited, hub.session.solved):
            signal.connect(self._refresh)
        self._refresh()

    def _pick_folder(self) -> None:
        if path := pick_folder(self, self._hub, "Open a folder of tiles"):
            self._documents.open(path)

    def _pick_tiles(self) -> None:
        kinds = FORMATS.filter_to_open("Tiles or a project", Holds.TILES, Holds.PROJECT)
        if path := pick_file(self, self._hub, "Open tiles", kinds):
            self._documents.open(path)

    def _pick_matches(self) -> None:
        kinds = FORMATS.filter_to_open("Point matches", Holds.MATCHES)
        if path := pick_file(self, self._hub, "Open point matches", kinds):
            self._documents.open_matches(path)

    def _pick_images(self) -> None:
        if folder := pick_folder(self, self._hub, "Folder of the images"):
            self._documents.change(
                "Find images", lambda project, _: loading.with_image_folder(project, folder)
            )

    def _list_sections(self) -> None:
        self.section.clear()
        for z in np.unique(self._hub.project.tiles.z).tolist():
            self.section.addItem(f"Section {z:.10g}", z)
        self._show_section()

    def _show_section(self, *_: object) -> None:
        self.section.setCurrentIndex(self.section.findData(self._hub.view.section))

    def _refresh(self, *_: object) -> None:
        is_open = self._hub.session.is_open
        images = self._hub.project.tiles.images if is_open else ()
        missing = any(image.path and not image.found for image in images)
        self.section.setVisible(self.section.count() > 1)
        self.images.setVisible(missing)
        losses = unasked(self._hub.project.omissions) if is_open else []
        self.left_out.tell("\n".join(losses), warning=True)
        self.left_out.setVisible(bool(losses))
        self.find.setEnabled(any(image.found for image in images))
        self.grid.setVisible(is_open and self._hub.project.tiles.origin.format == "folder")
        if is_open:
            project = self._hub.project
            name = Path((project.provenance.files or ("Section",))[0]).name
            self.summary.tell(f"{name}: {reporting.describe_input(project)}")
            asking = [_MISSING_IMAGES] if missing else []
            self.notes.tell("\n".join([*asking, *reporting.notes(project)]))


class OfferBar(QWidget):
    """Offers to open as tiles what napari has just opened as an image."""

    def __init__(self, hub: Hub, documents: Documents, images: OpenedImages) -> None:
        super().__init__()
        self._documents, self._images = documents, images
        self._paths: list[Path] = []
        self.text = Text()
        self.open = button("Open as tiles", "Open it here, in place of napari's layer.", self._open)
        self.no = button("No", "Keep it as an image.", self._withdraw)
        self.setLayout(row((self.text, 1), self.open, self.no))
        images.offered.connect(self._offer)
        hub.session.opened.connect(self._withdraw)
        self.hide()

    def _offer(self, path: Path) -> None:
        """Files of one folder come one by one, and are offered together."""
        together = [p for p in self._paths if p.parent == path.parent and p != path and p.is_file()]
        self._paths = [*together, path] if path.is_file() else [path]
        name = (path if len(self._paths) == 1 else path.parent).name
        self.text.tell(f"{name} may hold tiles.")
        self.show()

    def _open(self) -> None:
        for path in self._paths:
            self._images.remove(path)
        self._documents.open_paths(self._paths)
        self._withdraw()

    def _withdraw(self) -> None:
        self._paths = []
        self.hide()


class RecoveryBar(QWidget):
    """Offers the edits that an earlier run did not save."""

    def __init__(self, documents: Documents) -> None:
        super().__init__()
        self._documents, self._copies = documents, autosave.abandoned()
        self.text = Text()
        self.recover = button("Recover", "Open them.", self._recover)
        self.discard = button("Discard", "Delete them.", self._discard)
        later = button("Later", "Keep them, and ask again next time.", self._next)
        self.setLayout(row((self.text, 1), self.recover, self.discard, later))
        self._refresh()

    def _recover(self) -> None:
        self._documents.recover(self._copies[0])
        self._next()

    def _discard(self) -> None:
        def delete() -> None:
            autosave.discard(self._copies[0])
            self._next()

        ask(self, "Delete these unsaved edits for good?", {"Delete": delete})

    def _next(self) -> None:
        del self._copies[0]
        self._refresh()

    def _refresh(self) -> None:
        self._copies = [path for path in self._copies if path.exists()]
        self.setHidden(not self._copies)
        if self._copies:
            when = time.strftime("%d %b, %H:%M", time.localtime(self._copies[0].stat().st_mtime))
            self.text.tell(f"Unsaved edits from {when}.", warning=True)
