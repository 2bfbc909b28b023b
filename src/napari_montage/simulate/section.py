"""A grid of strained tiles, with stage errors and noisy matches."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from napari_montage.core.arrays import Complexes, Floats, as_complex
from napari_montage.core.geometry.affines import to_matrix
from napari_montage.core.geometry.lenses import Lens
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.project import Controls, Project
from napari_montage.core.records.tile_images import TileImage
from napari_montage.core.records.tiles import Origin, Tiles

from .tissue import Grey, tissue

MARGIN_PX = 96
"""The tissue reaches this far beyond the stage positions."""
_DARKEST = 10
"""No pixel is darker, so that none is taken for padding."""
_JPEG_QUALITY = 75


@dataclass(frozen=True, kw_only=True)
class Grid:
    """The recipe of a section. Errors are standard deviations.

    Attributes
    ----------
    size
        The width and the height of a tile, in pixels.
    overlap
        The share of a side that neighbours have in common.
    points
        The matches along each seam.
    noise_px
        The error in the gap of a match, along x and along y.
    strain
        The error in each of the four linear entries of a tile's affine.
    turn_deg, stage_error_px
        The errors in a tile's rotation, and in its position along x and along y.
    """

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
    truth = _true_transforms(grid, at, rng)
    tiles = Tiles(
        ids=tuple(f"r{r}_c{c}" for r, c in zip(row, column, strict=True)),
        z=np.zeros(number),
        size=np.tile(size, (number, 1)),
        groups=("0.0",) * number,
        images=(TileImage(),) * number,
        lenses=(Lens(),),
        lens_index=np.zeros(number, np.intp),
        origin=Origin(format="simulation", records=("",) * number),
    )
    return Project(tiles, stage, _matches(grid, truth, rng), Controls.free(stage)), truth


def _true_transforms(grid: Grid, stage_at: Complexes, rng: np.random.Generator) -> Transforms:
    """Strain and turn each tile about its centre, and put it near its place on the stage."""
    number, centre = len(stage_at), np.array(grid.size, float) / 2
    linear = np.eye(2) + grid.strain * rng.standard_normal((number, 2, 2))
    about_centre = Transforms(np.concatenate([(-centre @ linear)[:, None], linear], axis=1))
    error = grid.stage_error_px * rng.standard_normal((number, 2))
    turn = np.exp(1j * np.radians(grid.turn_deg) * rng.standard_normal(number))
    return about_centre.moved(turn, stage_at + as_complex(centre + error))


def carry(truth: Transforms, source: object, target: object, points: Floats) -> Floats:
    """Find where ``(M, 2)`` points of the ``source`` tiles lie in the ``target`` tiles."""
    return truth.undo_tangent(target, truth.apply(source, points), points)


def _matches(grid: Grid, truth: Transforms, rng: np.random.Generator) -> Matches:
    """Strew matches along the seams to the right of each tile, and then along those below it."""
    index = np.arange(len(truth)).reshape(grid.rows, grid.columns)
    left, right, upper, lower = index[:, :-1], index[:, 1:], index[:-1], index[1:]
    a, b = np.append(left, upper).repeat(grid.points), np.append(right, lower).repeat(grid.points)
    is_beside = np.arange(len(a)) < left.size * grid.points
    # As shares of a side: in the middle half of the overlap, and one in each stretch of the seam.
    across = 1 - grid.overlap * rng.uniform(0.25, 0.75, len(a))
    stretch = np.arange(len(a)) % grid.points
    along = 0.05 + 0.9 * (stretch + rng.random(len(a))) / grid.points
    p = np.where(is_beside, [across, along], [along, across]).T * grid.size
    q = carry(truth, a, b, p)
    noise_of_an_end = grid.noise_px / 2**0.5
    p = p + noise_of_an_end * rng.standard_normal(p.shape)
    q = q + noise_of_an_end * rng.standard_normal(q.shape)
    return Matches.grouped(a, b, p, q, np.ones(len(a)))


def specimen(project: Project, rng: np.random.Generator) -> Grey:
    """Draw the tissue under a section. The world's origin lies `MARGIN_PX` into the picture."""
    reach = project.stage.apply_each(project.tiles.corners).max((0, 1)) + 2 * MARGIN_PX
    return tissue((int(reach[1]), int(reach[0])), rng)


def photograph(
    scene: Grey, truth: Transforms, row: int, size: Floats, rng: np.random.Generator
) -> NDArray[np.uint8]:
    """Image one tile of a `specimen`, at ``size`` = (width, height), with noise and a gain."""
    matrix = to_matrix(truth.coefficients[row]) + [0, 0, MARGIN_PX]
    flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
    image = cv2.warpAffine(
        scene, matrix, size.astype(int).tolist(), None, flags, cv2.BORDER_REFLECT
    )
    return exposed(image, 4, rng)


def exposed(image: NDArray[Any], noise: float, rng: np.random.Generator) -> NDArray[np.uint8]:
    """Record an image with a gain of its own, and with noise of some grey values."""
    image = image * rng.normal(1, 0.012) + noise * rng.standard_normal(image.shape)
    return image.clip(_DARKEST, 255).astype(np.uint8)


def write_image(path: Path, pixels: NDArray[np.uint8]) -> None:
    """Write a PNG, a TIFF or a JPEG."""
    path.parent.mkdir(parents=True, exist_ok=True)
    options = [cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY] if path.suffix == ".jpg" else []
    path.write_bytes(cv2.imencode(path.suffix, pixels, options)[1].tobytes())


def with_images(
    project: Project,
    truth: Transforms,
    scene: Grey,
    folder: Path,
    rng: np.random.Generator,
    *,
    suffix: str = ".png",
) -> Project:
    """Photograph every tile into a folder."""
    tiles, images = project.tiles, []
    for row, name in enumerate(tiles.ids):
        path = folder.absolute() / f"{name}{suffix}"
        write_image(path, photograph(scene, truth, row, tiles.size[row], rng))
        images.append(TileImage(path=str(path), found=True))
    return replace(project, tiles=replace(tiles, images=tuple(images)))
