"""Large sections for the viewer, made without reading thousands of images."""

from __future__ import annotations

import json
from collections import defaultdict
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from harness import SHARED, WORK

if TYPE_CHECKING:
    from napari_montage import Project

_REAL = SHARED / "data" / "fafb-section" / "images_LC"
_TISSUE = SHARED / "data" / "fafb-scene" / "scene.jpg"
_SIZE, _STEP = np.array([2560, 2160]), np.array([2304, 1944])
"""Of a tile and of the stage, as ``(x, y)`` in pixels."""
_PERIOD = 3
"""In tiles. If all were alike, the matcher would take their tissue for the camera's pattern."""
_BLOCK = (_PERIOD + 1) ** 2
"""So many tiles have every overlap of the periodic section."""
_NOISE_PX = 0.2
_FIELD_NODES, _FIELD_PX = 9, 1.0


def with_real_images(folder: Path) -> Path:
    """Write the tiles of a case again, so that they name the 37 real images in turn.

    The viewer holds and draws each tile as its own, but all share 37 thumbnails on disk.
    """
    real, specs = sorted(_REAL.iterdir()), json.loads((folder / "tiles.json").read_text())
    for number, spec in enumerate(specs):
        spec["mipmapLevels"]["0"]["imageUrl"] = real[number % len(real)].as_uri()
    (path := folder / "tiles-real.json").write_text(json.dumps(specs))
    return path


def with_fields(project: Project) -> Project:
    """Give each tile an elastic field of its own, a cubic spline as a correction fits it."""
    from napari_montage.core.correction import rewarping
    from napari_montage.core.geometry.local_warps import DisplacementGrid

    rng, spacing = np.random.default_rng(0), _SIZE / (_FIELD_NODES - 3)
    shifts = rng.normal(0, _FIELD_PX, (len(project.tiles), _FIELD_NODES, _FIELD_NODES, 2))
    fields = {
        row: DisplacementGrid(corner=-spacing, spacing=spacing, shifts=own, order=3)
        for row, own in enumerate(shifts)
    }
    return replace(project, tiles=rewarping.with_fields(project.tiles, fields), solution=None)


def measured_section(number: int) -> Project:
    """Make a square section of so many tiles, with matches, whose seams are all measured.

    Its tissue repeats after a few tiles, so that their images serve all tiles and agree in every
    overlap. What is found in the images of one period therefore holds for the whole section.
    """
    from napari_montage.core.quality.acquisition.looks import Looks
    from napari_montage.core.records.matches import Matches
    from napari_montage.core.records.seams import SeamSites, TileLooks

    block, project = _stitched_block(), _periodic(number)
    rng, ids, found = np.random.default_rng(0), project.tiles.ids, block.matches

    pairs, _, pair, rows = _repeated(found.pairs, found.pair, number)
    noisy = found.q[rows] + rng.normal(0, _NOISE_PX, (len(rows), 2))
    matches = Matches.grouped(*pairs[pair].T, found.p[rows], noisy, found.weight[rows])

    pairs, like, _, _ = _repeated(block.seams.pairs, block.seams.sites().pair, number)
    seams = SeamSites.of(ids, pairs, block.seams.offsets[like], block.seams.sites(like))

    looks = Looks.of(block.looks.values[_places(number) % _PERIOD @ (1, _PERIOD + 1)])
    prints = rng.normal(size=looks.fingerprint.shape)  # Else each tile would count as a duplicate.
    looks = replace(looks, fingerprint=prints / np.linalg.norm(prints, axis=1, keepdims=True))
    looks = TileLooks(ids=ids, values=looks.values())
    return replace(project, matches=matches, seams=seams, looks=looks)


def _places(number: int) -> np.ndarray:
    """Give the ``(N, 2)`` column and row of each tile."""
    return np.column_stack(np.divmod(np.arange(number), round(number**0.5))[::-1])


@cache
def _stitched_block() -> Project:
    import napari_montage as nm

    return nm.solve(nm.find_matches(_periodic(_BLOCK)))


def _periodic(number: int) -> Project:
    import napari_montage as nm

    folder, lines = _periodic_images(), ["id,file,x,y"]
    for row, place in enumerate(_places(number)):
        (across, down), (x, y) = place % _PERIOD, place * _STEP
        lines.append(f"t{row},{across}-{down}.jpg,{x},{y}")
    (table := folder / f"{number}.csv").write_text("\n".join(lines))
    return nm.load(table)


def _periodic_images() -> Path:
    """Cut the tiles of one period from real tissue, once."""
    import cv2

    if not ((folder := WORK / "cases" / "periodic") / "ready").exists():
        folder.mkdir(parents=True, exist_ok=True)
        scene = cv2.resize(cv2.imread(str(_TISSUE), cv2.IMREAD_GRAYSCALE), _PERIOD * _STEP)
        scene = np.pad(scene, [(0, overlap) for overlap in (_SIZE - _STEP)[::-1]], "wrap")
        for across, down in _places(_PERIOD**2):
            x, y = (across, down) * _STEP
            tile = scene[y : y + _SIZE[1], x : x + _SIZE[0]]
            cv2.imwrite(str(folder / f"{across}-{down}.jpg"), tile)
        (folder / "ready").touch()
    return folder


def _repeated(
    pairs: np.ndarray, pair: np.ndarray, number: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Repeat the pairs of the block, and the points of each, over a section.

    Returns
    -------
    pairs, like
        The ``(P, 2)`` pairs of the section, and the pair of the block that each repeats.
    pair, rows
        The pair of each point, and the row of the block's point that it repeats.
    """
    ways = defaultdict(dict)  # By a tile's place in the period, and then the step to a neighbour.
    for like, (first, second) in enumerate(_places(_BLOCK)[pairs]):
        ways[tuple(first % _PERIOD)][tuple(second - first)] = like
    row_at = {(x, y): row for row, (x, y) in enumerate(_places(number).tolist())}
    found = np.array(
        [
            (row, row_at[x + right, y + down], like)
            for (x, y), row in row_at.items()
            for (right, down), like in ways[x % _PERIOD, y % _PERIOD].items()
            if (x + right, y + down) in row_at
        ]
    )
    own = [np.flatnonzero(pair == like) for like in range(len(pairs))]
    rows = [own[like] for like in found[:, 2]]
    numbers = np.arange(len(rows)).repeat([len(each) for each in rows])
    return found[:, :2], found[:, 2], numbers, np.concatenate(rows)
