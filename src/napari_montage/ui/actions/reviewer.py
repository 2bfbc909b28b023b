"""Go to a problem or to the next worst seam, and apply a remedy there."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from qtpy.QtWidgets import QWidget

from napari_montage.core.errors import MontageError
from napari_montage.core.quality.problems import Problem
from napari_montage.core.quality.reviewing import worst_seams
from napari_montage.core.quality.seams import SeamState
from napari_montage.ui.model.hub import Hub
from napari_montage.ui.model.state import Selection
from napari_montage.ui.widgets.dialogs import pick_file
from napari_montage.ui.workbench import Workbench
from napari_montage.workflow.session import edits
from napari_montage.workflow.session.display import problem_box
from napari_montage.workflow.session.remedies import Remedy, subjects_of

_FLIGHT_MARGIN = 0.2
"""The share of a problem's extent that is shown on each side of it, for its surroundings."""
_TOOLS = (Remedy.MOVE, Remedy.MATCH, Remedy.CUT, Remedy.PAINT)
_STIFFER = 10


def replace_image(parent: QWidget, hub: Hub) -> None:
    """Ask for a new image for the one selected tile."""
    (tile,) = hub.view.selection.tiles
    if path := pick_file(
        parent, hub, "New image", "Images (*.tif *.tiff *.png *.jpg *.jpeg *.mrc)"
    ):
        hub.edit("Replace image", lambda project: edits.replace_image(project, tile, str(path)))


class Reviewer:
    """What the list of problems does to the canvas and to the project."""

    def __init__(self, bench: Workbench, parent: QWidget) -> None:
        self._bench, self._hub, self._parent = bench, bench.hub, parent
        self._seen: set[frozenset[str]] = set()
        bench.hub.session.opened.connect(self._start_over)

    def visit(self, problem: Problem) -> None:
        """Select a problem's tiles or seam, and fly there."""
        self._select(problem.tiles, is_seam=problem.is_seam)
        low, high = problem_box(self._hub.frame, problem)
        margin = _FLIGHT_MARGIN * (high - low)
        self._hub.fly_to(low - margin, high + margin)

    def visit_worst_seam(self) -> str:
        """Show the worst seam that has not had its turn, pixel for pixel, and describe it."""
        hub, outcome = self._hub, self._hub.solver.outcome
        if outcome is None or (errors := outcome.errors) is None:
            raise MontageError("No seam has been measured yet. Press Check seams first.")
        ranked, ids = worst_seams(errors).tolist(), outcome.project.tiles.ids
        if not ranked:
            raise MontageError("No overlap has anything to measure.")

        def names(k: int) -> frozenset[str]:
            return frozenset(ids[row] for row in errors.pairs[k].tolist())

        place = next((n for n, k in enumerate(ranked) if names(k) not in self._seen), None)
        if place is None:
            place = 0
            self._start_over()
        k = ranked[place]
        self._seen.add(names(k))
        a, b = sorted(errors.pairs[k].tolist())
        self._select((a, b), is_seam=True)
        hub.fly_to(errors.worst_at[k], errors.worst_at[k])
        self._bench.viewer.scene.camera.zoom *= self._bench.layers.camera.pixel
        what = f"{errors.worst_px[k]:.2f} px apart here, {errors.median_px[k]:.2f} px in the median"
        if errors.state[k] == SeamState.TORN:
            what = f"{errors.share_lost[k]:.0%} of the overlap shows different tissue"
        return f"Seam {place + 1:,} of {len(ranked):,}, {ids[a]} and {ids[b]}: {what}."

    def apply(self, remedy: Remedy, problem: Problem) -> None:
        """Make the edit that a remedy stands for, or take up its tool at the problem's place."""
        hub, documents = self._hub, self._bench.documents
        if remedy in _TOOLS:
            needs_tiles = remedy in (Remedy.MOVE, Remedy.CUT)  # A close-up would not show them.
            self.visit(replace(problem, at=None) if needs_tiles else problem)
        # The move tool drags all that is selected, which for a seam would be both its tiles.
        moves_one = remedy == Remedy.MOVE and problem.is_seam
        tiles = problem.tiles[:1] if moves_one else subjects_of(problem)
        self._select(tiles, is_seam=problem.is_seam and not moves_one)
        others: dict[Remedy, Callable[[], object]] = {
            Remedy.LENS: partial(self._set, "Correct the lens", correct="lens"),
            Remedy.ELASTIC: partial(self._set, "Let tiles bend", correct="elastic"),
            Remedy.STIFFER: self._raise_lam,
            Remedy.STITCH: documents.find_matches,
            Remedy.SOLVE: hub.solve_all,
            Remedy.IMAGE: partial(replace_image, self._parent, hub),
            Remedy.FOLDER: documents.find_images,
            Remedy.RETAKE: self._bench.documents.exports.retakes,
        }
        run = others.get(remedy) or self._bench.commands.by_name[remedy.name.lower()].run
        run()
        if remedy in _TOOLS:
            hub.say(remedy.tip)

    def _start_over(self) -> None:
        self._seen.clear()

    def _select(self, tiles: tuple[int, ...], *, is_seam: bool) -> None:
        hub = self._hub
        self._bench.reveal(self._parent)  # First, lest the inspector say how to get to it.
        sections = hub.project.tiles.z[list(tiles)]
        hub.view.placement = "solution"
        if hub.view.section not in sections:
            hub.view.section = float(sections[0])
        seam = (min(tiles), max(tiles)) if is_seam else None
        hub.view.selection = Selection(tiles=() if seam else tiles, seam=seam)
        hub.redraw.emit()  # Another section refits the camera; that must come before a flight.

    def _set(self, label: str, **changes: object) -> None:
        self._hub.edit(label, lambda project: edits.with_settings(project, **changes))

    def _raise_lam(self) -> None:
        if (lam := self._hub.frame.lam) is not None:
            self._set(f"λ = {_STIFFER * lam:.3g}", lam=_STIFFER * lam)
