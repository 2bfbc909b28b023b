"""Ask for the address of a Render stack."""

from __future__ import annotations

import os

from qtpy.QtWidgets import QDialog, QDialogButtonBox, QFormLayout, QLineEdit, QWidget

from napari_montage.core.errors import MontageError
from napari_montage.core.layout.sections import Sections
from napari_montage.formats.renderws.service import Collection, Stack, is_url
from napari_montage.ui.actions.documents import Documents
from napari_montage.ui.widgets.parts import Text, column

_URL_HELP = "Either may be a file instead. Matches without a stack go to the tiles that are open."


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
