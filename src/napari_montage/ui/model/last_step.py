"""What the last edit has moved, which is known once it is solved."""

from __future__ import annotations

from collections.abc import Callable

from napari_montage.core.arrays import Floats
from napari_montage.ui.background.outcome import Outcome
from napari_montage.workflow.session import movement
from napari_montage.workflow.session.display import ShownSection


class LastStep:
    """Compares the solutions before and after an edit, and tells the user through `Hub.say`.

    Attributes
    ----------
    moved
        How far each of the ``(N,)`` tiles has moved, in pixels, or None.
    remark
        What has been said of the edit, in place of its figures.
    """

    def __init__(self, say: Callable[..., None]) -> None:
        self._say = say
        self._before: tuple[str, ShownSection] | None = None
        self.moved: Floats | None = None
        self.remark: str | None = None

    def forget(self) -> None:
        """Compare with nothing."""
        self._before = self.moved = None

    def begin(self, label: str, outcome: Outcome | None) -> None:
        """Take note of an edit, and of the result before it."""
        self._before = (label, outcome.frames["solution"]) if outcome else None
        self.remark = self.moved = None

    def end(self, outcome: Outcome | None) -> None:
        """Say what the edit has changed, and mark what it has moved."""
        step, self._before = self._before, None
        if step is None or outcome is None:
            return
        (label, before), after = step, outcome.frames["solution"]
        self.moved = movement.moved_px(before, after)
        said = movement.describe_step(label, self.remark, before, after, self.moved)
        if outcome.unrepaired and after.transforms is not before.transforms:
            self._say(f"{outcome.unrepaired} {said}", warning=True)
        elif said != self.remark:
            self._say(said)
