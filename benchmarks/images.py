"""Finding matches and exporting, beside multiview-stitcher, on the real section."""

from __future__ import annotations

import shutil
from pathlib import Path
from statistics import median

from harness import OURS, SHARED, WORK, Run, case, link_images, peer, run, table, tool

SECTION = SHARED / "data" / "fafb-section"
IMAGES = SECTION / "images_LC"


def main(repeats: int) -> None:
    """Print the tables."""
    python = peer("multiview", "multiview-stitcher==0.1.62", "opencv-python-headless")
    theirs = (python, Path(__file__).with_name("multiview_peer.py"))
    layout, ours_out, their_out = (
        SECTION / "layout_acquire.txt",
        WORK / "ours.txt",
        WORK / "theirs.txt",
    )
    rounds = range(max(repeats // 2, 1))
    runs = [
        (
            run(*theirs, "stitch", layout, IMAGES, their_out),
            run(*OURS, "solve", layout, "-o", ours_out),
        )
        for _ in rounds
    ]
    rows = []
    for name, out, own in zip(
        ("multiview-stitcher", "ours"), (their_out, ours_out), zip(*runs, strict=True), strict=True
    ):
        seams = tool("seam_error.py", out, "--images", IMAGES, "--json").json()
        figures = [seams[key] for key in ("seams", "median_px", "worst_seam_median_px")]
        rows.append([name, *figures, f"{seams['mean_area_ratio']:.5f}", *_medians(own)])
    costs = ("CPU (s)", "wall (s)", "memory (MB)")
    table(
        "From images to transforms, 37 real tiles",
        ("", "seams", "median (px)", "worst (px)", "mean area", *costs),
        rows,
    )

    target, contenders = (
        WORK / "mosaic.ome.zarr",
        {
            "multiview-stitcher, Zarr, one level": [],
            "ours, OME-Zarr pyramid": [],
            "ours, OME-TIFF pyramid": [],
        },
    )
    for _ in rounds:
        commands = [(*theirs, "fuse", ours_out, IMAGES, target)]
        commands += [
            (*OURS, "render", ours_out, "--images", IMAGES, "-o", out)
            for out in (target, WORK / "mosaic.ome.tif")
        ]
        for own, command in zip(contenders.values(), commands, strict=True):
            shutil.rmtree(target, ignore_errors=True)
            own.append(run(*command))
    table(
        "Exporting that section",
        ("", *costs),
        [[name, *_medians(own)] for name, own in contenders.items()],
    )

    folder, out = case("--rows", 48, "--cols", 47, "--points", 4), WORK / "large.ome.tif"
    link_images(folder)
    done = run(*OURS, "render", folder / "truth.json", "-o", out)
    table(
        "Exporting 2,256 tiles as OME-TIFF",
        ("", *costs, "file (GB)"),
        [[done.output.splitlines()[1], *_medians([done]), out.stat().st_size / 1e9]],
    )
    out.unlink()


def _medians(runs: list[Run] | tuple[Run, ...]) -> list[float]:
    return [
        median(getattr(each, key) for each in runs) for key in ("cpu_seconds", "seconds", "peak_mb")
    ]
