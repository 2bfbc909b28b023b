"""The key that flickers between before and after."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import napari_montage as nm


def shown(user):
    return user.hub.frame.transforms.coefficients


def test_b_shows_the_stage_and_then_the_last_change_and_edits_nothing(user):
    user.sample("section")
    panel, first, stitched = user.dock.lam, user.project, user.picture()
    user.key("B")
    assert_array_equal(shown(user), first.stage.coefficients)
    assert "stage" in panel.note.text()
    assert (user.picture() != stitched).any()
    user.key("B")
    assert_array_equal(user.picture(), stitched)
    assert user.project is first

    user.type_into(panel.number, "1e8")
    user.type_into(
        user.dock.settings.distortion.widgets["tolerance"].native, "5"
    )  # It moves nothing.
    stiff = user.project
    user.press(panel.before)
    assert_array_equal(shown(user), first.solution.transforms.coefficients)
    assert (panel.note.text(), panel.before.isChecked()) == ("Before: λ = 1e+08", True)
    assert panel.plot.markers[0].value() == np.log10(first.solution.lam)
    user.key("B")
    assert (panel.note.text(), panel.before.isChecked()) == ("After: λ = 1e+08", False)
    assert user.project is stiff

    user.click(user.at("r1_c1"))
    user.key("B")
    user.key("Shift+F")  # It freezes the tile where it is, and not where it was shown.
    row = stiff.tiles.row_of["r1_c1"]
    assert user.project.controls.frozen[row]
    assert not panel.before.isChecked()
    assert_array_equal(shown(user)[row], stiff.solution.transforms.coefficients[row])


def test_before_a_cut_its_parts_lie_where_the_whole_tile_lay(user):
    user.sample("section")
    whole = user.project
    user.hub.edit("Cut", lambda project: nm.cut(project, "r1_c1", [(0, 180), (200, 220)]))
    user.wait()
    user.key("B")
    rows = whole.tiles.rows(name.partition("#")[0] for name in user.project.tiles.ids)
    assert len(rows) == len(whole.tiles) + 1
    assert_allclose(shown(user), whole.solution.transforms.coefficients[rows])
    user.key("Ctrl+Z")
    assert user.hub.flickered is None
