"""Judging and repairing how the sections of a volume lie on each other."""

import json
import shutil
import threading
from dataclasses import replace

import cv2
import numpy as np
import pytest
from qtpy.QtCore import QPointF

import napari_montage as nm
from napari_montage.core.arrays import as_complex, as_points
from napari_montage.core.geometry.affines import chained
from napari_montage.core.geometry.polylines import offsets_from
from napari_montage.simulate.section import Grid
from napari_montage.simulate.stack import Stack, write_stack
from napari_montage.ui.actions import volume_repairs
from napari_montage.volume import stages
from napari_montage.volume.dense.by_hand import reject_area
from napari_montage.volume.fit.stage import judge_fit
from napari_montage.volume.outputs import result_files
from napari_montage.volume.outputs.exporting import scene_of
from napari_montage.volume.runner.engine import Engine
from napari_montage.volume.runner.manifest import read_volume
from napari_montage.volume.runner.records import Placement
from napari_montage.volume.runner.store import Store
from napari_montage.volume.series import watching
from napari_montage.workflow.session.winning import to_back
from tests.ui.conftest import LEFT
from tests.volume.test_fit_and_order import ROUGH, SIDE, listed
from tests.volume.volumes import aligned

SIZE, FOLDED, WRONG = 320, 1, 3
FOLD = np.array([-500 - 100j, 500 + 60j])
"""In the block of tissue."""
MIDDLE, RAW_MIDDLE = 290 + 290j, np.full(2, SIZE / 2)


@pytest.fixture(scope="module")
def aligned_once(tmp_path_factory):
    """Five sections under dense fields. One has a fold, and another is then wrongly warped."""
    folder = tmp_path_factory.mktemp("across")
    recipe = Stack(sections=5, grid=Grid(rows=2, columns=2, size=(SIZE, SIZE)), shift=0.01)
    write_stack(folder, recipe, np.random.default_rng(0))
    truth = nm.load(folder / "truth.json")
    raw = np.indices((SIZE, SIZE))[::-1].reshape(2, -1).T.astype(float)
    for row in np.flatnonzero(truth.tiles.z == FOLDED):
        path, world = truth.tiles.images[row].path, as_complex(truth.stage.apply(row, raw))
        is_dark = abs(offsets_from(FOLD, world)).reshape(SIZE, SIZE) < 5
        cv2.imwrite(path, np.where(is_dark, 15, cv2.imread(path, 0)).astype(np.uint8))
    aligned(folder / "tiles.json", None, folder / "out", depth=1, dense=True)
    store, volume = Store(folder / "out"), read_volume(folder / "out")
    sound = scene_of(store, section := volume.sections[WRONG])
    turn = 1.04 * np.exp(0.5j)
    slip = as_points(np.array([(1 - turn) * MIDDLE + 30, turn, 1j * turn]))
    old = Placement.read(store, section.placement)
    slipped = replace(old, joint=chained(old.joint, slip), base=chained(old.base, slip))
    section.placement = slipped.put(store)
    stages.finish(Engine(store), volume, range(5))
    judge_fit(Engine(store), volume, [WRONG])
    result_files.write_tiles(store, volume)
    result_files.write_records(store, volume)
    return store, sound, shutil.copytree(store.folder, folder / "spare")


@pytest.fixture
def store(aligned_once):
    store, _, spare = aligned_once
    shutil.rmtree(store.folder)
    shutil.copytree(spare, store.folder)
    return store


def open_at(user, store, z):
    user.dock.volumes.open(store.folder, float(z))
    user.wait()
    return user.dock


def written(store):
    """The files that the user gets and keeps."""
    paths = [*store.folder.glob("*.json"), *store.folder.glob("repairs/*")]
    return {path.name: path.read_bytes() for path in paths}


def specs_by_section(store):
    return [store.read(section.specs) for section in read_volume(store.folder).sections]


def placed(store, k):
    return scene_of(store, read_volume(store.folder).sections[k])


def click_cell(user, table, row, column):
    user.reveal(table)
    at = table.visualRect(table.model().index(row, column)).center()
    user.qtbot.mouseClick(table.viewport(), LEFT, pos=at)
    user.wait()


def click_plot(user, widget, box, point):
    at = widget.mapFromScene(box.mapViewToScene(QPointF(*point)))
    user.qtbot.mouseClick(widget.viewport(), LEFT, pos=at)
    user.wait()


def row_likeness(pictures, a, b):
    """Correlate two sections in the XZ and the YZ cut, where both have data."""
    first, second = pictures[:, a].ravel(), pictures[:, b].ravel()
    both = (first > 0) & (second > 0)
    return np.corrcoef(first[both], second[both])[0, 1]


def test_a_wrongly_warped_section_is_mended_by_landmarks(user, store, aligned_once, errors):
    dock, before, specs = open_at(user, store, 0), written(store), specs_by_section(store)
    assert dock.badge.word.text() == "Ready"
    rows = [row.z for row in dock.sections.table.rows]
    click_cell(user, dock.sections.list, rows.index(WRONG), 0)
    assert dock.badge.word.text() == "Not ready" and "section 2" in dock.badge.why.text()
    user.press(dock.fit.partner.buttons["previous"])
    user.press(dock.fit.cuts)
    cuts = dock.fit.window_of_cuts
    wrong_cuts = cuts.slices.pictures
    assert row_likeness(wrong_cuts, 2, WRONG) < 0.25

    user.press(dock.across.landmarks)
    picker, sound, wrong = dock.across.picker, aligned_once[1], placed(store, WRONG)
    tiles = np.arange(4)
    pairs = np.stack([each.maps.forward(tiles, RAW_MIDDLE) for each in (wrong, sound)], 1)
    for pair in picker.drawn.to_pictures(pairs):
        for pane, point in zip(picker.panes.panes, pair, strict=True):
            click_plot(user, pane, pane.box, point)
    assert picker.state.text() == "4 pairs, not solved yet." and written(store) == before
    user.press(picker.solve)

    mended = placed(store, WRONG).maps.forward(tiles, RAW_MIDDLE)
    assert abs(as_complex(pairs[:, 0] - pairs[:, 1])).min() > 50
    assert abs(as_complex(mended - pairs[:, 1])).max() < 4
    is_same = [old == new for old, new in zip(specs, specs_by_section(store), strict=True)]
    assert is_same == [True, True, True, False, True]
    assert dock.badge.word.text() == "Ready" and dock.volumes.standings[WRONG].shift_px < 3
    assert picker.state.text() == "4 pairs, in the volume." and not picker.solve.isEnabled()
    assert len(json.loads(written(store)["3.field.json"])["landmarks"]) == 4
    assert row_likeness(cuts.slices.pictures, 2, WRONG) > 0.4
    assert (np.delete(cuts.slices.pictures - wrong_cuts, WRONG, axis=1) == 0).all()

    after = written(store)
    user.key("PgDown", picker)  # Undo comes back to the section that it concerns.
    assert dock.volumes.index == 4
    user.key("Ctrl+Z")
    assert written(store) == before and (cuts.slices.pictures == wrong_cuts).all()
    assert (dock.volumes.index, dock.badge.word.text()) == (WRONG, "Not ready")
    user.key("Ctrl+Shift+Z", picker)
    assert written(store) == after and len(picker.panes.pairs) == 4

    specs = specs_by_section(store)  # A mended section is frozen too, for the repair of the next.
    user.key("PgDown")
    user.press(dock.across.pens["box"])
    user.drag((200, 200), (300, 300))
    assert specs_by_section(store)[:4] == specs[:4] and "4.field.json" in written(store)
    assert errors == []


def test_the_map_and_the_cuts_follow_the_section_and_lead_to_the_worst_place(user, store):
    dock = open_at(user, store, 2)
    volume, layers = dock.volumes.volume, dock.fit.layers
    shifts = [section.fit.shift_median_px for section in volume.sections[:-1]]
    z, plotted = dock.depth_plot.lines["shift"].getData()
    assert z.tolist() == [0.5, 1.5, 2.5, 3.5] and plotted[:2].tolist() == shifts[:2]
    assert dock.fit.partner.buttons["next"].text() == "z 3: unlike"
    table = dock.sections.table
    cells = {row.z: table.data(table.index(n, 2)) for n, row in enumerate(table.rows)}
    assert (cells[0], cells[2]) == (f"{shifts[0]:.2f} px", "unlike")
    user.press(dock.fit.map.buttons["likeness"])
    assert layers.fit.name == "Likeness to z 3" and np.nanmean(layers.fit.data) < 0.1
    user.press(dock.fit.partner.buttons["previous"])
    assert layers.fit.name == "Likeness to z 1" and np.nanmean(layers.fit.data) > 0.3
    user.press(dock.depth.neighbour.buttons["next"])
    assert not layers.fit.visible and dock.fit.partner.buttons["next"].isChecked()
    user.press(dock.depth.neighbour.buttons["none"])

    rows = [row.z for row in dock.sections.table.rows]
    click_cell(user, dock.sections.list, rows.index(0), 2)
    fit, camera = volume.sections[0].fit, dock.layers.camera
    assert layers.fit.name == "Shift to z 1"
    assert np.mean(camera.box(), axis=0) == pytest.approx(fit.worst_at)
    maps = dock.volumes.partner.maps
    column, row = np.round((fit.worst_at - maps.origin) / maps.spacing).astype(int)
    under_the_camera = layers.fit.world_to_data(user.viewer.scene.camera.center[-2:])
    assert under_the_camera == pytest.approx((row, column))
    assert np.array_equal(layers.fit.data[maps.distance > 0], maps.distance[maps.distance > 0])

    user.press(dock.fit.cuts)
    cuts, point = dock.fit.window_of_cuts, np.round(fit.worst_at) + (20, -10)
    user.type_into(cuts.reach, "1")
    user.press(cuts.pick)
    user.click(point)
    assert (cuts.slices.cross.x, cuts.slices.cross.y) == pytest.approx(point, abs=1)
    assert cuts.slices.places == range(2) and not user.hub.view.selection.tiles
    click_plot(user, cuts.view, cuts.plots[0].vb, (point[0], 1))
    assert (dock.volumes.index, cuts.slices.places) == (1, range(3))
    user.sample("section")
    assert not cuts.isVisible() and {"Folds", "Shift to z 2"}.isdisjoint(
        map(str, user.viewer.layers)
    )


def test_a_section_is_drawn_with_its_field_until_its_tiles_are_edited(user, store, tmp_path):
    dock = open_at(user, store, FOLDED)
    (fold,) = dock.across.table.rows
    assert dock.across.heading.text().endswith("1 fold") and dock.layers.is_shown("Folds")
    user.press(dock.fit.map.buttons["shift"])
    user.screenshot("volume")

    def shown():
        return dock.layers["Mosaic"].data[0].sheet.subject.scene

    scene, volume_s = shown(), placed(store, FOLDED)
    assert scene.tiles.ids == volume_s.tiles.ids and len(scene.tiles) > len(user.project.tiles)
    assert scene.maps.centres(scene.rows) == pytest.approx(
        volume_s.maps.centres(scene.rows), abs=0.1
    )
    user.export(tmp_path / "section.png")
    picture = cv2.imread(str(tmp_path / "section.png"), 0)
    column, row = (fold.line[len(fold.line) // 2] - scene.bounds()[0]).astype(int)
    assert not picture[row - 8 : row + 9, column - 8 : column + 9].all()

    user.key("W")
    assert shown().tiles is user.project.tiles
    assert dock.legend.line.text().startswith("Without its field")
    user.key("H")
    assert shown().tiles.ids == volume_s.tiles.ids


def test_folds_and_areas_are_drawn_and_taken_back(user, store, errors):
    dock, before = open_at(user, store, FOLDED), written(store)
    panel, (found,) = dock.across, dock.across.table.rows
    click_cell(user, panel.list, 0, 0)
    user.press(panel.remove)
    assert [each.kind for each in panel.table.rows] == ["dismissed"]
    assert len(placed(store, FOLDED).tiles) == 4

    user.press(panel.pens["line"])
    user.drag(found.line[0], found.line[-1])
    drawn = panel.table.rows[0]
    assert drawn.text == "Drawn fold, 10 px wide, cut" and len(placed(store, FOLDED).tiles) > 4
    assert abs(offsets_from(as_complex(found.line), as_complex(drawn.line[2:-2]))).max() < 8
    assert not panel.pens["line"].isChecked()

    user.press(panel.pens["box"])
    user.drag((200, 380), (330, 470))
    area = panel.table.rows[-1].line
    assert [*area.min(0), *area.max(0)] == pytest.approx([200, 380, 330, 470], abs=6)
    assert json.loads(written(store)["1.field.json"])["rejected"]
    for _ in range(3):
        user.press(dock.activity.undo)
    assert written(store) == before and not dock.activity.undo.isEnabled() and errors == []

    reject_area(store, FOLDED, area)  # As a script might, while the dock is open.
    theirs = written(store)
    user.press(dock.activity.redo)
    assert written(store) == theirs and "has been changed from elsewhere" in errors[0]


def test_a_repair_that_is_stopped_or_refused_changes_nothing(user, store, errors, monkeypatch):
    dock, before = open_at(user, store, 0), written(store)
    solve, (begun, go_on) = volume_repairs.solve_field, (threading.Event(), threading.Event())

    def held_up(engine, z):
        solve(engine, z)
        begun.set()
        go_on.wait(60)

    monkeypatch.setattr(volume_repairs, "solve_field", held_up)
    user.press(dock.across.pens["box"])
    start, end = user.on_screen((100, 100)), user.on_screen((250, 250))
    for kind, at in (("press", start), ("move", end), ("release", end)):
        user.mouse(user.canvas, kind, at)
    user.wait_until(begun.is_set)
    assert written(store) != before and not dock.across.landmarks.isEnabled()
    user.press(dock.activity.cancel, wait=False)
    go_on.set()
    user.wait()
    assert written(store) == before
    assert dock.activity.message.text() == "Cancelled. The volume stays as it was."

    user.press(dock.across.pens["line"])
    dock.layers.camera.fit(np.array([2000.0, 2000]), np.array([2400.0, 2400]))
    user.drag((2100, 2100), (2300, 2300))
    assert errors == ["Section 0: the line runs over none of its tiles."]
    assert written(store) == before and not dock.activity.undo.isEnabled()


def test_an_edit_during_a_repair_or_its_undoing_is_kept(user, store, errors):
    dock, hub, before = open_at(user, store, 0), user.hub, written(store)

    def send_back():
        hub.edit("Send to back", lambda project: to_back(project, project.tiles.ids[:1]))
        user.wait()
        assert hub.project.behind == hub.project.tiles.ids[:1] and hub.session.has_edits

    dock.bench.pen.drawn.emit("box", np.array([[100.0, 100], [250, 100], [250, 250], [100, 250]]))
    send_back()
    assert written(store) != before
    user.press(dock.activity.undo)
    dock.volumes.go_to(2)
    user.wait()
    dock.bench.repairs.step(-1)
    send_back()
    assert written(store) == before and dock.volumes.index == 2 and errors == []


def test_the_order_is_named_and_applied(user, tmp_path, monkeypatch, errors):
    monkeypatch.setattr(watching, "usual_workers", lambda: 0)
    recipe = Stack(sections=6, grid=Grid(rows=1, columns=1, size=(SIDE, SIDE)), thickness_px=4)
    write_stack(tmp_path / "source", recipe, np.random.default_rng(0))
    tiles = listed(tmp_path / "source", tmp_path, [0, 1, 3, 2, 4, 5], {5: np.fliplr})
    aligned(tiles, None, tmp_path / "out", depth=1, stages=ROUGH)
    dock = open_at(user, Store(tmp_path / "out"), 2)
    (finding,) = dock.volumes.volume.order.findings
    assert (finding.kind, finding.z) == ("swapped", [2, 3])
    assert dock.order.text.text() == finding.text and finding.text in dock.badge.why.text()
    user.press(dock.order.apply)
    assert [each.input_z for each in dock.volumes.volume.sections] == [0, 1, 3, 2, 4, 5]
    assert not dock.order.isVisible() and errors == []
    user.key("End", dock.depth.slider)
    assert dock.sections.detail.text().startswith("It is a mirror image, and was turned over.")
