"""Draw a fold in an aligned volume, or dismiss one. Points are ``(x, y)`` in the volume.

These only store the user's marks, and give the former ones, with which `restore_folds` undoes
them. The next alignment follows them, as does `stage.redo_folds`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from napari_montage.core.arrays import as_complex
from napari_montage.core.errors import MontageError
from napari_montage.core.geometry.polylines import offsets_from
from napari_montage.core.layout.sections import name_of
from napari_montage.volume.outputs.exporting import scene_of
from napari_montage.volume.runner.manifest import Section, read_volume
from napari_montage.volume.runner.store import Store
from napari_montage.volume.tasks.section_pairs import montage_scene
from napari_montage.workflow.session.painting import checked_points

from .marks import WIDEST_PX, Mark, Marks, read_marks, replace_marks

_REACH_PX = 32
"""A point that is so near to the band of a fold means that fold."""


def draw_fold(store: Store, z: float, line: ArrayLike, *, width: float = 0.0) -> Marks:
    """Add a fold along ``(n, 2)`` points. It takes the place of a found one that it follows.

    A band of that ``width`` in pixels is masked. An end inside the section is a tip, round which
    the tissue holds together.
    """
    volume, name = read_volume(store.folder), f"Section {name_of(z)}"
    section = volume.sections[volume.movable(z)]
    points = checked_points(line, 2, f"{name}: a fold is two or more (x, y) points")
    if not (isinstance(width, int | float | np.number) and 0 <= width <= WIDEST_PX):
        raise MontageError(f"{name}: the width is {width!r}; use 0 to {WIDEST_PX:,} pixels.")
    scene = scene_of(store, section)
    try:
        mark = Mark.of(scene, as_complex(points), width)
    except MontageError as error:
        raise MontageError(f"{name}: {error}") from None
    marks = read_marks(store, section.input_z)
    return replace_marks(store, section.input_z, replace(marks, drawn=(*marks.drawn, mark)))


def dismiss_fold(store: Store, z: float, point: Sequence[float]) -> Marks:
    """Take back the drawn fold at a point, or have the found one there left alone."""
    section, name = _section(store, z), f"Section {name_of(z)}"
    at = as_complex(checked_points([point], 1, f"{name}: a place is one (x, y) point"))
    marks, scene = read_marks(store, section.input_z), scene_of(store, section)
    montage = montage_scene(store, section.montage.project, section.montage.sheet)

    def gap(mark: Mark) -> float:
        return abs(offsets_from(mark.line_in(scene), at)[0]) - mark.width_px / 2

    folds = section.folds.lines if section.folds else ()
    found = [Mark.of(montage, as_complex(f.line), f.width_px) for f in folds if f.kind != "drawn"]
    near = [mark for mark in marks.drawn if gap(mark) <= _REACH_PX]
    near = near or [mark for mark in found if gap(mark) <= _REACH_PX]
    if not near:
        raise MontageError(f"{name} has no fold at ({at[0].real:.0f}, {at[0].imag:.0f}).")
    if (mark := min(near, key=gap)) in marks.drawn:
        new = replace(marks, drawn=tuple(each for each in marks.drawn if each != mark))
    else:
        new = replace(marks, dismissed=(*marks.dismissed, mark))
    return replace_marks(store, section.input_z, new)


def restore_folds(store: Store, z: float, marks: Marks) -> Marks:
    """Replace all marks of a section. ``Marks()`` leaves it to the search alone."""
    return replace_marks(store, _section(store, z).input_z, marks)


def _section(store: Store, z: float) -> Section:
    volume = read_volume(store.folder)
    return volume.sections[volume.index(z)]
