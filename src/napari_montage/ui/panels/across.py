"""The folds of the open section, and the tools that repair it against its neighbours."""

from __future__ import annotations

from functools import partial
from typing import Any

from qtpy.QtCore import QModelIndex, Qt
from qtpy.QtWidgets import QSizePolicy, QSpinBox, QStackedWidget

from napari_montage.core.arrays import Floats
from napari_montage.core.errors import count
from napari_montage.ui.widgets.fold import Fold
from napari_montage.ui.widgets.parts import Text, button, row
from napari_montage.ui.widgets.tables import PlainList, Rows
from napari_montage.ui.workbench import Workbench
from napari_montage.volume.dense.by_hand import reject_area
from napari_montage.volume.folds.by_hand import draw_fold
from napari_montage.volume.folds.marks import WIDEST_PX
from napari_montage.volume.viewing.markings import Marking, remove_marking

from .landmark_window import LandmarkWindow

_TITLE = "Folds and repairs"
_HINT = "Each repair solves this section between its neighbours, which stay, and saves it."
_FROZEN = "This section is frozen. To repair it, align again without freezing it."
_FOLD_TIPS = {
    True: "Drag along a fold or a tear. Its two sides then move apart freely.",
    False: "Drag along a fold or a tear. It is listed, and cut once you align with --dense.",
}
_NOUNS = {"drawn": "fold", "dismissed": "dismissed fold"}
_REMOVALS = {"fold": "Dismiss", "tear": "Dismiss", "dismissed": "Restore"}
_LIST_PX, _AROUND_PX = 62, 100


class _Markings(Rows):
    def data(self, index: QModelIndex, role: int = 0) -> Any:
        return self.rows[index.row()].text if role == Qt.ItemDataRole.DisplayRole else None


class AcrossPanel(Fold):
    """Folded away, its heading counts what the section has. Each repair is solved at once."""

    def __init__(self, bench: Workbench) -> None:
        self.table = _Markings("")
        self.list, self.band = PlainList(self.table), QSpinBox(maximum=WIDEST_PX, suffix=" px")
        self.list.setHeaderHidden(True)
        self.hint, self._pages = Text(lines=3), QStackedWidget()
        for page in (self.list, self.hint):
            self._pages.addWidget(page)
        self._pages.setFixedHeight(_LIST_PX)
        self.band.setValue(10)
        self.band.setToolTip("The width of the band along a drawn fold that is left out.")
        self.landmarks = button(
            "Landmarks…",
            "Pick the same features in this section and its neighbour, side by side.",
            lambda: self.picker.bring_up(),
        )
        self.pens = {
            "box": button(
                "Reject area",
                "Drag a box in which no match to another section is to count.",
                partial(bench.pen.toggle, "box"),
            ),
            "line": button("Draw fold", "", partial(bench.pen.toggle, "line")),
        }
        self.remove = button(
            "Remove", "Solve again without the chosen one.", lambda: self._remove()
        )
        super().__init__(
            _TITLE,
            "Mend how this section lies on its neighbours, which stay where they are.",
            row(self.landmarks, *self.pens.values(), spacing=2),
            self._pages,
            row("Fold width", self.band, None, self.remove),
        )
        self._bench, self._volumes = bench, bench.volumes
        self.heading.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.picker = LandmarkWindow(bench, self)
        for each in self.pens.values():
            each.setCheckable(True)
        self.list.clicked.connect(self._fly)
        self.list.selectionModel().currentRowChanged.connect(self._enable)
        bench.volumes.moved.connect(self._list)
        bench.pen.changed.connect(self._enable)
        bench.pen.drawn.connect(self._drawn)
        self._list()

    @property
    def _chosen(self) -> Marking | None:
        index = self.list.currentIndex()
        return self.table.rows[index.row()] if index.isValid() else None

    def _list(self) -> None:
        opened = self._volumes.opened
        self.setVisible(opened is not None)
        markings = opened.markings if opened else []
        if markings is not self.table.rows:
            self.table.set_rows(markings)
        is_frozen = opened is not None and opened.section.frozen
        self.hint.tell(_FROZEN if is_frozen else _HINT)
        self._pages.setCurrentWidget(self.list if markings else self.hint)
        nouns = [_NOUNS.get(each.kind, each.kind) for each in markings if each.kind != "dismissed"]
        counts = ", ".join(count(nouns.count(noun), noun) for noun in dict.fromkeys(nouns))
        self.set_title(f"{_TITLE}: {counts}" if counts else _TITLE)
        self._enable()

    def _enable(self, *_: object) -> None:
        volumes, chosen = self._volumes, self._chosen
        opened, volume = volumes.opened, volumes.volume
        if opened is None or volume is None:
            return
        is_free = not (volumes.is_solving or opened.section.frozen)
        self.landmarks.setEnabled(is_free and volumes.partner is not None)
        self.pens["box"].setEnabled(is_free and volumes.partner is not None)
        for each in (self.pens["line"], self.band):
            each.setEnabled(is_free)
        self.pens["line"].setToolTip(_FOLD_TIPS[volume.aligning.runs("dense")])
        for shape, each in self.pens.items():
            each.setChecked(shape == self._bench.pen.shape)
        self.remove.setEnabled(is_free and chosen is not None)
        self.remove.setText(_REMOVALS.get(chosen.kind if chosen else "", "Remove"))

    def _fly(self) -> None:
        if (chosen := self._chosen) is not None:
            self._bench.hub.fly_to(chosen.line.min(0) - _AROUND_PX, chosen.line.max(0) + _AROUND_PX)

    def _drawn(self, shape: str, points: Floats) -> None:
        opened, repair = self._volumes.opened, self._bench.repairs.repair
        if opened is None or shape not in self.pens:
            return
        if (hub := self._bench.hub).hides_field and not hub.session.has_edits:
            hub.say("Undo the changed settings first: they hide the section's field.", warning=True)
            return
        z, width = opened.section.z, self.band.value()
        if shape == "box":
            repair("Reject an area", partial(reject_area, z=z, polygon=points))
        else:
            repair("Draw a fold", partial(draw_fold, z=z, line=points, width=width))

    def _remove(self) -> None:
        chosen, opened = self._chosen, self._volumes.opened
        if chosen is not None and opened is not None:
            noun = chosen.kind if chosen.kind in ("tear", "area", "landmark") else "fold"
            self._bench.repairs.repair(
                f"{self.remove.text()} the {noun}",
                partial(remove_marking, section=opened.section, marking=chosen),
            )
