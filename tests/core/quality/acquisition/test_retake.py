from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import napari_montage as nm
from napari_montage.core.layout.stage_axes import reoriented
from napari_montage.core.quality.acquisition.retake import retakes
from napari_montage.core.quality.problems import find_problems
from napari_montage.core.records.settings import AXES
from napari_montage.core.records.tile_images import Imaging, TileImage
from napari_montage.workflow.inputs.options import with_axes
from napari_montage.workflow.session import edits
from tests.helpers import section, staged, unstaged


def listed(project):
    project = nm.solve(project)
    return retakes(project, project.solution, find_problems(project, project.solution))


def with_images(project, lost, **changes):
    ids = project.tiles.ids
    images = tuple(TileImage(path=f"{name}.tif", found=name not in lost) for name in ids)
    return replace(project, tiles=replace(project.tiles, images=images, **changes))


@pytest.mark.parametrize("axes", AXES)
def test_tiles_and_holes_have_their_positions_in_the_axes_of_the_input(axes):
    project, _ = section(3, 4, size=(512, 400), stage_error_px=1.0, turn_deg=0.05)
    given = reoriented(project.tiles, project.stage, axes, "keep")
    project = with_images(project, {"r0_c3"}, imaging=Imaging(pixel_size_nm=4.0))
    project = with_axes(staged(project, given), axes)
    tile, hole = listed(edits.set_excluded(project, np.array([5]), excluded=True))

    assert (tile["tile"], tile["image"], tile["cause"]) == ("r0_c3", "r0_c3.tif", "missing image")
    assert (hole["tile"], hole["image"], hole["cause"]) == (None, None, "hole")
    for entry, row, atol in ((tile, 3, 0.01), (hole, 5, 4)):
        at = np.array([entry["stage_x_px"], entry["stage_y_px"]])
        assert_allclose(at, given.coefficients[row, 0], atol=atol)
        assert_allclose([entry["stage_x_um"], entry["stage_y_um"]], at * 0.004, atol=1e-3)


def test_what_is_not_known_is_left_empty():
    project = with_images(section()[0], {"r0_c0"})
    assert listed(project)[0]["stage_x_um"] is None
    assert listed(unstaged(project))[0]["stage_x_px"] is None


def test_a_folder_of_images_that_was_not_found_need_not_be_imaged_again():
    project, _ = section()
    assert listed(with_images(project, project.tiles.ids)) == []
