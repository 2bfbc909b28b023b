"""The project file: a ZIP of one JSON document and NumPy arrays. See ``docs/formats.md``."""

from __future__ import annotations

import json
import math
import os
import zipfile
import zlib
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from napari_montage._version import __version__
from napari_montage.core.errors import MontageError
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.quality.measures import deformation, measure
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.project import Controls, Project, Provenance
from napari_montage.core.records.settings import Matching, Reading, Rendering, Settings
from napari_montage.core.records.solution import Solution, Verdict
from napari_montage.core.records.tile_images import MASK_RECIPE, Imaging, TileImage
from napari_montage.core.records.tiles import Origin, Tiles
from napari_montage.formats.base.files import MAX_FILE_BYTES, cause, relative, replacing
from napari_montage.formats.base.listing import index_lenses
from napari_montage.formats.base.urls import is_url
from napari_montage.formats.renderws.tile_specs import lenses_of
from napari_montage.images.files.locate import locate

Options = TypeVar("Options")

SUFFIX = ".montage"
VERSION = 1
_FORMAT = "napari-montage project"
_DOCUMENT = "project.json"
_PATHS = ("files", "other_inputs")
"""The fields of `Provenance` that list files."""


def _arrays_of(prefix: str, record: Any, *skipped: str) -> dict[str, NDArray[Any]]:
    values = {field.name: getattr(record, field.name) for field in fields(record)}
    values = {k: v.coefficients if isinstance(v, Transforms) else v for k, v in values.items()}
    return {
        f"{prefix}/{name}": value
        for name, value in values.items()
        if isinstance(value, np.ndarray) and name not in skipped
    }


def _both_ways(path: str, folder: Path) -> list[str]:
    """Spell a path relative to the project, and absolute: either may be the one that survives."""
    return [path] if is_url(path) else [relative(path, folder), path]


def _either_way(paths: list[str], folder: Path) -> tuple[str, bool]:
    for path in paths:
        if os.path.exists(candidate := os.path.normpath(folder / path)):
            return candidate, True
    return paths[-1], False


def _image_entry(image: TileImage, folder: Path) -> dict[str, Any]:
    entry = msgspec.to_builtins(image)
    entry["path"] = _both_ways(image.path, folder) if image.found else [image.path]
    is_file = image.found and image.mask and not image.mask.startswith(MASK_RECIPE)
    entry["mask"] = _both_ways(image.mask, folder) if is_file else [image.mask]
    del entry["found"]
    return entry


def write_project(path: Path, project: Project) -> None:
    """Save everything, atomically."""
    tiles, solution, folder = project.tiles, project.solution, path.absolute().parent
    arrays = _arrays_of("tiles", tiles, "lens_index") | {"tiles/stage": project.stage.coefficients}
    arrays |= _arrays_of("matches", project.matches) | _arrays_of("controls", project.controls)
    images = [_image_entry(image, folder) for image in tiles.images]
    provenance = asdict(project.provenance)
    provenance |= {key: [_both_ways(file, folder) for file in provenance[key]] for key in _PATHS}
    document = {
        "format": _FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "settings": asdict(project.settings),
        "matching": asdict(project.matching),
        "rendering": asdict(project.rendering),
        "provenance": provenance,
        "tiles": {"ids": tiles.ids, "groups": tiles.groups, "images": images},
        "imaging": asdict(tiles.imaging),
        "origin": vars(tiles.origin),
        "solution": None,
    }
    if solution is not None:
        arrays |= _arrays_of("solution", solution) | _arrays_of("verdict", solution.verdict)
        document["solution"] = {k: getattr(solution, k) for k in ("lam", "backend", "precision")}
    with (
        replacing(path) as temporary,
        zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_DOCUMENT, json.dumps(document))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_project(path: Path) -> Project:
    """Open a project of this or an earlier version."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_FILE_BYTES:
                raise MontageError(f"it unpacks to more than {MAX_FILE_BYTES >> 30} GB.")
            document = (
                json.loads(archive.read(_DOCUMENT)) if _DOCUMENT in archive.namelist() else {}
            )
            if document.get("format") != _FORMAT:
                raise MontageError("this ZIP file is not a napari-montage project.")
            if document["version"] > VERSION:
                raise MontageError(
                    f"a newer napari-montage ({document.get('written_by')}) saved this project in "
                    f"format {document['version']}; this one reads up to format {VERSION}. "
                    "Update napari-montage to open it."
                )
            return _project(document, _Arrays(archive), path.absolute().parent)
    except MontageError as error:
        raise MontageError(f"{path}: {error}") from None
    except OSError as error:
        raise MontageError(f"{path}: cannot be read: {cause(error)}.") from None
    except _DAMAGE as error:
        raise MontageError(f"{path}: the project is damaged ({cause(error)}).") from None


_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, MemoryError),
    *(LookupError, ValueError, TypeError, AttributeError, OverflowError, msgspec.ValidationError),
)


class _Arrays:
    """Reads the arrays of an archive, checking type and length."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive

    def get(self, name: str, dtype: type[Any], length: int | None = None) -> NDArray[Any]:
        with self._archive.open(f"{name}.npy") as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
        if length not in (None, len(array)) or not np.isfinite(array).all():
            raise ValueError(f"{name} has the wrong length, or is not finite")
        return array.astype(dtype, casting="same_kind")


def _options(stored: dict[str, Any], kind: type[Options]) -> Options:
    return msgspec.convert(_typed(stored, kind), kind, strict=False)


def _typed(stored: dict[str, Any], kind: Any) -> dict[str, Any]:
    """Give each option the type of its default. Files may hold 3.0 for 3, or 1 for true."""
    values = dict(stored)
    for option in fields(kind):
        value, default = values.get(option.name, option.default), option.default
        if isinstance(default, bool):
            value = bool(value)
        elif isinstance(default, int):
            value = math.ceil(value)
        elif isinstance(default, tuple):
            value = [math.ceil(margin) for margin in value]
        elif isinstance(value, bool):
            value = float(value)
        values[option.name] = value
    return values


def _project(document: dict[str, Any], arrays: _Arrays, folder: Path) -> Project:
    tiles = _tiles(document, arrays, folder)
    number = len(tiles)
    pairs, pair = (arrays.get(f"matches/{name}", np.intp) for name in ("pairs", "pair"))
    if len(pair) and (pairs.min() < 0 or pairs.max() >= number or pair.min() < 0):
        raise ValueError("a match names a tile that is not there")
    p, q, weight = (arrays.get(f"matches/{name}", float) for name in ("p", "q", "weight"))
    status = arrays.get("matches/status", np.int8, len(pair))
    matches = Matches.grouped(pairs[pair, 0], pairs[pair, 1], p, q, weight, status)
    flags = ("frozen", "placed", "outside", "excluded")
    controls = Controls(
        anchor=Transforms(arrays.get("controls/anchor", float, number)),
        stiffness=arrays.get("controls/stiffness", float, number),
        **{name: arrays.get(f"controls/{name}", bool, number) for name in flags},
    )
    provenance = document["provenance"]
    for key in _PATHS:
        provenance[key] = [_either_way(paths, folder)[0] for paths in provenance.get(key, ())]
    provenance["reading"] = _typed(provenance.get("reading", {}), Reading)
    project = Project(
        tiles=tiles,
        stage=Transforms(arrays.get("tiles/stage", float, number)),
        matches=matches,
        controls=controls,
        settings=_options(document["settings"], Settings),
        matching=_options(document["matching"], Matching),
        rendering=_options(document["rendering"], Rendering),
        provenance=msgspec.convert(provenance, Provenance, strict=False),
    )
    if document["solution"] is None:
        return project
    return replace(project, solution=_solution(project, document["solution"], arrays))


def _tiles(document: dict[str, Any], arrays: _Arrays, folder: Path) -> Tiles:
    images = []
    for entry in document["tiles"]["images"]:
        path, found = _either_way(entry["path"], folder) if entry["path"][0] else ("", False)
        mask = _either_way(entry["mask"], folder)[0] if entry["mask"][0] else ""
        images.append({**entry, "path": path, "found": found, "mask": mask})
    origin = msgspec.convert(document["origin"], Origin)
    lenses, lens_index = index_lenses(lenses_of(origin))
    return Tiles(
        ids=msgspec.convert(document["tiles"]["ids"], tuple[str, ...]),
        z=arrays.get("tiles/z", float),
        size=arrays.get("tiles/size", float),
        groups=msgspec.convert(document["tiles"]["groups"], tuple[str, ...]),
        images=locate(msgspec.convert(images, list[TileImage]), [folder]),
        lenses=lenses,
        lens_index=lens_index,
        origin=origin,
        imaging=_options(document["imaging"], Imaging),
    )


def _solution(project: Project, entry: dict[str, Any], arrays: _Arrays) -> Solution:
    number, matches = len(project.tiles), project.matches
    transforms = Transforms(arrays.get("solution/transforms", float, number))
    nominal_area = arrays.get("solution/nominal_area", float, number)
    used = arrays.get("solution/used", bool, len(matches))
    shape = deformation(project.tiles, transforms, nominal_area, ~project.controls.excluded)
    return Solution(
        transforms=transforms,
        prior=Transforms(arrays.get("solution/prior", float, number)),
        lam=None if entry["lam"] is None else float(entry["lam"]),
        backend=str(entry["backend"]),
        precision=float(entry["precision"]),
        used=used,
        verdict=Verdict(
            outlier=arrays.get("verdict/outlier", bool, len(matches)),
            stray=arrays.get("verdict/stray", bool, len(matches)),
            undecided=arrays.get("verdict/undecided", bool, len(matches.pairs)),
        ),
        group=arrays.get("solution/group", np.intp, number),
        nominal_area=nominal_area,
        quality=measure(matches, used, transforms, shape),
    )
