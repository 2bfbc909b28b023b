"""The viewer's rows of the ratios. Each measurement runs this file in a process of its own."""

from __future__ import annotations

import json
import shutil
import sys
import time
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from typing import Any

from harness import WORK, case, link_images, release
from ratio_rows import Row, in_turn, row
from viewer_cases import measured_section, with_fields, with_real_images
from viewer_clock import LARGE, STRIDES, Watch, drag, on_a_screen

_MOST_ROUNDS = 3
_FEW, _MANY = 37, 6006


def viewer(repeats: int) -> Iterator[Row]:
    """Drag the slider, open a large section, and edit a small and a large one by hand."""
    small, large, rounds = case(), case(*LARGE), min(repeats, _MOST_ROUNDS)
    sections = [with_real_images(folder) for folder in (small, large)]
    ours, old = _run("steps", *sections), _run("steps", *sections, **release())
    for name, own, theirs in zip(("529", "6,006"), ours, old, strict=True):
        job = f"a slider step, {name} tiles"
        yield row(f"{job} (ms)", own["plain"], "the release", theirs["plain"], 2 / 3)
        for kind in ("shrinking", "elastic"):
            yield row(f"{job}, {kind} (ms)", own[kind], "the plain step", own["plain"], 1.25)

    link_images(large)
    opening = partial(_run, "stall", large)
    ours, old = map(median, in_turn(rounds, opening, partial(opening, **release())))
    yield row("the longest stall while 6,006 tiles open (ms)", ours, "the release", old, 0.5)

    few, many = _run("edits", rounds)
    for job, ms in many.items():
        yield row(f"{job}, 6,006 tiles (ms)", ms, "37 tiles", few[job], 2)


def _run(*arguments: object, **environment: str) -> Any:
    """Measure in a viewer that has never seen the images."""
    shutil.rmtree(cache := WORK / "cache", ignore_errors=True)
    return on_a_screen(__file__, *arguments, cache=cache, **environment)


class _Bench:
    """A viewer with an empty dock: today's or, if that is what Python finds, the release's."""

    def __init__(self) -> None:
        from napari_montage.ui.launch import open_viewer

        self.is_release = find_spec("napari_montage.workflow.edits") is not None
        if self.is_release:
            from napari_montage.workflow.edits import with_settings
        else:
            from napari_montage.workflow.session import findings
            from napari_montage.workflow.session.edits import with_settings

            findings.DEFAULT_CORRECTION = "none"  # The images do not show what the matches say.
        self._with_settings, self.watch = with_settings, Watch()
        self.viewer, self.dock = open_viewer()
        self.hub = self.dock.hub
        self.watch.rest(1.5)

    def settle(self) -> None:
        """Wait until all is solved, read and drawn."""
        self.watch.until(lambda: self.dock.is_idle)

    def show(self, project: Any) -> None:
        """Open a project, in place of the last one and its edits."""
        self.hub.session.open(project)
        self.settle()

    def step_ms(self, *, keep_scale: bool) -> float:
        """Give the median step of a drag."""
        self.hub.edit("Keep scale", partial(self._with_settings, keep_scale=keep_scale))
        self.settle()
        steps = drag(self.dock, self.watch, STRIDES[keep_scale])
        self.settle()
        return median(steps)

    def steps(self, *sections: str) -> list[dict[str, float]]:
        """Time the slider on some sections. The release has only the plain step."""
        import napari_montage as nm

        found = []
        for tiles in map(Path, sections):
            self.show(project := nm.load(tiles, tiles.with_name("matches.json")))
            found.append(steps := {"plain": self.step_ms(keep_scale=True)})
            if not self.is_release:
                steps["shrinking"] = self.step_ms(keep_scale=False)
                self.show(with_fields(project))
                steps["elastic"] = self.step_ms(keep_scale=True)
        return found

    def stall(self, folder: str) -> float:
        """Give the longest stall until a section is solved and swept. Its images are being read."""
        self.watch.take_stall()
        self.dock.documents.open(Path(folder, "tiles.json"), Path(folder, "matches.json"))
        self.watch.until(lambda: self.hub.session.is_open and self.hub.project.solution)
        self.watch.until(lambda: self.hub.solver.is_idle)
        return self.watch.take_stall()

    def edits(self, rounds: str) -> list[dict[str, float]]:
        """Time edits of tiles amid a small and a large section, seen from close by."""
        found = []
        for number in (_FEW, _MANY):
            self.show(measured_section(number))
            side, times = round(number**0.5), {}
            for tile in range(first := side * (side // 2) + side // 2 - 2, first + int(rounds)):
                centre = self.hub.frame.centres[tile]
                self.hub.fly_to(centre - 3000, centre + 3000)
                self.settle()
                for job, edit in (("a dropped tile", self._drop), ("a stroke", self._paint)):
                    for end, ms in self._timed(partial(edit, tile)).items():
                        times.setdefault(f"{job}, until {end}", []).append(ms)
            found.append({job: median(each) for job, each in times.items()})
        return found

    def _drop(self, tile: int) -> None:
        """Drop a tile beside its place, so that it snaps back and is matched again."""
        import numpy as np

        from napari_montage.workflow.session import edits, mending

        rows, shown = np.array([tile]), self.hub.frame.transforms
        place = partial(edits.place, rows=rows, shown=shown, turn=1, shift=30 + 20j)
        self.dock.documents.change(
            "Move", lambda project, step: mending.snapped(place(project), rows, step).project
        )

    def _paint(self, tile: int) -> None:
        """Paint into an overlap, so that the tile's seams are measured again in the pixels."""
        import napari_montage as nm

        area = [(0, 900), (400, 900), (400, 1200), (0, 1200)]
        self.hub.edit("Paint", lambda project: nm.mask(project, project.tiles.ids[tile], area))

    def _timed(self, edit: Any) -> dict[str, float]:
        """Give the wall time until the seams' layer, and the verdict, change for the last time."""
        solver, features = self.hub.solver, self.dock.layers["Seams"].events.features
        ends, outcome, start = {}, solver.outcome, time.perf_counter()

        def drawn(event: object) -> None:
            ends["its seams are drawn"] = 1e3 * (time.perf_counter() - start)

        def judged() -> None:
            nonlocal outcome
            if solver.outcome is not outcome:
                ends["the verdict"], outcome = 1e3 * (time.perf_counter() - start), solver.outcome

        features.connect(drawn)
        solver.state_changed.connect(judged)
        edit()
        self.settle()
        features.disconnect(drawn)
        solver.state_changed.disconnect(judged)
        assert not self.hub.doubts, self.hub.doubts
        return dict(sorted(ends.items()))


if __name__ == "__main__":
    bench = _Bench()
    result = getattr(bench, sys.argv[1])(*sys.argv[2:])
    bench.viewer.close()
    print(json.dumps(result))
