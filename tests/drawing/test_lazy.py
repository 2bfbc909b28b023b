import dask.array
import numpy as np
import pytest
from distributed import Client
from numpy.testing import assert_array_equal

import napari_montage as nm
from napari_montage.drawing.mosaic import Mosaic
from napari_montage.formats.mosaics.reading import read_mosaic
from napari_montage.workflow.inputs.arrays import from_arrays
from tests.helpers import imaged, in_sections
from tests.layered import layered, truth

# Tiles across the borders of chunks, with empty chunks between them and odd sides in all.
POSITIONS = [(0, 0), (150.3, 20.6), (900, 930), (1010.5, 1000), (1903, 40), (1851, 1101)]


def scattered(dtype, channels=()):
    tiles = np.random.default_rng(0).uniform(20, 250, (len(POSITIONS), 200, 200, *channels))
    return from_arrays(tiles.astype(dtype), POSITIONS)


def assert_as_exported(project, folder, **options):
    nm.render(project, folder / "a.ome.zarr", **options)
    exported, lazy = read_mosaic(folder / "a.ome.zarr").levels, nm.mosaic(project, **options)
    assert [level.shape for level in lazy] == [level.shape for level in exported]
    assert len(lazy) > 1
    for ours, theirs in zip(dask.compute(*lazy), dask.compute(*exported), strict=True):
        assert_array_equal(ours, theirs, strict=True)


@pytest.mark.parametrize(
    ("dtype", "channels", "options"),
    [
        (np.uint8, (3,), {}),
        (np.uint16, (), {"blend": "hard", "scale": 0.7, "region": (50, 10, 1900, 1100)}),
        (np.float32, (), {"match_brightness": True, "blend": "seam"}),
    ],
)
def test_every_level_has_the_pixels_of_the_export(tmp_path, dtype, channels, options):
    assert_as_exported(scattered(dtype, channels), tmp_path, **options)


def test_so_do_time_points_channels_and_planes(tmp_path):
    assert_as_exported(layered(truth(2, 3, 2)), tmp_path, flat_field=True)


def test_so_does_a_volume_with_a_lost_section(tmp_path):
    project = layered(truth(1, 2, 1), sections=3)
    assert_as_exported(in_sections(project, np.repeat([0, 1, 3], 4)), tmp_path)


def test_only_the_chunks_that_are_looked_at_are_drawn(monkeypatch):
    drawn, chunk = [], Mosaic.chunk
    monkeypatch.setattr(Mosaic, "chunk", lambda own, *at: drawn.append(at) or chunk(own, *at))
    levels = nm.mosaic(layered(truth()))
    assert drawn == []
    assert_array_equal(levels[0][2, 4, :9, 1030:1040], truth()[0, 2, 4, :9, 1030:1040])
    assert drawn == [(0, 1)]


def test_workers_in_other_processes_draw_the_same(tmp_path):
    files, _ = imaged(tmp_path, 2, 2, size=(128, 128))
    lazy_tiles = [dask.array.from_array(each) for each in truth(1, 1, 2)[0, 0]]
    arrays = [
        nm.mosaic(files)[0],
        nm.mosaic(from_arrays(lazy_tiles, [(0, 0), (40, 100)]))[0],
        *nm.mosaic(layered(truth(1, 2, 2)), blend="seam", match_brightness=True),
    ]
    wanted = dask.compute(*arrays, scheduler="threads")
    with Client(n_workers=1, threads_per_worker=1, dashboard_address=None):
        for theirs, ours in zip(dask.compute(*arrays), wanted, strict=True):
            assert_array_equal(theirs, ours)


def test_a_broken_tile_is_logged_once(tmp_path, caplog):
    project, _ = imaged(tmp_path, 2, 2, size=(128, 128))
    with open(broken := project.tiles.images[1].path, "wb") as file:
        file.write(b"no image")
    (level,) = nm.mosaic(project)
    assert level.compute().any() and level.compute().any()
    assert sum(broken in message for message in caplog.messages) == 1


def test_an_unknown_option_is_refused():
    with pytest.raises(nm.MontageError, match="'blending' is no option"):
        nm.mosaic(scattered(np.uint8), blending="hard")
