"""Opening, saving and recovering."""

from numpy.testing import assert_array_equal
from qtpy.QtCore import Qt

import napari_montage as nm
from napari_montage.images.sources.opening import image_size
from napari_montage.workflow.inputs.samples import sample_files, sample_folder
from napari_montage.workflow.session import autosave
from tests.helpers import (
    imaged,
    section,
    write_inputs,
)


def test_dropped_files_open_in_any_order_on_the_dock_or_the_canvas(user, tmp_path):
    user.drop(user.dock, *sample_files("section")[::-1])
    user.wait()
    assert (len(user.project.tiles), user.project.solution is not None) == (20, True)
    user.drop(user.viewer.window._qt_viewer, *write_inputs(section()[0], tmp_path)[::-1])
    user.wait()
    assert (len(user.project.tiles), len(user.project.matches), len(user.viewer.layers)) == (
        9,
        144,
        6,
    )


def test_bad_input_is_a_notification_and_the_section_stays(user, errors, tmp_path):
    user.sample("section")
    before, bad = user.project, tmp_path / "<b>cut.json"
    bad.write_bytes(sample_files("section")[1].read_bytes()[:900])
    user.press_and_pick(user.dock.load.open, bad)
    user.press_and_pick(user.dock.load.open, bad)
    assert user.project is before
    assert len(errors) == 2
    assert "cut short" in errors[0]
    assert "<b>" not in errors[0]
    assert user.dock.activity.message.textFormat() == Qt.TextFormat.PlainText


def test_missing_images_show_as_outlines_until_their_folder_is_given(user, tmp_path):
    files = write_inputs(imaged(tmp_path / "was", 2, 2)[0], tmp_path)
    (tmp_path / "was").rename(tmp_path / "is")
    user.drop(user.dock, *files)
    user.wait()
    assert "4 missing images" in user.dock.input.summary.text()
    assert 0.002 < user.picture().any(2).mean() < 0.1
    user.press_and_pick(user.dock.input.images, tmp_path / "is")
    assert "missing" not in user.dock.input.summary.text()
    assert user.picture().any(2).mean() > 0.3


def test_an_export_names_what_it_lacks(user, tmp_path):
    project, _ = imaged(tmp_path, 2, 2, size=(256, 256))
    (tmp_path / project.tiles.images[3].path).write_bytes(b"no image")
    user.open(project)
    user.export(tmp_path / "mosaic.ome.tif")
    said = user.dock.activity.message.text()
    assert "Do not trust" in said
    assert project.tiles.images[3].path in said


def test_saving_transforms_and_the_plot(user, tmp_path):
    tiles, matches = write_inputs(section()[0], tmp_path)
    user.drop(user.dock, tiles, matches)
    user.wait()
    for name in ("out.json", "out.txt"):
        user.press_and_pick(user.dock.save.transforms, tmp_path / name)
        assert_array_equal(
            nm.load(tmp_path / name).stage.coefficients,
            user.project.solution.transforms.coefficients,
        )
    for name in ("plot.png", "plot.csv"):
        user.press_and_pick(user.dock.lam.export, tmp_path / name)
    assert image_size(str(tmp_path / "plot.png"))[0] > 500
    assert len((tmp_path / "plot.csv").read_text().splitlines()) == 43
    before = tiles.read_bytes()
    user.press_and_pick(user.dock.save.transforms, tiles)
    user.answer("Cancel")
    assert tiles.read_bytes() == before


def test_unsaved_edits_are_offered_again_and_never_dropped_unasked(user, tmp_path):
    user.sample("problems")
    user.click(user.at("r1_c1"))
    user.key("Shift+F")
    user.qtbot.waitUntil(
        lambda: bool(list(autosave.autosave_folder().glob("*.montage"))), timeout=20_000
    )
    user.press_and_pick(user.dock.load.open, sample_folder("section") / "tiles.json")
    user.answer("Cancel")
    assert user.project.controls.frozen[5]
    user.key("Shift+K")
    user.viewer.window.remove_dock_widget(user.dock)

    user.open_dock()
    user.qtbot.waitUntil(user.dock.recovery.isVisible)
    user.press(user.dock.recovery.recover)
    assert (user.project.controls.frozen[5], user.project.controls.stiffness[5]) == (True, 10)
    assert user.hub.session.has_edits
    user.press_and_pick(user.dock.save.project, tmp_path / "p")
    assert nm.load(tmp_path / "p.montage").controls.frozen[5]
    assert list(autosave.autosave_folder().iterdir()) == []


def test_a_slow_edit_that_gives_way_to_the_next_is_named(user, errors):
    user.sample("problems")
    for label in ("Cut", "Match again"):
        user.dock.documents.change(label, lambda project, _: project)
    user.wait()
    assert errors == ["Cut: another edit overtook it, so please do it again."]
