"""Cutting, painting, snapping and stacking, with the mouse and the keys."""

import time
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from qtpy.QtCore import QEvent, QPointF, Qt
from qtpy.QtGui import QMouseEvent
from qtpy.QtWidgets import QApplication

import napari_montage as nm
from napari_montage.core.records.matches import Status
from napari_montage.simulate.spoilt import torn
from napari_montage.workflow.session import mending
from tests.helpers import corners, imaged, seam_errors
from tests.torn import error_px

CONTROL = Qt.KeyboardModifier.ControlModifier
BELOW = {"r0_c1": [(-1, 200), (513, 300), (513, 513), (-1, 513)]}


@pytest.fixture(scope="module")
def four(tmp_path_factory):
    project, truth = imaged(tmp_path_factory.mktemp("four"), 2, 2)
    return nm.find_matches(project), truth


@pytest.fixture
def said(user):
    lines = []
    user.hub.said.connect(lambda line, _: lines.append(line))
    return lines


def double_click(user, world):
    user.click(world)
    at, left = QPointF(user.on_screen(world)), Qt.MouseButton.LeftButton
    how = (at, user.canvas.mapToGlobal(at), left, left, Qt.KeyboardModifier.NoModifier)
    QApplication.sendEvent(user.canvas, QMouseEvent(QEvent.Type.MouseButtonDblClick, *how))
    user.mouse(user.canvas, "release", at)
    user.wait()


def paint_at(user, name, x, y):
    paint = user.project.tiles.images[user.project.tiles.row_of[name]].paint
    return paint is not None and bool(paint.holds(np.array([x, y], float)))


def test_a_drag_along_a_fold_repairs_it_in_one_step(user, tmp_path, said, errors):
    project, truth = torn(tmp_path, BELOW, 2, 3)
    user.open(nm.find_matches(project))
    assert error_px(user.project, project, truth, BELOW) > 10
    user.key("S")
    user.drag(user.at("r0_c1", 130, 225.5), user.at("r0_c1", 380, 274.1))
    assert [name for name in user.project.tiles.ids if "#" in name] == ["r0_c1#1", "r0_c1#2"]
    assert said[-1].startswith("Cut 1 tile into 2 parts. Matched")
    assert error_px(user.project, project, truth, BELOW) < 1

    user.press(user.dock.tools.join)
    assert said[-1].startswith("Select a part")
    user.key("H")
    user.click(user.at("r0_c1#1", 256, 120))
    user.key("S")
    user.press(user.dock.tools.join)
    assert user.project.tiles.ids == project.tiles.ids
    for label in ("Cut along a line", None):
        user.key("Ctrl+Z")
        assert user.hub.session.undo_label == label
    assert not errors


def test_clicks_make_a_bent_line_that_cuts_all_it_crosses(user, four, said):
    user.open(four[0])
    user.viewer.layers.selection.clear()
    line = [user.at("r0_c0", 60, 150), user.at("r0_c0", 300, 280), user.at("r0_c1", 400, 150)]
    user.press(user.dock.tools.tool.buttons["cut"])
    user.click(line[0])
    user.key("Return")
    assert said[-1].startswith("A line needs two points")
    user.key("Escape")
    assert (user.hub.view.sketch, user.dock.tools.line.corners) == ((), [])

    user.dock.tools.band.setValue(20)
    zoom = user.viewer.scene.camera.zoom
    for point in line[:2]:
        user.click(point)
    double_click(user, line[2])
    assert user.viewer.scene.camera.zoom == pytest.approx(zoom, rel=0.1)  # napari would double it.
    tiles = user.project.tiles
    assert set(tiles.ids) == {"r0_c0#1", "r0_c0#2", "r0_c1#1", "r0_c1#2", "r1_c0", "r1_c1"}
    upper, lower = (tiles.images[row] for row in tiles.rows(["r0_c0#1", "r0_c0#2"]))
    across = np.array([[300.0, y] for y in (260, 280, 300)])
    assert upper.owns(across).tolist() == [True, False, False]
    assert lower.owns(across).tolist() == [False, False, True]

    user.key("Ctrl+Z")
    user.key("H")
    user.click(user.at("r0_c1"))
    user.key("S")
    user.press(user.dock.tools.only_selected)
    for point in line:
        user.click(point)
    user.key("Return")
    assert [name for name in user.project.tiles.ids if "#" in name] == ["r0_c1#1", "r0_c1#2"]


def test_each_stroke_of_naparis_brush_is_an_edit_of_the_tile_on_top(user, four, said, errors):
    tiles = four[0].tiles
    tiles = replace(tiles, imaging=replace(tiles.imaging, pixel_size_nm=4.0))
    user.open(replace(four[0], tiles=tiles))
    tools, layers, matches = user.dock.tools, list(user.viewer.layers), user.project.matches
    user.click(user.at("r0_c0"))
    user.key("P")
    layer = tools.brush.layer
    assert (user.viewer.layers.selection.active is layer, layer.mode) == (True, "paint")
    tools.brush_size.setValue(60)
    stroke = user.at("r0_c0", 470, 100), user.at("r0_c0", 470, 250)
    for _ in range(2):  # Going over it again does not reach the tile beneath.
        user.drag(*stroke)
    assert paint_at(user, "r0_c0", 470, 180) and not paint_at(user, "r0_c0", 470, 330)
    assert [image.paint is not None for image in user.project.tiles.images] == [1, 0, 0, 0]
    under = (abs(matches.p - (470, 175)) < (25, 75)).all(1) & (matches.p_tile == 0)
    assert 0 < under.sum() <= len(matches) - len(user.project.matches) < len(matches) / 4

    user.press(tools.all_tiles)
    user.click(stroke[0])
    assert user.hub.session.undo_label == "Paint on 2 tiles"
    user.key("Ctrl+Z")
    assert user.project.tiles.images[1].paint is None

    def shown(world):
        place = user.dock.layers.camera.chart.to_layer(world)
        return bool(layer.get_value(tuple(4 * place), world=True))

    user.hub.fly_to(stroke[0] - 200, stroke[0] + 200)
    user.wait()
    assert shown(stroke[0]) and not shown(stroke[0] - (100, 0))
    assert layer.data.size <= 1.5 * user.canvas.width() * user.canvas.height()
    user.key("E")
    assert tools.modes["erase"].isChecked()
    tools.brush_size.setValue(150)
    user.drag(*stroke)
    assert user.project.tiles.images == four[0].tiles.images and not shown(stroke[0])
    assert "Match again" in said[-1]

    user.key("H")
    assert list(user.viewer.layers) == layers
    user.key("Ctrl+Z")
    assert paint_at(user, "r0_c0", 470, 180) and not errors


def test_a_closed_stroke_is_filled_and_a_leak_is_refused(user, four, errors):
    user.open(four[0])
    user.press(user.dock.tools.tool.buttons["paint"])
    triangle = [user.at("r1_c1", *at) for at in ((200, 200), (400, 200), (300, 400))]
    for k in range(3):
        user.drag(triangle[k - 1], triangle[k])
    user.press(user.dock.tools.modes["fill"])
    user.click(user.at("r1_c1", 300, 270))
    assert paint_at(user, "r1_c1", 300, 270) and not paint_at(user, "r1_c1", 200, 400)
    filled, area = user.project, np.count_nonzero(user.dock.tools.brush.layer.data)
    user.click(user.at("r0_c0"))
    assert user.project.tiles is filled.tiles and "nothing of it" in errors[0]
    assert np.count_nonzero(user.dock.tools.brush.layer.data) == area
    user.viewer.layers.remove(user.dock.tools.brush.layer)
    user.wait()
    assert user.hub.view.tool == "look"


def test_a_dragged_tile_shows_its_agreement_and_snaps_away_from_false_matches(user, four, said):
    project, truth = four
    wrong = project.matches.p + np.where(project.matches.p_tile[:, None] == 0, (70, 50), 0)
    user.open(replace(project, matches=replace(project.matches, p=wrong)))
    tools, view = user.dock.tools, user.hub.view
    user.key("W")
    start = user.at("r0_c0", 200, 200)
    right = start + (70, 50)
    user.mouse(user.canvas, "press", user.on_screen(start))
    scores = []
    for world in (right, right + (14, -12)):
        user.mouse(user.canvas, "move", user.on_screen(world))
        user.wait()
        scores.append(tools.agreement.share)
    assert scores[0] > 0.5 > 0.2 > scores[1]
    assert view.two_colour and user.hub.scene.rows[-1] == 0
    user.mouse(user.canvas, "release", user.on_screen(world))
    user.wait()
    assert any(line.startswith("Snapped by") for line in said) and not view.two_colour
    assert not user.project.controls.placed.any() and user.hub.frame.is_exact
    assert max(seam_errors(user.project, truth).values()) < 1
    user.key("Ctrl+Z")
    assert user.hub.session.undo_label is None


def test_a_tile_stays_where_it_is_dropped_if_asked_to_or_if_nothing_agrees(user, four, said):
    user.open(four[0])
    before, pixel = corners(user.project), user.dock.layers.camera.pixel
    user.key("W")
    user.drag(user.at("r0_c0"), user.at("r0_c0") + (20, 0), CONTROL)
    user.press(user.dock.tools.snap)
    user.drag(user.at("r0_c0"), user.at("r0_c0") + (0, 20))
    assert_allclose(corners(user.project)[0], before[0] + 20 + 20j, atol=3 * pixel)
    user.press(user.dock.tools.snap)
    user.hub.fly_to(np.array([-900, -900]), np.array([1000, 1000]))
    user.drag(user.at("r0_c0"), user.at("r0_c0") - 800)
    assert said[-1].startswith("Not snapped.") and user.project.controls.placed[0]
    assert (user.project.matches.status == Status.AUTOMATIC).all()


def test_a_cancelled_snap_leaves_the_tile_where_it_was_dropped(user, four, said, monkeypatch):
    def endless(project, rows, progress):
        while True:
            progress("Matching again", 0.5)
            time.sleep(0.01)

    monkeypatch.setattr(mending, "snapped", endless)
    user.open(four[0])
    before, start = corners(user.project), user.at("r0_c0")
    user.key("W")
    for kind, world in (("press", start), ("move", start + 40), ("release", start + 40)):
        user.mouse(user.canvas, kind, user.on_screen(world))
    user.wait_until(user.dock.activity.cancel.isEnabled)
    user.press(user.dock.activity.cancel)
    assert "Not snapped: the search was stopped." in said and user.hub.frame.is_exact
    assert_allclose(corners(user.project)[0], before[0] + 40 + 40j, atol=4)


def test_a_tile_is_sent_to_the_back_and_blended_again(user, four):
    user.open(four[0])
    user.click(user.at("r1_c1"))
    for key, stacks in (("Shift+T", (("r1_c1",), ())), ("Shift+D", ((), ("r1_c1",)))):
        user.key(key)
        assert (user.project.winners, user.project.behind) == stacks
    assert user.hub.scene.rows[0] == 3
    user.key("Shift+B")
    assert user.project.behind == ()
