"""The options of stitching, folded away until they are asked for."""

from __future__ import annotations

from functools import partial

from qtpy.QtWidgets import QWidget

from napari_montage.formats.base.registry import Holds
from napari_montage.formats.known import FORMATS
from napari_montage.ui.widgets.dialogs import pick_file
from napari_montage.ui.widgets.fold import Fold
from napari_montage.ui.widgets.option_forms import Form
from napari_montage.ui.widgets.parts import button, column, row
from napari_montage.ui.workbench import Workbench
from napari_montage.workflow.outputs.saving import save_settings

_OF_DISTORTION = ("correct", "polynomials", "elastic_stiffness", "tolerance")


class SettingsPanel(QWidget):
    """All but λ, which has its slider."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        self._hub = hub = bench.hub
        self._documents = bench.documents
        self.distortion = Form(hub, "solver", only=_OF_DISTORTION)
        self.solver = Form(hub, "solver", but=["lam", *_OF_DISTORTION])
        self.matching = Form(hub, "matching")
        self.load = button("Load settings…", "Apply the options of a settings file.", self._load)
        self.save = button(
            "Save settings…", "Save all options, for --settings on the command line.", self._save
        )
        self.lens = button(
            "Load lens…", "Use a saved lens, in place of estimating one.", self._load_lens
        )
        distortion = self.distortion, row(None, self.lens)
        others = self.matching, self.solver, row((self.load, 1), (self.save, 1))
        self.setLayout(
            column(
                Fold("Distortion", "Correct the lens, and the bends of each tile.", *distortion),
                Fold("More settings", "How matches are found, and how tiles are placed.", *others),
                margin=0,
                spacing=3,
            )
        )

    def _load(self) -> None:
        if path := pick_file(
            self, self._hub, "Load settings", FORMATS.filters_to_save(Holds.SETTINGS)
        ):
            self._documents.open_settings(path)

    def _load_lens(self) -> None:
        if path := pick_file(self, self._hub, "Load a lens", FORMATS.filters_to_save(Holds.LENS)):
            self._documents.open_lens(path)

    def _save(self) -> None:
        write = partial(save_settings, self._hub.project, overwrite=True)
        self._documents.exports.file(
            "settings.json", FORMATS.filters_to_save(Holds.SETTINGS), write
        )
