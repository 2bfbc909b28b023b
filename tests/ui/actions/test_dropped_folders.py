"""A folder of which napari can make nothing goes to the dock."""

from tests.helpers import imaged


def test_a_folder_with_its_tiles_further_down_opens_when_dropped(user, tmp_path):
    imaged(tmp_path / "run/images", 1, 2, size=(128, 128))
    (tmp_path / "run/stage.csv").write_text("file,x,y\nr0_c0.png,0,0\nr0_c1.png,99,0\n")
    user.drop(user.viewer.window._qt_viewer, tmp_path)
    user.wait()
    assert user.project.stage.coefficients[1, 0, 0] == 99
    assert "Read the tiles from run/stage.csv." in user.dock.input.notes.text()
