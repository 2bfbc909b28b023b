"""A format that another package adds, in the dock."""

from numpy.testing import assert_allclose
from qtpy.QtWidgets import QFileDialog

import napari_montage as nm
from napari_montage.ui.widgets.dialogs import InputPicker
from tests.installing import install, toy_section


def test_a_toy_format_is_offered_opened_and_saved(user, errors, tmp_path, monkeypatch):
    stage, project = toy_section(tmp_path)
    install(monkeypatch, tmp_path, "tests.toy_format:TOY")
    offered = []

    def to_open(picker):
        offered.append(";;".join(picker.nameFilters()))
        return [stage]

    def to_save(parent, title, folder, filters):
        offered.append(filters)
        return str(tmp_path / "solved"), "Toy positions (*.toy)"

    monkeypatch.setattr(InputPicker, "choose", to_open)
    monkeypatch.setattr(QFileDialog, "getSaveFileName", to_save)
    user.press(user.dock.load.open)
    assert "*.toy" in offered[0]
    assert user.project.tiles.ids == project.tiles.ids

    user.press(user.dock.solve.find)
    user.press(user.dock.save.transforms)
    assert "Toy positions (*.toy)" in offered[1].split(";;")
    wanted = user.project.solution.transforms.coefficients[:, 0]
    assert_allclose(nm.load(tmp_path / "solved.toy").stage.coefficients[:, 0], wanted)

    user.drop(user.canvas, tmp_path / "solved.toy")
    user.wait()
    user.answer("Discard edits")  # The matches that were found.
    assert user.project.provenance.files == (str(tmp_path / "solved.toy"),)
    assert not errors
