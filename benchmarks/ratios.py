"""The speed that is asked of the whole job, each figure beside a peer or the first release.

Run some rows alone as ``./setup.sh benchmark ratios:stitch,export``.
"""

from __future__ import annotations

import shutil
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median

from harness import OURS, SHARED, WORK, Run, case, peer, release, run, table
from ratio_rows import HEADER, Row, in_turn, row
from viewer_ratios import viewer

SECTION = SHARED / "data" / "fafb-section"
LAYOUT, IMAGES = SECTION / "layout_acquire.txt", SECTION / "images_LC"
_DECODE = """
import pathlib, sys, time, cv2
cv2.setNumThreads(1)
start = time.process_time()
for path in pathlib.Path(sys.argv[1]).iterdir():
    cv2.imread(str(path), cv2.IMREAD_GRAYSCALE)
print(time.process_time() - start)
"""
_MOST_ROUNDS = 3
"""Of the jobs that take seconds, so that the whole part takes minutes."""


def _cpu(runs: tuple[Run, ...]) -> float:
    return median(each.cpu_seconds for each in runs)


def _start_up(*modules: str) -> Run:
    """Start Python and import what a job needs."""
    imports = "; ".join(f"import napari_montage.{module}" for module in modules)
    return run(sys.executable, "-c", f"import napari_montage.cli.commands; {imports}")


def _on_two_cores(job: str, runs: tuple[Run, ...], start: tuple[Run, ...]) -> Row:
    wall = median(each.seconds for each in runs) - median(each.seconds for each in start)
    return row(
        f"{job}: wall time, start-up apart (s)", wall, "its CPU", _cpu(runs) - _cpu(start), 0.6
    )


def _solve(out: Path, *options: object) -> Run:
    return run(*OURS, "solve", LAYOUT, "-o", out, "--overwrite", *options)


def stitch(repeats: int) -> Iterator[Row]:
    """Take the real section from images to affines, with the seams measured."""
    ours, start, decoded = in_turn(
        min(repeats, _MOST_ROUNDS),
        partial(_solve, WORK / "ratios-affine.json"),
        partial(_start_up, "matching.seams.section", "workflow.correcting"),
        partial(run, sys.executable, "-c", _DECODE, IMAGES),
    )
    decoding = median(each.json() for each in decoded)
    job = "images to affines: CPU, start-up apart (s)"
    yield row(job, _cpu(ours) - _cpu(start), "decoding the JPEGs", decoding, 5)
    yield _on_two_cores("images to affines", ours, start)


def _render(tiles: Path, **environment: str) -> Run:
    shutil.rmtree(target := WORK / "ratios.ome.zarr", ignore_errors=True)
    return run(*OURS, "render", tiles, "-o", target, **environment)


def export(repeats: int) -> Iterator[Row]:
    """Export the real section through affines, and through a lens and elastic fields."""
    affine, project, specs = (
        WORK / f"ratios-{n}" for n in ("affine.json", "bent.montage", "bent.json")
    )
    _solve(affine)
    _solve(project, "--correct", "elastic")
    run(*OURS, "solve", project, "-o", specs, "--overwrite")
    plain, old, bent, read_back, start = in_turn(
        min(repeats, _MOST_ROUNDS - 1),
        partial(_render, affine),
        partial(_render, affine, **release()),
        partial(_render, project),
        partial(_render, specs),
        partial(_start_up, "workflow.outputs.stacking", "formats.mosaics.zarr_writing"),
    )
    yield row("affine export: CPU (s)", _cpu(plain), "the release", _cpu(old), 1)
    for job, runs in (("a project", bent), ("tile specs", read_back)):
        name = f"export through lens and fields, from {job}: CPU (s)"
        yield row(name, _cpu(runs), "the affine export", _cpu(plain), 1.5)
    yield _on_two_cores("affine export", plain, start)


def solve(repeats: int) -> Iterator[Row]:
    """Assemble and solve once, at 6,006 tiles."""
    import speed

    folder = case("--rows", 78, "--cols", 77, "--points", 13)
    python = peer("bigfeta", "bigfeta", "setuptools<80")
    found = speed.in_turn({"bigfeta": (folder, python), "ours": (folder, "plain")}, repeats)
    ours, theirs = found["ours both"], found["bigfeta both"]
    yield row("assembling and one solve, 6,006 tiles (s)", ours, "BigFeta", theirs, 1 / 30)


def volume(repeats: int) -> Iterator[Row]:
    """Align 100,000 tiles from their matches, once."""
    from volumes import LARGE, aligned

    folder = case(*LARGE)
    ours, old = aligned(folder), aligned(folder, **release())
    job = "100,000 tiles, from matches to tile specs"
    yield row(f"{job}: wall time (s)", ours["wall"], "the release", old["wall"], 0.5)
    yield row(f"{job}: memory (GB)", ours["memory_gb"], "the release", old["memory_gb"], 1)


ROWS = {each.__name__: each for each in (stitch, export, solve, volume, viewer)}


def main(repeats: int, *names: str) -> None:
    """Print the table, or some of its rows."""
    if unknown := set(names) - set(ROWS):
        raise SystemExit(f"There is no row {unknown.pop()!r}, only {', '.join(ROWS)}.")
    for environment in ({}, release()):  # Compiles the bytecode of both, which is not timed.
        source = run(
            sys.executable, "-c", "import napari_montage as m; print(*m.__path__)", **environment
        )
        run(sys.executable, "-m", "compileall", "-q", source.output.strip())
    table("Ratios", HEADER, (line for name in names or ROWS for line in ROWS[name](repeats)))
