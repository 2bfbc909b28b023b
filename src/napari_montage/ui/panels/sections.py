"""The table of the sections of a series or a volume."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from qtpy.QtCore import QModelIndex, Qt
from qtpy.QtGui import QColor, QResizeEvent
from qtpy.QtWidgets import QCheckBox, QWidget
from superqt.utils import signals_blocked

from napari_montage.core.errors import count
from napari_montage.core.layout.sections import name_of
from napari_montage.ui.widgets.parts import (
    WARNING_COLOUR,
    Line,
    Scroll,
    Text,
    as_tooltip,
    column,
    row,
)
from napari_montage.ui.widgets.tables import PlainList, Rows
from napari_montage.ui.workbench import Workbench
from napari_montage.volume.series.record import Verdict
from napari_montage.volume.series.rows import Row

from .depth_bar import PageKeys
from .section_tools import SectionTools


@dataclass(frozen=True)
class _Column:
    """A header, its least width, and the text of a cell. The first are shown, as many as fit."""

    header: str
    width: int
    text: Callable[[Row], str]


def _note(own: Row) -> str:
    notes = [own.state] * (own.state != "aligned") + ["mirrored"] * own.is_mirrored
    return ", ".join(notes + [count(own.folds, "fold")] * bool(own.folds))


def _px(value: float | None) -> str:
    return "" if value is None else f"{value:.2f} px"


def _figure(value: float | None, digits: int) -> str:
    return "" if value is None or math.isnan(value) else f"{value:.{digits}f}"


_Z, _STATE, _VERDICT, _SEAM, _WITHIN, _AREA, _REMARK = (
    _Column("z", 46, lambda own: name_of(own.z)),
    _Column("State", 80, lambda own: str(own.state)),
    _Column("Verdict", 80, lambda own: str(own.verdict or "")),
    _Column("Worst seam", 84, lambda own: "torn" if own.is_torn else _px(own.worst_seam_px)),
    _Column("Within", 70, lambda own: _px(own.residual_within_px)),
    _Column("Area", 62, lambda own: _figure(own.mean_area, 4)),
    _Column("Remark", 120, lambda own: " ".join(own.warnings)),
)
_SHIFT, _LIKENESS, _ACROSS, _NOTE = (
    _Column("Shift", 66, lambda own: "unlike" if own.is_unlike else _px(own.shift_px)),
    _Column("Likeness", 70, lambda own: _figure(own.likeness, 2)),
    _Column("Across", 70, lambda own: _px(own.residual_across_px)),
    _Column("Note", 90, _note),
)
_OF_SERIES = (_Z, _STATE, _VERDICT, _SEAM, _WITHIN, _AREA, _REMARK)
_OF_VOLUME = (_Z, _VERDICT, _SHIFT, _NOTE, _LIKENESS, _SEAM, _ACROSS, _WITHIN, _AREA, _REMARK)
_OF_MATCHES = (_Z, _STATE, _VERDICT, _ACROSS, _SEAM, _WITHIN, _AREA, _REMARK)
"""For a volume whose sections were not compared in the pixels."""
_ALWAYS_SHOWN = 4


class _Sections(Rows):
    columns: tuple[_Column, ...] = ()

    def set_columns(self, columns: tuple[_Column, ...]) -> None:
        self.beginResetModel()
        self.columns, self._headers = columns, tuple(each.header for each in columns)
        self.endResetModel()

    def data(self, index: QModelIndex, role: int = 0) -> Any:
        own = self.rows[index.row()]
        if role == Qt.ItemDataRole.DisplayRole:
            return self.columns[index.column()].text(own)
        if role == Qt.ItemDataRole.ToolTipRole:
            cells = ((each.header, each.text(own)) for each in self.columns[_ALWAYS_SHOWN - 1 : -1])
            figures = [f"{header}: {text}." for header, text in cells if text]
            return as_tooltip(" ".join([*own.warnings, *figures]))
        if role == Qt.ItemDataRole.ForegroundRole and own.warnings:
            return QColor(WARNING_COLOUR)
        return None


class SectionsPanel(QWidget):
    """A series in its order, or a volume worst first. Choosing a section opens it."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        hub, volumes = bench.hub, bench.volumes
        self._hub, self._volumes, self._opened = hub, volumes, bench.series
        self._is_volume = False
        self.table = _Sections()
        self.list, self.detail, self.counts = PlainList(self.table), Text(), Line()
        self.list.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.list.setMinimumHeight(110)
        PageKeys(self.list, bench.depth)
        self._choose_columns(_OF_SERIES)
        self.worst_first = QCheckBox("Worst first")
        self.worst_first.setToolTip("Sort the sections by how much they need a look, not by z.")
        self.tools = SectionTools(bench)
        top = row((self.counts, 1), self.worst_first)
        below = Scroll(self.detail, lines=2)
        self.setLayout(column(self.tools, top, (self.list, 1), below, margin=0, spacing=2))
        self.list.selectionModel().currentRowChanged.connect(self._visit)
        self.list.clicked.connect(self._clicked)
        self.worst_first.toggled.connect(self._list)
        volumes.listed.connect(self._list)
        volumes.moved.connect(self._follow)
        hub.solver.state_changed.connect(self._judge)

    def resizeEvent(self, event: QResizeEvent | None) -> None:
        """Show as many columns as fit."""
        self._fit_columns()

    def _fit_columns(self) -> None:
        room = self.width() - self.list.verticalScrollBar().sizeHint().width()
        for number, each in enumerate(self.table.columns):
            room -= each.width
            self.list.setColumnHidden(number, number >= _ALWAYS_SHOWN and room < 0)

    def _choose_columns(self, columns: tuple[_Column, ...]) -> None:
        if columns is not self.table.columns:
            self.table.set_columns(columns)
            for number, each in enumerate(columns):
                self.list.setColumnHidden(number, False)
                self.list.header().resizeSection(number, each.width)
            self._fit_columns()

    def _list(self, *_: object) -> None:
        rows, is_volume = self._volumes.standings, self._volumes.volume is not None
        if is_volume != self._is_volume:
            self._is_volume = is_volume
            with signals_blocked(self.worst_first):
                self.worst_first.setChecked(is_volume)
        is_compared = any(own.shift_px is not None or own.is_unlike for own in rows)
        self._choose_columns(
            _OF_VOLUME if is_compared else _OF_MATCHES if is_volume else _OF_SERIES
        )
        is_sorted = self.worst_first.isChecked()
        self.table.renew_rows(sorted(rows, key=lambda own: -own.badness) if is_sorted else rows)
        counts = Counter(own.verdict for own in rows)
        names = {each: each.lower() for each in Verdict} | {None: "waiting"}
        self.counts.tell(
            ", ".join(f"{counts[k]:,} {name}" for k, name in names.items() if counts[k])
        )
        self._follow()

    def _visit(self, index: QModelIndex) -> None:
        if index.isValid():
            self._volumes.go_to(self._place_of(index))

    def _clicked(self, index: QModelIndex) -> None:
        is_asking = self._hub.session.has_edits and self._place_of(index) != self._volumes.index
        if self.table.columns[index.column()] in (_SHIFT, _LIKENESS) and not is_asking:
            self._volumes.show_worst(self._place_of(index))

    def _place_of(self, index: QModelIndex) -> int:
        return [own.z for own in self._volumes.standings].index(self.table.rows[index.row()].z)

    def _follow(self) -> None:
        if rows := self._volumes.standings:
            at = [own.z for own in self.table.rows].index(rows[self._volumes.index].z)
            if at != self.list.currentIndex().row():
                self.list.mark_row(at)
            self.list.viewport().update()
            self._judge()

    def _judge(self) -> None:
        """Join what the list holds against the section with what its latest solve does."""
        if not (rows := self._volumes.standings):
            return
        own, series = rows[self._volumes.index], self._opened.series
        doubts = dict.fromkeys(
            [*own.warnings, *self._hub.doubts, *(series.doubts if series else ())]
        )
        hints = ["Nothing speaks against this section."] * self._hub.is_solved
        if series is not None and series.has_folder:
            hints.append(f"Saving to {series.folder}.")
        elif series is not None:
            hints.append("Tune this section, then press Run all.")
        whole = self._volumes.doubts
        turned = ["It is a mirror image, and was turned over."] * own.is_mirrored
        lines = [*turned, *(doubts or hints), *["The volume is not ready:"] * bool(whole), *whole]
        self.detail.tell(" ".join(lines), warning=bool(doubts or whole))
