"""How the open section fits its neighbours, and what the pixels say of the order of all."""

from __future__ import annotations

from qtpy.QtWidgets import QSizePolicy, QWidget

from napari_montage.core.layout.sections import name_of
from napari_montage.ui.actions.volumes import SIDES
from napari_montage.ui.canvas.across import AcrossLayers, scale_of
from napari_montage.ui.widgets.colour_bar import ColourBar
from napari_montage.ui.widgets.parts import (
    WARNING_COLOUR,
    Choice,
    Scroll,
    Text,
    as_tooltip,
    button,
    column,
    row,
)
from napari_montage.ui.workbench import Workbench
from napari_montage.volume.viewing.opened import Beside

from .slices_window import SlicesWindow

_MAPS = {
    "none": ("No map", "Lay no map over the section."),
    "shift": ("Shift", "Map how far the two sections still lie apart. Blue: no shift was found."),
    "likeness": ("Likeness", "Map the correlation of the two sections as they lie."),
}
_ROW_PX = 24


class OrderNotice(QWidget):
    """Shown only while something is wrong with the order of the sections."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        self._volumes, self.text = bench.volumes, Text()
        self.apply = button("Apply order", "", bench.repairs.apply_order)
        self.setLayout(row((Scroll(self.text, lines=3), 1), self.apply))
        bench.volumes.moved.connect(self._refresh)
        self._refresh()

    def _refresh(self) -> None:
        volume = self._volumes.volume
        order = volume.order if volume else None
        self.setVisible(bool(order and order.findings))
        if order is not None:
            self.text.tell(" ".join(each.text for each in order.findings), warning=True)
            self.apply.setEnabled(bool(order.likely) and not self._volumes.is_solving)
            tip = f"Align the volume again in the order {order.likely}. This cannot be undone here."
            self.apply.setToolTip(as_tooltip(tip if order.likely else "No other order is likely."))


class FitPanel(QWidget):
    """Choose a neighbour, map the fit to it, and go to where that is worst."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        self._view, self._volumes = view, volumes = bench.hub.view, bench.volumes
        self.layers = AcrossLayers(bench.hub, bench.layers, volumes)
        bench.closers.callback(self.layers.close)
        bench.wait_for(lambda: self.layers.is_idle)
        self.window_of_cuts = SlicesWindow(bench, self.layers, self)
        self.partner = Choice(view, "partner", dict.fromkeys(SIDES, ("", "")))
        self.map, self.scale = Choice(view, "fit_map", _MAPS), ColourBar("The colours of the map.")
        self.worst = button(
            "Worst", "Fly to where the two sections lie furthest apart.", volumes.fly_to_worst
        )
        self.cuts = button(
            "XZ, YZ…", "Show two cuts through the aligned volume.", self.window_of_cuts.bring_up
        )
        for each in (self.partner, self.map):
            each.setFixedHeight(_ROW_PX)
        for each in self.partner.buttons.values():  # A long z must not widen the dock.
            each.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        first = row((self.partner, 1), self.worst, self.cuts, spacing=2)
        self.setLayout(column(first, row(self.map, (self.scale, 1)), margin=0, spacing=2))
        for signal in (volumes.moved, view.events.partner, view.events.fit_map):
            signal.connect(self._refresh)
        view.events.neighbour.connect(self._overlaid)
        view.events.fit_map.connect(self._mapped)
        view.events.partner.connect(self._chosen)
        self._refresh()

    def _overlaid(self, name: str) -> None:
        if name in SIDES:
            self._view.partner, self._view.fit_map = name, "none"

    def _mapped(self, kind: str) -> None:
        """Show a map or the neighbour, since the colours of the two would mix."""
        if kind != "none":
            self._view.neighbour = "none"

    def _chosen(self, name: str) -> None:
        if self._view.neighbour in SIDES:
            self._view.neighbour = name

    def _refresh(self, *_: object) -> None:
        opened, partner, kind = self._volumes.opened, self._volumes.partner, self._view.fit_map
        self.setVisible(opened is not None)
        if opened is None:
            return
        for name, side in SIDES.items():
            each, beside = self.partner.buttons[name], opened.beside.get(side)
            is_bad = beside and beside.pair and beside.pair.is_misfit
            each.setText(_label(beside) if beside else f"No {name}")
            each.setToolTip(_tip(beside) if beside else "")
            each.setStyleSheet(f"color: {WARNING_COLOUR}; font-weight: bold" if is_bad else "")
            each.setEnabled(beside is not None)
            if beside is not None and beside is partner:
                each.setChecked(True)
        maps, pair = (partner.maps, partner.pair) if partner else (None, None)
        self.worst.setEnabled(bool(maps and pair and pair.fit.worst_at))
        self.map.setEnabled(maps is not None)
        self.cuts.setEnabled(opened.section.has_images or partner is not None)
        if maps is None or kind == "none":
            self.scale.tell((), ())
        else:
            colours, (low, high) = scale_of(kind, maps)
            self.scale.tell(colours, (f"{low:g}", "", f"{high:.2g}{' px' * (kind == 'shift')}"))


def _label(beside: Beside) -> str:
    pair, figure = beside.pair, "unchecked"
    if pair is not None and pair.state == "unlike":
        figure = "unlike"
    elif pair is not None and pair.fit.shift_median_px is not None:
        figure = f"{pair.fit.shift_median_px:.1f} px"
    return f"z {name_of(beside.z)}: {figure}"


def _tip(beside: Beside) -> str:
    tip, pair = f"Compare with section {name_of(beside.z)}.", beside.pair
    if pair is None or pair.fit.shift_median_px is None:
        return f"{tip} The pixels have not shown how the two fit."
    fit = pair.fit
    return (
        f"{tip} They lie {fit.shift_median_px:.1f} px apart in the median and {fit.worst_px:.1f} "
        f"px at worst, with a likeness of {fit.likeness:.2f} out of {fit.best_likeness:.2f}."
    )
