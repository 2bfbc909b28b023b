"""Two pictures side by side, in which pairs of points are picked."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pyqtgraph as pg
from numpy.typing import NDArray
from qtpy.QtCore import QPointF, Qt, Signal
from qtpy.QtGui import QKeyEvent
from qtpy.QtWidgets import QCheckBox, QWidget

from napari_montage.core.arrays import Floats
from napari_montage.core.errors import count
from napari_montage.core.geometry.affines import IDENTITY, carried, undone
from napari_montage.matching.within.snap import reach_of, relation_of, snap_in_pictures

from .parts import Line, button, column, row
from .picture_view import PictureView

Picture = NDArray[np.uint8]
_PAIR, _CHOSEN = "#33e6ff", "#ffff33"
_FORESEEN_REACH_PX = 64
"""How far from its predicted place a feature is sought before the user has clicked there."""


class _Marker(pg.TargetItem):
    """One end of a pair: a numbered ring that can be dragged and clicked."""

    clicked = Signal(object)

    def __init__(self, point: Floats, number: int, colour: str) -> None:
        label = {"color": colour, "offset": (9, 9), "fill": (0, 0, 0, 150)}
        clear = {"brush": (0, 0, 0, 0), "hoverBrush": (255, 255, 255, 50)}
        pen = pg.mkPen(colour, width=2)
        super().__init__(tuple(point), 16, "o", pen, label=str(number), labelOpts=label, **clear)

    def mouseClickEvent(self, event: Any) -> None:
        event.accept()
        self.clicked.emit(event.button())


class _Pane(PictureView):
    """A picture with markers. It signals the clicks that hit none of them."""

    clicked = Signal(object)

    def __init__(self) -> None:
        super().__init__()
        self.setMinimumSize(140, 140)
        self.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.hint = pg.ScatterPlotItem()
        self.box.addItem(self.hint)
        self.markers: list[_Marker] = []
        self.scene().sigMouseClicked.connect(self._clicked)

    def _clicked(self, event: Any) -> None:
        is_taken = event.isAccepted() and isinstance(event.currentItem, _Marker)
        if event.button() == Qt.MouseButton.LeftButton and not is_taken:
            self.clicked.emit(_as_point(self.box.mapSceneToView(event.scenePos())))


class TwoPanes(QWidget):
    """Click a feature in one pane and then in the other. It knows only pictures and points.

    Attributes
    ----------
    pairs : (n, 2, 2) array
        For each pair, its ``(x, y)`` in the pixels of the first picture and of the second.
    foreseen
        While a pair is half made, where its other end is expected; None if that is off the picture.
    added, moved, removed
        Signals, sent once `pairs` has changed: the index of the pair.
    """

    added = Signal(int)
    moved = Signal(int)
    removed = Signal(int)

    def __init__(self) -> None:
        super().__init__()
        self.panes, self.titles, self.status = (_Pane(), _Pane()), (Line(), Line()), Line()
        self.pairs: Floats = np.zeros((0, 2, 2))
        self.foreseen: Floats | None = None
        self._pictures: tuple[Picture, Picture] | None = None
        self._guess: Floats = IDENTITY
        self._half: tuple[int, Floats] | None = None
        self._chosen: int | None = None
        self.refine = QCheckBox("Refine")
        self.refine.setChecked(True)
        self.refine.setToolTip("Move the second click to where the two pictures agree.")
        self.delete = button("Delete pair", "Remove the yellow pair. (Delete)", self._delete)
        whole = button("Fit", "Show both pictures whole.", self.fit)
        actual = button("1:1", "One pixel of the pictures for one of the screen.", self._to_pixels)
        halves = [
            (column(*both, margin=0), 1) for both in zip(self.titles, self.panes, strict=True)
        ]
        controls = row(self.refine, None, self.delete, actual, whole)
        self.setLayout(column((row(*halves), 1), self.status, controls))
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        for side, pane in enumerate(self.panes):
            pane.clicked.connect(partial(self._click, side))
            pane.box.sigRangeChangedManually.connect(partial(self._zoomed, side))
        self.clear("")

    def show_pictures(
        self, pictures: tuple[Picture, Picture], titles: tuple[str, str], guess: Floats = IDENTITY
    ) -> None:
        """Start on two grey pictures, in which 0 means no data.

        ``guess`` is the ``(3, 2)`` affine that is expected from the first to the second.
        """
        self.clear("Click a feature in either pane. Drag to pan, and scroll to zoom.")
        self._pictures, self._guess = pictures, guess
        for pane, picture, line, title in zip(
            self.panes, pictures, self.titles, titles, strict=True
        ):
            pane.image.setImage(picture, levels=(0, 255))
            line.tell(title)
        self.fit()

    def show_pairs(self, pairs: Floats) -> None:
        """Replace the pairs, without a signal. They are numbered from 1."""
        if len(pairs) != len(self.pairs):
            self._chosen = None
        self.pairs = np.array(pairs, float).reshape(-1, 2, 2)
        self._mark()

    def clear(self, status: str) -> None:
        """Show nothing but a line of text."""
        self._pictures = None
        for pane, line in zip(self.panes, self.titles, strict=True):
            pane.image.clear()
            line.tell("")
        self._forget_half()
        self.show_pairs(self.pairs[:0])
        self.status.tell(status)

    def fit(self) -> None:
        """Show both pictures whole, at one scale."""
        if self._pictures is not None:
            sizes = np.array([picture.shape[::-1] for picture in self._pictures])
            rooms = np.array([(pane.box.width(), pane.box.height()) for pane in self.panes])
            for pane, size in zip(self.panes, sizes, strict=True):
                pane.look((size - 1) / 2, float((sizes / rooms.clip(1)).max()))

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        """Take the foreseen place with Enter, give up with Escape, or delete a pair."""
        assert event is not None
        key = event.key()
        if (
            key in (Qt.Key.Key_Return, Qt.Key.Key_Enter)
            and self._half
            and self.foreseen is not None
        ):
            self._click(1 - self._half[0], self.foreseen)
        elif key == Qt.Key.Key_Escape and self._half:
            self._forget_half()
            self.status.tell("No pair is added.")
        elif key in (Qt.Key.Key_Delete, Qt.Key.Key_Backspace):
            self._delete()
        else:
            event.ignore()

    def _to_pixels(self) -> None:
        for side, pane in enumerate(self.panes):
            pane.look(None if self._chosen is None else self.pairs[self._chosen, side], 1.0)

    def _zoomed(self, side: int, *_: object) -> None:
        """Zoom the other pane alike, and keep it on the same feature if it shows that."""
        own, other = self.panes[side], self.panes[1 - side]
        if abs(own.pixel / other.pixel - 1) > 1e-3:
            there = carried(self._relation(side), own.centre)
            is_alike = other.box.viewRect().contains(*there) and self._is_on(1 - side, there)
            other.look(there if is_alike else None, own.pixel)

    def _relation(self, side: int) -> Floats:
        """Give the affine from one picture to the other."""
        relation = relation_of(self.pairs, self._guess)
        return undone(relation) if side else relation

    def _is_on(self, side: int, point: Floats) -> bool:
        size = (0, 0) if self._pictures is None else self._pictures[side].shape[::-1]
        return bool(((point >= -0.5) & (point < np.subtract(size, 0.5))).all())

    def _refined(self, side: int, fixed: Floats, near: Floats, reach: int) -> Floats | None:
        """Find, near a point of one picture, the feature that is fixed in the other."""
        if self._pictures is None or not self.refine.isChecked():
            return None
        pictures = self._pictures[1 - side], self._pictures[side]
        return snap_in_pictures(pictures, (fixed, near), self._relation(1 - side), reach)

    def _click(self, side: int, point: Floats) -> None:
        self.setFocus()
        if not self._is_on(side, point):
            return
        if self._half is None or self._half[0] == side:
            self._begin(side, point)
            return
        pair = np.array([self._half[1]] * 2)
        note = self._settle(pair, side, point)
        self._forget_half()
        self.pairs, self._chosen = np.concatenate([self.pairs, pair[None]]), len(self.pairs)
        self._mark()
        self.status.tell(f"Added pair {len(self.pairs)}, {note}")
        self.added.emit(len(self.pairs) - 1)

    def _begin(self, side: int, point: Floats) -> None:
        self._forget_half()
        self._half, other = (side, point), self.panes[1 - side]
        self.panes[side].hint.setData(pos=[point], symbol="+", size=18, pen=None, brush=_CHOSEN)
        expected = carried(self._relation(side), point)
        if not self._is_on(1 - side, expected):
            self.status.tell("Now click the same feature in the other pane.")
            return
        found = self._refined(1 - side, point, expected, _FORESEEN_REACH_PX)
        self.foreseen = expected if found is None else found
        line = Qt.PenStyle.DotLine if found is None else Qt.PenStyle.SolidLine
        pen = pg.mkPen(_CHOSEN, width=2, style=line)
        other.hint.setData(pos=[self.foreseen], symbol="o", size=30, pen=pen, brush=None)
        if not other.box.viewRect().contains(*self.foreseen):
            other.look(self.foreseen)
        ring = "expected" if found is None else "found"
        self.status.tell(f"Click it in the other pane, or press Enter: it is {ring} in the ring.")

    def _settle(self, pair: Floats, side: int, point: Floats) -> str:
        """Set one end of a pair, refined if that can be done, and say how it went."""
        found = self._refined(side, pair[1 - side], point, reach_of(self.panes[side].pixel))
        pair[side] = point if found is None else found
        if found is not None:
            return f"refined by {np.linalg.norm(found - point):.1f} px."
        return "not refined: nothing nearby looks alike." if self.refine.isChecked() else "as set."

    def _forget_half(self) -> None:
        self._half = self.foreseen = None
        for pane in self.panes:
            pane.hint.clear()

    def _mark(self) -> None:
        for side, pane in enumerate(self.panes):
            while pane.markers:
                pane.box.removeItem(pane.markers.pop())
            for index, point in enumerate(self.pairs[:, side]):
                marker = _Marker(point, index + 1, _CHOSEN if index == self._chosen else _PAIR)
                marker.clicked.connect(partial(self._marker_clicked, index))
                marker.sigPositionChangeFinished.connect(partial(self._dragged, index, side))
                pane.box.addItem(marker, ignoreBounds=True)
                pane.markers.append(marker)
        self.delete.setEnabled(self._chosen is not None)

    def _marker_clicked(self, index: int, pressed: Qt.MouseButton) -> None:
        self._chosen = index
        if pressed == Qt.MouseButton.RightButton:
            self._delete()
        else:
            self._mark()
            self.status.tell(f"Pair {index + 1}. Drag an end to correct it, or press Delete.")

    def _dragged(self, index: int, side: int, marker: _Marker) -> None:
        point, self._chosen = _as_point(marker.pos()), index
        if self._is_on(side, point):
            pair, self.pairs = self.pairs[index], np.delete(self.pairs, index, axis=0)
            note = self._settle(pair, side, point)  # Its old place must not bend the relation.
            self.pairs = np.insert(self.pairs, index, pair, axis=0)
            self.status.tell(f"Moved pair {index + 1}, {note}")
            self.moved.emit(index)
        self._mark()

    def _delete(self) -> None:
        if (index := self._chosen) is not None:
            self.show_pairs(np.delete(self.pairs, index, axis=0))
            self.status.tell(
                f"Deleted pair {index + 1}, which leaves {count(len(self.pairs), 'pair')}."
            )
            self.removed.emit(index)


def _as_point(point: QPointF) -> Floats:
    return np.array([point.x(), point.y()])
