"""FEABAS as a peer: its settings, its working folder, and its meshes as Render tile specs."""

from __future__ import annotations

import json
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.request import url2pathname

import numpy as np
from harness import WORK, peer, run
from renderapi.transform import ThinPlateSplineTransform

VERSION = "3.0.6"
Settings = dict[str, Any]
"""What differs from FEABAS's defaults, by the name of its file and the path of keys in it."""

ONE_WORKER: Settings = {
    "stitching.matching.num_workers": 1,
    "stitching.optimization.num_workers": 1,
    "stitching.rendering.num_workers": 1,
    "thumbnail.downsample.num_workers": 1,
    "thumbnail.alignment.num_workers": 1,
    "alignment.meshing.num_workers": 1,
    "alignment.matching.matcher_config.num_workers": 1,
    "alignment.optimization.num_workers": 1,
}
SMALL_SECTIONS: Settings = {
    # A section is 680 px wide. Padding it to 4,096 px would only cost time.
    "stitching.rendering.tile_size": [1024, 1024],
    # The default leaves 11 px, and at full size its features find no neighbour reliably.
    "thumbnail.thumbnail_mip_level": 2,
    "thumbnail.downsample.thumbnail_highpass": False,
    # The default sizes below suit images of thousands of pixels, and here they have 170.
    "thumbnail.alignment.feature_matching.detect_settings": {"sigma": 1.5, "min_spacing": 3},
    "thumbnail.alignment.block_matching": {
        "sigma": 1,
        "spacings": [50, 25],
        "min_boundary_distance": 5,
        "conf_thresh": 0.2,  # At 0.35 few blocks pass, and a pair without any is dropped.
    },
    "thumbnail.alignment.compare_distance": 1,  # Some pairs that are two apart match falsely.
    "alignment.meshing.mesh_size": 50,
    "alignment.matching.matcher_config.conf_thresh": 0.25,
    "alignment.matching.matcher_config.sigma": 1,
    "alignment.matching.matcher_config.spacings": [50, 12],
    "alignment.matching.matcher_config.shrink_factor": 2,
    "alignment.matching.matcher_config.min_boundary_distance": 5,
    "alignment.optimization.slide_window.elastic_params.stiffness_lambda": 2,
}


@dataclass(frozen=True)
class Result:
    """What a run cost, and how far its splines lie from its meshes at random points, in px."""

    start_up: float
    cpu_seconds: float
    spline_errors: np.ndarray


def _installed() -> tuple[Path, Path]:
    """Give FEABAS's Python and its source release, which alone has its scripts and defaults."""
    python = peer("feabas", requirement := f"feabas=={VERSION}")
    source = python.parents[1] / f"feabas-{VERSION}"
    if not source.exists():
        options = ("--quiet", "--no-deps", "--no-binary", "feabas", "--dest", source.parent)
        run(python, "-m", "pip", "download", *options, requirement)
        shutil.unpack_archive(f"{source}.tar.gz", source.parent)
    return python, source


def _image(spec: dict[str, Any]) -> Path:
    return Path(url2pathname(spec["mipmapLevels"]["0"]["imageUrl"].removeprefix("file://")))


def _write_coordinates(specs: list[dict[str, Any]], folder: Path) -> None:
    """Write a file of stage positions for each section. A lost section leaves no trace."""
    folder.mkdir(parents=True)
    for z in {spec["z"] for spec in specs}:
        tiles = [spec for spec in specs if spec["z"] == z]
        places = np.array(
            [tile["transforms"]["specList"][-1]["dataString"].split()[4:] for tile in tiles], float
        )
        lines = [f"{{ROOT_DIR}}\t{_image(tiles[0]).parent}"]
        for tile, (x, y) in zip(tiles, places - places.min(0), strict=True):
            lines.append(f"{_image(tile).name}\t{x}\t{y}")
        (folder / f"s{z:05.0f}.txt").write_text("\n".join(lines) + "\n")


def _write_settings(settings: Settings, folder: Path) -> None:
    files: dict[str, Any] = {}
    for path, value in settings.items():
        *parents, key = path.split(".")
        level = files
        for parent in parents:
            level = level.setdefault(parent, {})
        level[key] = value
    folder.mkdir()
    for name, content in files.items():
        (folder / f"{name}_configs.yaml").write_text(json.dumps(content))


def _write_splines(specs: list[dict[str, Any]], maps: Path, out: Path) -> np.ndarray:
    """Write a spline through each placed tile's knots, and give the errors at all the probes."""
    errors, bent = [], []
    with np.load(maps) as sampled:
        for spec in specs:
            if f"knots {_image(spec).name}" not in sampled:
                continue
            knots, probes = (sampled[f"{kind} {_image(spec).name}"] for kind in ("knots", "probes"))
            spline = ThinPlateSplineTransform()
            spline.estimate(knots[:, :2], knots[:, 2:])
            errors.append(np.linalg.norm(spline.tform(probes[:, :2]) - probes[:, 2:], axis=1))
            bent.append(spec | {"transforms": {"type": "list", "specList": [spline.to_dict()]}})
    out.write_text(json.dumps(bent))
    return np.ravel(errors)


def feabas(job: str, specs: list[dict[str, Any]], out: Path, settings: Settings) -> Result:
    """Run the job ``stitch`` or ``align`` on tile specs at stage positions, and write `out`."""
    python, source = _installed()
    shutil.rmtree(folder := WORK / "feabas", ignore_errors=True)
    _write_coordinates(specs, folder / "stitch" / "stitch_coord")
    _write_settings(ONE_WORKER | settings, folder / "configs")
    driver = Path(__file__).with_name("feabas_peer.py")
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    seconds = run(python, driver, job, source, folder, **threads).json()
    errors = _write_splines(specs, folder / "maps.npz", out)
    return Result(seconds.pop("start-up"), sum(seconds.values()), errors)
