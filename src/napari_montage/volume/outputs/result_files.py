"""Write the files that the user gets, with one section in memory at a time."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from napari_montage.core.errors import MontageError, WouldReplace
from napari_montage.core.geometry.frames import to_frame
from napari_montage.core.layout.sections import name_of
from napari_montage.core.records.tiles import Tiles
from napari_montage.formats.base.json_text import decode
from napari_montage.formats.base.safe_writing import make_folder, replacing, write_bytes
from napari_montage.formats.matches.point_matches import render_pairs, write_pairs
from napari_montage.formats.positions.image_folder import Whereabouts, remember_whereabouts
from napari_montage.formats.recognise import MANIFEST, aligned_folder
from napari_montage.formats.renderws.tile_specs import SHARED, TILES
from napari_montage.volume.inputs.cutting import rows_of
from napari_montage.volume.inputs.intake import Intake
from napari_montage.volume.inputs.sources import stamp_of
from napari_montage.volume.runner.engine import Engine
from napari_montage.volume.runner.manifest import Section, Volume, read_volume, write_volume
from napari_montage.volume.runner.store import Store
from napari_montage.workflow.outputs.guard import check_output

from .reporting import report_of

FOUND = "found-matches"
NAMES = ("tiles.json", "report.json", MANIFEST, FOUND)


def _head(store: Store, section: Section) -> dict[str, Any]:
    """Read the first line of a section's specs: its shared transforms, envelope and images."""
    try:
        with store.path(section.specs).open("rb") as file:
            return json.loads(file.readline())
    except (OSError, ValueError):
        return json.loads(store.read(section.specs))  # Which says what is wrong.


def _members(store: Store, section: Section) -> list[list[bytes]]:
    """Give the id and the spec of each tile, both as JSON."""
    return [line.split(b"\t", 1) for line in store.read(section.specs).split(b"\n")[1:]]


def write_tiles(store: Store, volume: Volume) -> None:
    """Write all tile specs: as a list, or as a resolved collection if they share transforms.

    Their checksum is entered in ``volume.written``. If their paths do not lead to the images from
    here, the folder of those is noted beside them.
    """
    shared: dict[str, Any] = {}
    envelope, images = None, []
    for section in volume.sections:
        head = _head(store, section)
        images.append(msgspec.convert(head.get("images"), Whereabouts | None))
        envelope = head["envelope"] if envelope is None else envelope
        for name, node in head["shared"].items():
            if shared.setdefault(name, node) != node:
                raise MontageError(
                    f"Section {name_of(section.z)} has a shared transform {name!r} that differs "
                    "from an earlier one of that id. Give each its own id."
                )
    resolved = bool(shared) or envelope is not None
    opening = json.dumps({**(envelope or {}), SHARED: shared, TILES: {}}).encode()[:-2]
    with replacing(store.folder / NAMES[0]) as temporary, temporary.open("wb") as file:
        file.write(opening if resolved else b"[")
        for k, section in enumerate(volume.sections):
            lines = (b":".join(m) if resolved else m[1] for m in _members(store, section))
            file.write(b",\n" if k else b"\n")
            file.write(b",\n".join(lines))
        file.write(b"\n}}\n" if resolved else b"\n]\n")
    volume.written = _checksum(store.folder / NAMES[0])
    failures = remember_whereabouts(store.folder / NAMES[0], images)
    volume.notes += [text for text in failures if text not in volume.notes]


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def folder_behind(path: Path) -> Path | None:
    """Give the folder of a volume if a path is its tile specs, just as they were written."""
    if path.name != NAMES[0] or aligned_folder(path.parent) is None:
        return None
    try:
        return path.parent if read_volume(path.parent).written == _checksum(path) else None
    except (OSError, MontageError):
        return None


def write_records(store: Store, volume: Volume) -> None:
    """Write the report and the manifest."""
    write_bytes(store.folder / NAMES[1], json.dumps(report_of(volume), indent=1).encode() + b"\n")
    write_volume(store.folder, volume)


def collections(store: Store, volume: Volume) -> Iterator[dict[str, Any]]:
    """Yield each section as a resolved collection."""
    for section in volume.sections:
        members = {
            json.loads(name): {**decode(text.decode()), "z": section.z}
            for name, text in _members(store, section)
        }
        yield {SHARED: _head(store, section)["shared"], TILES: members}


def write_found_matches(engine: Engine, volume: Volume, intake: Intake) -> list[str]:
    """Write the matches that came from images, for other tools and for stages run alone.

    Gives the names of the files.
    """
    calls, folder = [], engine.store.folder / FOUND
    read = [file for file in volume.inputs if _is_in(file, folder)]
    for k, (section, cut) in enumerate(zip(volume.sections, intake.sections, strict=True)):
        given = cut.has_matches or (k, k) in intake.pieces
        within = section.montage.matches > 0 and not given
        pairs = (pair for pair in volume.pairs if pair.found and pair.a == k)
        across = [(volume.sections[pair.b].source, pair.pieces) for pair in pairs]
        if within or across:
            name = _free_name(folder, name_of(section.z), read)
            calls.append((name, section.montage.project, within, across))
    if calls:
        make_folder(folder)
    label = "Writing found matches"
    stamps = engine.map(label, write_section_matches, calls)
    stale = [
        c for c, stamp in zip(calls, stamps, strict=True) if stamp != stamp_of([folder / c[0]])
    ]
    engine.map(label, write_section_matches, stale, keep=False)
    return [call[0] for call in calls]


def _is_in(file: str, folder: Path) -> bool:
    return os.path.dirname(os.path.realpath(file)) == os.path.realpath(folder)


def _free_name(folder: Path, stem: str, inputs: list[str]) -> str:
    """Name a file of matches so that it replaces neither an input nor a file that is not ours."""
    name, number = f"{stem}.json", 1
    while (folder / name).exists():
        with suppress(WouldReplace):
            return check_output(folder / name, inputs, (), overwrite=False).name
        number += 1
        name = f"{stem}_{number}.json"
    return name


def lines_across(store: Store, first: Tiles, second: Tiles, pieces: list[str]) -> list[bytes]:
    """Spell the matches between two sections as Render does, a line for each pair of tiles."""
    rows: tuple[Any, ...] = rows_of(store, pieces)
    order = np.lexsort((rows[1], rows[0]))
    return render_pairs(first, second, [column[order] for column in rows])


def write_section_matches(
    store: Store, file: str, name: str, within: bool, across: list[tuple[str, list[str]]]
) -> str:
    """Write the matches within a section and from it to later ones, and give the file's stamp."""
    project, lines = store.project(name), []
    tiles = project.tiles
    if within:
        m = to_frame(tiles, project.matches, project.provenance.reading.frame)
        lines += render_pairs(tiles, tiles, (m.p_tile, m.q_tile, m.p, m.q, m.weight))
    for other, pieces in across:
        lines += lines_across(store, tiles, store.project(other).tiles, pieces)
    write_pairs(path := store.folder / FOUND / file, lines)
    return stamp_of([path])
