from dataclasses import replace

import cv2
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import napari_montage as nm
from napari_montage.core.geometry.overlaps import find_overlaps
from napari_montage.core.records.tile_images import HeldArray, Imaging
from napari_montage.images.store import ImageStore
from napari_montage.simulate.spoilt import changed_image
from napari_montage.workflow.inputs.arrays import from_arrays
from napari_montage.workflow.session.cutting import cut
from napari_montage.workflow.session.history import Session
from napari_montage.workflow.session.painting import mask
from tests.helpers import imaged, pair_rows, problems, section
from tests.torn import picture


def box(left, top, right, bottom):
    return np.array([(left, top), (right, top), (right, bottom), (left, bottom)]) - 0.5


def flat_pair(side, greys=(100, 140)):
    images = [np.full((side, side), grey, np.uint8) for grey in greys]
    return from_arrays(images, [(0, 0), (side // 2, 0)], ids="ab")


@pytest.mark.parametrize("options", [{}, {"blend": "hard"}, {"scale": 0.25}])
def test_dirt_is_not_drawn_where_a_neighbour_covers_it(tmp_path, options):
    project = flat_pair(256, (100, 100))
    project.tiles.images[0].array.values[101:131, 141:171] = 255
    assert picture(project, tmp_path, **options).max() > 150
    drawn = picture(mask(project, "a", box(139, 99, 173, 133)), tmp_path, **options)
    assert drawn.min() == drawn.max() == 100


def test_paint_that_nothing_covers_is_black_and_erasing_brings_it_back(tmp_path):
    project = flat_pair(256)
    painted = mask(project, "a", box(10, 20, 50, 40))
    assert_array_equal(np.argwhere(picture(painted, tmp_path) == 0)[[0, -1]], [[20, 10], [39, 49]])
    half = mask(painted, "a", box(0, 0, 30, 256), erase=True)
    assert (picture(half, tmp_path) == 0).sum() == 20 * 20
    assert mask(half, "a", [[True]], erase=True).tiles.images == project.tiles.images


@pytest.mark.parametrize("side", [3, 200])
def test_blending_leaves_no_line_round_paint(tmp_path, side):
    painted = mask(flat_pair(2048), "a", box(1300, 1001, 1300 + side, 1001 + side))
    drawn = picture(painted, tmp_path).astype(int)[800:1400, 1100:1700]
    assert drawn[202, 201] == 140 and drawn.min() < 120
    assert max(abs(np.diff(drawn, axis=axis)).max() for axis in (0, 1)) <= 2


def test_dirt_is_not_matched(tmp_path):
    project, _ = imaged(tmp_path, 1, 2)
    changed_image(project, "r0_c0", lambda a: cv2.circle(a, (460, 250), 40, 15, -1))
    painted = nm.find_matches(mask(project, "r0_c0", box(400, 190, 512, 310)))
    assert len(painted.matches) >= 4
    assert abs(painted.matches.p[:, 1] - 250).min() > 60


def test_paint_does_not_sway_the_brightness(tmp_path):
    project = flat_pair(256, (100, 100))
    project.tiles.images[0].array.values[50:200, 150:250] = 10
    drawn = picture(mask(project, "a", box(146, 46, 254, 204)), tmp_path, match_brightness=True)
    assert drawn.min() == drawn.max() == 100


def test_paint_adds_to_mask_crop_and_padding():
    pixels = np.random.default_rng(0).integers(50, 200, (256, 256), np.uint8)
    pixels[:, :40] = 0
    project = from_arrays([pixels], [(0, 0)])
    own = HeldArray(values=np.array([[1, 1], [1, 0]], np.uint8))
    for image in (project.tiles.images[0], replace(project.tiles.images[0], mask_array=own)):
        tiles = replace(project.tiles, images=(image,), imaging=Imaging(crop=(0, 9, 0, 0)))
        before = ImageStore(tiles).get(0, 0)
        area = np.array([[False, True], [False, False]])
        after = ImageStore(mask(replace(project, tiles=tiles), "0", area).tiles).get(0, 0)
        assert after.padded == before.padded == (image.mask_array is None)
        assert_array_equal(after.valid, before.valid * ~area.repeat(128, 0).repeat(128, 1))


def test_matches_on_paint_go_into_the_ledger_and_undo_brings_them_back():
    project, _ = section(2, 2)
    session = Session()
    session.open(project)
    session.commit("Paint", mask(project, "r0_c0", box(380, 0, 512, 100)))
    session.commit("Paint", mask(session.project, "r0_c0", box(380, 0, 512, 200)))
    on_paint = ((project.matches.p_tile == 0) & (project.matches.p[:, 1] < 199.5)).sum()
    assert len(project.matches) - len(session.project.matches) == on_paint > 2
    (entry,) = session.project.omissions
    assert (entry.kind, entry.number, entry.asked) == ("match", on_paint, True)
    assert nm.report(nm.solve(session.project))["trusted"]
    session.undo()
    session.undo()
    assert session.project is project


def test_an_overlap_that_is_painted_out_needs_no_matches():
    project, truth = section()
    painted = mask(project, "r1_c1", box(370, 0, 512, 512))
    assert not len(pair_rows(painted, "r1_c1", "r1_c2"))
    assert [4, 5] not in find_overlaps(painted.tiles, truth, np.ones(9, bool)).pairs.tolist()
    assert problems(nm.solve(painted), "unmatched overlap") == []


def test_thumbnails_follow_the_paint_without_reading_the_image_again(tmp_path, monkeypatch):
    project, _ = imaged(tmp_path, 1, 2)
    assert ImageStore(project.tiles, thumbnails=True).get(0, 3).valid is None
    monkeypatch.setattr("napari_montage.images.store.read_plane", lambda *_: 1 / 0)
    painted = mask(project, "r0_c0", box(0, 0, 256, 512))
    assert (ImageStore(painted.tiles, thumbnails=True).get(0, 3).valid > 0).mean() == 0.5
    assert ImageStore(project.tiles, thumbnails=True).get(0, 3).valid is None


def test_a_painted_and_cut_8k_tile_is_small_in_a_project_file(tmp_path):
    project, _ = section(1, 2, size=(8192, 8192))
    disc = 4000 + 1500 * np.exp(1j * np.linspace(0, 6.28, 200))
    edited = mask(project, "r0_c0", np.column_stack([disc.real, disc.imag - 1000]))
    edited = cut(edited, "r0_c0", [(0, 900), (3000, 5000), (8000, 7000)], width=20)
    nm.save(edited, tmp_path / "a.montage")
    assert (tmp_path / "a.montage").stat().st_size < 50_000
    image = nm.load(tmp_path / "a.montage").tiles.images[2]
    assert image == edited.tiles.images[2]
    assert image.paint.edges.nbytes + image.part.region.edges.nbytes < 250_000


@pytest.mark.parametrize(
    ("area", "said"),
    [
        (np.ones((8, 8), np.uint8), r"boolean array.*shape \(8, 8\)"),
        (np.ones((2, 2, 2), bool), "has the shape"),
        ([(0, 0), (5, 5), (5, 5)], "2 distinct points"),
        ([(0, 0), (5, np.nan), (9, 0)], "NaN"),
        ([(0, 0), (5,), (9, 0)], "unequal length"),
        ("dirt", "no table of numbers"),
        (box(600, 0, 700, 50), "none of its 512 × 512 pixels"),
        ([[True]], "leave nothing"),
    ],
)
def test_a_bad_area_is_refused(area, said):
    with pytest.raises(nm.MontageError, match=f"Tile 'r0_c0'.*{said}"):
        mask(section(1, 2)[0], "r0_c0", area)
