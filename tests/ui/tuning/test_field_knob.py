"""Tuning the elastic stiffness with the slider."""

import numpy as np
import pytest
from qtpy.QtCore import QPoint

import napari_montage as nm
from napari_montage.core.geometry.lenses import grid
from napari_montage.matching.seams import section as seam_section
from napari_montage.simulate.raw_maps import RawRecipe
from napari_montage.simulate.raw_tiles import make_raw_section
from napari_montage.simulate.section import Grid
from napari_montage.ui.tuning import field_knob

GRID = Grid(rows=2, columns=3, size=(288, 288), overlap=0.3)


@pytest.fixture(scope="module")
def elastic(tmp_path_factory):
    folder = tmp_path_factory.mktemp("raw")
    make_raw_section(RawRecipe(grid=GRID, lens_px=8, warp_px=0.7), folder)
    return nm.solve(nm.find_matches(nm.load(folder / "tiles.json")), correct="elastic")


def drawn(user):
    """Where the canvas puts some pixels of each tile."""
    points = np.broadcast_to(grid(np.full(2, 288.0), 5), (6, 25, 2))
    return user.hub.scene.maps.forward(np.arange(6)[:, None], points)


def switch_to_fields(user):
    user.reveal(user.dock.lam)
    user.key("Down", user.dock.lam.tuned)


def test_a_drag_previews_without_images_and_its_release_is_one_step(user, elastic, monkeypatch):
    user.open(elastic)
    panel, choice, start = user.dock.lam, elastic.provenance.correction.stiffness, drawn(user)
    with monkeypatch.context() as patch:
        patch.setattr(seam_section, "measure_overlaps", None)
        switch_to_fields(user)
        assert (float(panel.number.text()), panel.auto.isChecked()) == (choice, True)
        assert panel.plot.choices[0].value() == np.log10(choice)
        gaps, scales = panel.plot.in_use.residual.yData, panel.plot.scales
        assert gaps[-1] > 2 * gaps[round(np.log10(choice)) + 3]
        view, box = panel.plot.viewport(), panel.plot.area.vb.sceneBoundingRect()
        at = QPoint(round(box.left() + 0.85 * box.width()), round(box.center().y()))
        user.mouse(view, "press", at - QPoint(30, 0))
        user.mouse(view, "move", at)
        preview = drawn(user)
    assert abs(preview - start).max() > 0.5
    assert user.hub.session.undo_label is None

    user.mouse(view, "release", at)
    user.wait()
    project = user.project
    assert 500 < project.provenance.correction.stiffness == float(panel.number.text()) < 2000
    assert (user.hub.bent, panel.plot.scales) == (None, scales)
    assert project.tiles.lens(0).correction is elastic.tiles.lens(0).correction
    assert np.median(abs(drawn(user) - preview)) < np.median(abs(start - preview)) / 2
    assert panel.plot.choices[0].value() == np.log10(choice)
    user.key("B")
    assert abs(drawn(user) - start).max() < 1e-6

    user.press(panel.auto)
    assert user.project.settings.elastic_stiffness == 0
    assert user.project.provenance.correction.stiffness == choice
    user.key("Ctrl+Z")
    user.key("Ctrl+Z")
    assert (user.project.tiles, user.hub.session.undo_label) == (elastic.tiles, None)
    assert panel.slider.isEnabled()


def test_a_sweep_that_fails_leaves_lambda_on_the_slider(user, elastic, monkeypatch, errors):
    def fail(*_):
        raise nm.MontageError("Too little.")

    monkeypatch.setattr(field_knob, "stiffness_sweep", fail)
    user.open(elastic)
    switch_to_fields(user)
    assert (errors, user.dock.lam.tuned.currentText()) == (["Too little."], "Stiffness λ")


def test_without_fields_only_lambda_can_be_tuned(user):
    user.sample("section")
    switch_to_fields(user)
    assert user.dock.lam.tuned.currentText() == "Stiffness λ"
