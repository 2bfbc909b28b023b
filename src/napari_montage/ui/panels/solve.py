"""Find matches, solve and check, and read how that went."""

from __future__ import annotations

from qtpy.QtWidgets import QWidget

from napari_montage.ui.model.readiness import has_images
from napari_montage.ui.widgets.parts import Text, button, row
from napari_montage.ui.workbench import Workbench
from napari_montage.workflow.reporting import BACKEND_NAMES, describe_solution
from napari_montage.workflow.seam_report import describe_correction


class SolvePanel(QWidget):
    """Solving starts by itself after every change; the button is for all tiles, or after a cancel.

    Attributes
    ----------
    status
        The figures of the solve, for whoever asks. It is not laid out here.
    """

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        self._hub = hub = bench.hub
        self.find = button(
            "Stitch",
            "Find point matches in the images, and place the tiles by them.",
            bench.documents.find_matches,
        )
        self.solve = button(
            "Solve", "Place all tiles anew, and correct what is due.", hub.solve_all
        )
        self.check = button(
            "Check seams", "Measure every overlap in the pixels.", bench.documents.check_seams
        )
        self.status = Text()
        self.setLayout(row(*((each, 1) for each in (self.find, self.solve, self.check))))
        for signal in (hub.solver.state_changed, hub.seams.state_changed, hub.session.opened):
            signal.connect(self._refresh)
        self._refresh()

    def _refresh(self) -> None:
        hub = self._hub
        has_matches = hub.session.is_open and len(hub.project.matches) > 0
        can_read = has_images(hub)
        self.find.setEnabled(can_read)
        self.find.setText("Stitch again" if has_matches else "Stitch")
        self.solve.setEnabled(has_matches and not hub.solver.is_solving)
        is_reading = hub.seams.is_correcting or hub.seams.is_measuring
        self.check.setEnabled(
            can_read and not is_reading and (hub.project.seams is None or hub.seams.is_stopped)
        )
        self.status.tell("\n".join(self._details()))

    def _details(self) -> list[str]:
        hub, outcome = self._hub, self._hub.solver.outcome
        if outcome is None or outcome.project.solution is None or not hub.is_solved:
            return [f"Not solved. The solver is {BACKEND_NAMES[hub.solver.backend_name]}."]
        figures = describe_solution(outcome.project, outcome.project.solution)
        return [
            *[figures] * outcome.frames["solution"].has_residual,
            *describe_correction(outcome.project),
            outcome.seams or "The seams are unchecked.",
            *outcome.doubts,
        ]
