"""The λ slider with its plots."""

from __future__ import annotations

import math
from functools import partial

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel, QLineEdit, QSlider, QWidget
from superqt.utils import qdebounced, signals_blocked

from napari_montage.core.quality.problems import shape_warnings
from napari_montage.formats.base.registry import Holds
from napari_montage.formats.known import FORMATS
from napari_montage.formats.project.sweep_files import COLOURS, NAMES
from napari_montage.ui.widgets.parts import Line, button, column, row
from napari_montage.ui.widgets.plots import AreaHistogram, SweepPlot
from napari_montage.ui.workbench import Workbench
from napari_montage.workflow.outputs.saving import save_sweep
from napari_montage.workflow.session.display import ShownSection, describe_frame
from napari_montage.workflow.session.edits import with_settings

_STEPS_A_DECADE = 50
"""One step of the slider changes λ by 5%, which is about one pixel of its track."""
_RANGE_BEFORE_A_SOLVE = (1.0, 1e10)
"""What the slider and the plot span until a sweep gives the range of λ that matters."""
_CHOSEN_AFTER_MS = 350
"""Keys and the wheel have no release; a pause this long ends their gesture."""


def _step_of(lam: float) -> int:
    return round(_STEPS_A_DECADE * math.log10(lam))


class LambdaPanel(QWidget):
    """A drag only shows other λ. Its end makes one edit, which is solved exactly."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        hub, documents = bench.hub, bench.documents
        self._hub, self._documents = hub, documents
        self._tried: float | None = None
        self.slider = QSlider(Qt.Orientation.Horizontal, singleStep=5, pageStep=_STEPS_A_DECADE)
        self.slider.setToolTip(
            "Tile stiffness, on a log scale. Lower closes seams; higher keeps shapes."
        )
        self.number = QLineEdit()
        self.number.setFixedWidth(76)
        self.number.setToolTip("λ, in match weight × px². Type a number such as 2.5e4.")
        self.auto = button(
            "Auto",
            "Choose λ from the data: match noise over tile strain, squared.",
            self._choose_automatic,
        )
        self.auto.setCheckable(True)
        self.export = button(
            "Export…", "Save the plot as PNG, or its numbers as CSV.", self._export
        )
        self.plot, self.histogram = SweepPlot(), AreaHistogram()
        self.figures, self.warning = Line(), Line()
        key = QLabel(
            " &nbsp; ".join(
                f'<span style="color:{COLOURS[k]}">━ {NAMES[k]}</span>' for k in (True, False)
            )
        )
        self.setLayout(
            column(
                row("λ", (self.slider, 1), self.number, self.auto),
                (row((self.plot, 2), (self.histogram, 1), spacing=0), 1),
                row(key, None, self.export),
                self.figures,
                self.warning,
                spacing=2,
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
        hub.redraw.connect(self._refresh)
        hub.solver.swept.connect(self._show_curves)
        hub.session.opened.connect(self._forget)
        hub.session.opened.connect(lambda: self.number.setModified(False))
        hub.session.edited.connect(self._forget)
        bench.wait_for(lambda: self.is_idle)
        self._enable(enabled=False)

    @property
    def is_idle(self) -> bool:
        """Whether no gesture is waiting to become an edit."""
        return self._tried is None

    def _enable(self, *, enabled: bool) -> None:
        for widget in (self.slider, self.number, self.auto, self.plot):
            widget.setEnabled(enabled)
        self.export.setEnabled(enabled and len(self._hub.solver.curves()) == 2)

    def _slid(self, value: int) -> None:
        self._try(value / _STEPS_A_DECADE)
        if not self.slider.isSliderDown():
            self._choose_after_pause()

    def _try(self, exponent: float) -> None:
        self._tried = float(f"{10**exponent:.3g}")
        self._hub.view.placement = "solution"
        self._show_newest()

    def _show_tried(self) -> None:
        if self._tried is not None:
            self._hub.solver.try_lam(self._tried)

    def _forget(self, *_: object) -> None:
        self._choose_after_pause.cancel()
        self._tried = None

    def _choose(self) -> None:
        if (lam := self._tried) is not None:
            self._set(lam)

    def _choose_automatic(self) -> None:
        self._set(None)

    def _typed(self) -> None:
        if self.number.isModified():
            self.number.setModified(False)
            text = self.number.text().strip()
            try:
                self._set(None if text.lower() == "auto" else float(text))
            except ValueError:
                self._hub.complain(f"λ must be a number such as 25000 or 2.5e4, not {text!r}.")
            self._hub.invalidate()

    def _set(self, lam: float | None) -> None:
        hub = self._hub
        self._forget()
        hub.view.placement = "solution"
        if lam == hub.project.settings.lam:
            hub.solver.drop_preview()
        else:
            hub.edit(
                "Automatic λ" if lam is None else f"λ = {lam:g}", partial(with_settings, lam=lam)
            )

    def _export(self) -> None:
        write = partial(save_sweep, self._hub.project, self._hub.solver.curves(), overwrite=True)
        self._documents.export("sweep.png", FORMATS.filters_to_save(Holds.SWEEP), write)

    def _show_curves(self) -> None:
        solver = self._hub.solver
        curves, (low, high) = solver.curves(), solver.lam_range or _RANGE_BEFORE_A_SOLVE
        if solver.outcome is None or not solver.outcome.frames["solution"].has_residual:
            curves = []
        self.plot.show_curves(curves, (low, high))
        self.export.setEnabled(len(curves) == 2)
        with signals_blocked(self.slider):
            self.slider.setRange(_step_of(low), _step_of(high))
        self._hub.invalidate()

    def _solved_frame(self) -> ShownSection | None:
        """Give the solution for the λ that is being tried, or else for the chosen one."""
        solver = self._hub.solver
        if solver.preview is not None:
            return solver.preview
        return None if solver.outcome is None else solver.outcome.frames["solution"]

    def _refresh(self) -> None:
        hub = self._hub
        quality = hub.frame.quality
        self.histogram.show_areas(quality if hub.frame.has_residual else None)
        self.figures.tell(describe_frame(hub.frame))
        self.warning.tell(" ".join(shape_warnings(self._hub.project, quality)), warning=True)
        solved = self._solved_frame()
        usable = bool(solved and solved.lam and solved.has_residual and hub.solver.lam_range)
        if usable != self.slider.isEnabled():
            self._enable(enabled=usable)
        self.auto.setChecked(hub.project.settings.lam is None and self._tried is None)
        if not solved or solved.lam is None or not solved.has_residual:
            self.number.setText("")  # Qt takes clear() for typing, which is never overwritten.
            self.plot.hide_point()
            return
        lam = self._tried or hub.project.settings.lam or solved.lam
        self.plot.show_point(lam, solved.quality)
        if not self.number.isModified():
            self.number.setText(f"{lam:g}")
        if not self.slider.isSliderDown():
            with signals_blocked(self.slider):
                self.slider.setValue(_step_of(lam))
