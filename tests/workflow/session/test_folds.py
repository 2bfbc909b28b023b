"""Tears and folds, from the images to the verdict."""

import numpy as np
import pytest

import napari_montage as nm
from napari_montage.drawing.scene import Scene
from napari_montage.simulate.spoilt import torn
from napari_montage.workflow.inputs.arrays import from_arrays
from napari_montage.workflow.session.cutting import cut_through
from tests.helpers import imaged, problems, section
from tests.torn import error_px

BELOW = [(-1, 200), (513, 300), (513, 513), (-1, 513)]
CORNER = [(513, 290), (290, 513), (513, 513)]


@pytest.mark.parametrize(
    "sides", [{"r1_c1": BELOW}, {"r1_c1": CORNER}, {"r1_c0": BELOW, "r1_c1": BELOW}]
)
def test_torn_tiles_that_are_cut_come_within_a_pixel_and_are_trusted(tmp_path, sides):
    project, truth = torn(tmp_path, sides)
    parted = nm.solve(nm.find_matches(project))
    assert error_px(parted, project, truth, sides) > 10
    for name, polygon in sides.items():
        parted = nm.cut(parted, name, polygon[:2], width=4)
    solved = nm.solve(nm.find_matches(parted))
    wholes = np.array([name.partition("#")[0] for name in solved.tiles.ids])[solved.matches.pairs]
    assert (wholes[:, 0] != wholes[:, 1]).all()
    assert error_px(solved, project, truth, sides) < 1
    assert nm.report(solved)["trusted"] and problems(solved, "unmatched overlap") == []


def test_a_fold_across_a_section_leaves_two_trusted_sides_where_they_were(tmp_path):
    project, truth = imaged(tmp_path)
    whole = nm.solve(nm.find_matches(project))
    shown = whole.solution.transforms
    parted = cut_through(whole, 0.0, [(-50, 600), (1400, 720)], shown, width=25)
    solved = nm.solve(nm.find_matches(parted))
    assert len(solved.tiles) == 12 and len(problems(solved, "island")) == 1
    assert error_px(solved, project, truth, {}) < 1
    assert nm.report(solved)["trusted"] and problems(solved, "unmatched overlap") == []


def test_a_small_part_is_held_by_a_few_matches():
    project, _ = section(points=30)
    parted = nm.cut(project, "r0_c0", [(511, 70), (400, 70), (400, 0)])
    assert 3 <= (parted.matches.q_tile == 9).sum() <= 4
    assert nm.report(nm.solve(parted))["trusted"]


def test_a_part_without_matches_follows_its_sibling_and_is_named():
    project, _ = section()
    solved = nm.solve(nm.cut(project, "r0_c0", [(0, 200), (200, 0)]))
    assert problems(solved, "unconnected tile") == [["r0_c0#1"]]
    at = solved.solution.transforms.apply_each(solved.tiles.centres)
    assert abs(at[0] - at[9]).max() < 0.01


def test_a_lone_tile_that_is_cut_stays_in_one_place():
    project = from_arrays([np.full((99, 99), 9, np.uint8)], [(5, 7)])
    solved = nm.solve(nm.find_matches(nm.cut(project, "0", [(0, 50), (9, 50)])))
    assert abs(solved.solution.transforms.coefficients - project.stage.coefficients).max() < 1e-6
    assert nm.report(solved)["trusted"]


def test_a_click_hits_only_the_part_under_it():
    parted = nm.cut(section(1, 2)[0], "r0_c0", [(0, 250), (9, 250)], width=20)
    scene = Scene(tiles=parted.tiles, transforms=parted.stage, rows=np.arange(3))
    assert [scene.tiles_at(np.array([99.0, y])) for y in (99, 250, 400)] == [[0], [], [2]]
