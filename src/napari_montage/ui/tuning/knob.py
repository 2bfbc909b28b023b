"""What the slider and the plot need to know of the stiffness that they are tuning."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from napari_montage.core.quality.measures import Deformation
from napari_montage.core.solver.sweep import Curve


@dataclass(frozen=True, eq=False, kw_only=True)
class Reading:
    """The deformation and the residual at one stiffness."""

    stiffness: float
    shape: Deformation
    residual_px: float


class Knob(Protocol):
    """A stiffness. Trying one only shows it; choosing one is an edit.

    Attributes
    ----------
    name, tip
        What it is called in a sentence, and what it does.
    captions
        What the plot calls the area and the residual.
    """

    name: str
    tip: str
    captions: tuple[str, str]

    @property
    def span(self) -> tuple[float, float] | None:
        """The least and the greatest value that matter. None while it cannot be turned."""

    @property
    def curve(self) -> Curve | None:
        """The latest sweep, which stays until that of a later edit is done."""

    @property
    def is_up_to_date(self) -> bool:
        """Whether `curve` is that of the project as it stands."""

    @property
    def given(self) -> float | None:
        """The value in the settings; None if it is chosen from the data."""

    @property
    def value(self) -> float | None:
        """The value in use, if there is one."""

    def reading(self) -> Reading | None:
        """Measure what is on show."""

    def figures(self) -> str:
        """Sum that up in a line."""

    def try_out(self, value: float) -> None:
        """Show another value."""

    def choose(self, value: float | None) -> None:
        """Make a value, or with None the automatic one, the project's, in one step to undo."""
