"""How the section is drawn, and the legend."""

from __future__ import annotations

from functools import partial

from qtpy.QtCore import QRect, Qt
from qtpy.QtGui import QColor, QLinearGradient, QPainter, QPaintEvent
from qtpy.QtWidgets import QCheckBox, QDoubleSpinBox, QSizePolicy, QSpinBox, QWidget
from superqt.utils import signals_blocked

from napari_montage.ui.canvas.convert import COLOUR_MAPS, TITLES
from napari_montage.ui.canvas.layers import NAMES
from napari_montage.ui.widgets.parts import Choice, Line, column, row
from napari_montage.ui.workbench import Workbench
from napari_montage.workflow.session.display import describe_tile

_PLACEMENTS = {
    "stage": ("Stage", "Show the tiles where the input puts them."),
    "prior": ("Prior", "Show the rigid approximation, or whatever λ holds the tiles to."),
    "solution": ("Solution", "Show the result."),
}
_COLOURINGS = {
    "area": (
        "Area",
        "Colour each outline by its tile's area after the transform over its area before.",
    ),
    "shear": ("Shear", "Colour by how much more the tile is stretched one way than the other."),
    "residual": ("Residual", "Colour by the mean residual of the tile's matches, in pixels."),
}


class OverlayPanel(QWidget):
    """Choose what is drawn."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        hub, layers = bench.hub, bench.layers
        self._hub, self._layers, view = hub, layers, hub.view
        self.shown = {name: QCheckBox(name, checked=True) for name in NAMES[:3]}
        for name, box in self.shown.items():
            box.setToolTip(f"Show the {name} layer. This also brings it back if it was deleted.")
            box.clicked.connect(partial(layers.show, name))
        self.placement = Choice(view, "placement", _PLACEMENTS)
        self.colour_by = Choice(view, "colour_by", _COLOURINGS)
        self.two_colour = QCheckBox("Two colours")
        self.two_colour.setToolTip(
            "Draw overlaps in green and magenta: grey where aligned, fringed where not."
        )
        self.two_colour.toggled.connect(partial(setattr, view, "two_colour"))
        self.magnification = QDoubleSpinBox(minimum=1, maximum=50_000, decimals=0, prefix="× ")
        self.magnification.setStepType(QDoubleSpinBox.StepType.AdaptiveDecimalStepType)
        self.magnification.setToolTip(
            "How many times longer than the residuals the vectors are drawn."
        )
        self.magnification.valueChanged.connect(self._magnify)
        self.automatic = QCheckBox("Automatic", checked=True)
        self.automatic.setToolTip("Fit the magnification to the residuals.")
        self.automatic.clicked.connect(self._choose_automatic)
        self.cache = QSpinBox(minimum=64, maximum=1_000_000, singleStep=128, suffix=" MB")
        self.cache.setValue(view.cache_mb)
        self.cache.setKeyboardTracking(False)
        self.cache.setToolTip("The most memory that decoded images may take.")
        self.cache.valueChanged.connect(partial(setattr, view, "cache_mb"))
        self.setLayout(
            column(
                self.placement,
                row(*self.shown.values()),
                row("Colour outlines by", None, self.colour_by),
                row("Residual vectors", None, self.magnification, self.automatic),
                row(self.two_colour, None, "Image cache", self.cache),
                None,
                spacing=8,
            )
        )
        layers.styled.connect(self._refresh)
        layers.listed.connect(self._show_layers)

    def _show_layers(self) -> None:
        for name, box in self.shown.items():
            box.setChecked(self._layers.is_shown(name))

    def _magnify(self, value: float) -> None:
        self.automatic.setChecked(False)
        self._hub.view.magnification = value

    def _choose_automatic(self, automatic: bool) -> None:  # noqa: FBT001 - A Qt slot.
        self._hub.view.magnification = None if automatic else self.magnification.value()

    def _refresh(self) -> None:
        with signals_blocked(self.magnification):
            self.magnification.setValue(self._layers.magnification)


class _ColourBar(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.colour_by, self.limits = "area", (0.99, 1.01)
        self.has_figures = False
        self.setFixedHeight(16)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)

    def paintEvent(self, event: QPaintEvent | None) -> None:
        if not self.has_figures:
            return
        colours, gradient = COLOUR_MAPS[self.colour_by], QLinearGradient(0, 0, self.width(), 0)
        for k, colour in enumerate(colours):
            gradient.setColorAt(k / (len(colours) - 1), QColor(colour))
        painter, inner = QPainter(self), QRect(4, 0, self.width() - 8, self.height())
        painter.fillRect(self.rect(), gradient)
        painter.setPen(QColor("black"))
        texts = (
            f"{self.limits[0]:g}",
            f"outlines: {TITLES[self.colour_by]}",
            f"{self.limits[1]:g}",
        )
        sides = (
            Qt.AlignmentFlag.AlignLeft,
            Qt.AlignmentFlag.AlignHCenter,
            Qt.AlignmentFlag.AlignRight,
        )
        for text, side in zip(texts, sides, strict=True):
            painter.drawText(inner, side | Qt.AlignmentFlag.AlignVCenter, text)
        painter.end()


class Legend(QWidget):
    """The colour scale, the scale of the vectors, and the tile under the mouse."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        hub, layers = bench.hub, bench.layers
        self._hub, self._layers = hub, layers
        self.bar, self.scale, self.hovered = _ColourBar(), Line(), Line()
        self.setLayout(column(self.bar, self.scale, self.hovered, margin=0, spacing=1))
        layers.styled.connect(self._refresh)
        hub.view.events.hovered.connect(self._show_hovered)
        hub.redraw.connect(self._show_hovered)
        hub.redraw.connect(self._show_bar)

    def _show_bar(self) -> None:
        if self.bar.has_figures != self._hub.frame.has_residual:
            self.bar.has_figures = self._hub.frame.has_residual
            self.bar.update()

    def _refresh(self) -> None:
        layers = self._layers
        self.bar.colour_by, self.bar.limits = self._hub.view.colour_by, layers.colour_range
        self.bar.update()
        drawn, total = layers.vector_counts
        some = f"; {drawn:,} of {total:,} drawn" if drawn < total else ""
        self.scale.tell(
            f"Vectors: 1 px of residual is {layers.magnification:g} px long{some}." if total else ""
        )

    def _show_hovered(self, *_: object) -> None:
        tile = self._hub.view.hovered
        self.hovered.tell("" if tile is None else describe_tile(self._hub.frame, tile))
