"""What the hand tools do, without a viewer."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_montage as nm
from napari_montage.core.errors import silent
from napari_montage.core.geometry.affines import IDENTITY, carried, from_matrix
from napari_montage.core.records.matches import Matches, Status
from napari_montage.drawing.scene import Scene, Window
from napari_montage.images.store import ImageStore
from napari_montage.matching.within.snap import relation_of, snap_in_pictures
from napari_montage.workflow.inputs.arrays import from_arrays
from napari_montage.workflow.session import edits, mending, strokes, winning
from tests.distortions import corrected, made_up_lens
from tests.helpers import imaged, seam_errors
from tests.torn import picture


@pytest.mark.parametrize("blend", ["feather", "hard", "seam"])
def test_a_tile_at_the_back_is_exported_only_where_no_other_is(tmp_path, blend):
    greys = [np.full((40, 100), grey, np.uint8) for grey in (50, 100, 200)]
    project = from_arrays(greys, [(0, 0), (60, 0), (120, 0)])
    nm.save(winning.to_back(winning.to_back(project, ["1"]), ["2"]), tmp_path / "back.montage")
    drawn = picture(nm.load(tmp_path / "back.montage"), tmp_path, blend=blend)
    assert_array_equal(drawn[20], np.repeat([50, 100, 200], [100, 60, 60]))


def test_a_snap_rejects_the_old_pair_that_would_pull_the_tile_back(tmp_path):
    project, truth = imaged(tmp_path, 1, 3)
    old, spots = nm.find_matches(project).matches, np.array([[9.0, 9], [9, 400], [60, 200]])
    ends = [np.append(old.p_tile, [0] * 3), np.append(old.q_tile, [2] * 3)]
    ends += [np.vstack([old.p, spots]), np.vstack([old.q, spots])]
    project = replace(project, matches=Matches.grouped(*ends, np.ones(len(old) + 3)))
    placed = edits.place(project, np.array([2]), project.stage, 1, 30 - 20j)
    mended = mending.snapped(placed, np.array([2]), silent)
    matches = mended.project.matches
    assert_array_equal(np.flatnonzero(matches.status == Status.REJECTED), matches.between(0, 2))
    assert "Rejected the old matches of 1 pair" in mended.remark
    assert abs(matches.gaps(mended.project.controls.anchor)[matches.between(1, 2)]).max() < 3
    assert max(seam_errors(nm.solve(mended.project), truth).values()) < 1


@pytest.mark.parametrize("step", [1.0, 7.3])
def test_paint_lands_under_the_brush_through_a_lens_and_erases_without_crumbs(step):
    project = from_arrays([np.full((1024, 1024), 99, np.uint8)], [(5000, -300)])
    project = replace(project, tiles=corrected(project.tiles, made_up_lens()))
    shown = project.stage.moved(np.exp(0.4j), 0)

    def scene_of(project):
        return Scene(tiles=project.tiles, transforms=shown, rows=np.arange(1))

    def stroked(project, painted, erased):
        source = ImageStore(project.tiles).get
        stroke = strokes.stroke_of(scene_of(project), window, painted, erased, source, on_all=False)
        return strokes.with_stroke(project, stroke)

    spot = np.array([900.0, 150])
    centre = scene_of(project).maps.forward(0, spot)
    window = Window.around(centre - 200, centre + 200, step)
    y, x = np.indices((window.height, window.width)) * step
    disc = np.hypot(x + window.x - centre[0], y + window.y - centre[1]) < 60
    painted = stroked(project, disc, disc & False)
    pixels = np.argwhere(painted.tiles.images[0].paint.pixels())[:, ::-1].astype(float)
    assert_allclose(scene_of(project).maps.forward(0, pixels).mean(0), centre, atol=step / 2 + 0.5)
    seen = strokes.paint_in(scene_of(painted), window)
    assert (seen & disc).sum() > 0.9 * (seen | disc).sum()
    assert stroked(painted, disc & False, seen).tiles.images[0].paint is None


def test_a_click_is_foreseen_and_refined_between_turned_pictures():
    noise = cv2.GaussianBlur(np.random.default_rng(0).normal(size=(300, 300)), (0, 0), 2)
    first = (128 + 250 * noise).clip(1, 255).astype(np.uint8)
    matrix = cv2.getRotationMatrix2D((140, 160), 35, 1.1)
    second, true = cv2.warpAffine(first, matrix, (300, 300)), from_matrix(matrix)
    points = np.array([[80.0, 90], [210, 200], [150.3, 120.6]])
    pairs = np.stack([points, carried(true, points)], axis=1)
    relation = relation_of(pairs[:2], IDENTITY)
    assert_allclose(relation, true, atol=1e-6)
    found = snap_in_pictures((first, second), (points[2], pairs[2, 1] + (9, -7)), relation, 20)
    assert_allclose(found, pairs[2, 1], atol=0.1)
    assert snap_in_pictures((first, second * 0 + 9), tuple(pairs[2]), relation, 20) is None
