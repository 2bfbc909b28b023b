"""Raw tiles: the seams that ``--correct`` leaves, by independent judges, and what it costs."""

from __future__ import annotations

import json
import sys
from pathlib import Path

from harness import OURS, SHARED, WORK, Run, run, table, tool

CORRECTIONS = ("none", "auto")
FAULTS = ("--lens 12 --scan 6 --warp 1", "--lens 25", "--lens -25", "--scan 12", "")
REAL = {
    # The input within its folder, our options, and the judge's.
    "mussel-sem": (".", ("--columns", 3), ("--patch", 48)),
    "confocal-fiji": ("TileConfiguration.txt", (), ("--patch", 48)),
    "fafb-section": ("layout_acquire.txt", (), ()),
}
GRIDS = ((5, 5), (10, 25), (50, 50))
"""Rows and columns of simulated tiles. The last takes about 3 GB of disk."""
SOLVED, PROJECT, REPORT = WORK / "raw.json", WORK / "raw.montage", WORK / "raw-report.json"


def main(repeats: int) -> None:
    """Print the tables."""
    ours = ("reported median", "mean area", "trusted", "CPU (s)")
    table(
        "Real tissue with known faults, 25 tiles; seams and shape in px",
        ("faults", "--correct", "seam median", "p99", "shape", *ours),
        [_generated(faults, correct) for faults in FAULTS for correct in CORRECTIONS],
    )
    table(
        "Real raw tiles; seams in px",
        ("input", "--correct", "seams", "median", "p95", "worst seam", *ours),
        [_real(name, correct) for name in REAL for correct in CORRECTIONS],
    )
    costs = ("CPU (s)", "CPU a tile (s)", "wall (s)", "memory (MB)")
    table(
        "From images to transforms with --correct auto, simulated tiles of 1,024 px",
        ("tiles", *costs, "seam median (px)", "p99 (px)", "shape (px)"),
        [_simulated(*grid) for grid in GRIDS],
    )


def _solved(tiles: Path, correct: str, *options: object) -> list[object]:
    """Write `SOLVED`, and give what we say of it ourselves, and the time."""
    done = _solve(tiles, SOLVED, "--correct", correct, "--report", REPORT, *options)
    report = json.loads(REPORT.read_text())
    trusted = "yes" if report["trusted"] else "no"
    return [report["seam_median_px"], f"{report['mean_area']:.4f}", trusted, done.cpu_seconds]


def _solve(tiles: Path, out: Path, *options: object) -> Run:
    return run(*OURS, "solve", tiles, "-o", out, "--overwrite", *options)


def _generated(faults: str, correct: str) -> list[object]:
    folder = WORK / "raw" / ("_".join(faults.replace("--", "").split()) or "sound")
    if not (folder / "truth.npz").exists():
        tool("make_tiles.py", folder, *faults.split())
    ours = _solved(folder / "tiles.json", correct)
    score = tool("judge_tiles.py", SOLVED, folder / "truth.npz").json()
    figures = [score[key] for key in ("seam_median", "seam_p99", "shape")]
    return [f"`{faults}`" if faults else "none", correct, *figures, *ours]


def _real(name: str, correct: str) -> list[object]:
    tiles, options, judging = REAL[name]
    ours = _solved(SHARED / "data" / name / tiles, correct, *options)
    images = SHARED / "data" / name / ("images_LC" if name == "fafb-section" else ".")
    score = tool("seam_error.py", SOLVED, "--images", images, "--json", *judging).json()
    figures = [score[key] for key in ("seams", "median_px", "p95_px", "worst_seam_median_px")]
    return [name, correct, *figures, *ours]


def _simulated(rows: int, columns: int) -> list[object]:
    """Simulate and score in other processes: a child's peak memory is at least its parent's."""
    folder, tiles = WORK / "raw" / f"simulated_{rows}x{columns}", rows * columns
    if not (folder / "tiles.json").exists():
        run(sys.executable, __file__, "make", rows, columns, folder)
    done = _solve(folder / "tiles.json", PROJECT, "--correct", "auto")
    figures = run(sys.executable, __file__, "score", rows, columns, PROJECT).json()
    costs = [done.cpu_seconds, done.cpu_seconds / tiles, done.seconds, done.peak_mb]
    return [f"{tiles:,}", *costs, *figures]


def _with_simulator(job: str, rows: int, columns: int, path: Path) -> None:
    import napari_montage as nm
    from napari_montage.simulate.raw_maps import RawRecipe, plan_raw_section
    from napari_montage.simulate.raw_score import score
    from napari_montage.simulate.raw_tiles import make_raw_section
    from napari_montage.simulate.section import Grid

    grid = Grid(rows=rows, columns=columns, size=(1024, 1024), overlap=0.12)
    recipe = RawRecipe(grid=grid, lens_px=12, scan_px=6, warp_px=1)
    if job == "make":
        make_raw_section(recipe, path, suffix=".tif")
    else:
        found = score(nm.load(path), plan_raw_section(recipe)[1])
        print(json.dumps([found.seam_median_px, found.seam_p99_px, found.shape_px]))


if __name__ == "__main__":
    _with_simulator(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), Path(sys.argv[4]))
