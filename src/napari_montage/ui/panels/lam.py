"""The slider for λ or the elastic stiffness, with its plots."""

from __future__ import annotations

import math

from qtpy.QtCore import QSize, Qt
from qtpy.QtWidgets import QCheckBox, QComboBox, QLineEdit, QSlider, QWidget
from superqt.utils import qdebounced, signals_blocked

from napari_montage.core.quality.problems import shape_warnings
from napari_montage.formats.base.registry import Holds
from napari_montage.formats.known import FORMATS
from napari_montage.formats.project.sweep_files import COLOURS
from napari_montage.ui.tuning.field_knob import FieldKnob
from napari_montage.ui.tuning.flicker import Flicker
from napari_montage.ui.tuning.knob import Knob, Reading
from napari_montage.ui.tuning.lam_knob import LambdaKnob
from napari_montage.ui.widgets.dialogs import pick_target
from napari_montage.ui.widgets.parts import Line, button, column, command_button, row
from napari_montage.ui.widgets.sweep_plot import SweepPlot
from napari_montage.ui.workbench import Workbench
from napari_montage.workflow.session.tuning import Scales

_STEPS_A_DECADE = 50
"""One step of the slider changes the stiffness by 5%, which is about one pixel of its track."""
_CHOSEN_AFTER_MS = 350
"""Keys and the wheel have no release; a pause this long ends their gesture."""
_OTHER_ESTIMATOR = {True: "Paper's estimator", False: "Scale kept"}
"""By whether scale is kept."""


def _step_of(stiffness: float) -> int:
    return round(_STEPS_A_DECADE * math.log10(stiffness))


class LambdaPanel(QWidget):
    """A drag only shows other stiffnesses. Its end makes one edit, which is solved exactly."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        self._hub = hub = bench.hub
        self._tried: float | None = None
        self._scales: dict[tuple[object, ...], Scales] = {}
        self._lam = LambdaKnob(hub, bench.queue("safe-range", watched=True))
        self._fields = FieldKnob(hub, bench.queue("stiffness", watched=True))
        self._knob: Knob = self._lam
        self._flicker = Flicker(bench.viewer, hub)
        self._make_controls(bench)
        self.setLayout(
            column(
                row((self.tuned, 9), None, self.number, self.auto),
                self.slider,
                (self.plot, 1),
                self.figures,
                self.note,
                row(self.before, self.paper, None, self.export),
                margin=0,
                spacing=1,
            )
        )
        self._choose_after_pause = qdebounced(self._choose, _CHOSEN_AFTER_MS, parent=self)
        # Of the steps that come in one turn of the event loop, only the last is drawn.
        self._show_newest = qdebounced(self._show_tried, 0, parent=self)
        self.slider.valueChanged.connect(self._slid)
        self.slider.sliderReleased.connect(self._choose)
        self.plot.dragged.connect(self._try)
        self.plot.dropped.connect(self._choose)
        self.number.editingFinished.connect(self._typed)
        self.tuned.currentIndexChanged.connect(self._switched)
        self.paper.toggled.connect(self._compare)
        self._fields.gave_up.connect(lambda: self.tuned.setCurrentIndex(0))
        hub.redraw.connect(self._refresh)
        hub.refitted.connect(self._refit)
        hub.session.opened.connect(self._forget)
        hub.session.opened.connect(lambda: self.number.setModified(False))
        hub.session.edited.connect(self._forget)
        bench.wait_for(lambda: self.is_idle)
        bench.closers.callback(self._flicker.close)
        self._switched(0)
        for widget in self.findChildren(QWidget, options=Qt.FindChildOption.FindDirectChildrenOnly):
            widget.setEnabled(isinstance(widget, Line))

    def _make_controls(self, bench: Workbench) -> None:
        self.tuned = QComboBox()
        self.tuned.addItems(["Stiffness λ", "Elastic stiffness"])
        self.tuned.setMaximumWidth(200)
        self.tuned.setToolTip(
            "What the slider tunes. The elastic stiffness needs tiles with an elastic correction."
        )
        self.slider = QSlider(Qt.Orientation.Horizontal, singleStep=5, pageStep=_STEPS_A_DECADE)
        self.number = QLineEdit()
        self.number.setFixedWidth(70)
        self.number.setToolTip("Type a number such as 2.5e4. λ is in match weight × px².")
        self.auto = button("Auto", "Choose the stiffness from the data.", lambda: self._set(None))
        self.auto.setCheckable(True)
        flicker = bench.commands.add(
            "flicker",
            label="Before",
            key="B",
            tip="Flicker between before and after the last change. Nothing is edited.",
            run=self._flicker.toggle,
        )
        self.before = command_button(flicker)
        self.before.setCheckable(True)
        self.before.clicked.connect(self._hub.invalidate)  # It is down only if there is a before.
        self.paper = QCheckBox(_OTHER_ESTIMATOR[True])
        self.paper.setStyleSheet(f"QCheckBox:checked {{ color: {COLOURS[False]} }}")
        self.paper.setToolTip(
            "Also plot the estimator that is not in use. That of Khairy et al. does not keep "
            "scale, so a low λ shrinks the section."
        )
        self.export = button(
            "Save…", "Save the sweep of λ for both estimators, as PNG or CSV.", self._export
        )
        self.plot = SweepPlot()
        self.figures, self.note = Line(), Line()
        self.figures.setStyleSheet("font-size: 11px")

    @property
    def is_idle(self) -> bool:
        """Whether no gesture is waiting to become an edit."""
        return self._tried is None

    def sizeHint(self) -> QSize:
        """Ask for what fits into the dock."""
        return QSize(312, 340)

    def _switched(self, index: int) -> None:
        self._choose()
        self._knob = knob = (self._lam, self._fields)[index]
        self._fields.want(wanted=knob is self._fields)
        self.slider.setToolTip(knob.tip)
        self.plot.set_words(("λ", "stiffness")[index], *knob.captions)
        self._hub.invalidate()

    def _compare(self, on: bool) -> None:  # noqa: FBT001 - A Qt slot.
        self._hub.solver.compare(on=on)
        self._hub.invalidate()

    def _refit(self) -> None:
        self._scales.clear()
        self._hub.invalidate()

    def _slid(self, value: int) -> None:
        self._try(value / _STEPS_A_DECADE)
        if not self.slider.isSliderDown():
            self._choose_after_pause()

    def _try(self, exponent: float) -> None:
        self._tried = float(f"{10**exponent:.3g}")
        self._hub.view.placement = "solution"
        self._flicker.end()
        self._show_newest()

    def _show_tried(self) -> None:
        if self._tried is not None:
            self._knob.try_out(self._tried)

    def _forget(self, *_: object) -> None:
        self._choose_after_pause.cancel()
        self._tried = None

    def _choose(self) -> None:
        if self._tried is not None:
            self._set(self._tried)

    def _typed(self) -> None:
        if self.number.isModified():
            self.number.setModified(False)
            text = self.number.text().strip()
            try:
                value = None if text.lower() == "auto" else float(text)
            except ValueError:
                name = self._knob.name
                self._hub.complain(f"{name} must be a number such as 25000 or 2.5e4, not {text!r}.")
                self._hub.invalidate()
            else:
                self._set(value)

    def _set(self, value: float | None) -> None:
        self._forget()
        self._hub.view.placement = "solution"
        self._knob.choose(value)
        self._hub.invalidate()

    def _export(self) -> None:
        kinds = FORMATS.filters_to_save(Holds.SWEEP)
        pick_target(self, self._hub, "sweep.png", kinds, self._lam.export)

    def _refresh(self) -> None:
        has_fields = self._fields.is_available
        if not has_fields:
            self.tuned.setCurrentIndex(0)
        self.tuned.model().item(1).setEnabled(has_fields)
        self.tuned.setEnabled(True)
        reading = self._knob.reading()
        self._show_plot(reading)
        self._show_controls()
        self.figures.tell(self._knob.figures())
        text, is_warning = self._note(reading)
        self.note.tell(text, warning=is_warning)

    def _show_plot(self, reading: Reading | None) -> None:
        """Each kind of curve keeps the axes that its first was given, until they are refitted."""
        knob, plot, settings = self._knob, self.plot, self._hub.project.settings
        is_lam, kind = knob is self._lam, (knob, settings.keep_scale, settings.model)
        if kind not in self._scales and knob.curve is not None and knob.is_up_to_date:
            self._scales[kind] = Scales.of(knob.curve)
        scales = self._scales.get(kind, plot.scales) if knob.curve else None
        if scales != plot.scales:
            plot.set_scales(scales)
        plot.show_curves(knob.curve, self._lam.other_curve if is_lam else None)
        plot.show_choice(None if is_lam else self._fields.choice)
        if reading is None:
            plot.hide_point()
        else:
            plot.show_point(reading.stiffness, reading.shape, reading.residual_px)

    def _show_controls(self) -> None:
        hub, knob = self._hub, self._knob
        span, is_lam, value = knob.span, knob is self._lam, self._tried or knob.value
        for widget in (self.slider, self.number, self.auto, self.plot):
            widget.setEnabled(span is not None)
        for widget in (self.paper, self.export):
            widget.setEnabled(span is not None and is_lam)
        self.paper.setText(_OTHER_ESTIMATOR[hub.project.settings.keep_scale])
        self.before.setEnabled(hub.solver.outcome is not None)
        self.before.setChecked(hub.flickered is not None)
        self.auto.setChecked(knob.given is None and self._tried is None)
        self.tuned.setItemText(0, "λ, pinned" if self._is_pinned() else "Stiffness λ")
        if value is None:
            self.number.setText("")  # Qt takes clear() for typing, which is never overwritten.
        elif not self.number.isModified():
            self.number.setText(f"{value:g}")
        if span is not None and value is not None and not self.slider.isSliderDown():
            with signals_blocked(self.slider):
                self.slider.setRange(_step_of(span[0]), _step_of(span[1]))
                self.slider.setValue(_step_of(value))

    def _is_pinned(self) -> bool:
        is_pinned = self._hub.project.pinned_lam is not None
        return is_pinned and self._knob is self._lam and self._tried is None

    def _note(self, reading: Reading | None) -> tuple[str, bool]:
        """Choose the most pressing thing to say, and whether it is a warning."""
        hub, curve, scales = self._hub, self._knob.curve, self.plot.scales
        if self._flicker.text:
            return self._flicker.text, hub.flickered is not None
        if warnings := shape_warnings(hub.project, hub.frame.quality):
            return " ".join(warnings), True
        if hub.bent is not None:
            return "A preview" + (
                ", until the tiles are corrected again." if self.is_idle else "."
            ), False
        if reading and scales and not scales.hold(reading.shape, reading.residual_px):
            return "Off the scale. Shift+A refits the axes.", False
        if self._is_pinned():
            return "Pinned, so that repairs stay local. Auto frees λ.", False
        if curve is not None and not curve.safe.any():
            return "No stiffness is safe here; see Review.", False
        if not hub.project.settings.has_lambda and self._knob is self._lam:
            return "This model has no λ.", False
        return "", False
