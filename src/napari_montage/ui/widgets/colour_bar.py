"""A colour scale."""

from __future__ import annotations

from collections.abc import Sequence

from qtpy.QtCore import Qt
from qtpy.QtGui import QColor, QLinearGradient, QPainter, QPaintEvent
from qtpy.QtWidgets import QSizePolicy, QWidget

BAR_PX = 16
_SIDES = (Qt.AlignmentFlag.AlignLeft, Qt.AlignmentFlag.AlignHCenter, Qt.AlignmentFlag.AlignRight)


class ColourBar(QWidget):
    """A gradient with its least value, its title and its greatest value. Without them, a blank."""

    def __init__(self, tip: str) -> None:
        super().__init__()
        self.colours: Sequence[str] = ()
        self.texts: tuple[str, ...] = ()
        self.setToolTip(tip)
        self.setFixedHeight(BAR_PX)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)

    def tell(self, colours: Sequence[str], texts: tuple[str, ...]) -> None:
        """Show some colours under the three texts."""
        if (colours, texts) != (self.colours, self.texts):
            self.colours, self.texts = colours, texts
            self.update()

    def paintEvent(self, event: QPaintEvent | None) -> None:
        """Paint."""
        if not self.texts:
            return
        gradient = QLinearGradient(0, 0, self.width(), 0)
        for k, colour in enumerate(self.colours):
            gradient.setColorAt(k / (len(self.colours) - 1), QColor(colour))
        painter, font = QPainter(self), self.font()
        painter.fillRect(self.rect(), gradient)
        font.setPixelSize(BAR_PX - 5)
        painter.setFont(font)
        painter.setPen(QColor("black"))
        for text, side in zip(self.texts, _SIDES, strict=True):
            box = self.rect().adjusted(3, 0, -3, 0)
            painter.drawText(box, side | Qt.AlignmentFlag.AlignVCenter, text)
        painter.end()
