"""The one verdict on the open section, and the button for what comes next."""

from __future__ import annotations

from psygnal import Signal
from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QLabel, QWidget

from napari_montage.ui.model.readiness import Next, Readiness, readiness_of
from napari_montage.ui.model.wording import with_labels
from napari_montage.ui.widgets.parts import Scroll, Text, button, column, row
from napari_montage.ui.workbench import Workbench
from napari_montage.volume.series.record import Verdict

_COLOURS = {Verdict.READY: "#2b8a3e", Verdict.NOT_READY: "#c2410c", Verdict.UNCHECKED: "#5c677d"}
_TIPS = {
    Next.OPEN: "Open a folder, a file of tiles or matches, or a project.",
    Next.IMAGES: "Say in which folder the missing images are.",
    Next.STITCH: "Find point matches in the images, and place the tiles by them.",
    Next.SOLVE: "Take up the work that was stopped.",
    Next.WAIT: "The bar at the bottom shows what is running.",
    Next.CHECK: "Measure every overlap in the pixels.",
    Next.REVIEW: "Go to the list of problems.",
    Next.SECTIONS: "Go to how this section fits its neighbours, and the tools that mend it.",
    Next.EXPORT: "Write the results.",
}
_WIDTH_PX = 96


class Badge(QWidget):
    """Ready, Not ready or Unchecked, and why.

    Attributes
    ----------
    asked
        Signal: the user wants the next step to be taken.
    """

    asked = Signal(Next)

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        self._hub = hub = bench.hub
        self._shown: Readiness | None = None
        self.word, self.why = QLabel(alignment=Qt.AlignmentFlag.AlignCenter), Text()
        self.next = button("", "", lambda: self.asked.emit(readiness_of(hub).next))
        for part in (self.word, self.next):
            part.setFixedSize(_WIDTH_PX, 24)
        left = column(self.word, self.next, None, margin=0, spacing=2)
        self.setLayout(row(left, (Scroll(self.why, lines=3), 1)))
        # A job hands over to the next within one turn of the event loop. The state between the
        # two, such as solved but not yet measured, must never show.
        self._timer = QTimer(self, singleShot=True, interval=0)
        self._timer.timeout.connect(self._refresh)
        bench.wait_for(lambda: not self._timer.isActive())
        for signal in (hub.redraw, hub.solver.state_changed, hub.seams.state_changed):
            signal.connect(self._refresh_soon)
        hub.files.progressed.connect(self._refresh_soon)
        hub.files.settled.connect(self._refresh_soon)
        self._refresh()

    def _refresh_soon(self, *_: object) -> None:
        self._timer.start()

    def _refresh(self) -> None:
        if (now := readiness_of(self._hub)) == self._shown:
            return
        self._shown = now
        is_open = self._hub.session.is_open
        colour = _COLOURS[now.state if is_open else Verdict.UNCHECKED]  # Nothing is wrong yet.
        style = f"background: {colour}; color: white; font-weight: bold; border-radius: 4px"
        if style != self.word.styleSheet():
            self.word.setStyleSheet(style)
        self.word.setText(now.state.value)
        self.why.tell(with_labels(now.why))
        self.next.setText((now.next if is_open else Next.STITCH).value)
        self.next.setToolTip(_TIPS[now.next])
        self.next.setEnabled(is_open and now.next is not Next.WAIT)
