import gc
import tracemalloc
import weakref

import numpy as np
import pytest

import napari_montage as nm
from napari_montage.drawing import mosaic
from napari_montage.images.store import ImageStore

TILE = np.random.default_rng(0).integers(50, 200, (256, 256), np.uint8)


def grid(rows, columns):
    positions = [(230 * column, 230 * row) for row, column in np.ndindex(rows, columns)]
    return nm.from_arrays([TILE] * len(positions), positions)


def peak_of_overview(project, path):
    tracemalloc.start()
    try:
        nm.render(project, path, scale=1 / 16)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_tile_of_an_overview_takes_little_more_than_its_small_copy(tmp_path):
    peak_of_overview(grid(1, 2), tmp_path / "imports.png")
    few, many = (peak_of_overview(grid(n, 10), tmp_path / f"{n}.png") for n in (2, 20))
    assert (many - few) / 180 < 16_000


def test_an_export_keeps_a_fixed_number_of_tiles_and_draws_the_same(tmp_path, monkeypatch):
    project, used, get = grid(2, 20), [], ImageStore.get
    nm.render(project, tmp_path / "roomy.png")
    monkeypatch.setattr(mosaic, "_LEAST_CACHE_MB", 0)
    monkeypatch.setattr(mosaic, "thread_count", lambda: 1)
    monkeypatch.setattr(mosaic.Mosaic, "advice", lambda _: None)
    monkeypatch.setattr(ImageStore, "get", lambda s, *a: used.append(s.used_bytes) or get(s, *a))
    nm.render(project, tmp_path / "tight.png")
    assert max(used) <= 32 * TILE.nbytes
    assert (tmp_path / "tight.png").read_bytes() == (tmp_path / "roomy.png").read_bytes()


@pytest.mark.parametrize("name", ["m.ome.tif", "m.ome.zarr"])
def test_a_drawn_mosaic_and_its_cuts_go_without_the_garbage_collector(tmp_path, monkeypatch, name):
    scenes, stream = [], mosaic.Mosaic.stream

    def noting(self, sink):
        scenes.append(weakref.ref(self._scene.matched))
        stream(self, sink)

    monkeypatch.setattr(mosaic.Mosaic, "stream", noting)
    gc.disable()
    try:
        nm.render(grid(1, 2), tmp_path / name, blend="seam")
        assert [scene() for scene in scenes] == [None]
    finally:
        gc.enable()
