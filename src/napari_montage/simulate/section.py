"""A grid of strained tiles, with stage errors and noisy matches."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import cv2
import numpy as np
from numpy.typing import NDArray

from napari_montage.core.arrays import Floats, as_complex
from napari_montage.core.geometry.lenses import Lens
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.project import Controls, Project
from napari_montage.core.records.tile_images import TileImage
from napari_montage.core.records.tiles import Origin, Tiles

from .tissue import Grey, tissue

MARGIN_PX = 96
"""The tissue reaches this far beyond the stage positions."""


@dataclass(frozen=True, kw_only=True)
class Grid:
    """The recipe of a section. Errors are standard deviations."""

    rows: int = 3
    columns: int = 3
    size: tuple[int, int] = (512, 512)
    overlap: float = 0.2
    points: int = 12
    noise_px: float = 0.3
    strain: float = 0.002
    turn_deg: float = 0.3
    stage_error_px: float = 6.0


def make_section(grid: Grid, rng: np.random.Generator) -> tuple[Project, Transforms]:
    """Make a project without images, and its true transforms. Tile ``r1_c2`` is row 1, column 2."""
    number, size = grid.rows * grid.columns, np.array(grid.size, float)
    row, column = np.divmod(np.arange(number), grid.columns)
    at = as_complex(np.column_stack([column, row]) * np.round(size * (1 - grid.overlap)))
    stage = Transforms.from_similarity(np.ones(number, complex), at, np.zeros(number, bool))
    linear = np.eye(2) + grid.strain * rng.standard_normal((number, 2, 2))
    centred = Transforms(np.concatenate([(-size / 2 @ linear)[:, None], linear], axis=1))
    error = grid.stage_error_px * rng.standard_normal((number, 2))
    turn = np.exp(1j * np.radians(grid.turn_deg) * rng.standard_normal(number))
    truth = centred.moved(turn, at + as_complex(size / 2 + error))
    tiles = Tiles(
        ids=tuple(f"r{r}_c{c}" for r, c in zip(row, column, strict=True)),
        z=np.zeros(number),
        size=np.tile(size, (number, 1)),
        groups=("0.0",) * number,
        images=(TileImage(),) * number,
        lenses=(Lens(),),
        lens_index=np.zeros(number, np.intp),
        origin=Origin("simulation", ("",) * number),
    )
    return Project(tiles, stage, _matches(grid, truth, rng), Controls.free(stage)), truth


def carry(truth: Transforms, source: object, target: object, points: Floats) -> Floats:
    """Find where points of some tiles lie in others."""
    return truth.invert(target, truth.apply(source, points), points)


def _matches(grid: Grid, truth: Transforms, rng: np.random.Generator) -> Matches:
    index = np.arange(len(truth)).reshape(grid.rows, grid.columns)
    a = np.concatenate([index[:, :-1].ravel(), index[:-1].ravel()]).repeat(grid.points)
    b = np.concatenate([index[:, 1:].ravel(), index[1:].ravel()]).repeat(grid.points)
    beside = np.arange(len(a)) < index[:, 1:].size * grid.points
    across = 1 - grid.overlap * rng.uniform(0.25, 0.75, len(a))
    along = 0.05 + 0.9 * (np.arange(len(a)) % grid.points + rng.random(len(a))) / grid.points
    p = np.where(beside, [across, along], [along, across]).T * grid.size
    p, q = (
        v + grid.noise_px / 2**0.5 * rng.standard_normal(v.shape)
        for v in (p, carry(truth, a, b, p))
    )
    return Matches.grouped(a, b, p, q, np.ones(len(a)))


def specimen(project: Project, rng: np.random.Generator) -> Grey:
    """Draw the tissue under a section."""
    reach = project.stage.apply_each(project.tiles.corners).max((0, 1)) + 2 * MARGIN_PX
    return tissue((int(reach[1]), int(reach[0])), rng)


def photograph(
    scene: Grey, truth: Transforms, row: int, size: Floats, rng: np.random.Generator
) -> NDArray[np.uint8]:
    """Image one tile, with its own noise and brightness."""
    matrix = truth.coefficients[row, [1, 2, 0]].T + [0, 0, MARGIN_PX]
    flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
    image = cv2.warpAffine(
        scene, matrix, size.astype(int).tolist(), None, flags, cv2.BORDER_REFLECT
    )
    image = image * rng.normal(1, 0.012) + 4 * rng.standard_normal(image.shape)
    return image.clip(10, 255).astype(np.uint8)


def write_image(path: Path, pixels: NDArray[np.uint8]) -> None:
    """Write a PNG or a JPEG."""
    path.parent.mkdir(parents=True, exist_ok=True)
    options = [cv2.IMWRITE_JPEG_QUALITY, 75] if path.suffix == ".jpg" else []
    path.write_bytes(cv2.imencode(path.suffix, pixels, options)[1].tobytes())


def with_images(
    project: Project,
    truth: Transforms,
    scene: Grey,
    folder: Path,
    rng: np.random.Generator,
    suffix: str = ".png",
) -> Project:
    """Photograph every tile into a folder."""
    tiles, images = project.tiles, []
    for row, name in enumerate(tiles.ids):
        path = folder.absolute() / f"{name}{suffix}"
        write_image(path, photograph(scene, truth, row, tiles.size[row], rng))
        images.append(TileImage(str(path), found=True))
    return replace(project, tiles=replace(tiles, images=tuple(images)))
