"""How far a long stack strays from the truth under ``--dense``, beside its runs of 20 sections."""

from __future__ import annotations

import shutil

import numpy as np
from harness import OURS, WORK, run, table

import napari_montage as nm
from napari_montage.core.geometry.lenses import grid
from napari_montage.core.geometry.polynomials import monomials
from napari_montage.core.geometry.tile_maps import TileMaps
from napari_montage.simulate.section import Grid
from napari_montage.simulate.stack import Stack, write_stack

SIDE, SHORT = 416, 20
STACK = Stack(sections=200, grid=Grid(rows=1, columns=1, size=(SIDE, SIDE)), warp_px=3)
POINTS = SIDE * (0.2 + 0.6 * grid(np.ones(2), 9))
"""In the middle of each tile, which its turned neighbours cover too."""
FOLDER, OUT = WORK / "cases" / "drift", WORK / "aligned"


def main(repeats: int) -> None:
    """Print the table, with a seed for each repeat."""
    header = ("seed", "200 sections", "the first 20 alone", "ratio", "the average run of 20")
    table("Distance from the truth after one affine (px, RMS)", header, map(_row, range(repeats)))


def _row(seed: int) -> list[object]:
    warps = write_stack(FOLDER, STACK, np.random.default_rng(seed))
    straight = _places(nm.load(FOLDER / "truth.json"))
    true = np.array([warps[z](own) for z, own in enumerate(straight)])
    long, short = _aligned(), _aligned("--z", f"0:{SHORT - 1}")
    runs = (slice(first, first + SHORT) for first in range(0, len(true), SHORT))
    whole, first = _error(long, true), _error(short, true[:SHORT])
    return [seed, whole, first, whole / first, np.mean([_error(long[r], true[r]) for r in runs])]


def _aligned(*options: str) -> np.ndarray:
    shutil.rmtree(OUT, ignore_errors=True)
    run(*OURS, "align", FOLDER / "tiles.json", "-o", OUT, "--dense", *options)
    return _places(nm.load(OUT / "tiles.json"))


def _places(project: nm.Project) -> np.ndarray:
    """Give the ``(sections, points, 2)`` world positions of `POINTS`."""
    maps = TileMaps(tiles=project.tiles, transforms=project.stage)
    return np.array([maps.forward(row, POINTS) for row in np.argsort(project.tiles.z)])


def _error(found: np.ndarray, true: np.ndarray) -> float:
    terms, true = monomials(found.reshape(-1, 2), 3), true.reshape(-1, 2)
    misses = terms @ np.linalg.lstsq(terms, true)[0] - true
    return float(np.sqrt((misses**2).sum(1).mean()))
