"""Measures of simulated sections with dirt, tears and folds."""

import numpy as np
import tifffile

import napari_montage as nm
from napari_montage.core.arrays import as_complex
from napari_montage.core.geometry.lenses import grid
from napari_montage.core.masks.regions import Region
from napari_montage.simulate.spoilt import TEAR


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


def picture(project, folder, **options):
    nm.render(project, folder / "picture.ome.tif", **options)
    return tifffile.imread(folder / "picture.ome.tif")
