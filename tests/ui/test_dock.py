"""The dock as a guest in napari's process."""

import gc
import os
import subprocess
import sys
import threading

import cv2
import pyqtgraph
import threadpoolctl  # noqa: F401 - Its import sets a variable of the environment.
from napari.settings import get_settings

from tests.helpers import (
    imaged,
)


def test_the_process_is_left_as_it_was(user, tmp_path):
    def state():
        viewer = user.viewer
        hooks = [*viewer.keymap, *viewer.mouse_drag_callbacks, *viewer.mouse_move_callbacks]
        settings = get_settings().plugins.model_dump(), dict(pyqtgraph.CONFIG_OPTIONS)
        collector = gc.get_threshold(), gc.get_freeze_count()
        return (
            sys.getswitchinterval(),
            cv2.getNumThreads(),
            collector,
            dict(os.environ),
            settings,
            hooks,
        )

    user.viewer.window.remove_dock_widget(user.dock)
    user.viewer.layers.clear()
    gc.unfreeze()  # The fixture's frozen objects would dwindle as they are freed.
    before = state()
    user.open_dock()
    imaged(tmp_path, 2, 2, size=(256, 256))
    user.press_and_pick(user.dock.load.open, tmp_path)
    user.press(user.dock.solve.find)
    assert user.project.solution is not None
    assert state()[:-1] == before[:-1]
    user.viewer.window.remove_dock_widget(user.dock)
    assert state() == before
    assert not any(layer.keymap for layer in user.viewer.layers)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("montage")]


def test_closing_napari_during_a_solve_is_clean(tmp_path):
    script = """
import napari, numpy
from qtpy.QtCore import QTimer
from napari_montage.simulate.section import Grid, make_section
from napari_montage.ui.launch import open_viewer
viewer, dock = open_viewer()
dock.hub.session.open(make_section(Grid(rows=70, columns=70), numpy.random.default_rng(0))[0])
def close(step, share):
    if share > 0.1 and dock.hub.solver.is_solving:
        print("closing while solving")
        QTimer.singleShot(0, dock.window().close)
dock.hub.solver.jobs.progressed.connect(close)
napari.run()
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=120
    )
    assert (done.returncode, done.stdout.splitlines()[0]) == (0, "closing while solving")
    assert "Traceback" not in done.stderr
