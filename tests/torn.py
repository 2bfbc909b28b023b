"""Simulated sections with dirt, tears and folds."""

from dataclasses import replace

import cv2
import numpy as np
import tifffile

import napari_montage as nm
from napari_montage.core.arrays import as_complex
from napari_montage.core.geometry.lenses import grid
from napari_montage.core.masks.regions import Region
from napari_montage.core.records.matches import Matches
from napari_montage.simulate.section import photograph, specimen, with_images, write_image
from tests.helpers import section

TEAR = np.array([15.0, 20.0])


def torn(folder, sides, rows=3, columns=3, seed=0):
    """Photograph a section in which a polygon of some tiles shows what lies `TEAR` further on."""
    project, truth = section(rows, columns, seed)
    rng = np.random.default_rng(seed)
    scene = specimen(project, rng)
    project = with_images(project, truth, scene, folder, rng)
    tiles, moved = project.tiles, truth.moved(1, complex(*TEAR))
    for name, polygon in sides.items():
        row = tiles.row_of[name]
        still, shifted = (photograph(scene, t, row, tiles.size[row], rng) for t in (truth, moved))
        side = Region.within(still.shape, np.array(polygon, float)).pixels()
        write_image(folder / f"{name}.png", np.where(side, shifted, still))
    return replace(project, matches=Matches.none()), truth


def error_px(solved, whole, truth, sides):
    """The worst error of any pixel that a tile or a part shows, after one affine for all.

    No image shows the strain that all tiles share, which is about a pixel at the far corners.
    """
    tiles, found, wanted = solved.tiles, [], []
    for row in range(len(tiles)):
        name, points = tiles.ids[row].partition("#")[0], grid(tiles.size[row] - 1, 24)
        points = points[tiles.images[row].shows(points)]
        side = Region.within((512, 512), np.array(sides.get(name, [(0, 0)] * 3), float))
        true = truth.apply(whole.tiles.row_of[name], points) + TEAR * side.holds(points)[:, None]
        found.append(as_complex(solved.solution.transforms.apply(row, points)))
        wanted.append(as_complex(true))
    a, b = np.concatenate(found), np.concatenate(wanted)
    terms = np.column_stack([np.ones(len(a)), a.real, a.imag])
    return abs(terms @ np.linalg.lstsq(terms, b, rcond=None)[0] - b).max()


def changed_image(project, name, change):
    path = project.tiles.images[project.tiles.row_of[name]].path
    cv2.imwrite(path, change(cv2.imread(path, cv2.IMREAD_UNCHANGED)))


def picture(project, folder, **options):
    nm.render(project, folder / "picture.ome.tif", **options)
    return tifffile.imread(folder / "picture.ome.tif")
