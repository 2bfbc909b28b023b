"""A heading that shows and hides what belongs under it."""

from __future__ import annotations

from typing import Any

from qtpy.QtWidgets import QPushButton, QWidget

from .parts import column


class Fold(QWidget):
    """Starts closed.

    Parameters
    ----------
    title, tip
        Of the heading.
    *items
        What it holds, as `column` takes them.
    """

    def __init__(self, title: str, tip: str, *items: Any) -> None:
        super().__init__()
        self._title = title
        self.heading, self._body = QPushButton(checkable=True), QWidget()
        self.heading.setToolTip(tip)
        self.heading.setStyleSheet("text-align: left; background: transparent; padding: 0 2px")
        self._body.setLayout(column(*items, margin=2))
        self.setLayout(column(self.heading, self._body, margin=0, spacing=0))
        self.heading.toggled.connect(self._show)
        self._show()

    def set_title(self, title: str) -> None:
        """Change the heading."""
        self._title = title
        self._show()

    def _show(self) -> None:
        is_open = self.heading.isChecked()
        self.heading.setText(f"{'▾' if is_open else '▸'} {self._title}")
        self._body.setVisible(is_open)
