"""The last tasks of a section: blend its slabs, fit its field, measure it and spell its tiles."""

from __future__ import annotations

import json
from dataclasses import dataclass, replace

import numpy as np

from napari_montage.core.arrays import Mask, as_complex
from napari_montage.core.geometry.affines import best_affines, chained
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.geometry.section_field import fit_field
from napari_montage.core.geometry.tile_maps import TileMaps
from napari_montage.core.outliers.section_pairs import pins_down
from napari_montage.core.quality.measures import deformation
from napari_montage.core.records.project import Project
from napari_montage.core.records.tiles import Tiles
from napari_montage.core.solver.whole_sections import plain_tiles
from napari_montage.formats.positions.image_folder import whereabouts
from napari_montage.formats.renderws.corrections import shared_transforms
from napari_montage.formats.renderws.images import image_path_in
from napari_montage.formats.renderws.section_field import field_leaves
from napari_montage.formats.renderws.tile_specs import tile_specs
from napari_montage.volume.runner.records import MatchRows, MontageGeometry, Placement
from napari_montage.volume.runner.store import Store
from napari_montage.workflow.outputs.masks import with_mask_files
from napari_montage.workflow.solving import solution_of

Share = tuple[str, list[list[float]], float]
"""A slab's transforms for a section, the affine into the common frame, and their share."""


@dataclass(frozen=True, kw_only=True)
class Figures:
    """How a section has come out. A residual is None where there are no matches.

    Attributes
    ----------
    loose_tiles
        Those in bodies that the matches to other sections do not hold in place.
    across
        For each link that was asked about: the matches, and their mean residual.
    box
        The least x and y of the section in the volume, then the greatest.
    tile_px
        The usual side of a tile.
    central_ratio
        The area ratio at the tiles' centres over their mean one. It is above 1 where polynomials
        undo a barrel lens, which is no shrinking.
    """

    mean_area: float
    area_deviation: float
    worst_shear: float
    folded_tiles: int
    loose_tiles: int
    within_px: float | None
    across: list[tuple[int, float]]
    box: list[float]
    tile_px: float
    central_ratio: float = 1.0


def place(store: Store, name: str, rough: str, shares: list[Share], seamless: bool) -> str:
    """Blend the slabs of a section; without any, it lies where the rough alignment has it."""
    sheet = MontageGeometry.read(store, name)
    joint = sheet.moved(sheet.montage, store.arrays(rough)["affines"])
    if shares:
        parts = []
        for slab, frame, share in shares:
            solved = store.arrays(slab)["transforms"]
            parts.append(Transforms(share * chained(solved, np.array(frame))))
        terms = max(part.terms for part in parts)
        joint = Transforms(np.sum([part.padded(terms) for part in parts], axis=0))
    return placement_of(sheet, joint, seamless=seamless).put(store)


def place_as_given(store: Store, name: str, project: str) -> str:
    """Fit a field from the montage to the input transforms."""
    return placement_of(
        MontageGeometry.read(store, name), store.project(project).stage, seamless=True
    ).put(store)


def placement_of(sheet: MontageGeometry, joint: Transforms, *, seamless: bool) -> Placement:
    """Take transforms as they are, or follow them with the montage under one smooth field."""
    if not seamless:
        return Placement(joint.coefficients, joint.coefficients, np.zeros((0, 2)))
    points, base = sheet.points(4), base_of(sheet, joint)
    target = joint.apply_each(points)
    spline = fit_field(base.apply_each(points)[~sheet.excluded], target[~sheet.excluded])
    return Placement.under(joint.coefficients, base.coefficients, [spline], np.zeros(0, np.intp))


def base_of(sheet: MontageGeometry, joint: Transforms) -> Transforms:
    """Move each body of a montage by the affine that brings it nearest to some transforms."""
    target = joint.apply_each(sheet.points(4))
    return sheet.moved(sheet.montage, best_affines(sheet.body, sheet.world(4), target))


def placed_maps(tiles: Tiles, placement: Placement) -> TileMaps:
    """Give the maps of a section's tiles into the volume, with the section's field."""
    if splines := placement.splines:
        tiles = replace(tiles, section_fields=splines, section_field_index=placement.spline_of)
    return TileMaps(tiles=tiles, transforms=Transforms(placement.base))


def placed_project(montage: Project, placement: Placement) -> Project:
    """Give a montage the maps that are written for it. The rest of its solution stays its own."""
    maps = placed_maps(montage.tiles, placement)
    solution = replace(solution_of(montage), transforms=maps.transforms)
    return replace(montage, tiles=maps.tiles, solution=solution)


def measure(
    store: Store, name: str, placed: str, within: str, across: list[tuple[str, str, bool]]
) -> Figures:
    """Measure a section. A link is its ties, the other's placement, and if that comes first."""
    sheet, own = MontageGeometry.read(store, name), Placement.read(store, placed)
    rows, corners = np.arange(len(sheet)), sheet.points()
    world, final = own.apply(rows[:, None], corners), Transforms(own.base)
    if own.splines:
        final = Transforms(best_affines(rows, corners, world))
    tiles = plain_tiles(np.zeros(len(rows)), sheet.boxes)
    shape = deformation(tiles, final, sheet.nominal_area, ~sheet.excluded)
    base = deformation(tiles, Transforms(own.base), sheet.nominal_area, ~sheet.excluded)

    def residual(ties: MatchRows, other: Placement) -> float:
        gaps = as_complex(own.apply(ties.a, ties.p) - other.apply(ties.b, ties.q))
        return float(abs(gaps).sum() / max(len(ties), 1) / shape.scale)

    links, parts = [], []
    for link, other, comes_first in across:
        ties = MatchRows.read(store, link).turned() if comes_first else MatchRows.read(store, link)
        links.append((len(ties), residual(ties, Placement.read(store, other))))
        parts.append(ties)
    tied = _pinned(sheet, MatchRows.joined(parts))
    seams, world = MatchRows.read(store, within), world[~sheet.excluded]
    return Figures(
        mean_area=shape.mean_area,
        area_deviation=shape.mean_deviation,
        worst_shear=shape.worst_shear,
        folded_tiles=int((shape.folded & shape.counted).sum()),
        loose_tiles=int((~tied[sheet.body] & ~sheet.suspended).sum()),
        within_px=residual(seams, own) if len(seams) else None,
        across=links,
        box=[*world.min((0, 1)).tolist(), *world.max((0, 1)).tolist()],
        tile_px=2 * float(np.median(tiles.halves)),
        central_ratio=float(base.central_area[base.counted].mean()) / (base.mean_area or 1.0),
    )


def _pinned(sheet: MontageGeometry, ties: MatchRows) -> Mask:
    """Mask the bodies that some matches, which start in this section, hold in place."""
    body, points = sheet.body[ties.a], Transforms(sheet.montage).apply(ties.a, ties.p)
    return np.array([pins_down(points[body == k], box) for k, box in enumerate(sheet.body_boxes())])


def write_specs(store: Store, name: str, placed: str) -> str:
    """Write a section's tile specs, one a line after its id, under a line of what they share."""
    project, own = store.project(name), Placement.read(store, placed)
    tiles, _ = with_mask_files(project, store.folder / "tiles.json", overwrite=False)
    rows = np.flatnonzero(~project.controls.excluded).tolist()
    maps, leaves = placed_maps(tiles, own), field_leaves(own.splines, float(tiles.z[0]))
    shared = shared_transforms(maps.tiles) | leaves
    specs = tile_specs(maps.tiles, maps.transforms, rows, field_ids=list(leaves))
    # New specs have whole paths.
    images = whereabouts(tiles, image_path_in) if tiles.origin.format == "render" else None
    common = {
        "shared": shared,
        "envelope": tiles.origin.envelope,
        "images": images and vars(images),
    }
    head = json.dumps(common).encode()
    lines = (json.dumps(key).encode() + b"\t" + text for key, text in specs)
    return store.put_bytes(b"\n".join([head, *lines]), ".specs")
