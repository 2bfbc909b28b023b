"""The project file: NumPy arrays and one JSON document. See ``docs/formats.md``."""

from __future__ import annotations

import io
import zipfile
import zlib
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from napari_montage._version import __version__
from napari_montage.core.errors import MontageError
from napari_montage.core.geometry.lenses import Lens
from napari_montage.core.geometry.local_warps import DisplacementGrid
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.records.brightness import Brightness
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.project import Controls, Project, Provenance
from napari_montage.core.records.repair import CheckedProblem
from napari_montage.core.records.seams import SeamSites, Sites, TileLooks
from napari_montage.core.records.settings import Matching, Rendering, Settings
from napari_montage.core.records.tile_images import Imaging
from napari_montage.core.records.tiles import Origin, Tiles
from napari_montage.formats.base.files import cause
from napari_montage.formats.base.safe_writing import replacing

from .archive import column, index_column, open_archive, write_archive
from .migrations import project_1_to_2, project_2_to_3, project_3_to_4
from .stored_images import both_ways, either_way, image_arrays, image_entry, read_images
from .stored_solutions import read_repair, read_solution
from .stored_warps import WarpTable, read_warps, warp_in
from .versions import Document, NamedArrays, StoredFormat

SUFFIX = ".montage"
_PROJECT = StoredFormat(
    name="napari-montage project",
    noun="a napari-montage project",
    steps=(project_1_to_2, project_2_to_3, project_3_to_4),
)
_PATHS = ("files", "other_inputs")
"""The fields of `Provenance` that list files."""
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, MemoryError),
    *(LookupError, ValueError, TypeError, AttributeError, ArithmeticError, msgspec.ValidationError),
)
"""What reading raises if the archive, the document or an array is not as it was written."""


def write_project(path: Path, project: Project) -> None:
    """Save everything, atomically."""
    try:
        document, arrays = _content(project, path.absolute().parent)
    except MontageError as error:
        raise MontageError(f"{path}: cannot be written: {error}") from None
    with replacing(path) as temporary, temporary.open("wb+") as file:
        write_archive(file, document, arrays)


def project_bytes(project: Project, folder: Path) -> bytes:
    """Give what `write_project` would write into a folder. Equal projects give equal bytes."""
    buffer = io.BytesIO()
    write_archive(buffer, *_content(project, folder.absolute()))
    return buffer.getvalue()


def read_project(path: Path) -> Project:
    """Open a project of this or an earlier version."""
    try:
        with open_archive(path) as (document, arrays):
            return _project(_PROJECT.upgrade(document, arrays), arrays, path.absolute().parent)
    except MontageError as error:
        raise MontageError(f"{path}: {error}") from None
    except OSError as error:
        raise MontageError(f"{path}: cannot be read: {cause(error)}.") from None
    except _DAMAGE as error:
        raise MontageError(f"{path}: the project is damaged ({cause(error)}).") from None


def _content(project: Project, folder: Path) -> tuple[Document, NamedArrays]:
    tiles, solution, table = project.tiles, project.solution, WarpTable()
    seams, looks, repair = project.seams, project.looks, project.repair
    provenance = asdict(project.provenance)
    for key in _PATHS:
        provenance[key] = [both_ways(file, folder) for file in provenance[key]]
    document = {
        **_PROJECT.header(),
        "written_by": __version__,
        "settings": asdict(project.settings),
        "matching": asdict(project.matching),
        "rendering": asdict(project.rendering),
        "provenance": provenance,
        "tiles": {
            "ids": tiles.ids,
            "groups": tiles.groups,
            "cameras": tiles.cameras,
            "images": [image_entry(image, folder) for image in tiles.images],
            "lenses": [table.add(lens) for lens in tiles.lenses],
            "elastic": [None if grid is None else table.add(grid) for grid in tiles.elastic],
            "section_fields": [table.add(field) for field in tiles.section_fields],
        },
        "warps": table.entries,
        "imaging": asdict(tiles.imaging),
        "origin": vars(tiles.origin),
        "solution": None,
        "seams": seams and {"ids": seams.ids, "outlook": seams.outlook},
        "looks": looks and {"ids": looks.ids},
        "brightness": [
            {name: getattr(each, name) for name in ("asked", "channel", "ids", "zero")}
            for each in project.brightness
        ],
        "winners": project.winners,
        "behind": project.behind,
        "checked": [asdict(each) for each in project.checked],
        "repair": repair and {"lam": repair.lam},
        "pinned_lam": project.pinned_lam,
    }
    arrays = {
        **_arrays_of("tiles", tiles),
        "tiles/stage": project.stage.coefficients,
        "warps/numbers": table.numbers(),
        **image_arrays(tiles.images),
        **_arrays_of("matches", project.matches),
        **_arrays_of("controls", project.controls),
        **(_arrays_of_seams(seams) if seams else {}),
        **(_arrays_of("looks", looks) if looks else {}),
    }
    for number, each in enumerate(project.brightness):
        arrays |= _arrays_of(f"brightness/{number}", each)
    if solution is not None:
        arrays |= _arrays_of("solution", solution) | _arrays_of("verdict", solution.verdict)
        document["solution"] = {k: getattr(solution, k) for k in ("lam", "backend", "precision")}
    if repair is not None:
        arrays |= _arrays_of("repair", repair) | _arrays_of("repair/verdict", repair.verdict)
    return document, arrays


def _arrays_of_seams(seams: SeamSites) -> dict[str, Any]:
    overlaps = {"seams/pairs": seams.pairs, "seams/offsets": seams.offsets}
    return overlaps | _arrays_of("seams", seams.sites())


def _arrays_of(prefix: str, record: Any) -> dict[str, Any]:
    """Name the fields of a record that are arrays or transforms."""
    arrays = {}
    for field in fields(record):
        value = getattr(record, field.name)
        if isinstance(value, Transforms):
            value = value.coefficients
        if isinstance(value, np.ndarray):
            arrays[f"{prefix}/{field.name}"] = value
    return arrays


def _project(document: Document, arrays: NamedArrays, folder: Path) -> Project:
    tiles = _tiles(document, arrays, folder)
    number = len(tiles)
    pairs, pair = (column(arrays, f"matches/{name}", np.intp) for name in ("pairs", "pair"))
    if len(pair) and (pairs.min() < 0 or pairs.max() >= number or pair.min() < 0):
        raise ValueError("a match names a tile that is not there")
    p, q, weight = (column(arrays, f"matches/{name}", float) for name in ("p", "q", "weight"))
    status = column(arrays, "matches/status", np.int8, len(pair))
    matches = Matches.grouped(pairs[pair, 0], pairs[pair, 1], p, q, weight, status=status)
    flags = ("frozen", "placed", "outside", "excluded")
    controls = Controls(
        anchor=Transforms(column(arrays, "controls/anchor", float, number)),
        stiffness=column(arrays, "controls/stiffness", float, number),
        **{name: column(arrays, f"controls/{name}", bool, number) for name in flags},
    )
    provenance = document["provenance"]
    for key in _PATHS:
        provenance[key] = [either_way(paths, folder)[0] for paths in provenance.get(key, ())]
    project = Project(
        tiles=tiles,
        stage=Transforms(column(arrays, "tiles/stage", float, number)),
        matches=matches,
        controls=controls,
        settings=msgspec.convert(document["settings"], Settings, strict=False),
        matching=msgspec.convert(document["matching"], Matching, strict=False),
        rendering=msgspec.convert(document["rendering"], Rendering, strict=False),
        provenance=msgspec.convert(provenance, Provenance, strict=False),
        seams=document["seams"] and _seams(document["seams"], arrays),
        looks=document["looks"] and _looks(document["looks"], arrays),
        brightness=tuple(
            _brightness(entry, arrays, f"brightness/{k}")
            for k, entry in enumerate(document["brightness"])
        ),
        winners=msgspec.convert(document["winners"], tuple[str, ...]),
        behind=msgspec.convert(document["behind"], tuple[str, ...]),
        checked=msgspec.convert(document["checked"], tuple[CheckedProblem, ...]),
        pinned_lam=msgspec.convert(document["pinned_lam"], float | None),
    )
    return replace(
        project,
        solution=read_solution(project, document["solution"], arrays),
        repair=read_repair(project, document["repair"], arrays),
    )


def _tiles(document: Document, arrays: NamedArrays, folder: Path) -> Tiles:
    entry = document["tiles"]
    ids = msgspec.convert(entry["ids"], tuple[str, ...])
    warps = read_warps(document["warps"], column(arrays, "warps/numbers", float))
    lenses = tuple(warp_in(warps, row, Lens) for row in entry["lenses"])
    elastic = tuple(
        None if row is None else warp_in(warps, row, DisplacementGrid) for row in entry["elastic"]
    )
    section_fields = tuple(warp_in(warps, row) for row in entry["section_fields"])
    field_index = None
    if section_fields:
        allowed = range(-1, len(section_fields))
        field_index = index_column(arrays, "tiles/section_field_index", len(ids), allowed)
    return Tiles(
        ids=ids,
        z=column(arrays, "tiles/z", float),
        size=column(arrays, "tiles/size", float),
        groups=msgspec.convert(entry["groups"], tuple[str, ...]),
        images=read_images(entry["images"], arrays, folder),
        lenses=lenses,
        lens_index=index_column(arrays, "tiles/lens_index", len(ids), range(len(lenses))),
        origin=msgspec.convert(document["origin"], Origin),
        imaging=msgspec.convert(document["imaging"], Imaging, strict=False),
        elastic=elastic,
        section_fields=section_fields,
        section_field_index=field_index,
        cameras=msgspec.convert(entry["cameras"], tuple[str, ...]),
    )


def _seams(entry: Document, arrays: NamedArrays) -> SeamSites:
    types = {"pairs": np.intp, "pair": np.intp, "sight": np.int8}
    names = (*types, "offsets", "p", "q", "weight")
    columns = {name: column(arrays, f"seams/{name}", types.get(name, float)) for name in names}
    ids = msgspec.convert(entry["ids"], tuple[str, ...])
    seams = SeamSites.of(ids, columns.pop("pairs"), columns.pop("offsets"), Sites(**columns))
    return replace(seams, outlook=msgspec.convert(entry["outlook"], dict[str, float]))


def _looks(entry: Document, arrays: NamedArrays) -> TileLooks:
    ids = msgspec.convert(entry["ids"], tuple[str, ...])
    return TileLooks(ids=ids, values=column(arrays, "looks/values", float))


def _brightness(entry: Document, arrays: NamedArrays, prefix: str) -> Brightness:
    names = ("centres", "gain", "offset", "shading", "lift")
    return Brightness(
        asked=str(entry["asked"]),
        channel=int(entry["channel"]),
        ids=msgspec.convert(entry["ids"], tuple[str, ...]),
        zero=float(entry["zero"]),
        camera=column(arrays, f"{prefix}/camera", np.intp),
        **{name: column(arrays, f"{prefix}/{name}", float) for name in names},
    )
