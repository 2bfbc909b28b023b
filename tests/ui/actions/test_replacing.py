"""Nothing is replaced from the dock without a question."""

import shutil

import zarr

import napari_montage as nm
from napari_montage.formats.ours import is_mosaic
from tests.helpers import imaged, touching


def test_every_save_asks_before_it_replaces_something(user, tmp_path, errors):
    user.open(imaged(tmp_path / "tiles", 2, 2, size=(256, 256))[0])
    dock = user.dock
    user.press(dock.save.mosaic)
    for button, typed, suffix in (
        (dock.save.dialog.save, "a", ".ome.tif"),
        (dock.save.transforms, "b.json", ""),
        (dock.save.matches, "c", ".json"),
        (dock.save.project, "d", ".montage"),
        (dock.lam.export, "e.csv", ""),
        (dock.problems.export, "f", ".csv"),
        (dock.settings.save, "g.json", ""),
    ):
        (target := tmp_path / (typed + suffix)).write_text("somebody's work")
        user.press_and_pick(button, tmp_path / typed)
        assert "did not write it" in user.questions[0].text()
        user.answer("Cancel")
        assert target.read_text() == "somebody's work"

    folder = tmp_path / "data.zarr"
    zarr.open_group(folder, mode="w").attrs["owner"] = "somebody"
    user.export(folder)
    assert "All that the folder holds" in user.questions[0].text()
    user.answer("Cancel")
    assert zarr.open_group(folder, mode="r").attrs["owner"] == "somebody"
    user.export(folder)
    user.answer("Overwrite")
    assert is_mosaic(folder)
    user.export(folder)
    user.answer("Cancel")

    user.export(user.project.tiles.images[0].path)
    assert "is an input" in user.questions[0].text()
    user.answer("Cancel")
    user.press_and_pick(dock.save.transforms, tmp_path / "nowhere/out.json")
    assert ["does not exist" in error for error in errors] == [True]


def test_matches_found_after_replacing_an_image_are_in_use(user, tmp_path):
    project, _ = imaged(tmp_path / "tiles", 2, 2, size=(256, 256))
    retaken = shutil.copy(project.tiles.images[3].path, tmp_path / "retaken.png")
    user.open(project)
    user.click(user.at("r1_c1", 150, 150))
    user.press_and_pick(user.dock.edit.image, retaken)
    assert not user.project.solution.used[touching(user.project, "r1_c1")].any()
    user.press(user.dock.solve.find)
    assert user.project.solution.used[touching(user.project, "r1_c1")].mean() > 0.8
    assert nm.report(user.project)["trusted"]
