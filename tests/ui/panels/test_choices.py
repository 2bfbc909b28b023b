"""The controls that choose what is solved and shown."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from napari_montage.ui.canvas.layers import NAMES
from tests.helpers import (
    corners,
    in_sections,
    section,
    solved,
)


def test_one_click_switches_between_stage_prior_and_solution(user):
    user.sample("section")
    solution, residuals = user.project.solution, []
    for name, transforms in (
        ("stage", user.project.stage),
        ("prior", solution.prior),
        ("solution", solution.transforms),
    ):
        user.press(user.dock.overlay.placement.buttons[name])
        drawn = user.dock.layers["Outlines"].vertices.reshape(20, 8, 2)[:, :4, ::-1]
        assert_allclose(drawn, transforms.apply_each(user.project.tiles.corners - 0.5))
        residuals.append(user.hub.frame.quality.mean_residual_px)
    assert residuals == sorted(residuals, reverse=True)


def test_the_overlay_has_a_legend_a_stated_scale_and_two_colours(user):
    user.sample("section")
    overlay, legend = user.dock.overlay, user.dock.legend
    user.press(overlay.colour_by.buttons["residual"])
    assert legend.tiles.texts == ("0", "match gap", "1 px")
    overlay.magnification.selectAll()
    user.qtbot.keyClicks(overlay.magnification, "30")
    user.wait()
    assert "match gaps × 30" in legend.line.text()
    lengths = np.linalg.norm(user.dock.layers["Residuals"].data[:, 1], axis=1)
    assert lengths.mean() == pytest.approx(30 * user.project.solution.quality.mean_residual_px)
    for name in NAMES[1:4]:
        user.press(overlay.shown[name])
    user.press(overlay.two_colour)
    fringes = []
    for name in ("solution", "stage"):
        user.press(user.dock.overlay.placement.buttons[name])
        fringes.append((np.ptp(user.picture(), axis=2) > 40).mean())
    assert fringes[1] > 10 * fringes[0]


def test_a_key_goes_to_the_next_section_of_a_file(user):
    user.open(in_sections(section()[0], [1, 1, 1, 1, 1, 1, 2, 2, 2]))
    assert len(user.dock.layers["Outlines"].vertices) == 6 * 8
    user.key("PgDown")
    assert len(user.dock.layers["Outlines"].vertices) == 3 * 8


def test_every_model_can_be_chosen_in_the_form(user):
    user.sample("section")
    box = user.dock.settings.solver.widgets["model"].native
    for keys, model, has_lambda in ((["Down"], "polynomial2", True), (["Up"] * 3, "rigid", False)):
        for key in keys:
            user.key(key, box)
        assert_array_equal(corners(user.project), corners(solved(user.project, model=model)))
        assert user.dock.lam.slider.isEnabled() == has_lambda
