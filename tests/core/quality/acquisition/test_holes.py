from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

import napari_montage as nm
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.quality.acquisition.coverage import Shapes, loops_around_holes, near_pairs
from napari_montage.core.quality.acquisition.holes import holes
from napari_montage.core.quality.problems import Severity
from napari_montage.workflow.session import edits
from tests.helpers import in_sections, keeping, section, solved, touching, unstaged


def holes_at(positions, z=None, **imaging):
    """Find the holes among tiles of 100 px at some complex positions."""
    project = solved(section(1, len(positions), size=(100, 100))[0])
    turn = np.ones(len(positions), complex)
    laid = Transforms.from_similarity(turn, np.array(positions, complex), turn == 0)
    tiles = replace(project.tiles, imaging=replace(project.tiles.imaging, **imaging))
    project = in_sections(replace(project, tiles=tiles), z or [0] * len(positions))
    return list(holes(project, replace(project.solution, transforms=laid)))


def grid(rows, columns, step=90, without=()):
    places = [(row, column) for row in range(rows) for column in range(columns)]
    return [step * (column + 1j * row) for row, column in places if (row, column) not in without]


def test_a_missing_tile_leaves_a_hole_of_known_place_and_size():
    (hole,) = holes_at(grid(3, 4, without=[(1, 2)]))
    assert_allclose(hole.at, (230, 140), atol=0.1)
    assert_allclose(hole.size, 80 * 80, rtol=0.03)
    assert hole.severity == Severity.WARNING


@pytest.mark.parametrize("step", [40, 45, 50, 55, 90, 100])
def test_a_ragged_outside_is_no_hole_at_any_overlap(step):
    places = np.array(grid(4, 5, step, without=[(0, 0), (0, 2), (3, 4)] * (step > 60)))
    jitter = np.random.default_rng(0).uniform(-4, 4, (len(places), 2)) @ (1, 1j)
    assert holes_at(places + jitter * (step < 100)) == []


def test_a_gap_counts_though_it_is_open_at_its_ends():
    (hole,) = holes_at([0, 90, 200])
    assert hole.tiles == (1, 2)
    assert_allclose(hole.at, (195, 50), atol=0.1)
    assert_allclose(hole.size, 10 * 100, rtol=0.15)


def test_a_row_that_drifted_off_is_one_hole():
    (hole,) = holes_at(grid(2, 4) + [place + 200j for place in grid(1, 4)])
    assert_allclose(hole.size, 10 * 370, rtol=0.15)


def test_another_section_fills_no_hole():
    assert len(holes_at(grid(3, 3), z=[0, 0, 0, 0, 1, 0, 0, 0, 0])) == 1


def test_cropped_margins_cover_nothing():
    assert len(holes_at(grid(2, 2), crop=(0, 0, 0, 16))) == 1


def test_the_hole_of_an_excluded_tile_is_a_note():
    project = nm.solve(edits.set_excluded(section()[0], np.array([4]), excluded=True))
    (hole,) = holes(project, project.solution)
    assert (hole.severity, "r1_c1" in hole.text) == (Severity.NOTE, True)


def test_groups_without_positions_have_no_gaps_between_them():
    project = unstaged(section()[0])
    project = nm.solve(keeping(project, ~touching(project, "r0_c0", "r2_c2")))
    assert list(holes(project, project.solution)) == []


@pytest.mark.parametrize("seed", range(5))
def test_traced_holes_are_those_of_a_raster(seed):
    rng, number = np.random.default_rng(seed), 40
    u = 45 * np.exp(2j * np.pi * rng.random(number))
    shapes = Shapes(
        centre=rng.uniform(80, 520, (number, 2)) @ (1, 1j),
        u=u,
        v=u * rng.choice([0.8j, -0.8j], number),
        layer=np.zeros(number, np.intp),
    )
    loops = loops_around_holes(shapes, near_pairs(shapes.corners(), shapes.layer, 2))
    traced = (loops.end.conj() * loops.start).imag.sum() / 2

    y, x = np.indices((1200, 1200)) / 2
    covered = np.zeros(x.shape, bool)
    for row in range(number):
        covered |= (abs(shapes.local(row, x + 1j * y)) < 1 + 0.52 / np.array([45, 36])).all(-1)
    filled = ndimage.binary_fill_holes(covered, np.ones((3, 3)))
    assert traced > 0
    assert_allclose(traced, (filled & ~covered).sum() / 4, rtol=0.03, atol=20)
