"""Tasks that correct distortion: lenses from a few sections, then each section under them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from napari_montage.core.arrays import Floats, Mask, pairs_among
from napari_montage.core.correction import rewarping
from napari_montage.core.correction.sample import boxes_of, sample_of, some_matches
from napari_montage.core.errors import silent
from napari_montage.core.geometry.lenses import Warp
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.layout.sections import part_of
from napari_montage.core.linalg.backends import choose_backend
from napari_montage.core.records.cameras import Camera, Correction, cameras_of
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.project import Controls, Project
from napari_montage.core.records.settings import Settings
from napari_montage.core.records.tiles import Origin, Tiles
from napari_montage.core.solver.tile_solver import Solver
from napari_montage.formats.base.listing import index_lenses
from napari_montage.volume.runner.records import MatchRows
from napari_montage.volume.runner.store import Store
from napari_montage.workflow.correcting import corrected

from .montage import LensFile, naming_sections, with_pieces

_SAME_FRAME = 0.05
"""A lens suits a tile whose box agrees, to this share of a side, with the one it was made in."""
_SOUND_PX = 0.2
"""Matches that leave a smaller mean residual need no better ones."""


@dataclass(frozen=True, kw_only=True)
class Gathered:
    """A section with its matches, and with the lenses of a file.

    Attributes
    ----------
    is_due
        Whether it has another correction than the one asked for.
    cameras
        Those that are waiting for a lens.
    """

    project: str
    has_matches: bool
    is_due: bool
    cameras: tuple[Camera, ...]


@dataclass(frozen=True, kw_only=True)
class Lenses:
    """What some sections show of their lenses.

    Attributes
    ----------
    project
        For each camera that has got a lens, one tile that carries it. None if there is none.
    cameras
        Those cameras.
    is_needless
        Whether the seams were measured, and are as good without a lens.
    """

    project: str | None
    cameras: tuple[Camera, ...]
    is_needless: bool
    notes: tuple[str, ...]


def gather(
    store: Store,
    name: str,
    pieces: list[str],
    size_is_guessed: bool,
    settings: Settings,
    lens: LensFile | None,
) -> Gathered:
    """Bring together all that the correction of a section starts from."""
    project = with_pieces(store, store.project(name), pieces, size_is_guessed=size_is_guessed)
    if lens is not None:
        project = lens.put_on(project)
    asked = replace(project, settings=settings)
    is_waiting = asked.is_correction_due and settings.correct != "none"
    is_waiting &= project.provenance.correction.lens != "given"
    return Gathered(
        project=store.put_project(project),
        has_matches=len(project.matches) > 0,
        is_due=asked.is_correction_due,
        cameras=tuple(cameras_of(project.tiles)[0]) if is_waiting else (),
    )


def estimate_lenses(
    store: Store,
    sections: list[tuple[str, str]],
    cameras: list[Camera],
    settings: Settings,
    backend: str,
) -> Lenses:
    """Estimate the lenses of some cameras, from sections that are each a project and a stamp."""
    patches = [_patch(store.project(name), cameras) for name, _ in sections]
    if not (parts := [patch for patch in patches if patch is not None]):
        return Lenses(project=None, cameras=(), is_needless=False, notes=())
    sample = replace(_together(parts), settings=settings)
    with naming_sections(sample):
        sample = corrected(sample, choose_backend(backend), silent)
    tiles, done = sample.tiles, sample.provenance.correction
    seen, number = cameras_of(tiles)
    carriers = {
        seen[number[row]]: row
        for row in range(len(tiles))
        if tiles.lens(row).correction is not None and seen[number[row]] in cameras
    }
    if not carriers:
        is_needless = settings.correct == "auto" and bool(done.held_out_px)
        return Lenses(project=None, cameras=(), is_needless=is_needless, notes=done.notes)
    kept = part_of(sample, np.array(list(carriers.values())))
    tiles = rewarping.with_fields(kept.tiles, {})
    return Lenses(
        project=store.put_project(Project(tiles, kept.stage, Matches.none(), kept.controls)),
        cameras=tuple(carriers),
        is_needless=False,
        notes=done.notes,
    )


def _patch(project: Project, cameras: list[Camera]) -> Project | None:
    """Cut out well matched tiles of some cameras, so that a large section costs no more."""
    own, number = cameras_of(project.tiles)
    is_wanted, matches = np.array([camera in cameras for camera in own])[number], project.matches
    matches = some_matches(
        matches, project.eligible() & (is_wanted[matches.p_tile] | is_wanted[matches.q_tile])
    )
    if not len(matches):
        return None
    chosen = sample_of(matches, number)
    return part_of(project, np.unique([matches.p_tile[chosen], matches.q_tile[chosen]]))


def _together(parts: list[Project]) -> Project:
    """Make one project of some sections, without their corrections and with every tile free."""
    each = [rewarping.uncorrected(part.tiles) for part in parts]
    lenses, lens_index = index_lenses([t.lens(row) for t in each for row in range(len(t))])
    tiles = Tiles(
        ids=tuple(name for t in each for name in t.ids),
        z=np.concatenate([t.z for t in each]),
        size=np.concatenate([t.size for t in each]),
        groups=tuple(group for t in each for group in t.groups),
        images=tuple(image for t in each for image in t.images),
        cameras=tuple(name for t in each for name in t.cameras or [""] * len(t)),
        lenses=lenses,
        lens_index=lens_index,
        origin=Origin(format="sample", records=("",) * len(lens_index)),
        imaging=each[0].imaging,
    )
    rows = []
    for part, start in zip(parts, np.cumsum([0, *map(len, each)]), strict=False):
        m = rewarping.without_corrections(part.tiles, part.matches)
        m = some_matches(m, part.eligible())
        rows.append(MatchRows(m.p_tile + start, m.q_tile + start, m.p, m.q, m.weight))
    terms = max(part.stage.terms for part in parts)
    stage = Transforms(np.concatenate([part.stage.padded(terms) for part in parts]))
    matches = Matches.grouped(*vars(MatchRows.joined(rows)).values())
    return Project(tiles, stage, matches, Controls.free(stage), matching=parts[0].matching)


def lenses_in(store: Store, names: list[str]) -> dict[Camera, tuple[Warp, Floats]]:
    """Read the projects of some `Lenses`: each lens, with the ``(2, 2)`` box that it acts on."""
    found = {}
    for name in names:
        tiles = store.project(name).tiles
        (cameras, number), boxes = cameras_of(tiles), boxes_of(rewarping.uncorrected(tiles))
        for row in range(len(tiles)):
            if (warp := tiles.lens(row).correction) is not None:
                found[cameras[number[row]]] = warp, boxes[row]
    return found


def correct_section(
    store: Store, name: str, stamp: str, lenses: list[str] | None, settings: Settings, backend: str
) -> str:
    """Correct a section under the volume's lenses or, without any list, under those that it has."""
    project, notes = replace(store.project(name), settings=settings), []
    if lenses is not None:
        project, is_odd = _with_lenses(project, lenses_in(store, lenses))
        if is_odd.any():
            notes.append("Tiles that lie in another frame than their camera's others get no lens.")
    if len(project.matches) or settings.correct == "none":
        with naming_sections(project):
            before, project = project, corrected(project, choose_backend(backend), silent)
            if settings.correct == "auto" and _was_sound(before, project, backend):
                project = replace(project, matches=before.matches)
    done = project.provenance.correction
    has_lens = any(lens.correction is not None for lens in project.tiles.lenses)
    done = replace(
        done,
        asked=settings.correcting,
        lens=done.lens if has_lens else "none",
        notes=(*done.notes, *notes),
    )
    provenance = replace(project.provenance, correction=done)
    return store.put_project(replace(project, provenance=provenance))


def _was_sound(before: Project, after: Project, backend: str) -> bool:
    """Say whether a correction has changed no tile, and the earlier matches closed every seam.

    Those matches are then kept. The many new ones would only stiffen the seams in the joint solve,
    so that the tiles follow the next section less than without a correction.
    """
    for project in (before, after):
        has_lens = any(lens.correction is not None for lens in project.tiles.lenses)
        if has_lens or project.provenance.correction.field != "none":
            return False
    if not pairs_among(after.matches.pairs, before.matches.pairs).all():
        return False
    plain = replace(before, settings=Settings(model=before.settings.model))
    solution = Solver(plain, choose_backend(backend)).solve(None, keep_scale=True)
    return solution.quality.mean_residual_px < _SOUND_PX


def _with_lenses(
    project: Project, lenses: dict[Camera, tuple[Warp, Floats]]
) -> tuple[Project, Mask]:
    """Put on the lenses that there are, and let no others be estimated.

    Also masks the tiles that their camera's lens does not suit.
    """
    plain = rewarping.uncorrected(project.tiles)
    (cameras, number), boxes = cameras_of(plain), boxes_of(plain)
    warps, is_odd = {}, np.zeros(len(plain), bool)
    for k, camera in enumerate(cameras):
        if camera in lenses:
            warps[k], box = lenses[camera]
            is_odd |= (number == k) & (abs(boxes - box) > _SAME_FRAME * (box[1] - box[0])).any(
                (1, 2)
            )
    tiles = rewarping.with_lenses(plain, np.where(is_odd, -1, number), warps)
    matches = rewarping.with_corrections(
        tiles, rewarping.without_corrections(project.tiles, project.matches)
    )
    provenance = replace(project.provenance, correction=Correction(lens="given"))
    lensed = replace(project, tiles=tiles, matches=matches, provenance=provenance, solution=None)
    return lensed, is_odd
