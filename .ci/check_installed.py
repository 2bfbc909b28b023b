"""Check an installed package: napari finds the plugin, and the demo opens and solves on SciPy."""

import os
import sys
import time

os.environ["NAPARI_CONFIG"] = ""

import napari  # noqa: E402
from qtpy.QtTest import QTest  # noqa: E402

import napari_montage  # noqa: E402
from napari_montage.cli.main import main  # noqa: E402
from napari_montage.ui.plugin import dock_of  # noqa: E402


def look_and_close() -> None:
    """Stand in for the user, once the demo is up."""
    viewer = napari.current_viewer()
    dock, deadline = dock_of(viewer), time.monotonic() + 120
    while not (dock.is_idle and dock.hub.project.solution) and time.monotonic() < deadline:
        QTest.qWait(100)
    assert dock.hub.project.solution.backend == "scipy"
    assert viewer.screenshot(flash=False)[..., :3].any(2).mean() > 0.2
    sys.stdout.write(dock.solve.status.text() + "\n")
    viewer.close()


assert napari_montage.__file__.startswith(sys.prefix)
napari.run = look_and_close
sys.exit(main(["demo"]))
