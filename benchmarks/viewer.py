"""How live the viewer stays. Each case runs this file in a process of its own."""

from __future__ import annotations

import json
import shutil
import sys
import time
from functools import partial
from pathlib import Path
from statistics import median

from harness import WORK, case, link_images, table
from viewer_clock import LARGE, STRIDES, Watch, drag, on_a_screen


def main(repeats: int) -> None:
    """Print the table."""
    cache, columns = WORK / "cache", {}
    shutil.rmtree(cache, ignore_errors=True)
    large = case(*LARGE)
    for name, folder in (
        ("529 tiles", case()),
        ("6,006 tiles", large),
        ("6,006, second opening", large),
    ):
        link_images(folder)
        columns[name] = on_a_screen(__file__, folder, cache=cache)
    keys = next(iter(columns.values()))
    table(
        "The viewer",
        ("", *columns),
        [[key, *(found[key] for found in columns.values())] for key in keys],
    )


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
    watch.rest(1.5)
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
    found["all images read, the sweep done (s)"] = time.perf_counter() - start
    found["longest stall, solving, sweeping, reading images (ms)"] = watch.take_stall()
    for name, keep_scale in (
        ("slider step", True),
        ("slider step while the section shrinks", False),
    ):
        hub.edit("Keep scale", partial(with_settings, keep_scale=keep_scale))
        watch.until(lambda: dock.is_idle)
        drawn, steps = watch.drawing, drag(dock, watch, STRIDES[keep_scale])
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
