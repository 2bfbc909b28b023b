"""The export dialog foretells what is written."""

import cv2
import numpy as np
import pytest
from qtpy.QtCore import QPointF

import napari_montage as nm
from tests.helpers import imaged


def bytes_of(path):
    return sum(each.stat().st_size for each in [path, *path.rglob("*")] if each.is_file())


def test_the_preview_the_region_and_the_size_are_those_of_the_file(user, tmp_path):
    user.sample("section")
    dialog = user.dock.save.dialog
    user.press(user.dock.save.mosaic)
    assert dialog.verdict.text() == "Unchecked. The seams have not been measured."
    whole = nm.mosaic(user.project)[0].compute()
    preview = dialog.overview.picture
    small = cv2.resize(whole, preview.shape[::-1], interpolation=cv2.INTER_AREA)
    assert np.corrcoef(small.ravel(), preview.ravel())[0, 1] > 0.9
    assert f"{whole.shape[1]:,} × {whole.shape[0]:,} px" in dialog.size_on_disk.text()
    for suffix in (".ome.tif", ".ome.zarr", ".png"):
        assert dialog.format.currentData() == suffix
        nm.render(user.project, tmp_path / f"whole{suffix}")
        written = bytes_of(tmp_path / f"whole{suffix}")
        assert dialog.bytes_expected == pytest.approx(written, rel=0.15)
        user.key("Down", dialog.format)

    def on_screen(x, y):
        return dialog.canvas.mapFromScene(dialog.frame.getViewBox().mapViewToScene(QPointF(x, y)))

    view, corner = dialog.canvas.viewport(), on_screen(*whole.shape[::-1])
    user.mouse(view, "move", corner, down=False)
    user.mouse(view, "press", corner)
    for at in (on_screen(1500, 1000), on_screen(900, 600)):
        user.mouse(view, "move", at)
    user.mouse(view, "release", at)
    assert dialog.region == pytest.approx([0, 0, 900, 600], abs=15)

    for box, value in zip(dialog.sides, (0, 0, 400, whole.shape[0]), strict=True):
        user.type_into(box, str(value))
    for box, value in zip(dialog.sides[:2], (100, 50), strict=True):
        user.type_into(box, str(value))
    assert dialog.isVisible()
    assert dialog.region == [100, 50, 400, whole.shape[0] - 50]
    expected = dialog.bytes_expected
    user.pick(tmp_path / "part")
    user.press(dialog.save)
    part = cv2.imread(str(tmp_path / "part.png"), 0)
    assert abs(part.astype(int) - whole[50:, 100:500]).mean() < 0.1
    assert expected == pytest.approx(bytes_of(tmp_path / "part.png"), rel=0.15)


def test_the_view_becomes_the_region_and_an_option_redraws_the_preview(user, tmp_path):
    imaged(tmp_path, 2, 2, size=(256, 256))
    user.press_and_pick(user.dock.load.open, tmp_path)
    dialog = user.dock.save.dialog
    user.press(user.dock.save.mosaic)
    assert dialog.verdict.text().startswith("Not ready. The tiles are not stitched yet.")
    user.hub.fly_to(np.array([200.0, 200.0]), np.array([300.0, 300.0]))
    user.press(dialog.in_view)
    x, y, width, height = dialog.region
    window = dialog.overview.plan.window
    assert (window.x + x + width / 2, window.y + y + height / 2) == pytest.approx((250, 250), abs=2)
    assert width / height == pytest.approx(user.canvas.width() / user.canvas.height(), rel=0.03)

    feathered = dialog.overview.picture
    user.key("Down", dialog.rendering.widgets["blend"].native)
    assert user.project.rendering.blend == "hard"
    assert not np.array_equal(dialog.overview.picture, feathered)
    assert dialog.region == [x, y, width, height]
    user.press(dialog.whole)
    assert dialog.region is None
