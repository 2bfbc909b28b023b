"""What the benchmarks of the viewer share: a screen, the GUI thread's clock, and a drag.

It imports nothing of the package, so that it serves the first release too.
"""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from harness import run

LARGE = ("--rows", 78, "--cols", 77, "--points", 13)
"""The arguments of the case with 6,006 tiles."""
STRIDES = {True: 7, False: 2}
"""Of a drag, by whether scale is kept. The shorter one stays where the section shrinks."""


def on_a_screen(script: str, *arguments: object, cache: Path, **environment: str) -> Any:
    """Run a script that opens the viewer, with its thumbnails in a folder, and give its result."""
    has_screen = os.environ.get("DISPLAY") or sys.platform != "linux"
    screen = () if has_screen else ("xvfb-run", "-a", "-s", "-screen 0 1440x900x24")
    places = {"NAPARI_MONTAGE_CACHE": str(cache), "NAPARI_MONTAGE_AUTOSAVE": str(cache)}
    return run(*screen, sys.executable, script, *arguments, **places, **environment).json()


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

    def rest(self, seconds: float) -> None:
        """Run the event loop for a while."""
        end = time.perf_counter() + seconds
        self.until(lambda: time.perf_counter() > end)

    def take_stall(self) -> float:
        """Give the longest stall in ms, and start anew."""
        stall, self.stall, self._last = self.stall, 0.0, self.now()
        return 1e3 * stall


def drag(dock: Any, watch: Watch, stride: int) -> list[float]:
    """Time slider steps, each until the layers, the plots and the mosaic have all followed."""
    from qtpy.QtWidgets import QApplication

    slider, times = dock.lam.slider, []
    dock.hub.solver._rest.setInterval(60_000)  # The hand keeps moving, however slow OpenGL is.
    dock.lam.number.setModified(False)  # The release takes a box that it has cleared for typed in.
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
