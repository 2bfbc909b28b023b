"""The folds, landmarks and rejected areas of a section, as one list of lines in the volume."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal, TypeVar

import numpy as np

from napari_montage.core.arrays import Floats, as_complex, as_points
from napari_montage.core.geometry.polylines import evenly, length_of
from napari_montage.core.layout.sections import name_of
from napari_montage.drawing.scene import Scene
from napari_montage.volume.dense.by_hand import add_landmarks, restore_repairs, shown_repairs
from napari_montage.volume.dense.repairs import read_repairs
from napari_montage.volume.folds.by_hand import dismiss_fold, restore_folds
from napari_montage.volume.folds.marks import Mark, read_marks
from napari_montage.volume.folds.places import on_tiles
from napari_montage.volume.folds.records import Fold
from napari_montage.volume.outputs.exporting import scene_of
from napari_montage.volume.runner.manifest import Section, Volume
from napari_montage.volume.runner.store import Store
from napari_montage.volume.tasks.section_pairs import montage_scene

T = TypeVar("T")
Kind = Literal["fold", "tear", "drawn", "dismissed", "area", "landmark"]
_PIECES = 32
"""A fold is shown as about so many straight pieces."""
_SAME_PX = 1e-6
_NOUNS = {"fold": "Dark fold", "tear": "Bright tear", "drawn": "Drawn fold"}


@dataclass(frozen=True, eq=False, kw_only=True)
class Marking:
    """Something that was found in a section, or that the user has said of it.

    Attributes
    ----------
    number
        Its place in the list that it is stored in.
    line : (n, 2) array
        The middle of a fold, the closed edge of an area, or the two ends of a landmark.
    other_z
        The section that the second end of a landmark lies in; None if the volume lacks it.
    """

    kind: Kind
    number: int
    line: Floats
    text: str
    other_z: float | None = None


def markings_of(store: Store, volume: Volume, k: int) -> list[Marking]:
    """List those of the section at a place: its folds, its areas, and its landmarks."""
    repairs, found = shown_repairs(store, volume, k), list(_folds(store, volume.sections[k]))
    for number, corners in enumerate(repairs.rejected):
        text = "Rejected area, {:.0f} × {:.0f} px".format(*np.ptp(corners, axis=0))
        line = np.vstack([corners, corners[:1]])
        found.append(Marking(kind="area", number=number, line=line, text=text))
    for number, other_z in enumerate(repairs.other_z.tolist()):
        line = np.array([repairs.here[number], repairs.there[number]])
        if np.isnan(other_z):
            line, other_z, text = line[[0, 0]], None, "Landmark to a section that is left out"
        else:
            text = f"Landmark to z {name_of(other_z)}, {length_of(as_complex(line)):.1f} px apart"
        found.append(Marking(kind="landmark", number=number, line=line, text=text, other_z=other_z))
    return found


def remove_marking(store: Store, section: Section, marking: Marking) -> None:
    """Store that a marking is gone. A found fold is dismissed, and a dismissed one comes back."""
    z, number = section.z, marking.number
    if marking.kind == "landmark":
        _remove_landmarks(store, section, [number])
    elif marking.kind == "area":
        repairs = read_repairs(store, section.input_z)
        restore_repairs(store, z, replace(repairs, rejected=_without(repairs.rejected, [number])))
    elif marking.kind == "dismissed":
        marks = read_marks(store, section.input_z)
        restore_folds(store, z, replace(marks, dismissed=_without(marks.dismissed, [number])))
    else:
        assert section.folds is not None
        fold, montage = section.folds.lines[number], _montage(store, section)
        mark = Mark.of(montage, as_complex(fold.line), fold.width_px)
        line = mark.line_in(scene_of(store, section))  # On its edge, however wide it has opened.
        dismiss_fold(store, z, as_points(line)[len(line) // 2])


def replace_landmarks(
    store: Store, section: Section, old: list[Marking], other_z: float, pairs: Floats
) -> None:
    """Store ``(n, 2, 2)`` pairs of points, here and in another section, in place of some landmarks.

    A pair that is one of those stays as it is stored.
    """
    lines = np.reshape([each.line for each in old], (-1, 1, 2, 2))
    is_same = abs(lines - pairs).max((2, 3)) < _SAME_PX
    gone = [each.number for each, same in zip(old, is_same, strict=True) if not same.any()]
    _remove_landmarks(store, section, gone)
    if len(new := pairs[~is_same.any(0)]):
        add_landmarks(store, section.z, other_z, new[:, 0], new[:, 1])


def _remove_landmarks(store: Store, section: Section, numbers: list[int]) -> None:
    repairs = read_repairs(store, section.input_z)
    kept = _without(repairs.landmarks, numbers)
    restore_repairs(store, section.z, replace(repairs, landmarks=kept))


def _without(items: tuple[T, ...], numbers: list[int]) -> tuple[T, ...]:
    return tuple(each for number, each in enumerate(items) if number not in numbers)


def _montage(store: Store, section: Section) -> Scene:
    return montage_scene(store, section.montage.project, section.montage.sheet)


def _folds(store: Store, section: Section) -> Iterator[Marking]:
    folds, dismissed = section.folds, read_marks(store, section.input_z).dismissed
    if folds is None or not (folds.lines or dismissed):
        return
    montage, placed = _montage(store, section), scene_of(store, section)
    for number, fold in enumerate(folds.lines):
        text = f"{_NOUNS[fold.kind]}, {fold.width_px:.0f} px wide, "
        text += "cut" if folds.sides else "not cut"
        yield Marking(kind=fold.kind, number=number, line=_middle(fold, montage, placed), text=text)
    for number, mark in enumerate(dismissed):
        line = as_points(mark.line_in(placed))
        yield Marking(kind="dismissed", number=number, line=line, text="Dismissed fold")


def _middle(fold: Fold, montage: Scene, placed: Scene) -> Floats:
    """Carry a fold into the volume. Where it has opened, it runs midway between its two sides."""
    line = as_complex(fold.line)
    points = evenly(line, length_of(line) / _PIECES)
    total, votes = np.zeros((len(points), 2)), np.zeros(len(points))
    for row, on, raw in on_tiles(montage, points, fold.width_px + 1):
        total[on] += placed.maps.forward(row, raw)
        votes[on] += 1
    return total[votes > 0] / votes[votes > 0, None] if votes.any() else np.array(fold.placed)
