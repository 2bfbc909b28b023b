"""What the user is looking at. None of it is saved or undone."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import ClassVar

from psygnal import SignalGroupDescriptor

from napari_montage.core.arrays import Floats
from napari_montage.core.records.project import Project
from napari_montage.images.store import DEFAULT_LIMIT_MB


@dataclass(frozen=True, kw_only=True)
class Selection:
    """Rows of tiles, or two tiles that form a seam, and rows of matches."""

    tiles: tuple[int, ...] = ()
    seam: tuple[int, int] | None = None
    matches: tuple[int, ...] = ()

    @property
    def rows(self) -> tuple[int, ...]:
        """The selected tiles, or those of the selected seam."""
        return self.tiles or self.seam or ()


@dataclass(kw_only=True)
class View:
    """Every field has a signal of its name in ``events``.

    Attributes
    ----------
    section
        The z of the tiles on show.
    placement
        ``"stage"``, ``"prior"`` or ``"solution"``.
    colour_by
        What colours the outlines: ``"area"``, ``"shear"`` or ``"residual"``.
    two_colour
        Whether overlaps are drawn in green and magenta.
    neighbour
        In a volume: ``"none"``, ``"previous"`` or ``"next"``.
    partner, fit_map
        The neighbour that a volume's section is compared with, ``"previous"`` or ``"next"``; and
        the map of their fit: ``"none"``, ``"shift"`` or ``"likeness"``.
    magnification
        Of the residual vectors; None fits it to the residuals when the scales are refitted.
    tool
        What the mouse does: ``"look"``, ``"select"``, ``"move"``, ``"match"``, ``"paint"`` or
        ``"cut"``.
    raised, hovered
        The row of the tile that is drawn over all others, and of that under the mouse.
    sketch
        The line that a gesture is drawing, as ``(x, y)`` in world pixels. A single point is
        drawn as a cross.
    """

    events: ClassVar[SignalGroupDescriptor] = SignalGroupDescriptor()

    section: float = 0.0
    placement: str = "solution"
    colour_by: str = "area"
    two_colour: bool = False
    neighbour: str = "none"
    partner: str = "next"
    fit_map: str = "none"
    magnification: float | None = None
    cache_mb: int = DEFAULT_LIMIT_MB
    tool: str = "look"
    selection: Selection = field(default_factory=Selection)
    raised: int | None = None
    sketch: tuple[tuple[float, float], ...] = ()
    hovered: int | None = None

    @property
    def is_browsing(self) -> bool:
        """Whether the tool is one that edits nothing."""
        return self.tool in ("look", "select")

    def draw_sketch(self, points: Floats) -> None:
        """Set `sketch` to some ``(n, 2)`` points."""
        self.sketch = tuple(map(tuple, points.tolist()))

    def start_on(self, project: Project) -> None:
        """Look at the first section of a project, with nothing selected."""
        self.selection, self.raised, self.sketch, self.hovered = Selection(), None, (), None
        self.section, self.placement = float(project.tiles.z.min()), "solution"

    def follow(self, before: Project, after: Project) -> None:
        """Drop the rows that no longer name the same tiles or matches after a change."""
        if after.tiles.ids != before.tiles.ids:  # Tiles have been cut or joined.
            self.selection, self.raised, self.hovered = Selection(), None, None
        if self.section not in after.tiles.z:  # A project from Python has other tiles.
            self.section = float(after.tiles.z.min())
        if not after.matches.same_rows(before.matches):
            self.selection = replace(self.selection, matches=())
