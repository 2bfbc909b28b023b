"""Make ``sample_data``: ``python -m napari_montage.simulate.samples sample_data``."""

from __future__ import annotations

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.project import Project
from napari_montage.core.records.tile_images import TileImage
from napari_montage.formats.matches.point_matches import write_render_matches
from napari_montage.formats.renderws.tile_specs import write_render_tiles

from .raw_maps import RawRecipe
from .raw_tiles import make_raw_section
from .section import Grid, make_section, photograph, specimen, with_images, write_image
from .tissue import RESIN

FALSE_PAIR = ("r0_c0", "r0_c1")
UNMATCHED_TILE = "r2_c3"
BLANK_TILE = "r0_c3"
_FALSE_BY_PX = (11.0, -14.0)
"""How far the false pair is off: far enough for the filter, and plain to see in the seam."""
RAW = RawRecipe(
    grid=Grid(rows=3, columns=4, size=(448, 448), overlap=0.25),
    lens_px=10,
    scan_px=4,
    warp_px=0.7,
    seed=5,
)
"""The sample of raw tiles: bent enough to see double, with overlaps of two patches or more."""


def write_samples(folder: Path) -> None:
    """Write a sound section, one with problems, and one of raw tiles."""
    _write_sound(folder)
    _write_faulty(folder)
    make_raw_section(RAW, folder / "raw", suffix=".jpg")


def _write_sound(folder: Path) -> None:
    rng = np.random.default_rng(7)
    grid = Grid(rows=4, columns=5, points=16, noise_px=0.6, strain=0.004, turn_deg=0.5)
    project, truth = make_section(grid, rng)
    project = with_images(
        project, truth, specimen(project, rng), folder / "section/images", rng, suffix=".jpg"
    )
    _write(folder / "section", project, truth)


def _write_faulty(folder: Path) -> None:
    """Write a false pair, a tile without matches, and a blank tile with a retaken image."""
    rng = np.random.default_rng(3)
    grid = Grid(rows=3, columns=4, points=14, noise_px=0.2, strain=0.001, stage_error_px=4.0)
    project, truth = make_section(grid, rng)
    project = _with_faults(project, truth)
    scene, images = specimen(project, rng), folder / "problems/images"
    project = with_images(project, truth, scene, images, rng, suffix=".jpg")
    blank = project.tiles.row_of[BLANK_TILE]
    size = project.tiles.size[blank]
    write_image(images / f"{BLANK_TILE}_retaken.jpg", photograph(scene, truth, blank, size, rng))
    resin = np.full_like(scene, RESIN)
    write_image(images / f"{BLANK_TILE}.jpg", photograph(resin, truth, blank, size, rng))
    _write(folder / "problems", project, truth)


def _with_faults(project: Project, truth: Transforms) -> Project:
    """Falsify a pair of the corner tile, and let its stage position side with the false one."""
    tiles, matches, offset = project.tiles, project.matches, np.array(_FALSE_BY_PX)
    corner, beside = tiles.rows(FALSE_PAIR)
    q = matches.q.copy()
    q[matches.between(corner, beside)] += offset
    shift = np.zeros(len(tiles), complex)
    drift = (truth.coefficients - project.stage.coefficients)[corner, 0]
    shift[corner] = complex(*(drift + offset))
    stage = project.stage.moved(1.0, np.round(shift))
    loose = tiles.rows([UNMATCHED_TILE, BLANK_TILE])
    kept = ~(np.isin(matches.p_tile, loose) | np.isin(matches.q_tile, loose))
    ends = (matches.p_tile[kept], matches.q_tile[kept])
    return replace(
        project,
        stage=stage,
        matches=Matches.grouped(*ends, matches.p[kept], q[kept], matches.weight[kept]),
    )


def _write(folder: Path, project: Project, truth: Transforms) -> None:
    """Write the three JSON files, with relative image paths and rounded numbers."""
    relative = tuple(
        TileImage(path=f"images/{Path(image.path).name}") for image in project.tiles.images
    )
    tiles, every = replace(project.tiles, images=relative), np.arange(len(truth))
    matches = replace(project.matches, p=project.matches.p.round(2), q=project.matches.q.round(2))
    write_render_tiles(folder / "tiles.json", tiles, project.stage, every)
    write_render_tiles(folder / "truth.json", tiles, Transforms(truth.coefficients.round(8)), every)
    write_render_matches(folder / "matches.json", tiles, matches, np.ones(len(matches), bool))


if __name__ == "__main__":
    write_samples(Path(sys.argv[1]))
