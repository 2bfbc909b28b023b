"""Hand the result to napari: as new layers, or as the places of the layers that it came from."""

from __future__ import annotations

from functools import partial

from qtpy.QtWidgets import QWidget

from napari_montage.core.errors import MontageError, count
from napari_montage.formats.mosaics.reading import StoredMosaic
from napari_montage.ui.actions.selected_layers import write_back
from napari_montage.ui.canvas.sources import source_of
from napari_montage.ui.widgets.parts import button, row
from napari_montage.ui.workbench import Workbench
from napari_montage.workflow.outputs.drawn import Drawn
from napari_montage.workflow.outputs.lazy_mosaic import mosaic_to_view


class ToNapariPanel(QWidget):
    """Two buttons. Neither writes a file."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        self._viewer, self._hub, self._layers = bench.viewer, bench.hub, bench.layers
        self.add = button(
            "Add as layers",
            "Add the mosaic to napari as ordinary lazy layers, one for each channel, in the "
            "tiles' own pixel type. Later edits do not change them.",
            self._add,
        )
        self.write_back = button(
            "Move source layers",
            "Put the layers that the tiles were made of where the result has them, by setting "
            "their affine. Their pixels stay as they are.",
            self._write_back,
        )
        self.setLayout(row(self.add, self.write_back))
        self._hub.solver.state_changed.connect(self._refresh)
        self._hub.session.solved.connect(self._refresh)
        self._refresh()

    def _refresh(self, *_: object) -> None:
        hub = self._hub
        is_at_rest = hub.session.is_open and not hub.solver.is_solving
        images = hub.project.tiles.images if is_at_rest else ()
        self.add.setEnabled(any(image.found for image in images))
        has_layers = bool(images) and source_of(images[0]) is not None
        self.write_back.setEnabled(has_layers and hub.project.solution is not None)

    def _add(self) -> None:
        hub, doubts = self._hub, [*self._hub.doubts, *self._hub.misfits]

        def done(made: tuple[StoredMosaic, Drawn]) -> None:
            mosaic, drawn = made
            self._layers.add_mosaic(mosaic, "Stitched")
            added = f"Added the mosaic as {count(len(mosaic.names), 'layer')}."
            self._hub.say_result([added, *drawn.lost], [*doubts, *drawn.doubts()])

        work = partial(mosaic_to_view, hub.exported, hub.view.section)
        hub.exports.submit(work, done, replace=False)

    def _write_back(self) -> None:
        try:
            facts = write_back(self._viewer, self._hub.project)
        except MontageError as error:
            self._hub.complain(str(error))
        else:
            self._hub.say_result(facts, self._hub.doubts)
