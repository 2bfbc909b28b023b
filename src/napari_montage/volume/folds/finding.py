"""Tasks that find the folds of a section, and weigh them against its neighbours and the user."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from napari_montage.core.arrays import Complexes, as_complex, as_points
from napari_montage.core.errors import MontageError
from napari_montage.core.geometry.polylines import (
    evenly,
    length_of,
    normals_of,
    prolonged,
    runs_along,
)
from napari_montage.core.masks.parts import is_masked_by_hand
from napari_montage.core.records.brightness import image_id
from napari_montage.drawing.scene import Scene
from napari_montage.images.folds.bands import Band, find_bands, persists
from napari_montage.matching.across.overview import Overview, overview_of, overview_step
from napari_montage.volume.runner.records import MontageGeometry, Placement
from napari_montage.volume.runner.store import Store
from napari_montage.volume.tasks.section_pairs import montage_scene, read_overview

from .marks import Marks, marks_path
from .places import carried_by_tiles, on_tiles
from .records import Fold, FoldKind, Folds

_FINEST_RAW_PX = 2
"""Finer detail is noise and membranes."""
_LONGEST_SIDE = 4096
"""A section is searched in a picture of at most so many pixels a side."""
_LEAST_REACH_PX = 16
"""What the user draws so near to a found line, or within its width, is about that line."""
_PROBES = 64


@dataclass(frozen=True, kw_only=True)
class Pictured:
    """A montage, the stamp of its images, and its overview if any could be read."""

    project: str
    sheet: str
    stamp: str
    overview: str | None


@dataclass(frozen=True, kw_only=True)
class Candidate:
    """A `Band` in the pixels of its montage."""

    line: list[list[float]]
    width_px: float
    is_dark: bool
    depth: float
    step_px: float


def _picture(store: Store, section: Pictured) -> tuple[Overview | None, float]:
    """Give the picture to search, and the montage pixels that its finest useful detail spans."""
    scene = montage_scene(store, section.project, section.sheet)
    if section.overview is None:
        return None, 0.0
    finest = _FINEST_RAW_PX * float(np.median(scene.scales[scene.rows]))
    step = max(float(np.ptp(scene.bounds(), axis=0).max()) / _LONGEST_SIDE, finest)
    if overview_step(scene) <= step:
        return read_overview(store, section.overview), step
    return overview_of(scene, step=step), step


def search_section(store: Store, section: Pictured) -> list[Candidate]:
    """Find all that looks like a fold or a tear."""
    picture, finest = _picture(store, section)
    if picture is None:
        return []
    return [
        Candidate(
            line=(picture.origin + picture.step * as_points(band.line)).round(2).tolist(),
            width_px=round(band.width * picture.step, 1),
            is_dark=band.is_dark,
            depth=round(band.depth, 3),
            step_px=band.step * picture.step,
        )
        for band in find_bands(picture.pixels, picture.valid, finest / picture.step)
    ]


def seek_in_neighbour(
    store: Store,
    candidates: list[Candidate],
    own: tuple[str, str],
    neighbour: Pictured,
    placement: str,
) -> list[bool | None]:
    """Say of each candidate whether another section shows it too; None if that cannot be seen.

    ``own`` is the sheet and the placement of their section, and ``placement`` the other's.
    """
    if (picture := _picture(store, neighbour)[0]) is None:
        return [None] * len(candidates)
    here = MontageGeometry.read(store, own[0]), Placement.read(store, own[1])
    there = MontageGeometry.read(store, neighbour.sheet), Placement.read(store, placement)
    answers = []
    for each in candidates:
        line = carried_by_tiles(*there, carried_by_tiles(*here, as_complex(each.line)), back=True)
        band = Band(
            line=(line - complex(*picture.origin)) / picture.step,
            width=each.width_px / picture.step,
            is_dark=each.is_dark,
            depth=each.depth,
            step=each.step_px / picture.step,
        )
        answers.append(persists(band, picture.pixels, picture.valid))
    return answers


def settle_folds(
    store: Store,
    project: str,
    sheet: str,
    placed: str,
    candidates: list[Candidate],
    marks: Marks,
    input_z: float,
) -> Folds:
    """List the folds of a section. What the user has drawn, dismissed, cut or painted wins."""
    scene = montage_scene(store, project, sheet)
    frames = MontageGeometry.read(store, sheet), Placement.read(store, placed)

    def described(kind: FoldKind, line: Complexes, width_px: float) -> Fold:
        points = evenly(line, min(length_of(line) / _PROBES, _LEAST_REACH_PX))
        names = [image_id(scene.tiles, row) for row, _, _ in on_tiles(scene, points)]
        tips = prolonged(line, *[max(width_px, _LEAST_REACH_PX)] * 2)[[0, -1]]
        return Fold(
            kind=kind,
            line=as_points(line).round(2).tolist(),
            width_px=width_px,
            placed=as_points(carried_by_tiles(*frames, line)).round(1).tolist(),
            tiles=tuple(dict.fromkeys(names)),
            crosses=not any(on_tiles(scene, tips)),
        )

    try:
        marked = [(mark, mark.line_in(scene)) for mark in (*marks.drawn, *marks.dismissed)]
    except MontageError as error:
        raise MontageError(
            f"{marks_path(store, input_z)}: {error}. Move the file away to go on without it."
        ) from None
    lines = [
        described("drawn", line, mark.width_px) for mark, line in marked if mark in marks.drawn
    ]
    overruled: list[Fold] = []
    for each in candidates:
        line, reach = as_complex(each.line), max(each.width_px, _LEAST_REACH_PX)
        fold = described("fold" if each.is_dark else "tear", line, each.width_px)
        is_marked = any(runs_along(line, own, reach + mark.width_px / 2) for mark, own in marked)
        (overruled if is_marked or _is_dealt_with(scene, line, reach) else lines).append(fold)
    return Folds(
        lines=tuple(sorted(lines, key=lambda fold: -length_of(as_complex(fold.line)))),
        overruled=tuple(overruled),
    )


def _is_dealt_with(scene: Scene, line: Complexes, reach: float) -> bool:
    """Say whether the user's paint or cuts follow most of a line."""
    by_hand = replace(scene, rows=scene.rows[is_masked_by_hand(scene.tiles)[scene.rows]])
    points = evenly(line, length_of(line) / _PROBES)
    across = points[:, None] + normals_of(points)[:, None] * np.linspace(-reach, reach, 9)
    followed = np.zeros(len(points), bool)
    for row, on, raw in on_tiles(by_hand, across.ravel()):
        shown, hidden = np.zeros((2, across.size), bool)
        shown[on] = scene.tiles.images[row].shows(raw)
        hidden[on] = ~shown[on]
        followed |= shown.reshape(across.shape).any(1) & hidden.reshape(across.shape).any(1)
    return bool(followed.mean() > 0.5)
