from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_montage as nm
from napari_montage.core.geometry.lenses import Lens
from napari_montage.core.geometry.overlaps import find_overlaps
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.geometry.tile_maps import TileMaps
from napari_montage.workflow.inputs.arrays import from_arrays
from napari_montage.workflow.inputs.loading import load
from napari_montage.workflow.session.cutting import cut, cut_through, join
from napari_montage.workflow.session.painting import mask
from tests.helpers import dump, leaf, problems, section, spec
from tests.torn import picture

ACROSS = [(0, 255.5), (9, 255.5)]


def test_parts_inherit_all_and_share_out_the_matches():
    project, _ = section()
    project = replace(project, tiles=replace(project.tiles, cameras=tuple("abcdefghi")))
    project = nm.stiffen(nm.freeze(project, ["r1_c1"]), ["r1_c1"], 3)
    project = replace(project, provenance=replace(project.provenance, vouched=("r1_c1",)))
    parted = cut(project, "r1_c1", ACROSS)
    tiles, matches, rows = parted.tiles, parted.matches, [4, 9]
    assert tiles.ids[4::5] == parted.provenance.vouched == ("r1_c1#1", "r1_c1#2")
    assert tiles.cameras[4::5] == ("e", "e") and parted.controls.frozen[rows].all()
    assert_array_equal(parted.controls.stiffness[rows], 3)
    assert_array_equal(parted.stage.coefficients[rows], project.stage.coefficients[[4, 4]])
    assert len(matches) == len(project.matches)
    ends, y = np.append(matches.p_tile, matches.q_tile), np.vstack([matches.p, matches.q])[:, 1]
    assert y[ends == 4].max() < 255.5 < y[ends == 9].min()
    assert nm.report(nm.solve(parted))["trusted"]


def test_a_part_is_cut_again_and_all_are_joined():
    project, _ = section()
    parted = cut(cut(project, "r1_c1", ACROSS), "r1_c1#2", [(250, 0), (250, 9)])
    assert parted.tiles.ids[9:] == ("r1_c1#2", "r1_c1#3")
    joined = join(parted, 10)
    assert (joined.tiles.ids, joined.tiles.images) == (project.tiles.ids, project.tiles.images)
    assert_array_equal(joined.matches.pairs, project.matches.pairs)
    assert_allclose(np.sort(joined.matches.p, axis=0), np.sort(project.matches.p, axis=0))
    with pytest.raises(nm.MontageError, match="is not cut"):
        join(joined, 4)


def test_joining_keeps_the_paint_as_each_part_has_it():
    left = np.array([[True, False]])
    parted = cut(mask(section(1, 2)[0], "r0_c0", left), "r0_c0", ACROSS)
    paint = join(mask(parted, "r0_c0#2", left, erase=True), 0).tiles.images[0].paint
    assert_array_equal(paint.box, [[0, 0], [256, 256]])


def test_matches_are_shared_out_by_their_raw_pixels():
    project, _ = section(1, 2)
    shift = Transforms(np.array([[[0.0, 100], [1, 0], [0, 1]]]))
    lens = Lens(steps=(lambda points: shift.apply(0, points),))
    parted = cut(replace(project, tiles=replace(project.tiles, lenses=(lens,))), "r0_c0", ACROSS)
    assert (parted.matches.p_tile == 0).sum() == (project.matches.p[:, 1] < 355.5).sum()


def test_overlaps_know_the_outlines_of_parts():
    project, _ = section()
    parted = cut(project, "r1_c1", [(0, 300), (300, 0)])
    found = find_overlaps(parted.tiles, parted.stage, np.ones(10, bool))
    partners = {k: [a + b - k for a, b in found.pairs.tolist() if k in (a, b)] for k in (4, 9)}
    assert partners == {4: [0, 1, 3], 9: [1, 2, 3, 5, 6, 7, 8]}
    far = find_overlaps(parted.tiles, parted.stage, np.ones(10, bool), 500)
    assert [4, 9] not in far.pairs.tolist()
    assert problems(nm.solve(parted), "unmatched overlap") == []


@pytest.mark.parametrize("scale", [1, 0.25])
def test_parts_that_have_not_moved_draw_as_the_whole(tmp_path, scale):
    pixels = np.random.default_rng(0).integers(50, 200, (256, 256), np.uint8)
    project = from_arrays([pixels], [(0, 0)])
    parted = cut(project, "0", [(30, 90), (120, 131), (150, 200)])
    assert_array_equal(*(picture(each, tmp_path, scale=scale) for each in (project, parted)))


def test_matched_brightness_leaves_no_step_at_a_cut(tmp_path):
    images = [np.full((256, 256), grey, np.uint8) for grey in (100, 140)]
    parted = cut(from_arrays(images, [(0, 0), (200, 0)]), "0", [(99, 0), (99, 9)])
    drawn = picture(parted, tmp_path, match_brightness=True)
    assert drawn.min() > 110 and np.ptp(drawn) <= 1


def test_one_world_line_cuts_all_tiles_that_it_crosses(tmp_path):
    specs = [
        spec(name, leaf("0.9 0 0.1 1.1 7 3"), leaf(f"1 0 0 1 {x} {y}"))
        for name, x, y in [("a", 0, 0), ("b", 150, 0), ("c", 0, 90), ("d", 0, -45), ("e", 500, 0)]
    ]
    project = load(dump(tmp_path / "tiles.json", specs))
    parted = cut_through(project, 7.0, [(50, 60), (250, 60)], project.stage, width=8)
    assert parted.tiles.ids == ("a#1", "b#1", "c", "d", "e", "a#2", "b#2")
    maps, images = TileMaps(tiles=parted.tiles, transforms=parted.stage), parted.tiles.images
    probes = np.array([(175.0, 53), (175, 60), (175, 67)])
    shown = [images[row].shows(maps.inverse(row, probes)).tolist() for row in (0, 1, 3, 5, 6)]
    assert shown == [[True, False, False]] * 3 + [[False, False, True]] * 2
    with pytest.raises(nm.MontageError, match="divides no tile"):
        cut_through(project, 7.0, [(50, 600), (250, 600)], project.stage)


@pytest.mark.parametrize(
    ("line", "width", "said"),
    [
        ([(5, 5), (5, 5)], 0, "1 distinct point"),
        ([(600, 0), (600, 50)], 0, "does not divide"),
        ([(0, 9), (9, 0)], 0, "does not divide"),
        ([(0, np.inf), (9, 0)], 0, "NaN or beyond"),
        (ACROSS, 600, "does not divide"),
        (ACROSS, -1, "width is -1"),
        (ACROSS, np.nan, "width is nan"),
    ],
)
def test_a_bad_line_is_refused(line, width, said):
    with pytest.raises(nm.MontageError, match=said):
        cut(section(1, 2)[0], "r0_c0", line, width=width)
