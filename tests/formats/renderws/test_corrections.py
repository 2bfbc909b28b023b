"""Estimated lenses and elastic fields in tile specs, and what other outputs make of them."""

import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import napari_montage as nm
from napari_montage.core.geometry import stand_ins
from napari_montage.core.geometry.frames import frame_doubts, frame_notes, from_frame
from napari_montage.core.geometry.lenses import Lens, grid
from napari_montage.core.geometry.sampling import edge_shares
from napari_montage.core.geometry.tile_maps import TileMaps
from napari_montage.core.geometry.warp_kinds import same_warp
from napari_montage.formats.ours import is_ours
from napari_montage.formats.renderws.tile_specs import (
    SHARED,
    TILES,
    resolved_sections,
    write_render_tiles,
)
from napari_montage.formats.renderws.transforms import flatten, steps_before_matches
from napari_montage.workflow.outputs.saving import check_result_target
from tests.distortions import corrected, made_up_field, made_up_lens, spline_of
from tests.helpers import dump, leaf, section, spec, write_inputs

ROWS = np.arange(4)
RAW = np.vstack([grid(np.full(2, 512.0), 47), 513 * edge_shares(300) - 0.5])
STEEP, MILD = made_up_lens(512, 12.0, 6.0), made_up_lens(512, 9.0, 0.0, cells=12)
GIVEN = leaf("3 1 0 2e-5 0 0 -2 0 1 0 1e-5 0", "PolynomialTransform2D")
GIVEN |= {"id": "given", "metaData": {"labels": ["lens"]}}


def bent_maps(lens=STEEP, rms=1.0):
    project, truth = section(2, 2)
    return TileMaps(tiles=corrected(project.tiles, lens, rms), transforms=truth)


def written(maps, path):
    write_render_tiles(path, maps.tiles, maps.transforms, np.arange(len(maps.tiles)))
    return json.loads(path.read_text())


def miss_px(maps, path):
    project = nm.load(path)
    again = TileMaps(tiles=project.tiles, transforms=project.stage)
    rows = np.arange(len(maps.tiles))[:, None]
    return np.linalg.norm(again.forward(rows, RAW) - maps.forward(rows, RAW), axis=2).max()


def kinds(content):
    steps = flatten(next(iter(content[TILES].values()))["transforms"], content[SHARED])
    return [step.kind for step in steps]


def test_render_python_evaluates_the_same_maps(tmp_path):
    renderapi = pytest.importorskip("renderapi")
    maps = bent_maps()
    content = written(maps, tmp_path / "t.json")
    shared = [renderapi.transform.load_transform_json(node) for node in content[SHARED].values()]
    for row, name in enumerate(maps.tiles.ids):
        steps = renderapi.tilespec.TileSpec(json=content[TILES][name]).tforms
        found = renderapi.transform.estimate_dstpts(steps, RAW.copy(), shared)
        assert np.linalg.norm(found - maps.forward(row, RAW), axis=1).max() < 0.035


def test_the_maps_come_back_and_can_be_written_again_unchanged(tmp_path):
    maps = bent_maps()
    content = written(maps, tmp_path / "t.json")
    assert miss_px(maps, tmp_path / "t.json") < 0.035
    assert is_ours(tmp_path / "t.json")
    project = nm.load(tmp_path / "t.json")
    assert len({lens.steps[0] for lens in project.tiles.lenses}) == 1
    again = written(TileMaps(tiles=project.tiles, transforms=project.stage), tmp_path / "u.json")
    assert again[SHARED] == content[SHARED]
    for name, own in content[TILES].items():
        assert again[TILES][name]["transforms"] == own["transforms"]


def test_a_cubic_field_is_written_as_a_cubic(tmp_path):
    maps = bent_maps(MILD, rms=0)
    cubic = spline_of(lambda points: 3 * (points[:, ::-1] / 512) ** 3, (560, 560), 1)
    cubic = replace(cubic, corner=cubic.corner - 24)
    maps = replace(maps, tiles=replace(maps.tiles, elastic=(cubic, None, cubic, cubic)))
    content = written(maps, tmp_path / "t.json")
    _, field, _ = content[TILES]["r0_c0"]["transforms"]["specList"]
    assert len(field["dataString"].split()) == 20
    assert kinds(content) == ["PolynomialTransform2D"] * 2 + ["AffineModel2D"]
    assert miss_px(maps, tmp_path / "t.json") < 0.02


def test_a_field_too_rough_for_a_spline_is_still_written_for_render(tmp_path, monkeypatch):
    monkeypatch.setattr(stand_ins, "_MOST_LANDMARKS", 100)
    maps, rng = bent_maps(MILD), np.random.default_rng(0)
    rough = made_up_field(rng, 512)
    rough = replace(rough, shifts=rng.normal(0, 1, rough.shifts.shape))
    maps = replace(maps, tiles=replace(maps.tiles, elastic=(rough,) * 4))
    assert kinds(written(maps, tmp_path / "t.json"))[1] == "AffineWarpFieldTransform"
    assert miss_px(maps, tmp_path / "t.json") < 0.03


def test_each_camera_has_one_lens_whose_id_follows_its_content(tmp_path):
    maps, other = bent_maps(MILD, rms=0), made_up_lens(512, -4.0, 0.0, cells=12)
    lenses = (maps.tiles.lens(0), Lens().corrected(other))
    two = replace(maps.tiles, lenses=lenses, lens_index=ROWS % 2, z=(ROWS % 2).astype(float))
    content = written(replace(maps, tiles=two), tmp_path / "t.json")
    refs = [own["transforms"]["specList"][0]["refId"] for own in content[TILES].values()]
    assert refs == 2 * list(content[SHARED])
    assert list(written(bent_maps(replace(MILD)), tmp_path / "u.json")[SHARED]) == refs[:1]
    sections = resolved_sections(two, maps.transforms, np.ones(4, bool))
    assert [list(each[SHARED]) for each in sections] == [refs[:1], refs[1:2]]


@pytest.mark.parametrize("ends_in_lens", [False, True])
def test_the_correction_follows_the_lens_of_the_input_which_stays(tmp_path, ends_in_lens):
    ref = {"type": "ref", "refId": "given"}
    steps = [ref] if ends_in_lens else [ref, leaf("1 0 0 1 30 0")]
    content = {SHARED: {"given": GIVEN}, TILES: {"a": spec("a", *steps, width=512, height=512)}}
    project = nm.load(dump(tmp_path / "in.json", content))
    maps = TileMaps(tiles=corrected(project.tiles, MILD, 1.0), transforms=project.stage)
    content = written(maps, tmp_path / "t.json")
    tree = content[TILES]["a"]["transforms"]
    assert (content[SHARED]["given"], tree["specList"][0]) == (GIVEN, ref)
    flat = flatten(tree, content[SHARED])
    assert [step.labels for step in flat] == [("lens",), ("lens",), ("match",), ()]
    assert steps_before_matches(flat) == 2
    assert miss_px(maps, tmp_path / "t.json") < 0.035


@pytest.fixture
def loaded(tmp_path):
    """Raw tiles and matches that a lens and fields explain, as read and as corrected."""
    project, truth = section(2, 2)
    tiles = corrected(project.tiles, MILD, 1.0)
    maps, m = TileMaps(tiles=tiles, transforms=truth), project.matches
    m = replace(m, q=maps.inverse(m.q_tile, maps.forward(m.p_tile, m.p)))
    raw = nm.load(*write_inputs(replace(project, matches=m), tmp_path))
    tiles = corrected(raw.tiles, MILD, 1.0)
    return raw, nm.solve(replace(raw, tiles=tiles, matches=from_frame(tiles, raw.matches, "raw")))


def test_saved_matches_fit_the_tiles_that_were_loaded(tmp_path, loaded):
    raw, solved = loaded
    assert abs(solved.matches.p - raw.matches.p).max() > 1
    assert frame_notes(solved.tiles, "last") == frame_doubts(solved) == []
    nm.save_matches(solved, tmp_path / "kept.json")
    again = nm.load(tmp_path / "tiles.json", tmp_path / "kept.json")
    assert_allclose(again.matches.p, raw.matches.p, atol=1e-3)


def test_matches_of_the_input_are_doubted_with_the_corrected_specs(tmp_path, loaded):
    nm.save(loaded[1], tmp_path / "solved.json")
    files = tmp_path / "solved.json", tmp_path / "matches.json"
    assert "before a correction" in frame_doubts(nm.load(*files))[0]
    again = nm.solve(nm.load(*files, frame="raw"))
    assert frame_doubts(again) == []
    assert again.solution.quality.mean_residual_px < 0.05


def test_a_project_keeps_its_corrections_exactly(tmp_path, loaded):
    tiles = loaded[1].tiles
    nm.save(loaded[1], tmp_path / "p.montage")
    again = nm.load(tmp_path / "p.montage").tiles
    assert same_warp((again.lenses, again.elastic), (tiles.lenses, tiles.elastic))
    assert same_warp(again.lens(0).correction, MILD)


def test_a_layout_is_refused_before_a_solve_that_corrects(tmp_path, loaded):
    raw, solved = loaded
    for project in (solved, replace(raw, settings=nm.Settings(correct="auto"))):
        with pytest.raises(nm.MontageError, match="would lose the correction"):
            check_result_target(project, tmp_path / "layout.txt", overwrite=False)
    check_result_target(raw, tmp_path / "layout.txt", overwrite=False)


def test_fiji_says_that_it_loses_the_corrections(tmp_path, loaded):
    tiles = loaded[1].tiles
    images = tuple(replace(image, path=f"{k}.tif") for k, image in enumerate(tiles.images))
    project = replace(loaded[1], tiles=replace(tiles, images=images))
    notes = nm.save(project, tmp_path / "TileConfiguration.txt")
    assert "loses the lens and any elastic fields" in notes[1]
