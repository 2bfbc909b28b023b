"""Choose what the canvas shows."""

from __future__ import annotations

from functools import partial

from qtpy.QtWidgets import QCheckBox, QDoubleSpinBox, QGridLayout, QSpinBox, QWidget
from superqt.utils import signals_blocked

from napari_montage.ui.widgets.parts import Choice, column, command_button, command_tip, row
from napari_montage.ui.workbench import Workbench

_PLACEMENTS = {
    "stage": ("Stage", "Show the tiles where the input puts them."),
    "prior": ("Rigid", "Show the tiles only shifted and turned: the prior that λ holds them to."),
    "solution": ("Result", "Show the solution."),
}
_COLOURINGS = {
    "area": ("Area", "Colour each outline by its tile's area in the mosaic over its own area."),
    "shear": ("Shear", "Colour by how much more the tile is stretched one way than the other."),
    "residual": ("Gap", "Colour by the mean gap at the tile's matches, its residual, in pixels."),
}
_LAYERS = {
    "Mosaic": ("Pixels", "the tiles, as they are exported"),
    "Outlines": ("Outlines", "the edge of each tile"),
    "Seams": ("Seams", "a line on each seam, coloured by the gap that the pixels show"),
    "Residuals": ("Match gaps", "a magnified line for the gap at each match"),
    "Names": ("Names", ""),
}


class OverlayPanel(QWidget):
    """The placement, the layers, and their scales."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        hub, layers, view = bench.hub, bench.layers, bench.hub.view
        self._hub, self._layers = hub, layers
        names = bench.commands.add(
            "names",
            label="Names",
            key="T",
            tip="Show or hide the tiles' names.",
            run=lambda: layers.show("Names", not layers.is_shown("Names")),
        )
        refit = bench.commands.add(
            "refit",
            label="Refit scales",
            key="Shift-A",
            tip="Fit the colours, the magnification and the plots to what is on show.",
            run=self._refit,
        )
        self.placement = Choice(view, "placement", _PLACEMENTS)
        self.colour_by = Choice(view, "colour_by", _COLOURINGS)
        self.shown = {name: QCheckBox(label) for name, (label, _) in _LAYERS.items()}
        for name, box in self.shown.items():
            box.setToolTip(f"Show {_LAYERS[name][1]}. This also brings back the deleted layer.")
            box.clicked.connect(partial(layers.show, name))
        self.shown["Names"].setToolTip(command_tip(names))
        self.two_colour = QCheckBox("Two colours")
        self.two_colour.setToolTip(
            "Draw overlaps in green and magenta: grey where aligned, fringed where not."
        )
        self.two_colour.toggled.connect(partial(setattr, view, "two_colour"))
        view.events.two_colour.connect(lambda is_on: self.two_colour.setChecked(is_on))
        self.magnification = QDoubleSpinBox(minimum=1, maximum=50_000, decimals=0, prefix="× ")
        self.magnification.setStepType(QDoubleSpinBox.StepType.AdaptiveDecimalStepType)
        self.magnification.setToolTip("How many times longer than the gaps their lines are drawn.")
        self.magnification.valueChanged.connect(partial(setattr, view, "magnification"))
        self.refit = command_button(refit)
        self.cache = QSpinBox(minimum=64, maximum=1_000_000, singleStep=128, suffix=" MB")
        self.cache.setValue(view.cache_mb)
        self.cache.setKeyboardTracking(False)
        self.cache.setToolTip("The most memory that decoded images may take.")
        self.cache.valueChanged.connect(partial(setattr, view, "cache_mb"))
        self._lay_out()
        layers.styled.connect(self._show_scale)
        layers.listed.connect(self._show_layers)
        hub.solver.state_changed.connect(self._show_solved)
        self._show_layers()
        self._show_solved()

    def _lay_out(self) -> None:
        boxes = QGridLayout()
        boxes.setSpacing(4)
        for place, box in enumerate([*self.shown.values(), self.two_colour]):
            boxes.addWidget(box, *divmod(place, 3))
        self.setLayout(
            column(
                row("Tiles at", None, self.placement),
                boxes,
                row("Outline colour", None, self.colour_by),
                row("Gaps", self.magnification, None, self.refit),
                row("Memory for images", None, self.cache),
                margin=0,
                spacing=6,
            )
        )

    def _refit(self) -> None:
        self._hub.view.magnification = None
        self._hub.refitted.emit()

    def _show_layers(self) -> None:
        for name, box in self.shown.items():
            box.setChecked(self._layers.is_shown(name))

    def _show_solved(self) -> None:
        self.placement.setEnabled(self._hub.solver.outcome is not None)

    def _show_scale(self) -> None:
        if (magnification := self._layers.scales.magnification) != self.magnification.value():
            with signals_blocked(self.magnification):
                self.magnification.setValue(magnification)
