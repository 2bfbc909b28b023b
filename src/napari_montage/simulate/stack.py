"""Serial sections through one block of tissue, each picked up at an angle of its own."""

from __future__ import annotations

import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.core.geometry.affines import chained
from napari_montage.core.geometry.lenses import Lens, Polynomial, Warp, grid
from napari_montage.core.geometry.local_warps import DisplacementGrid
from napari_montage.core.geometry.polynomials import Transforms, monomials
from napari_montage.core.records.tile_images import TileImage
from napari_montage.core.records.tiles import Origin, Tiles
from napari_montage.formats.renderws.tile_specs import write_render_tiles

from .block import Block
from .section import MARGIN_PX, Grid, make_section, photograph, write_image
from .tissue import RESIN

_WARP_PX = 160.0
"""Between the control points of a section's warp."""
_KEPT_BY_A_SPLINE = 0.48
"""The standard deviation of a cubic B-spline over that of its random control points."""


@dataclass(frozen=True, kw_only=True)
class Stack:
    """The recipe of a stack. Errors are standard deviations.

    Attributes
    ----------
    sections
        How many are cut. Their z counts from 0.
    grid
        The recipe of each section's montage.
    thickness_px
        The distance between sections, and so how fast the tissue changes. A cell is 46 px wide.
    shift
        How far the grid lies off the middle of the tissue, as a share of its side.
    compression
        The stretch of a whole section. Its mean over those with tissue is taken off, as no
        alignment could tell it from the shape of the tissue.
    warp_px
        How far a smooth warp of its own moves the tissue of a section, along each axis.
    brightness
        The gain of a tile.
    vignetting
        The share of the light that a tile's corners lose.
    blank
        Sections that show bare resin.
    lost
        Sections that are in neither file.
    """

    sections: int = 10
    grid: Grid = Grid()
    thickness_px: float = 3.0
    shift: float = 0.04
    compression: float = 0.008
    warp_px: float = 0.0
    brightness: float = 0.05
    vignetting: float = 0.15
    blank: tuple[int, ...] = ()
    lost: tuple[int, ...] = ()


def write_stack(folder: Path, recipe: Stack, rng: np.random.Generator) -> dict[int, Warp]:
    """Write ``images``, ``tiles.json`` at the stage positions, and ``truth.json``.

    Tile ``z3_r1_c2`` is row 1, column 2 of section 3. Returns for each z the warp that follows
    the transforms of ``truth.json``, and leads into the block.
    """
    kept = [z for z in range(recipe.sections) if z not in recipe.lost]
    sections = [make_section(recipe.grid, rng) for _ in kept]
    one, stage = sections[0][0].tiles, sections[0][0].stage
    extent = stage.apply_each(one.corners).max((0, 1))
    poses = _poses(recipe, kept, extent, rng)
    width, height = (extent + 2 * MARGIN_PX).astype(int).tolist()
    block = _block_under(recipe, poses, extent, rng)
    warps = {z: _warp(recipe, poses, extent, rng) for z in kept}
    ids, truths = [], []
    for z, pose, (_, montage) in zip(kept, poses, sections, strict=True):
        # The scene's pixels begin a margin before the section's origin.
        straight = Polynomial(np.vstack([pose[0] - MARGIN_PX * pose[1:].sum(0), pose[1:]]))
        to_block = Lens(steps=(straight, warps[z]))
        scene = (
            np.full((height, width), RESIN, np.float32)
            if z in recipe.blank
            else block.cut(to_block, z * recipe.thickness_px, (height, width), rng)
        )
        for row, name in enumerate(one.ids):
            ids.append(f"z{z}_{name}")
            image = photograph(scene, montage, row, one.size[row], rng) * _light(recipe, rng)
            write_image(folder / f"images/{ids[-1]}.png", image.clip(1, 255).astype(np.uint8))
        truths.append(chained(montage.coefficients, pose))
    tiles, every = _stacked(one, ids, np.repeat(kept, len(one))), np.arange(len(ids))
    staged = Transforms(np.tile(stage.coefficients, (len(kept), 1, 1)))
    write_render_tiles(folder / "tiles.json", tiles, staged, every)
    write_render_tiles(folder / "truth.json", tiles, Transforms(np.concatenate(truths)), every)
    return warps


def _warp(recipe: Stack, poses: Floats, extent: Floats, rng: np.random.Generator) -> Warp:
    """Draw a smooth warp that covers all sections in the block."""
    if not recipe.warp_px:
        return Lens()
    corners = monomials(grid(extent, 2), 3) @ poses
    low, high = corners.min((0, 1)) - _WARP_PX, corners.max((0, 1)) + _WARP_PX
    columns, rows = ((high - low) / _WARP_PX).astype(int) + 2
    shifts = recipe.warp_px / _KEPT_BY_A_SPLINE * rng.standard_normal((rows, columns, 2))
    return DisplacementGrid(corner=low, spacing=np.full(2, _WARP_PX), shifts=shifts, order=3)


def _block_under(recipe: Stack, poses: Floats, extent: Floats, rng: np.random.Generator) -> Block:
    """Grow just enough tissue for all sections, with their margins."""
    corners = grid(extent + 2 * MARGIN_PX, 2) - MARGIN_PX
    in_block = monomials(corners, 3) @ poses
    depth = recipe.sections * recipe.thickness_px
    return Block(np.append(in_block.min((0, 1)), 0), np.append(in_block.max((0, 1)), depth), rng)


def _poses(recipe: Stack, kept: list[int], extent: Floats, rng: np.random.Generator) -> Floats:
    """Draw the ``(n, 3, 2)`` affines from the sections to the block."""
    stretch = recipe.compression * rng.standard_normal((len(kept), 2, 2))
    stretch = (stretch + stretch.transpose(0, 2, 1)) / 2  # Symmetric, so that it does not turn.
    if (with_tissue := ~np.isin(kept, recipe.blank)).any():
        stretch -= stretch[with_tissue].mean(0)
    angle = rng.uniform(0, 2 * np.pi, len(kept))
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    linear = turn.transpose(2, 0, 1) @ (np.eye(2) + stretch)
    shift = recipe.shift * extent * rng.standard_normal((len(kept), 2)) - extent / 2 @ linear
    return np.concatenate([shift[:, None], linear], axis=1)


def _light(recipe: Stack, rng: np.random.Generator) -> Floats:
    """Give the factor by which the microscope shades one tile."""
    x, y = (np.linspace(-1, 1, side) for side in recipe.grid.size)
    towards_corner = (x**2 + y[:, None] ** 2) / 2
    return rng.normal(1, recipe.brightness) * (1 - recipe.vignetting * towards_corner)


def _stacked(one: Tiles, ids: list[str], z: Floats) -> Tiles:
    """Repeat the tiles of one section, under the ids and at the z of the whole stack."""
    return replace(
        one,
        ids=tuple(ids),
        z=z.astype(float),
        size=np.tile(one.size[0], (len(ids), 1)),
        groups=tuple(f"{each:.1f}" for each in z),
        images=tuple(TileImage(path=f"images/{name}.png") for name in ids),
        lens_index=np.zeros(len(ids), np.intp),
        origin=Origin(format="simulation", records=("",) * len(ids)),
    )


if __name__ == "__main__":
    write_stack(Path(sys.argv[1]), Stack(), np.random.default_rng(0))
