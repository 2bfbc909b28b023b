"""What each part of aligning from images costs for a pixel, on which the large estimate rests."""

from __future__ import annotations

import json
import shutil

import numpy as np
from harness import OURS, WORK, run, table

from napari_montage.simulate.section import Grid
from napari_montage.simulate.stack import Stack, write_stack

GRID = Grid(rows=4, columns=4, size=(1024, 1024), overlap=0.12)
STACK = Stack(sections=8, grid=GRID, warp_px=3)
FOLDER = WORK / "cases" / "stages"
OPTIONS = ("", "--correct elastic", "--correct elastic --dense")


def main(repeats: int) -> None:
    """Print the table. Each row is run once, from nothing."""
    if not (FOLDER / "truth.json").exists():
        write_stack(FOLDER, STACK, np.random.default_rng(0))
    tiles = STACK.sections * GRID.rows * GRID.columns
    megapixels, out, rows = tiles * np.prod(GRID.size) / 1e6, WORK / "aligned", []
    for options in OPTIONS:
        shutil.rmtree(out, ignore_errors=True)
        done = run(*OURS, "align", FOLDER / "tiles.json", "-o", out, *options.split())
        trusted = json.loads((out / "report.json").read_text())["trusted"]
        work_mb = sum(path.stat().st_size for path in out.rglob("*") if path.is_file()) / 1e6
        costs = [done.cpu_seconds, done.cpu_seconds / megapixels, work_mb / tiles]
        rows.append([f"`{options}`" if options else "none", *costs, "yes" if trusted else "no"])
    header = ("options", "CPU (s)", "CPU a megapixel (s)", "disk a tile (MB)", "trusted")
    table(f"Aligning {tiles} simulated tiles of {GRID.size[0]:,} px from images", header, rows)
