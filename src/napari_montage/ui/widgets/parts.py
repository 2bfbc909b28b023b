"""Small widgets that the panels share."""

from __future__ import annotations

import html
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from qtpy.QtCore import QSize, Qt
from qtpy.QtGui import QColor, QPainter, QPaintEvent
from qtpy.QtWidgets import (
    QBoxLayout,
    QButtonGroup,
    QFrame,
    QHBoxLayout,
    QLabel,
    QLayout,
    QPushButton,
    QScrollArea,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)

from napari_montage.ui.actions.commands import Command

WARNING_COLOUR = "#e8590c"


def as_tooltip(text: str) -> str:
    """Quote plain text, since Qt takes any tooltip that looks like markup for markup."""
    return f"<qt>{html.escape(text)}</qt>" if text else ""


class Text(QLabel):
    """A label that wraps, never widens the dock, and shows markup in users' names as it is.

    Parameters
    ----------
    text
        Plain text.
    lines
        Its fixed height, in lines. With 0 it grows with the text.
    """

    def __init__(self, text: str = "", lines: int = 0) -> None:
        super().__init__()
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.setWordWrap(True)
        self.setAlignment(Qt.AlignmentFlag.AlignTop)
        policy = QSizePolicy(
            QSizePolicy.Policy.Ignored,
            QSizePolicy.Policy.Fixed if lines else QSizePolicy.Policy.Preferred,
        )
        policy.setHeightForWidth(not lines)
        self.setSizePolicy(policy)
        self._lines, self._warning = lines, False
        self.setText(text)

    def tell(self, text: str, *, warning: bool = False) -> None:
        """Show a text, as a warning or not. The tooltip has it whole, should it not fit."""
        self.setText(text)
        if self._lines:
            self.setToolTip(as_tooltip(text))
        if warning != self._warning:
            self._warning = warning
            self.setStyleSheet(f"color: {WARNING_COLOUR}; font-weight: bold" if warning else "")

    def heightForWidth(self, width: int) -> int:
        """Grow with the text only where no number of lines is set."""
        return self.sizeHint().height() if self._lines else super().heightForWidth(width)

    def minimumSizeHint(self) -> QSize:
        """Never ask for more than `sizeHint`."""
        return self.sizeHint() if self._lines else super().minimumSizeHint()

    def sizeHint(self) -> QSize:
        """Keep room for the lines, whatever the text, so that the dock does not jump."""
        if not self._lines:
            return super().sizeHint()
        margins = self.height() - self.contentsRect().height()
        return QSize(50, self._lines * self.fontMetrics().lineSpacing() + margins + 5)


class Scroll(QScrollArea):
    """Room for some lines of a text that must be readable to its end, however long it is."""

    def __init__(self, text: Text, lines: int) -> None:
        super().__init__()
        self._lines = lines
        self.setWidget(text)
        self.setWidgetResizable(True)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)

    def sizeHint(self) -> QSize:
        """Keep room for the lines, whatever the text, so that the dock does not jump."""
        return QSize(50, self._lines * self.fontMetrics().lineSpacing() + 12)

    def minimumSizeHint(self) -> QSize:
        """Never ask for more than `sizeHint`."""
        return self.sizeHint()


class Line(QWidget):
    """One line of plain text that changes often. A label would lay out the window each time."""

    def __init__(self) -> None:
        super().__init__()
        self._shown = ("", False)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)

    def text(self) -> str:
        """Give the whole text."""
        return self._shown[0]

    def tell(self, text: str, *, warning: bool = False) -> None:
        """Show a text, as a warning or not."""
        if (text, warning) != self._shown:
            self._shown = text, warning
            self.update()

    def sizeHint(self) -> QSize:
        """Ask for one line."""
        return QSize(50, self.fontMetrics().lineSpacing() + 7)

    def enterEvent(self, event: Any) -> None:
        """Put the text in the tooltip, should it not fit."""
        self.setToolTip(as_tooltip(self.text()))

    def paintEvent(self, event: QPaintEvent | None) -> None:
        """Paint."""
        (text, warning), painter, font = self._shown, QPainter(self), self.font()
        if warning:
            font.setBold(True)
            painter.setFont(font)
            painter.setPen(QColor(WARNING_COLOUR))
        box = self.rect().adjusted(4, 0, -2, 0)
        fitting = painter.fontMetrics().elidedText(text, Qt.TextElideMode.ElideRight, box.width())
        painter.drawText(box, Qt.AlignmentFlag.AlignVCenter, fitting)
        painter.end()


class Bar(QWidget):
    """A progress bar. Qt's own repaints the whole window, canvas included, on every change."""

    def __init__(self) -> None:
        super().__init__()
        self.text, self.share = "", 0.0
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Preferred)
        self.setMinimumHeight(16)

    def tell(self, text: str, share: float) -> None:
        """Show a step and its share done. An empty text hides the bar."""
        if (text, share) != (self.text, self.share):
            self.text, self.share = text, share
            self.update()

    def paintEvent(self, event: QPaintEvent | None) -> None:
        """Paint."""
        painter = QPainter(self)
        painter.fillRect(
            0, 0, round(self.share * self.width()), self.height(), QColor(70, 110, 220, 140)
        )
        fitting = painter.fontMetrics().elidedText(
            self.text, Qt.TextElideMode.ElideMiddle, self.width()
        )
        painter.drawText(self.rect(), Qt.AlignmentFlag.AlignCenter, fitting)
        painter.end()


def button(label: str, tip: str, clicked: Callable[[], object]) -> QPushButton:
    """Make a button."""
    made = QPushButton(label)
    made.setToolTip(tip)
    made.clicked.connect(lambda: clicked())
    return made


def command_tip(command: Command) -> str:
    """Give the tooltip of a command, which ends in its key."""
    return f"{command.tip} ({command.shortcut})"


def command_button(command: Command) -> QPushButton:
    """Make the button of a command."""
    return button(command.label, command_tip(command), command.run)


class Choice(QWidget):
    """A row of buttons of which one is down, tied to a field of the view.

    Parameters
    ----------
    view
        The hub's `View`.
    field
        The name of the field that the buttons set and follow.
    options
        For each value of the field, the label and the tooltip of its button.
    """

    def __init__(self, view: Any, field: str, options: Mapping[str, tuple[str, str]]) -> None:
        super().__init__()
        self.buttons: dict[str, QPushButton] = {}
        group = QButtonGroup(self)
        for value, (label, tip) in options.items():
            made = button(label, tip, partial(setattr, view, field, value))
            made.setCheckable(True)
            group.addButton(made)
            self.buttons[value] = made
        self.setLayout(row(*self.buttons.values(), spacing=1))
        self._show(getattr(view, field))
        view.events[field].connect(self._show)

    def _show(self, value: str) -> None:
        self.buttons[value].setChecked(True)


def _filled(layout: QBoxLayout, items: tuple[Any, ...], margin: int, spacing: int) -> Any:
    layout.setContentsMargins(margin, margin, margin, margin)
    layout.setSpacing(spacing)
    for item in items:
        item, stretch = item if isinstance(item, tuple) else (item, 0)
        if item is None:
            layout.addStretch(1)
        elif isinstance(item, QLayout):
            layout.addLayout(item, stretch)
        else:
            layout.addWidget(QLabel(item) if isinstance(item, str) else item, stretch)
    return layout


def row(*items: Any, spacing: int = 4) -> QHBoxLayout:
    """Lay out widgets, layouts, captions, None for a spring, or ``(item, stretch)``, in a row."""
    return _filled(QHBoxLayout(), items, 0, spacing)


def column(*items: Any, margin: int = 4, spacing: int = 4) -> QVBoxLayout:
    """Lay them out in a column."""
    return _filled(QVBoxLayout(), items, margin, spacing)


def packed(layout: QLayout) -> QWidget:
    """Make a widget of a layout, so that it can be hidden or be a page."""
    widget = QWidget()
    widget.setLayout(layout)
    return widget
