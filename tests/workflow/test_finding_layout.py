from dataclasses import replace

import cv2
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import napari_montage as nm
from napari_montage.core.errors import NothingMatched, silent
from napari_montage.core.geometry.overlaps import find_overlaps
from napari_montage.matching.layout import section as layout_section
from napari_montage.matching.layout.shortlist import Candidates
from napari_montage.matching.within.section import Matcher
from napari_montage.simulate.endless_tissue import tissue_window
from napari_montage.workflow.finding_layout import with_layout
from napari_montage.workflow.inputs.arrays import from_arrays
from tests.helpers import in_sections, problems

SIDE = 320
SCENE = tissue_window(0, 0, 0, (1400, 1400)).astype(np.float32)
OTHER = tissue_window(1, 0, 0, (1000, 1000)).astype(np.float32)


def grid(rows, columns, overlap, stagger=0.0, squeeze=1.0):
    row, column = np.indices((rows, columns)).reshape(2, -1)
    cells = np.column_stack([column + stagger * (row % 2), row * squeeze])
    return 30 + cells * SIDE * (1 - overlap)


def cut(places, scene=SCENE, *, turn_deg=0.0, noise=4.0, size=(SIDE, SIDE), seed=0):
    """Photograph a scene with the first corners near some places, in a random order."""
    rng = np.random.default_rng(seed)
    places = rng.permutation(places + rng.normal(0, 1.0, np.shape(places)))
    images = []
    for place in places:
        matrix = cv2.getRotationMatrix2D(np.divide(size, 2), rng.uniform(-1, 1) * turn_deg, 1)
        matrix[:, 2] += place
        image = cv2.warpAffine(scene, matrix, size, flags=cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP)
        images.append(image + rng.normal(0, noise, image.shape).astype(np.float32))
    return images, places


def unplaced(images):
    project = from_arrays(images, [(SIDE * k, 0) for k in range(len(images))])
    return replace(project, provenance=replace(project.provenance, layout="unknown"))


def laid_out(project):
    return with_layout(project, Matcher(project.tiles, ~project.controls.excluded, silent), silent)


def stitched(project):
    return nm.solve(nm.find_matches(laid_out(project)))


def error_px(project, places, rows=slice(None)):
    """How far the stage is from the truth, but for a shift of the whole."""
    off = project.stage.coefficients[rows, 0][: len(places)] - places
    return abs(off - off.mean(0)).max()


LAYOUTS = {
    "grid": grid(3, 4, 0.15),
    "5% overlap": grid(3, 3, 0.05),
    "50% overlap": grid(4, 4, 0.5),
    "bricks": grid(3, 3, 0.15, stagger=0.5),
    "honeycomb": grid(3, 3, 0.1, stagger=0.5, squeeze=0.87),
    "ring": np.delete(grid(4, 4, 0.15), [0, 5, 6, 10], axis=0),
    "column": grid(4, 1, 0.2),
    "two tiles": grid(1, 2, 0.1),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_shuffled_tiles_find_their_places(name):
    images, places = cut(LAYOUTS[name])

    project = laid_out(unplaced(images))

    assert error_px(project, places) < 1.5
    assert project.provenance.layout == "found"
    assert_array_equal(project.controls.anchor.coefficients, project.stage.coefficients)


def test_the_note_gives_tiles_groups_and_overlap_and_the_result_repeats():
    project = unplaced(cut(grid(2, 3, 0.2))[0])

    first, second = laid_out(project), laid_out(project)

    assert first.provenance.notes[-1].endswith("6 tiles in 1 group, overlapping by about 20%.")
    assert_array_equal(first.stage.coefficients, second.stage.coefficients)


def test_turned_noisy_tiles_with_vignetting_and_a_camera_pattern():
    images, places = cut(grid(3, 4, 0.15), turn_deg=2.0, noise=20.0)
    y, x = np.indices((SIDE, SIDE)) / SIDE - 0.5
    pattern = np.random.default_rng(5).normal(0, 20, (SIDE, SIDE))

    project = stitched(unplaced([each * (1 - x**2 - y**2) + pattern for each in images]))

    assert error_px(project, places) < 12
    assert (project.solution.group == 0).all()


def test_without_a_shortlist_the_free_places_are_enough(monkeypatch):
    monkeypatch.setattr(layout_section, "shortlist", lambda *_: Candidates.none())
    images, places = cut(grid(3, 3, 0.12))

    assert error_px(laid_out(unplaced(images)), places) < 1.5


def test_few_pairs_are_matched(monkeypatch):
    calls, match_pair = [], layout_section.match_pair
    monkeypatch.setattr(
        layout_section, "match_pair", lambda *a, **k: calls.append(1) or match_pair(*a, **k)
    )

    laid_out(unplaced(cut(grid(4, 4, 0.15))[0]))

    assert 15 <= len(calls) < 2 * 16


def test_blank_stray_and_foreign_tiles_lie_apart_and_are_not_trusted():
    images, places = cut(grid(3, 3, 0.15))
    island, _ = cut(grid(1, 2, 0.2), OTHER)
    stray = OTHER[600:1000, 100:600]
    noise = np.random.default_rng(0).normal(100, 5, (SIDE, SIDE))

    project = stitched(unplaced([*images, *island, stray, noise, np.full((SIDE, SIDE), 7.0)]))

    assert error_px(project, places) < 1.5
    assert project.solution.group.tolist() == [0] * 9 + [1, 1, -1, -1, -1]
    pairs = find_overlaps(project.tiles, project.solution.transforms, np.ones(14, bool)).pairs
    assert pairs[pairs.max(1) > 8].tolist() == [[9, 10]]
    assert problems(project, "island") and problems(project, "unconnected tile")
    assert not nm.report(project)["trusted"]
    assert project.provenance.notes[-1].endswith("No neighbour was found for 3 tiles.")


def test_tiles_of_other_sizes_and_one_taken_twice_are_joined():
    images, places = cut(grid(2, 3, 0.2))
    for place, size in (([200, 500], (600, 420)), ([760, 100], (200, 240)), (places[0], None)):
        more, at = cut([place], size=size or (SIDE, SIDE), seed=7)
        images, places = images + more, np.vstack([places, at])

    assert error_px(laid_out(unplaced(images)), places) < 1.5


def test_sections_are_laid_out_apart_even_if_they_look_alike():
    (first, here), (second, there) = cut(grid(2, 2, 0.2)), cut(grid(2, 3, 0.3), seed=1)

    project = laid_out(in_sections(unplaced(first + second), [0] * 4 + [1] * 6))

    assert error_px(project, here, slice(4)) < 1.5
    assert error_px(project, there, slice(4, None)) < 1.5
    assert "10 tiles in 2 groups of 2 sections" in project.provenance.notes[-1]


@pytest.mark.parametrize("period", [23, 60, 110, 170, 250, 400])
@pytest.mark.parametrize("shape", [(1, 2), (1, 4), (3, 3)])
def test_a_repeating_pattern_is_never_trusted_and_wrong(period, shape):
    scene = np.tile(SCENE[:period, :period], (1400 // period,) * 2)
    images, places = cut(grid(*shape, 0.2), scene)

    try:
        project = stitched(unplaced(images))
    except NothingMatched:
        return
    assert error_px(project, places) < 3 or not nm.report(project)["trusted"]


def test_images_that_do_not_overlap_are_refused():
    with pytest.raises(NothingMatched, match="no two images fit"):
        laid_out(unplaced(cut(grid(4, 4, -0.05))[0]))


def test_blank_images_are_refused():
    with pytest.raises(NothingMatched, match="no two images fit"):
        laid_out(unplaced([np.full((SIDE, SIDE), 9, np.uint8)] * 3))


def test_an_excluded_tile_is_left_out_and_one_placed_by_hand_is_released():
    images, places = cut(grid(2, 3, 0.2))
    project, row = unplaced(images), np.arange(6)
    controls = replace(project.controls, excluded=row == 5, placed=row == 0)

    project = laid_out(replace(project, controls=controls))

    assert error_px(project, places[:5]) < 1.5
    assert "5 tiles in 1 group" in project.provenance.notes[-1]
    assert not project.controls.placed.any()


@pytest.mark.parametrize(
    ("folder", "bar_px"),
    [
        ("fafb-section/images_LC", 0),
        ("mussel-sem", 0),
        ("confocal-fiji", 0),
        ("maps-powder", 0),
        ("zircon-bse", 70),
    ],
)
def test_real_tiles_in_a_random_order_come_out_as_one_group(shared, folder, bar_px):
    files = [each for each in sorted((shared / "data" / folder).iterdir()) if each.suffix != ".txt"]
    images = [cv2.imread(str(each), 0) for each in np.random.default_rng(0).permutation(files)]

    project = stitched(unplaced([each[: len(each) - bar_px] for each in images]))

    assert (project.solution.group == 0).all()
    assert project.solution.quality.mean_residual_px < 2
