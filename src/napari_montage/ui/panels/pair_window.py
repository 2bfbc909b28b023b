"""The window in which matches between two tiles are picked side by side."""

from __future__ import annotations

from typing import Any

from qtpy.QtWidgets import QWidget

from napari_montage.ui.widgets.parts import column
from napari_montage.ui.widgets.two_panes import TwoPanes
from napari_montage.ui.workbench import Workbench
from napari_montage.workflow.session.tile_pair import TilePair

from .tool_window import ToolWindow

_CHOOSE = "Click where two tiles overlap, or Shift-click any two tiles, in napari's canvas."


class PairWindow(ToolWindow):
    """Follows the selected seam, or two selected tiles. Each pair of points is a match at once."""

    def __init__(self, bench: Workbench, parent: QWidget) -> None:
        super().__init__(bench, parent, "Pick matches", (900, 520))
        self._hub = bench.hub
        self._pair: TilePair | None = None
        self._subject: tuple[Any, ...] | None = None
        self._marked: Any = None
        self.panes = TwoPanes()
        self.setLayout(column(self.panes, margin=0))
        self.setFocusProxy(self.panes)
        self.panes.added.connect(self._added)
        self.panes.moved.connect(self._moved)
        self.panes.removed.connect(self._removed)
        self.jobs.failed.connect(self.panes.clear)
        bench.hub.redraw.connect(self.refresh)
        bench.hub.session.edited.connect(lambda _: self.refresh())

    def bring_up(self) -> None:
        """Show the window, with the tiles as they lie now."""
        self._subject = None
        super().bring_up()

    def refresh(self) -> None:
        """Follow the selection and the matches."""
        if not self.isVisible():
            self._pair = self._subject = None
            return
        hub, selection = self._hub, self._hub.view.selection
        rows, tiles = sorted(selection.rows), hub.project.tiles
        subject = (hub.session.serial, *((row, tiles.images[row]) for row in rows[:3]))
        if subject != self._subject:
            self._subject, self._pair = subject, None
            self.jobs.cancel()
            self.panes.clear("Reading the two tiles…" if len(rows) == 2 else _CHOOSE)
            if len(rows) == 2:
                scene, store = hub.scene, hub.store
                self.jobs.submit(
                    lambda _: TilePair.of(scene, (rows[0], rows[1]), store.get), self._show
                )
        elif self._pair is not None and hub.project.matches is not self._marked:
            self._mark()

    def _show(self, pair: TilePair) -> None:
        self._pair, ids = pair, pair.scene.tiles.ids
        self.panes.show_pictures(
            pair.pictures, (ids[pair.rows[0]], ids[pair.rows[1]]), pair.relation
        )
        self._mark()

    def _mark(self) -> None:
        assert self._pair is not None
        self._marked = self._hub.project.matches
        self.panes.show_pairs(self._pair.picked(self._hub.project))

    def _added(self, index: int) -> None:
        pair, points, shown = self._pair, self.panes.pairs[index], self._hub.frame.transforms
        assert pair is not None
        self._hub.edit("Add match", lambda project: pair.with_added(project, points, shown))

    def _moved(self, index: int) -> None:
        pair, points = self._pair, self.panes.pairs[index]
        assert pair is not None
        self._hub.edit("Move match", lambda project: pair.with_moved(project, index, points))

    def _removed(self, index: int) -> None:
        pair = self._pair
        assert pair is not None
        self._hub.edit("Delete match", lambda project: pair.without(project, index))
