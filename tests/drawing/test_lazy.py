from dataclasses import replace

import dask.array
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import napari_montage as nm
from napari_montage.core.errors import silent
from napari_montage.drawing.lazy import lazy_levels
from napari_montage.drawing.mosaic import Mosaic, whole_window
from napari_montage.drawing.scene import Scene
from napari_montage.formats.mosaics.reading import read_mosaic
from napari_montage.workflow.inputs.arrays import project_from_arrays

# Tiles across the borders of chunks, with empty chunks between them and odd sides in all.
POSITIONS = [(0, 0), (150.3, 20.6), (900, 930), (1010.5, 1000), (1903, 40), (1851, 1101)]


def scattered(dtype, channels=()):
    tiles = np.random.default_rng(0).uniform(20, 250, (len(POSITIONS), 200, 200, *channels))
    return project_from_arrays(tiles.astype(dtype), POSITIONS)


def mosaic_of(project):
    scene = Scene(tiles=project.tiles, transforms=project.stage, rows=np.arange(len(POSITIONS)))
    return Mosaic(scene, whole_window(scene), project.rendering, silent)


@pytest.mark.parametrize(
    ("dtype", "channels", "options"),
    [
        (np.uint8, (3,), {}),
        (np.uint16, (), {"blend": "hard"}),
        (np.float32, (), {"match_brightness": True}),
    ],
)
def test_every_level_has_the_pixels_of_the_export(tmp_path, dtype, channels, options):
    project = scattered(dtype, channels)
    project = replace(project, rendering=replace(project.rendering, **options))
    nm.render(project, tmp_path / "a.ome.zarr")
    exported, lazy = read_mosaic(tmp_path / "a.ome.zarr").levels, lazy_levels(mosaic_of(project))
    assert [level.shape for level in lazy] == [level.shape for level in exported]
    assert len(lazy) == 3
    for ours, theirs in zip(dask.compute(*lazy), dask.compute(*exported), strict=True):
        assert_array_equal(ours, theirs, strict=True)


def test_only_the_chunks_that_are_looked_at_are_drawn(monkeypatch):
    mosaic, drawn = mosaic_of(scattered(np.uint8)), []
    chunk = mosaic.chunk
    monkeypatch.setattr(mosaic, "chunk", lambda *at: drawn.append(at) or chunk(*at))
    levels = lazy_levels(mosaic)
    assert drawn == []
    assert levels[0][1030:1040, 1030:1040].compute().all()
    assert drawn == [(1, 1)]
