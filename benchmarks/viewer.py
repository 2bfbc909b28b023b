"""How live the viewer stays. Each case runs this file in a process of its own."""

from __future__ import annotations

import json
import os
import shutil
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from harness import WORK, case, link_images, run, table


def main(repeats: int) -> None:
    """Print the table."""
    screen = (
        ()
        if os.environ.get("DISPLAY") or sys.platform != "linux"
        else ("xvfb-run", "-a", "-s", "-screen 0 1440x900x24")
    )
    cache, columns = WORK / "cache", {}
    shutil.rmtree(cache, ignore_errors=True)
    large = case("--rows", 78, "--cols", 77, "--points", 13)
    for name, folder in (
        ("529 tiles", case()),
        ("6,006 tiles", large),
        ("6,006, second opening", large),
    ):
        link_images(folder)
        places = {"NAPARI_MONTAGE_CACHE": str(cache), "NAPARI_MONTAGE_AUTOSAVE": str(cache)}
        columns[name] = run(*screen, sys.executable, __file__, folder, **places).json()
    keys = next(iter(columns.values()))
    table(
        "The viewer",
        ("", *columns),
        [[key, *(found[key] for found in columns.values())] for key in keys],
    )


class Watch:
    """Clocks the GUI thread, with OpenGL's time counted apart. Make it before the viewer.

    OpenGL draws the canvas, and composes the window after any widget has painted itself.
    The painting of widgets counts as ours.
    """

    def __init__(self) -> None:
        from qtpy.QtCore import QEvent, Qt, QTimer
        from qtpy.QtWidgets import QApplication
        from vispy import gloo, scene

        self.drawing, self.painting, self.frames = 0.0, 0.0, []
        draw, watch = scene.SceneCanvas.on_draw, self

        def timed(canvas: Any, event: Any) -> None:
            start = time.perf_counter()
            draw(canvas, event)
            gloo.finish()
            self.frames.append(time.perf_counter() - start)
            self.drawing += self.frames[-1]

        class Application(QApplication):
            def notify(self, receiver: Any, event: QEvent) -> bool:
                kind, start, painted = event.type(), time.perf_counter(), watch.painting
                handled = super().notify(receiver, event)
                spent = time.perf_counter() - start
                if kind == QEvent.Type.Paint:
                    watch.painting = painted + spent
                elif kind == QEvent.Type.UpdateRequest and receiver.inherits("QMainWindow"):
                    watch.drawing += spent - (watch.painting - painted)
                return handled

        timed.__name__, scene.SceneCanvas.on_draw = "on_draw", timed
        QApplication.setAttribute(Qt.ApplicationAttribute.AA_ShareOpenGLContexts)
        self._application = Application([])
        self._last, self.stall = self.now(), 0.0
        self._timer = QTimer(interval=2, timerType=Qt.TimerType.PreciseTimer)
        self._timer.timeout.connect(self._beat)
        self._timer.start()

    def now(self) -> float:
        """Read a clock that stands still while OpenGL draws."""
        return time.perf_counter() - self.drawing

    def _beat(self) -> None:
        last, self._last = self._last, self.now()
        self.stall = max(self.stall, self._last - last)

    def until(self, reached: Callable[[], object]) -> None:
        """Run the event loop."""
        from qtpy.QtCore import QEventLoop, QTimer

        loop, poll = QEventLoop(), QTimer(interval=5)
        poll.timeout.connect(lambda: reached() and loop.quit())
        poll.start()
        loop.exec()
        poll.stop()

    def take_stall(self) -> float:
        """Give the longest stall in ms, and start anew."""
        stall, self.stall, self._last = self.stall, 0.0, self.now()
        return 1e3 * stall


def _drag(dock: Any, watch: Watch, stride: int = 7) -> list[float]:
    """Time slider steps, each until the layers, the plots and the mosaic have all followed."""
    from qtpy.QtWidgets import QApplication

    slider, times = dock.lam.slider, []
    dock.hub.solver._rest.setInterval(60_000)  # The hand keeps moving, however slow OpenGL is.
    slider.setSliderDown(True)
    for step in range(60):
        start = watch.now()
        slider.setValue(slider.minimum() + 20 + stride * step)
        for _ in range(4):
            QApplication.processEvents()
        spent = watch.now() - start
        assert dock.hub.frame.lam == float(dock.lam.number.text())
        while not dock.layers.mosaic.is_idle:
            time.sleep(0.002)
        start = watch.now()
        for _ in range(2):
            QApplication.processEvents()
        times.append(1e3 * (spent + watch.now() - start))
    slider.setSliderDown(False)
    return times


def _measure(folder: Path) -> dict[str, float]:
    import numpy as np
    import psutil

    from napari_montage.ui.launch import open_viewer
    from napari_montage.workflow.session import findings
    from napari_montage.workflow.session.edits import with_settings

    findings.DEFAULT_CORRECTION = "none"  # The linked images do not show what the matches say.
    watch, found = Watch(), {}
    viewer, dock = open_viewer()
    hub = dock.hub
    settled = time.perf_counter() + 1.5
    watch.until(lambda: time.perf_counter() > settled)
    watch.take_stall()
    start = time.perf_counter()
    dock.documents.open(folder / "tiles.json", folder / "matches.json")
    outlines = dock.layers["Outlines"]
    watch.until(lambda: outlines in viewer.layers and len(outlines.vertices) > 3)
    frames = len(watch.frames)
    watch.until(lambda: len(watch.frames) > frames)
    found["outlines on screen (s)"] = time.perf_counter() - start
    found["longest stall, loading (ms)"] = watch.take_stall()
    watch.until(lambda: hub.project.solution)
    found["solved (s)"] = time.perf_counter() - start
    watch.until(lambda: dock.is_idle)
    found["all images read, both sweeps done (s)"] = time.perf_counter() - start
    found["longest stall, solving, sweeping, reading images (ms)"] = watch.take_stall()
    for name, keep_scale in (
        ("slider step", True),
        ("slider step while the section shrinks", False),
    ):
        hub.edit("Keep scale", partial(with_settings, keep_scale=keep_scale))
        watch.until(lambda: dock.is_idle)
        drawn, steps = watch.drawing, _drag(dock, watch, 7 if keep_scale else 2)
        found[f"{name}, median (ms)"] = median(steps)
        found[f"{name}, 95th percentile (ms)"] = float(np.percentile(steps, 95))
        found[f"{name}: software OpenGL besides, mean (ms)"] = (
            1e3 * (watch.drawing - drawn) / len(steps)
        )
        watch.until(lambda: dock.is_idle)
    hub.edit("Keep scale", partial(with_settings, keep_scale=True))
    watch.until(lambda: dock.is_idle)
    watch.take_stall()
    for centre in hub.frame.centres[:: len(hub.frame.centres) // 60]:  # Enough to fill the cache.
        hub.fly_to(centre - 400, centre + 400)
        frames = len(watch.frames)
        watch.until(lambda frames=frames: len(watch.frames) > frames and dock.is_idle)
    found["longest stall, touring at full resolution (ms)"] = watch.take_stall()
    found["image cache (MB)"] = hub.store.used_bytes / 2**20
    family = [psutil.Process(), *psutil.Process().children()]
    peaks = [
        line.split()[1]
        for p in family
        for line in Path(f"/proc/{p.pid}/status").read_text().splitlines()
        if "VmHWM" in line
    ]
    found["peak memory, with the solver process (MB)"] = sum(map(int, peaks)) / 2**10
    viewer.close()
    return found


if __name__ == "__main__":
    print(json.dumps(_measure(Path(sys.argv[1]))))
