"""The dense stage on a warped simulated stack, and its repairs by hand."""

import json
import shutil
from dataclasses import replace

import cv2
import numpy as np
import pytest
import renderapi
import zarr
from numpy.testing import assert_allclose

import napari_montage as nm
from napari_montage.cli.main import main
from napari_montage.core.arrays import as_complex, as_points
from napari_montage.core.geometry.lenses import grid
from napari_montage.core.geometry.tile_maps import TileMaps
from napari_montage.simulate.section import Grid
from napari_montage.simulate.stack import Stack, write_stack
from napari_montage.volume.dense import by_hand
from napari_montage.volume.dense.repairs import Repairs
from napari_montage.volume.folds.by_hand import draw_fold, restore_folds
from napari_montage.volume.repairing import (
    section_project,
    section_with_field,
    solve_between,
    solve_field,
)
from napari_montage.volume.runner.engine import Engine
from napari_montage.volume.runner.manifest import read_volume
from napari_montage.volume.runner.store import Store
from tests.volume.volumes import aligned, computed

SIZE, SECTIONS = 288, 4
TISSUE = grid(np.full(2, 300.0), 12) - 150
"""Points of the block that every section shows."""


class Warped:
    def __init__(self, folder):
        size = Grid(rows=2, columns=2, size=(SIZE, SIZE))
        recipe = Stack(sections=SECTIONS, grid=size, shift=0.01, thickness_px=1.0, warp_px=3.0)
        self.warps = write_stack(folder, recipe, np.random.default_rng(0))
        self.folder, self.truth = folder, nm.load(folder / "truth.json")

    def align(self, out, **options):
        return aligned(self.folder / "tiles.json", None, out, **{"dense": True} | options)

    def landed(self, out):
        """Give where render-python puts the tissue: by section, tile and point; NaN off a tile."""
        content = json.loads((out / "tiles.json").read_text())
        content = renderapi.resolvedtiles.ResolvedTiles(json=content)
        found = np.full((SECTIONS, 4, len(TISSUE)), np.nan, complex)
        for spec in content.tilespecs:
            row, straight = self.truth.tiles.row_of[spec.tileId], TISSUE
            for _ in range(20):
                straight = straight + TISSUE - self.warps[int(spec.z)](straight)
            raw = self.truth.stage.undo_tangent(row, straight, 0 * straight)
            on = ((raw >= 0) & (raw < SIZE)).all(1)
            world = renderapi.transform.estimate_dstpts(spec.tforms, raw[on], content.transforms)
            found[row // 4, row % 4, on] = as_complex(world)
        return found

    def places(self, out):
        return np.nanmean(self.landed(out), 1)


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    made = Warped(tmp_path_factory.mktemp("warped"))
    made.report = made.align(made.folder / "out")
    return made


@pytest.fixture
def store(stack, tmp_path):
    return Store(shutil.copytree(stack.folder / "out", tmp_path / "out"))


def written(store):
    return (store.folder / "tiles.json").read_bytes()


def gaps(places):
    return np.median(abs(np.diff(places, axis=0)), 1)


def test_warped_sections_meet_and_their_seams_stay_closed(stack, store):
    landed = stack.landed(store.folder)
    places = np.nanmean(landed, 1)
    assert gaps(places).max() < 0.8
    assert np.nanmax(abs(landed - places[:, None])) < 0.15
    assert places.std() / as_complex(TISSUE).std() == pytest.approx(1, abs=0.01)
    assert stack.report["trusted"]
    assert stack.report["dense"]["chosen"]
    assert not [label for label in computed(stack.align(store.folder)) if "dense" in label.lower()]
    report = stack.align(store.folder, dense_stiffness=1e6)
    assert report["dense"]["stiffness"] == 1e6
    assert "Dense matching" not in computed(report)
    assert gaps(stack.places(store.folder)).min() > 2


def test_blocks_slabs_and_windows_give_the_same_volume(stack, store, monkeypatch):
    monkeypatch.setattr("napari_montage.volume.dense.measuring._BLOCK", 200)
    monkeypatch.setattr("napari_montage.core.dense.splines._MOST_IN_ONE", 100)
    monkeypatch.setattr("napari_montage.core.dense.splines._WINDOW", 4)
    report = stack.align(store.folder, slab_size=3, slab_overlap=2)
    landed = stack.landed(store.folder)
    assert b"section_field_1_3" in written(store)
    assert np.nanmax(abs(landed - np.nanmean(landed, 1)[:, None])) < 0.15
    assert computed(report)["Dense matching"] >= 4
    assert report["dense"]["slabs"] == 2
    found, whole = stack.places(store.folder), stack.places(stack.folder / "out")
    assert np.median(abs(np.diff(found - whole, axis=0))) < 0.25


def test_a_frozen_section_gets_no_field(stack, store):
    stack.align(store.folder, freeze_sections="0", depth=1)
    content = json.loads(written(store))
    assert sorted(content["transformIdToSpecMap"]) == [f"section_field_{z}" for z in (1, 2, 3)]
    assert gaps(stack.places(store.folder))[1:].max() < 1.2


def test_the_export_and_the_open_section_follow_the_field(stack, store, tmp_path):
    project = section_with_field(store, read_volume(store.folder), 1)
    specs = nm.load(store.folder / "tiles.json", z=1)
    assert specs.tiles.ids == project.tiles.ids
    maps = TileMaps(tiles=project.tiles, transforms=project.solution.transforms)
    seen = stack.landed(store.folder)[1]
    on = np.isfinite(seen[0] + seen[1])
    for row in (0, 1):
        assert (abs(maps.inverse(row, as_points(seen[row, on])) - SIZE / 2) < SIZE / 2 + 1).all()
    for source in (store.folder, shutil.copy(store.folder / "tiles.json", tmp_path)):
        target = tmp_path / "volume.ome.zarr"
        flags = ["--images", str(stack.folder / "images"), "--overwrite"]
        assert main(["render", str(source), "-o", str(target), *flags]) == 0
        pixels = zarr.open_array(target / "0")[:].astype(np.float32)
        y, x = np.array(pixels.shape[1:]) // 2
        middle = [cv2.blur(each, (3, 3))[y - 150 : y + 150, x - 150 : x + 150] for each in pixels]
        assert np.diag(np.corrcoef(np.reshape(middle, (SECTIONS, -1))), 1).min() > 0.7


def test_landmarks_move_one_section_survive_an_alignment_and_are_undone(stack, store):
    before, places = written(store), stack.places(store.folder)
    here, there = as_points(places[2, [65]]), as_points(places[1, [65]] + 9)
    area = here + 70 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    assert by_hand.add_landmarks(store, 2, 1, here, there) == Repairs()
    by_hand.reject_area(store, 2, area)
    volume = solve_field(Engine(store), 2)
    moved = abs(stack.places(store.folder) - places)
    assert moved[2, 65] == pytest.approx(9, abs=1)
    assert np.median(moved[2, abs(places[2] - places[2, 65]) > 150]) < 0.7
    assert not moved[[0, 1, 3]].any()
    shown = by_hand.shown_repairs(store, volume, 2)
    assert_allclose(shown.here, there, atol=0.3)
    assert_allclose(shown.there, there, atol=0.05)
    repaired = written(store)
    stack.align(store.folder)
    assert written(store) == repaired
    by_hand.reject_area(store, 1, area)
    assert solve_field(Engine(store), 1).sections[2].placement == volume.sections[2].placement
    for z in (1, 2):
        by_hand.restore_repairs(store, z, Repairs())
        solve_field(Engine(store), z)
    assert written(store) == before


def test_landmarks_place_a_section_that_lies_far_off(stack, store):
    volume = read_volume(store.folder)
    project = section_project(store, volume, 3)
    away = project.solution.transforms.moved(np.exp(0.7j), 150)
    controls = replace(project.controls, anchor=away, frozen=np.ones(4, bool))
    solve_between(store, 3, replace(project, controls=controls))
    places = stack.places(store.folder)
    assert gaps(places)[2] > 50
    here, there = (as_points(places[z, [14, 129]]) for z in (3, 2))
    by_hand.add_landmarks(store, 3, 2, here, there)
    solve_field(Engine(store), 3)
    assert gaps(stack.places(store.folder))[2] < 1


def test_a_drawn_fold_is_cut_kept_by_a_repair_of_the_montage_and_undone(stack, store):
    before, middle = written(store), as_points(stack.places(store.folder)[1].mean())
    former = draw_fold(store, 1, middle + [[-400, -90], [400, 110]], width=8)
    volume = solve_field(Engine(store), 1)
    assert b"section_field_1_1" in written(store)
    volume = solve_between(store, 2, section_project(store, volume, 2))
    assert b"section_field_1_1" in written(store)
    restore_folds(store, 1, former)
    solve_field(Engine(store), 1)
    old, new = (json.loads(text)["transformIdToSpecMap"] for text in (before, written(store)))
    assert [name for name in old if old[name] != new[name]] == ["section_field_2"]
    assert gaps(stack.places(store.folder)).max() < 0.9


def test_bad_repairs_are_refused(stack, store):
    with pytest.raises(nm.MontageError, match="Section 1 has no tile at"):
        by_hand.add_landmarks(store, 1, 2, [[9000, 0]], [[100, 100]])
    with pytest.raises(nm.MontageError, match="come in pairs"):
        by_hand.add_landmarks(store, 1, 2, [[200, 200], [250, 200]], [[200, 200]])
    by_hand.add_landmarks(store, 1, 2, [[200, 200]], [[200, 200]])
    path = store.repairs / "1.field.json"
    path.write_text(path.read_text().replace("z2_", "gone_"))
    with pytest.raises(nm.MontageError, match=r"1.field.json: section 2 has no tile 'gone_"):
        solve_field(Engine(store), 1)
    path.write_text("{")
    with pytest.raises(nm.MontageError, match="1.field.json: the file is damaged"):
        solve_field(Engine(store), 1)


def test_given_matches_serve_where_there_are_no_images(case):
    report = case.align(dense=True)
    assert report["dense"]["matches"] > 1000
    assert report["dense"]["residual_px"] == pytest.approx(1.75, abs=0.3)  # That of the noise.
    assert case.error() < 1.5


@pytest.mark.parametrize(("scale", "trusted"), [(1.0, True), (0.97, False)])
def test_one_section_of_a_given_alignment_may_be_small_but_not_all(case, scale, trusted):
    case.align()
    content = json.loads((case.out / "tiles.json").read_text())
    for spec in content:
        last = spec["transforms"]["specList"][-1]
        factor = scale * {0: 0.996, 1: 1.004}.get(spec["z"], 1.0)
        last["dataString"] = " ".join(str(factor * float(v)) for v in last["dataString"].split())
    (given := case.folder / "given.json").write_text(json.dumps(content))
    report = case.align(tiles=given, out=case.folder / "again", stages=("dense",))
    assert "has shrunk" in read_volume(case.folder / "again").sections[0].montage.shrinking
    assert report["trusted"] is trusted, report["sections"][0]["warnings"]
