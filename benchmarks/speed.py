"""The solver beside BigFeta, on the paper's sizes."""

from __future__ import annotations

import json
import time
from collections import defaultdict
from pathlib import Path
from statistics import median

from harness import OURS, SHARED, WORK, case, peer, run, table

SIZES = ((2, 79), (38, 48), (78, 77), (245, 245))
PLAIN = ("--lambda", "1e5", "--no-keep-scale", "--no-filter")
VARIANTS = {
    "plain": (*PLAIN, "--backend", "cholmod"),
    "scipy": (*PLAIN, "--backend", "scipy"),
    "defaults": (),
}


def _once(folder: Path, variant: str | Path) -> dict[str, float]:
    """Run one of our variants, or BigFeta with its Python."""
    files, report = (folder / "tiles.json", folder / "matches.json"), WORK / "report.json"
    if isinstance(variant, Path):
        done = run(variant, SHARED / "tools" / "run_bigfeta.py", *files, WORK / "peer.json")
        seconds = done.json()
    else:
        outputs = ("-o", WORK / "solved.json", "--report", report)
        done = run(*OURS, "solve", *files, *outputs, *VARIANTS[variant])
        seconds = json.loads(report.read_text())["seconds"]
    both = seconds["assemble"] + seconds["solve"]
    return seconds | {"both": both, "whole": done.seconds, "mb": done.peak_mb}


def in_turn(contenders: dict[str, tuple[Path, str | Path]], repeats: int) -> dict[str, float]:
    """Run each contender in turn, again and again, and take medians."""
    samples: dict[str, list[float]] = defaultdict(list)
    for _ in range(repeats):
        for name, contender in contenders.items():
            for key, value in _once(*contender).items():
                samples[f"{name} {key}"].append(value)
    return {key: median(values) for key, values in samples.items()}


def _measure(folder: Path, python: Path, repeats: int) -> dict[str, float]:
    ours = {variant: (folder, variant) for variant in VARIANTS}
    return in_turn({"bigfeta": (folder, python), **ours}, repeats)


def _growth(folders: dict[str, Path], repeats: int) -> None:
    """Let two sizes take turns too, since a machine's speed drifts between the tables above."""
    found = in_turn({tiles: (folder, "plain") for tiles, folder in folders.items()}, repeats)
    labels = {"read": "reading (s)", "assemble": "assembling (s)", "solve": "solving (s)"}
    rows = []
    for key, label in (labels | {"mb": "memory (MB)"}).items():
        small, large = (found[f"{tiles} {key}"] for tiles in folders)
        rows.append([label, small, large, f"{large / small:.1f}×"])
    table("Ten times the tiles", ("", *folders, "growth"), rows)


def slider_step(folder: Path) -> tuple[float, float]:
    """Time the transforms and statistics of one slider position, and measure their worst error."""
    import numpy as np

    from napari_montage import load
    from napari_montage.core.solver.sweep import Sweep, lam_grid
    from napari_montage.workflow.solving import prepare

    solver = prepare(load(folder / "tiles.json", folder / "matches.json"), None, "auto")
    grid, corners = lam_grid(solver), solver.project.tiles.corners
    sweep = Sweep(solver, keep_scale=True, grid=grid)
    list(sweep.steps())
    times, errors = [], []
    for lam in np.sqrt(grid[1:] * grid[:-1]):
        start = time.perf_counter()
        transforms, quality = sweep.preview(lam)
        shape = quality.deformation
        _ = shape.mean_area, shape.mean_deviation, shape.worst_shear
        times.append(time.perf_counter() - start)
        exact = solver.solve(lam, keep_scale=True).transforms
        errors.append(abs(transforms.apply_each(corners) - exact.apply_each(corners)).max())
    return median(times), max(errors)


def main(repeats: int) -> None:
    """Print the tables."""
    python = peer("bigfeta", "bigfeta", "setuptools<80")
    folders = {f"{r * c:,}": case("--rows", r, "--cols", c, "--points", 13) for r, c in SIZES}
    _measure(next(iter(folders.values())), python, 1)  # Warms the caches of both.
    found = {tiles: _measure(folder, python, repeats) for tiles, folder in folders.items()}

    def beside(key: str, names: tuple[str, ...]) -> list[list[object]]:
        return [
            [tiles, m[f"bigfeta {key}"]]
            + [
                v
                for name in names
                for v in (m[f"{name} {key}"], f"{m[f'bigfeta {key}'] / m[f'{name} {key}']:.1f}×")
            ]
            for tiles, m in found.items()
        ]

    ratio = "BigFeta ÷ ours"
    table(
        "Assembling and one solve (s)",
        ("tiles", "BigFeta", "CHOLMOD", ratio, "SciPy", ratio),
        beside("both", ("plain", "scipy")),
    )
    header = ("tiles", "BigFeta", "the same job", ratio, "defaults", ratio)
    table("The whole command (s)", header, beside("whole", ("plain", "defaults")))
    table("Peak memory (MB)", header, beside("mb", ("plain", "defaults")))
    _growth(dict(list(folders.items())[-2:]), repeats)
    rows = []
    for tiles, folder in list(folders.items())[:-1]:
        (seconds, error), theirs = slider_step(folder), found[tiles]["bigfeta solve"]
        rows.append([tiles, 1e3 * theirs, 1e3 * seconds, f"{theirs / seconds:.0f}×", float(error)])
    table(
        "One slider position (ms)",
        ("tiles", "BigFeta's solve", "ours", ratio, "worst error (px)"),
        rows,
    )
