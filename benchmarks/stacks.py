"""Real neighbouring sections, and a real elastic montage, beside FEABAS and the first release.

Words choose rows, contenders and seeds, as in ``./setup.sh benchmark stacks:warp,dense,seed2``.
Of each kind that no word names, all are run; of the seeds, 0.
"""

from __future__ import annotations

import json
import os
import re
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from feabas_runs import SMALL_SECTIONS, VERSION, Result, feabas
from harness import OURS, RELEASE, SHARED, WORK, release, run, table, tool
from PIL import Image

STACKS = {"plain": "", "warp": "--warp 6", "fold": "--warp 6 --fold 30 --lose 9"}
ROWS = (*STACKS, "montage")
CONTENDERS = {
    "release": f"release {RELEASE}",
    "ours": "ours",
    "dense": "ours, `--dense`",
    "feabas": f"FEABAS {VERSION}",
}
ASKED = {"ours": 0.25, "dense": 1}
"""The most CPU time, as a share of the release's."""
SCORES = {
    "likeness": ".2f",
    "worst_pair_likeness": ".2f",
    "stretch": ".3f",
    "shape": ".1f",
    "area": ".3f",
    "share_judged": ".2f",
}
SECTION = SHARED / "data" / "fafb-section"
FOLDER = WORK / "stacks"


def main(repeats: int, *words: str) -> None:
    """Print the tables. Every cell is run once."""
    seeds = {word: int(word[4:]) for word in words if re.fullmatch(r"seed\d+", word)}
    if unknown := set(words) - {*ROWS, *CONTENDERS, *seeds}:
        known = ", ".join((*ROWS, *CONTENDERS))
        raise SystemExit(f"There is no {unknown.pop()!r}, only {known} and seed0, seed1 ...")
    rows, contenders = ([w for w in kind if w in words] or [*kind] for kind in (ROWS, CONTENDERS))
    FOLDER.mkdir(parents=True, exist_ok=True)
    if stacks := [(row, seed) for row in rows if row in STACKS for seed in seeds.values() or [0]]:
        scores = ("likeness", "worst pair", "stretch", "shape (px)", "area", "share judged")
        ours = ("trusted", "folds listed", "CPU (s)", "of the release's", "splines off (px)")
        table(
            "Twenty real sections, each turned by any angle",
            ("faults", "seed", "aligned by", *scores, *ours),
            [line for row, seed in stacks for line in _stack(row, seed, contenders)],
        )
    if "montage" in rows and (both := [c for c in ("feabas", "ours") if c in contenders]):
        seams = ("seams", "median", "p95", "worst seam", "mean area")
        table(
            "The elastic montage of fafb-section on one core, start-up apart; seams in px",
            ("stitched by", *seams, "CPU (s)", "of FEABAS's", "splines off (px)"),
            list(_montage(both)),
        )


def _share(seconds: float, theirs: float | None, most: float | None) -> str:
    return f"{seconds / theirs:.2f} (asked: ≤ {most:g})" if theirs and most else ""


def _spline_errors(result: Result) -> str:
    return "median {:.2f}, p99 {:.2f}".format(*np.percentile(result.spline_errors, (50, 99)))


def _stack(row: str, seed: int, contenders: Sequence[str]) -> Iterator[list[object]]:
    """Align one stack in each way. CPU times count every process, with its start-up."""
    folder, seconds = FOLDER / f"{row}-{seed}", {}
    if not (folder / "truth.npz").exists():
        tool("make_stack.py", folder, *STACKS[row].split(), "--seed", seed)
    tiles = folder / "tiles.json"
    for name in contenders:
        shutil.rmtree(out := folder / name, ignore_errors=True)
        verdict, errors = ["", ""], ""
        if name == "feabas":
            out.mkdir()
            result = feabas("align", _read(tiles), out / "tiles.json", SMALL_SECTIONS)
            seconds[name], errors = result.start_up + result.cpu_seconds, _spline_errors(result)
        else:
            options = ("--dense",) if name == "dense" else ()
            environment = release() if name == "release" else {}
            seconds[name] = run(
                *OURS, "align", tiles, "-o", out, *options, **environment
            ).cpu_seconds
            report = _read(out / "report.json")
            verdict = ["yes" if report["trusted"] else "no", len(report.get("folds") or ())]
        figures = _judged(out / "tiles.json", folder)
        cost = [seconds[name], _share(seconds[name], seconds.get("release"), ASKED.get(name))]
        faults = f"`{STACKS[row]}`" if STACKS[row] else "none"
        yield [faults, seed, CONTENDERS[name], *figures, *verdict, *cost, errors]


def _judged(solved: Path, stack: Path) -> list[str]:
    """Give the judge's figures, or the number of sections that were not placed."""
    specs = _read(solved)
    placed = specs if isinstance(specs, list) else specs["tileIdToSpecMap"].values()
    if missing := {spec["z"] for spec in _read(stack / "tiles.json")} - {s["z"] for s in placed}:
        return [f"sections left out: {len(missing)}", *[""] * (len(SCORES) - 1)]
    score = tool("judge_stack.py", solved, stack / "truth.npz").json()
    return [format(score[key], style) for key, style in SCORES.items()]


def _read(path: Path) -> Any:
    return json.loads(path.read_text())


def _stage_specs() -> list[dict[str, Any]]:
    """Read the real section's layout as tile specs, with as much as the peer and the judge need."""
    specs = []
    for line in (SECTION / "layout_acquire.txt").read_text().splitlines():
        z, name, a, b, x, c, d, y, *_, path = line.split("\t")
        image = SECTION / "images_LC" / Path(path).name
        with Image.open(image) as opened:
            width, height = opened.size
        specs.append(
            {
                "tileId": name,
                "z": float(z),
                "width": width,
                "height": height,
                "mipmapLevels": {"0": {"imageUrl": image.as_uri()}},
                "transforms": {"specList": [{"dataString": " ".join((a, c, b, d, x, y))}]},
            }
        )
    return specs


@contextmanager
def _one_core() -> Iterator[None]:
    """Hold the commands that are started meanwhile to one core, where the system can."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def _corrected(out: Path) -> float:
    """Solve with ``--correct auto``, and give the CPU seconds less those of the imports."""
    modules = ("cli.commands", "matching.seams.section", "workflow.correcting")
    start = run(sys.executable, "-c", "; ".join(f"import napari_montage.{m}" for m in modules))
    layout = SECTION / "layout_acquire.txt"
    done = run(*OURS, "solve", layout, "-o", out, "--overwrite", "--correct", "auto")
    return done.cpu_seconds - start.cpu_seconds


def _montage(contenders: Sequence[str]) -> Iterator[list[object]]:
    theirs = None
    for name in contenders:
        out = FOLDER / f"montage-{name}.json"
        with _one_core():
            if name == "feabas":
                result = feabas("stitch", _stage_specs(), out, {})
                theirs = result.cpu_seconds
                label, cost = CONTENDERS[name], [theirs, "", _spline_errors(result)]
            else:
                seconds = _corrected(out)
                label, cost = "ours, `--correct auto`", [seconds, _share(seconds, theirs, 0.5), ""]
        score = tool("seam_error.py", out, "--images", SECTION / "images_LC", "--json").json()
        figures = [score[key] for key in ("seams", "median_px", "p95_px", "worst_seam_median_px")]
        yield [label, *figures, f"{score['mean_area_ratio']:.4f}", *cost]
