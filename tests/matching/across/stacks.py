"""Small simulated stacks, with every section in the frame of its own perfect montage."""

from dataclasses import dataclass, replace

import cv2
import numpy as np
import tifffile

import napari_montage as nm
from napari_montage.core.arrays import as_complex, changed
from napari_montage.core.geometry.polynomials import Transforms, monomials
from napari_montage.core.records.tile_images import TileImage
from napari_montage.drawing.scene import Scene
from napari_montage.simulate.section import Grid
from napari_montage.simulate.stack import Stack, write_stack

SMALL = Grid(rows=2, columns=2, size=(288, 288))


@dataclass
class Cut:
    """A section, and the true affine from its world to the tissue."""

    scene: Scene
    pose: np.ndarray

    def in_tissue(self, world):
        return as_complex(monomials(world, 3) @ self.pose)

    def relation(self, other):
        return np.vstack([self.pose[0] - other.pose[0], self.pose[1:]]) @ np.linalg.inv(
            other.pose[1:]
        )

    def with_tiles(self, **columns):
        tiles = replace(self.scene.tiles, **columns)
        return Cut(replace(self.scene, tiles=tiles), self.pose)

    def only(self, rows):
        return Cut(replace(self.scene, rows=self.scene.rows[rows]), self.pose)

    def developed(self, folder, develop):
        """Pass every image through ``develop(image, number)``."""
        folder.mkdir(exist_ok=True)
        images = list(self.scene.tiles.images)
        for k, row in enumerate(self.scene.rows):
            path = folder / f"{row}.tif"
            tifffile.imwrite(path, develop(cv2.imread(images[row].path, 0), k))
            images[row] = TileImage(path=str(path), found=True)
        return self.with_tiles(images=tuple(images))

    def broken(self, folder, numbers):
        """Give some tiles a file that is no image."""
        (path := folder / "broken.png").write_bytes(b"no image")
        images = np.array(self.scene.tiles.images)
        images = changed(images, self.scene.rows[numbers], TileImage(path=str(path), found=True))
        return self.with_tiles(images=tuple(images))


def cuts(folder, seed=0, grid=SMALL, **recipe):
    write_stack(folder, Stack(grid=grid, **recipe), np.random.default_rng(seed))
    truth = nm.load(folder / "truth.json")
    tiles, found = truth.tiles, []
    for z in np.unique(tiles.z):
        rows = np.flatnonzero(tiles.z == z)
        pose, montage = truth.stage.coefficients[rows[0]], truth.stage.coefficients.copy()
        montage[:, 0] -= pose[0]
        found.append(
            Cut(
                Scene(
                    tiles=tiles, transforms=Transforms(montage @ np.linalg.inv(pose[1:])), rows=rows
                ),
                pose,
            )
        )
    return found


def dusty(image, _):
    """Add the same strong pattern and vignetting to every tile."""
    y, x = np.indices(image.shape) / len(image) - 0.5
    dust = cv2.GaussianBlur(np.random.default_rng(5).normal(0, 60, image.shape), (0, 0), 1.5)
    return (image * (1 - 0.9 * (x**2 + y**2)) + dust).astype(np.float32)
