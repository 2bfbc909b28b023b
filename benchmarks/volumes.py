"""Volumes: accuracy by the independent judge, and time and memory beside BigFeta."""

from __future__ import annotations

import json
import shutil
import statistics
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from harness import OURS, SHARED, WORK, case, peer, run, table, tool

from napari_montage.simulate.stack import Stack, write_stack

OUT = WORK / "aligned"
SMALL = ("--rows", 10, "--cols", 10, "--sections", 20)
LARGE = ("--rows", 50, "--cols", 50, "--sections", 40, "--points", 5)


def main(repeats: int) -> None:
    """Print the tables."""
    _accuracy(repeats)
    python, rows = peer("bigfeta", "bigfeta", "setuptools<80"), []
    for size in (SMALL, ("--rows", 32, "--cols", 32, "--sections", 20)):
        folder, theirs, ours = case(*size), [], []
        for _ in range(min(repeats, 3)):
            files = (folder / "tiles.json", folder / "matches.json", WORK / "peer.json")
            theirs.append(run(python, SHARED / "tools" / "run_bigfeta.py", *files))
            ours.append(aligned(folder))
        joint = statistics.median(each.json()["assemble"] + each.json()["solve"] for each in theirs)
        own = statistics.median(map(joint_seconds, ours))
        wall = statistics.median(each.seconds for each in theirs)
        truth = ("--truth", folder / "truth.json")
        error = tool("judge.py", WORK / "peer.json", folder / "matches.json", *truth).json()
        row = [f"{ours[0]['tiles']:,}", ours[0]["solver"], joint, own, f"{joint / own:.1f}×", wall]
        row += [statistics.median(each["wall"] for each in ours), error["truth_rms"]]
        rows.append([*row, judged(folder)["truth_rms"]])
    header = ["tiles", "solver", "joint system: BigFeta (s)", "ours (s)", "BigFeta ÷ ours"]
    header += [
        "whole command: BigFeta (s)",
        "ours (s)",
        "from the truth: BigFeta (px)",
        "ours (px)",
    ]
    table("Volumes of 20 sections, beside BigFeta", header, rows)
    large(*LARGE)


def large(*size: object) -> None:
    """Print the figures of a case that is too large for BigFeta."""
    found = aligned(folder := case(*size))
    score = judged(folder)
    rows = [
        ["matches", f"{score['matches']:,}"],
        ["slabs", len(found["slabs"])],
        ["assembling and solving, summed over slabs (s)", joint_seconds(found)],
        ["precision", f"{found['precision']:.0e}"],
        *([f"{label} (s)", task["seconds"]] for label, task in found["tasks"].items()),
        ["whole command (s)", found["wall"]],
        ["memory, all processes (GB)", found["memory_gb"]],
        ["work on disk (GB)", sum(p.stat().st_size for p in OUT.glob("work/*")) / 2**30],
        ["from the truth (px)", score["truth_rms"]],
        ["mean area", f"{score['area_mean']:.5f}"],
        ["residual within (px)", found["residual_within_px"]],
        ["residual across (px)", found["residual_across_px"]],
    ]
    table(f"{found['tiles']:,} tiles", ("", "ours"), rows)


def joint_seconds(report: dict[str, Any]) -> float:
    """Add up the assembling and all solves of the joint system."""
    return report["seconds"]["assemble"] + report["seconds"]["solve"]


def _matches(folder: Path) -> list[Path]:
    return [path for path in (folder / "matches.json", folder / "matches") if path.exists()]


def aligned(folder: Path, *options: object, **environment: str) -> dict[str, Any]:
    """Align from nothing. Gives the report, the wall time, and the peak of all processes' RSS."""
    shutil.rmtree(OUT, ignore_errors=True)
    peak, over = 0, threading.Event()

    def watch() -> None:
        nonlocal peak
        while not over.wait(0.1):
            with suppress(psutil.Error):
                processes = psutil.Process().children(recursive=True)
                peak = max(peak, sum(process.memory_info().rss for process in processes))

    threading.Thread(target=watch, daemon=True).start()
    done = run(
        *OURS, "align", folder / "tiles.json", *_matches(folder), "-o", OUT, *options, **environment
    )
    over.set()
    report = json.loads((OUT / "report.json").read_text())
    return report | {"wall": done.seconds, "memory_gb": peak / 2**30}


def judged(folder: Path) -> dict[str, Any]:
    """Score the last alignment."""
    matches = (*_matches(folder), OUT / "found-matches")[0]
    truth = ("--truth", folder / "truth.json") if (folder / "truth.json").exists() else ()
    return tool("judge.py", OUT / "tiles.json", matches, *truth).json()


def _accuracy(seeds: int) -> None:
    ten, rows, reports = SHARED / "data" / "fafb-ten-sections", [], []
    inputs: list[tuple[str, Path, tuple[object, ...]]] = [
        ("2,000 tiles in 20 sections", case(*SMALL), ()),
        ("in slabs of 8, overlapping by 4", case(*SMALL), ("--slab-size", 8, "--slab-overlap", 4)),
        ("fafb-ten-sections", ten, ()),
        ("all matches weighing the same", ten, ("--weight-across", 1)),
        ("and seamless", ten, ("--weight-across", 1, "--seamless")),
    ]
    for seed in range(seeds):
        if not (folder := WORK / "cases" / f"stack_{seed}").joinpath("truth.json").exists():
            write_stack(folder, Stack(), np.random.default_rng(seed))
        inputs.append((f"images of 10 sections, seed {seed}", folder, ()))
    for name, folder, options in inputs:
        reports.append(found := aligned(folder, *options))
        score = {} if "--seamless" in options else judged(folder)  # It takes only affines.
        residuals = (found[f"residual_{kind}_px"] for kind in ("within", "across"))
        rows.append(
            [
                *(name, score.get("truth_rms", ""), score.get("truth_max", "")),
                f"{score['residual_mean']:.3f}" if score else "",
                *(found["montage_residual_px"], *residuals),
                *(f"{score.get('area_mean', found['mean_area']):.5f}", found["wall"]),
            ]
        )
    header = ["input", "from the truth (px)", "worst corner (px)", "mean residual (px)"]
    header += ["in the montages", "within", "across", "mean area", "seconds"]
    table("Accuracy of volumes", header, rows)
    whole, slabs = ([pair["residual_px"] for pair in r["section_pairs"]] for r in reports[:2])
    step = abs(np.divide(slabs, whole) - 1).max()
    print(f"\nSlabs change the residual between any two sections by at most {step:.2%}.")
