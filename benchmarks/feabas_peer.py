"""Stitch or align with FEABAS's own scripts. It runs in the peer's own environment.

feabas_peer.py stitch|align SOURCE FOLDER

SOURCE is FEABAS's unpacked source release, which has the scripts and the default settings that its
wheel lacks. FOLDER holds ``stitch/stitch_coord``, and in ``configs`` the settings that differ.
The meshes are sampled into ``FOLDER/maps.npz``. The last line printed has each step's CPU seconds.
"""

import contextlib
import importlib
import json
import os
import runpy
import shutil
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

STITCH = (("stitch", "matching"), ("stitch", "optimization"))
ALIGN = (
    *STITCH,
    ("stitch", "rendering"),
    ("thumbnail", "downsample"),
    ("thumbnail", "matching"),
    # The optional optimisation of the thumbnails is left out, since it made the result worse.
    ("align", "matching"),
    ("align", "optimization"),
)
KNOTS, PROBES = 17, 500
"""Knots along a side of an aligned tile, and random points of a tile that check its spline."""


def enter(source: Path, folder: Path) -> None:
    """Start FEABAS in a working folder. It reads its defaults from there as it is imported."""
    shutil.copytree(source / "configs", folder / "configs", dirs_exist_ok=True)
    general = {"working_directory": str(folder), "cpu_budget": 1, "console_level": "WARNING"}
    path = folder / "configs" / "general_configs.yaml"
    yaml = importlib.import_module("yaml")
    path.write_text(yaml.safe_dump(yaml.safe_load(path.read_text()) | general))
    os.chdir(folder)
    for name in ("stitcher", "aligner", "thumbnail", "mipmap", "renderer"):
        importlib.import_module(f"feabas.{name}")


def step(source: Path, script: str, mode: str) -> float:
    """Run one script as from the command line, but without a start-up. Give its CPU seconds."""
    from feabas import config, storage

    # The scripts count on a new process: they alter the settings, and remember folders' contents.
    for value in (*vars(config).values(), *vars(storage).values()):
        if hasattr(value, "cache_clear"):
            value.cache_clear()
    sys.argv = [str(source / "scripts" / f"{script}_main.py"), "--mode", mode]
    start = time.process_time()
    with contextlib.redirect_stdout(sys.stderr):
        runpy.run_path(sys.argv[0], run_name="__main__")
    return time.process_time() - start


def moved(mesh: Any, points: np.ndarray) -> np.ndarray:
    """Carry (n, 2) points through a mesh. Those beyond its rim follow the nearest triangle."""
    from feabas.constant import MESH_GEAR_INITIAL, MESH_GEAR_MOVING

    triangles, weights = mesh.cart2bary(points, MESH_GEAR_INITIAL, extrapolate=True)
    return mesh.bary2cart(triangles, weights, MESH_GEAR_MOVING)


def sample(folder: Path, *, is_aligned: bool) -> dict[str, np.ndarray]:
    """Give each image's knots and probes, as rows of raw x, y and world x, y, if it is placed."""
    from feabas.constant import MESH_GEAR_INITIAL
    from feabas.mesh import Mesh
    from feabas.stitcher import Stitcher

    rng, found = np.random.default_rng(0), {}
    for coordinates in sorted((folder / "stitch" / "stitch_coord").iterdir()):
        name = f"{coordinates.stem}.h5"
        montage = Stitcher.from_h5(str(folder / "stitch" / "tform" / name), load_meshes=True)
        placed = folder / "align" / "tform" / name
        if is_aligned and not placed.exists():
            continue
        section = Mesh.from_h5(str(placed)) if is_aligned else None
        for image, mesh, size in zip(
            montage.imgrelpaths, montage.meshes, montage.tile_sizes, strict=True
        ):
            corner = size[::-1] - 1
            knots = mesh.vertices_w_offset(MESH_GEAR_INITIAL)
            if is_aligned:
                grid = np.meshgrid(*np.linspace(0, corner, KNOTS).T)
                knots = np.stack(grid, -1).reshape(-1, 2)
            for kind, raw in (("knots", knots), ("probes", rng.uniform(0, corner, (PROBES, 2)))):
                world = moved(section, moved(mesh, raw)) if is_aligned else moved(mesh, raw)
                found[f"{kind} {Path(image).name}"] = np.c_[raw, world]
    return found


def main(job: str, source: Path, folder: Path) -> None:
    """Run one job."""
    enter(source, folder)
    seconds = {"start-up": time.process_time()}
    steps = {"stitch": STITCH, "align": ALIGN}[job]
    seconds |= {" ".join(each): step(source, *each) for each in steps}
    np.savez(folder / "maps.npz", **sample(folder, is_aligned=job == "align"))
    print(json.dumps(seconds))


if __name__ == "__main__":
    main(sys.argv[1], *(Path(path).resolve() for path in sys.argv[2:]))
